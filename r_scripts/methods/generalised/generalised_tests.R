# Wald tests of a glm or glmer. lm_hypotheses.R and grid.R say what is tested.
#
# L has a row for each linear function, and a column for each coefficient that is not aliased.

coefficient_covariance <- function(model) model$basis %*% model$covariance %*% t(model$basis)

generalised_vcov <- function(model) {
  if (ncol(model$X) == 0) return(list())
  covariance <- coefficient_covariance(model)
  lost <- !can_estimate(model, diag(ncol(model$X)))
  covariance[lost, ] <- covariance[, lost] <- NA
  unname(asplit(covariance, 1))
}

# For each row of L alone. It is NA where the row is not `estimable`.
each_row_df <- function(model, L, estimable, ddf) {
  vapply(seq_len(nrow(L)), function(i) if (estimable[i]) generalised_df(model, L[i, , drop = FALSE], ddf) else NA, 0)
}

wald_t_tests <- function(model, term, L, rhs, level, ddf, estimable = can_estimate(model, L)) {
  in_gamma <- L %*% model$basis
  estimate <- replace(L %*% model$beta, !estimable, NA)
  variance <- replace(rowSums((in_gamma %*% model$covariance) * in_gamma), !estimable, NA)
  t_tests(term, estimate, sqrt(variance), each_row_df(model, L, estimable, ddf), level, rhs)
}

# If L is not estimable, the row has only its numerator df.
wald_f_test <- function(L, model, ddf, rhs = 0) {
  if (all(L == 0)) return(f_test_row())
  # Rows that depend on earlier ones add nothing, and qr() puts them last.
  decomposition <- qr(t(L %*% standardising_basis(model$X)))
  rank <- decomposition$rank
  if (!all(can_estimate(model, L))) return(f_test_row(num_df = rank))
  independent <- decomposition$pivot[seq_len(rank)]
  departure <- (L %*% model$beta - rhs)[independent]
  L <- L[independent, , drop = FALSE]

  # With (L basis)' = QR, the same hypothesis is about Q' gamma, which is free of the covariates' units.
  decomposition <- qr(t(L %*% model$basis), tol = 0)
  Q <- qr.Q(decomposition)
  departure <- backsolve(qr.R(decomposition), departure, transpose = TRUE)
  statistic <- sum(departure * solve(crossprod(Q, model$covariance %*% Q), departure)) / rank
  f_test_row(statistic, rank, generalised_df(model, L, ddf))
}

generalised_coefficients <- function(model, level, ddf) {
  wald_t_tests(model, coefficient_names(model), diag(ncol(model$X)), 0, level, ddf)
}

generalised_contest <- function(model, L, joint, rhs, level, ddf) {
  L <- as_rows(L, coefficient_names(model), "coefficient")
  rhs <- right_hand_side(rhs, L, joint)
  if (joint) return(f_tests("joint", wald_f_test(L$weights, model, ddf, rhs)))
  wald_t_tests(model, L$names, L$weights, rhs, level, ddf)
}

generalised_anova <- function(model, type, ddf) tests_of_terms(model$fixed, type, wald_f_test, model, ddf)

# `...` is the rest of what grid_functions takes.
generalised_ls_means <- function(model, pairwise, level, ddf, type = "link", adjust = "none", ...) {
  link <- model$specification$link
  as_ratios <- pairwise && type == "response"
  if (as_ratios && link == "probit") {
    refuse("a difference of probits is no ratio on the response scale; marginal_means compares probabilities")
  }
  functions <- grid_functions(model$fixed, pairwise, ...)
  estimable <- can_estimate(model, functions$L, aliased = TRUE)
  L <- functions$L[, is_estimated(model$fixed$fit), drop = FALSE]
  rows <- wald_t_tests(model, row_names(functions, if (as_ratios) "/" else "-"), L, 0, level, ddf, estimable)
  rows <- means_table(rows, estimable, functions, adjust, level, L, function() coefficient_covariance(model))
  if (type == "response") back_transformed(rows, if (pairwise) "log" else link) else rows
}

# The test stays that of the link scale, and the standard error is by the delta method.
back_transformed <- function(rows, link) {
  rows$std_error <- rows$std_error * inverse_link(link, rows$estimate)$slope
  for (name in c("estimate", "conf_low", "conf_high")) rows[[name]] <- inverse_link(link, rows[[name]])$mean
  rows
}
