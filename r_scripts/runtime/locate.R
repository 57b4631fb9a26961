# Tells Python, one fact a line, which R this is and where its packages are.

facts <- c(
  version = as.character(getRversion()),
  home = R.home(),
  loader = Sys.getenv("LD_LIBRARY_PATH"),
  libraries = paste(.libPaths(), collapse = .Platform$path.sep),
  lmerTest = system.file(package = "lmerTest")
)
writeLines(c("", paste0("ixtrial:", names(facts), "=", facts)), useBytes = TRUE)
