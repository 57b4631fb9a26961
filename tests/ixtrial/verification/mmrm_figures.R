# The standard errors in test_other_causes.py: Rscript mmrm_figures.R FILE, where FILE is its VISITS as CSV.
library(mmrm)
data <- read.csv(commandArgs(TRUE)[1])
for (name in c("I", "visit", "patient")) data[[name]] <- factor(data[[name]])
cat("mmrm", format(packageVersion("mmrm")), "\n")
structures <- paste0(c("us", "cs", "csh", "ar1", "ar1h", "toep", "toeph"), "(visit | patient)")
for (structure in c(structures, "us(visit | I/patient)", "ar1(visit | I/patient)")) {
  fit <- mmrm(
    as.formula(paste("y ~ I * visit +", structure)), data,
    method = "Kenward-Roger", optimizer = "BFGS", optimizer_control = list(reltol = 1e-15, maxit = 1000)
  )
  cat(structure, sprintf("%.6f", sqrt(diag(vcov(fit)))[c("I2", "I2:visit12")]), "\n")
}
