# t and F tests of an lm. lm_hypotheses.R says what is tested.
#
# L has a row for each linear function, and a column for each coefficient that is not aliased.

lm_coefficients <- function(model, level, ddf) {
  estimates <- coef(model$fit)[is_estimated(model$fit)]
  lm_t_tests(model$fit, restore(names(estimates), model$glossary), diag(length(estimates)), 0, level)
}

lm_confint <- function(model, level) {
  lm_coefficients(model, level, "Satterthwaite")[c("term", "estimate", "conf_low", "conf_high")]
}

lm_contest <- function(model, L, joint, rhs, level, ddf) {
  L <- as_rows(L, restore(names(coef(model$fit))[is_estimated(model$fit)], model$glossary), "coefficient")
  rhs <- right_hand_side(rhs, L, joint)
  if (joint) return(f_tests("joint", lm_f_test(L$weights, model$fit, rhs)))
  lm_t_tests(model$fit, L$names, L$weights, rhs, level)
}

lm_anova <- function(model, type, ddf) tests_of_terms(model, type, lm_f_test, model$fit)

# `...` is the rest of what grid_functions takes.
lm_ls_means <- function(model, pairwise, level, ddf, adjust = "none", ...) {
  functions <- grid_functions(model, pairwise, ...)
  estimable <- is_estimable(functions$L, model.matrix(model$fit), is_estimated(model$fit))
  L <- functions$L[, is_estimated(model$fit), drop = FALSE]
  rows <- lm_t_tests(model$fit, row_names(functions), L, 0, level)
  means_table(rows, estimable, functions, adjust, level, L, function() vcov(model$fit, complete = FALSE))
}

# With X = QR, this is A = t(L R^-1). The covariance of L beta is sigma^2 A'A.
whitened <- function(L, fit) {
  kept <- seq_len(fit$rank)
  backsolve(qr.R(fit$qr)[kept, kept, drop = FALSE], t(L), transpose = TRUE)
}

lm_t_tests <- function(fit, term, L, rhs, level) {
  if (nrow(L) == 0) return(t_tests(character(), numeric(), numeric(), numeric(), level))
  estimate <- L %*% coef(fit)[is_estimated(fit)]
  std_error <- sigma(fit) * sqrt(colSums(whitened(L, fit)^2))
  t_tests(term, estimate, std_error, rep(df.residual(fit), nrow(L)), level, rhs)
}

lm_f_test <- function(L, fit, rhs = 0) {
  if (all(L == 0)) return(f_test_row())
  decomposition <- qr(whitened(L, fit))
  rank <- decomposition$rank
  # Rows that depend on earlier ones add nothing, and qr() puts them last.
  independent <- seq_len(rank)
  departure <- (L %*% coef(fit)[is_estimated(fit)] - rhs)[decomposition$pivot[independent]]
  effects <- backsolve(qr.R(decomposition)[independent, independent, drop = FALSE], departure, transpose = TRUE)
  f_test_row(mean(effects^2) / sigma(fit)^2, rank, df.residual(fit))
}
