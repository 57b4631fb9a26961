# A matrix for each patient's visits, in terms that lme4 has: a random effect for each visit of each patient.
#
# lme4 is given the variances that visit_search.R found, and optimises nothing.

# The formula's own terms and columns, with independent residuals. Its estimates mean nothing.
plain_fit <- function(model, call) {
  fit <- unoptimised(model, call)
  if (!is.null(fit)) return(fit)
  call[[1]] <- quote(lm)
  call$REML <- NULL
  eval(call, model)
}

# The columns of group g's patient effects: a loading for each visit, and then the patient.
patient_columns <- function(model, g) {
  c(sprintf("visit_%d_of_%d", seq_len(model$layout$visits), g), sprintf("patient_of_%d", g))
}

# `theta` and `matrices` are relative to lme4's residual variance.
patient_effects_fit <- function(model, theta, matrices) {
  layout <- model$layout
  data <- model$data
  call <- model$call
  call$control <- quote(lmerControl(check.nobs.vs.nlev = "ignore", check.nobs.vs.nRE = "ignore"))
  for (g in seq_along(matrices)) {
    columns <- patient_columns(model, g)
    loadings <- columns[seq_len(layout$visits)]
    for (visit in seq_along(loadings)) {
      data[[loadings[visit]]] <- (layout$group == g & layout$visit == visit) / sqrt(prior_weights(model))
    }
    # The other groups' rows share one patient, with loadings of zero.
    data[[tail(columns, 1)]] <- factor(ifelse(layout$group == g, as.integer(layout$patient), 0L))
    key <- paste(paste(loadings, collapse = " + "), "|", tail(columns, 1))
    call[[2]][[3]] <- bquote(.(call[[2]][[3]]) + (.(str2lang(paste("0 +", key)))))
    theta[[key]] <- lower_triangle(t(chol(matrices[[g]] - diag(layout$visits))))
  }
  fit_at(list2env(list(call = call, data = data), parent = model), theta, quote(lme4::lmer))
}

# A prediction has no part of the residual, so each row is given a known patient and loadings of zero.
without_patient_effects <- function(model, data) {
  for (g in seq_along(model$residual_matrices)) {
    columns <- patient_columns(model, g)
    data[head(columns, -1)] <- 0
    data[[tail(columns, 1)]] <- model.frame(model$tested)[[tail(columns, 1)]][1]
  }
  data
}
