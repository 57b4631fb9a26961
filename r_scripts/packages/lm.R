# R's lm, with the tables of an lmer fit. The df are the residual df, whichever `ddf` is named.

lm_fit <- function(model) {
  add_contrasts(model)
  add_weights_and_offset(model)
  fit <- model$fit <- eval(model$call, model)
  if (df.residual(fit) == 0) refuse("the model has as many coefficients as rows, so there is no residual variance")
  note_aliased(model)
  list(
    criterion = least_squares_criterion(fit, reml = TRUE), log_likelihood = as.numeric(logLik(fit)),
    aic = AIC(fit), bic = BIC(fit), converged = TRUE, singular = FALSE, reml = TRUE
  )
}

is_estimated <- function(fit) !is.na(coef(fit))

note_aliased <- function(model) {
  aliased <- restore(names(coef(model$fit))[!is_estimated(model$fit)], model$glossary)
  if (length(aliased) > 0) note("These columns are aliased, and were dropped: ", paste(aliased, collapse = ", "))
}

lm_criterion <- function(model) new_table(term = "model", criterion = least_squares_criterion(model$fit, reml = TRUE))

# The criterion is profiled, so it is the same whatever the one variance is said to be.
lm_criterion_at <- function(model, variances, covariances = NULL) {
  given_residual_variances(variances, "")
  least_squares_criterion(model$fit, reml = TRUE)
}

lm_maximum_likelihood <- function(model) logLik(model$fit)

lm_vcov <- function(model) {
  if (model$fit$rank == 0) return(list())
  unname(asplit(vcov(model$fit, complete = FALSE), 1))
}

lm_ranova <- function(model, reduce_terms) likelihood_ratio_tests(character(), numeric(), numeric())

# Names are restored before printing, so that R lines the columns up.
lm_summary <- function(model) {
  report <- summary(model$fit)
  report$call <- call_in_users_names(report$call, model)
  report$coefficients <- restore_dimnames(report$coefficients, model$glossary)
  names(report$aliased) <- restore(names(report$aliased), model$glossary)
  without_added_backticks(printed(report), model)
}
