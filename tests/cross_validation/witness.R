# nlme's REML fit of a trial: Rscript witness.R FOLDER [STRUCTURE]
#
# FOLDER holds trial.csv, with y, the fixed columns x*, the factor `by`, and for each random term its groups g* and
# the 0/1 column z* of the patients to whom it applies. With a covariance STRUCTURE, it has visit and patient too.
library(nlme)
folder <- commandArgs(trailingOnly = TRUE)[1]
trial <- read.csv(file.path(folder, "trial.csv"))
trial$by <- factor(trial$by)
fixed <- reformulate(grep("^x", names(trial), value = TRUE), "y", intercept = FALSE)
weights <- if (nlevels(trial$by) > 1) varIdent(form = ~ 1 | by)

structure <- commandArgs(trailingOnly = TRUE)[2]
correlation <- NULL
if (!is.na(structure) && nzchar(structure)) {
  within <- if (any(startsWith(names(trial), "g"))) ~ visit | whole / patient else ~ visit | patient
  correlation <- switch(
    sub("h$", "", structure),
    us = corSymm(form = within), cs = corCompSymm(form = within), ar1 = corAR1(0.5, form = within),
    # Any Toeplitz matrix of k visits is that of an autoregression of order k - 1.
    toep = corARMA(c(0.5, rep(0, max(trial$visit) - 2)), form = within, p = max(trial$visit) - 1)
  )
  if (structure %in% c("us", "csh", "ar1h", "toeph")) weights <- varIdent(form = ~ 1 | visit)
}

# nlme has no crossed terms, so every term's effects are columns within one group that holds the whole trial.
terms <- sub("^g", "", grep("^g", names(trial), value = TRUE))
blocks <- lapply(terms, function(term) {
  z <- model.matrix(~ 0 + factor(trial[[paste0("g", term)]])) * trial[[paste0("z", term)]]
  z <- z[, colSums(z) > 0, drop = FALSE]
  colnames(z) <- paste0("effect", term, "_", seq_len(ncol(z)))
  z
})
trial <- do.call(cbind, c(list(trial, whole = 1), blocks))
covariances <- lapply(blocks, function(z) pdIdent(reformulate(colnames(z), intercept = FALSE)))

fit <- if (length(terms) == 0) {
  gls(fixed, trial, correlation, weights, control = glsControl(apVar = FALSE))
} else {
  random <- list(whole = if (length(terms) == 1) covariances[[1]] else pdBlocked(covariances))
  control <- lmeControl(msMaxIter = 500, msMaxEval = 2000, apVar = FALSE, returnObject = TRUE, allow.n.lt.q = TRUE)
  suppressWarnings(lme(fixed, trial, random, correlation, weights, control = control))
}
rows <- summary(fit)$tTable
results <- data.frame(criterion = -2 * as.numeric(logLik(fit)), estimate = rows[, 1], std_error = rows[, 2])
write.csv(results, file.path(folder, "results.csv"), row.names = FALSE)
