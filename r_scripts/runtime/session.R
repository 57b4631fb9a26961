# The state of R that results depend on, and what R says along the way.

prepare_session <- function() {
  for (package in c("methods", "utils", "stats", "lmerTest")) {
    suppressPackageStartupMessages(library(package, character.only = TRUE))
  }
  Sys.setlocale("LC_COLLATE", "C")
  options(
    contrasts = c("contr.treatment", "contr.poly"), na.action = "na.omit", lmerControl = NULL,
    OutDec = ".", digits = 7, scipen = 0, width = 100, warn = 0, useFancyQuotes = FALSE
  )
  invisible(NULL)
}

# Evaluates `expression` in silence. Returns its value or its error, and the
# warnings and messages raised on the way, with the user's names restored.
with_notes <- function(expression, glossary = character()) {
  notes <- character()
  wording <- function(condition) {
    text <- trimws(conditionMessage(condition))
    if (inherits(condition, "in_users_names")) text else restore(text, glossary)
  }
  keep <- function(restart) function(condition) {
    notes <<- union(notes, wording(condition))
    tryInvokeRestart(restart)
  }
  outcome <- tryCatch(
    list(value = withCallingHandlers(
      expression, warning = keep("muffleWarning"), message = keep("muffleMessage")
    )),
    error = function(condition) list(error = wording(condition))
  )
  c(outcome, list(notes = notes))
}

# Our own errors and notes already hold the user's names, which must not be
# restored twice: the user's column T may be the paper's I.
own_condition <- function(kind, ...) {
  structure(class = c("in_users_names", kind, "condition"), list(message = paste0(...), call = NULL))
}

refuse <- function(...) stop(own_condition("error", ...))

note <- function(...) warning(own_condition("warning", ...))
