# Likelihood-ratio tests, from the criteria of two fits.

# Two models with as many parameters as each other have no p-value.
likelihood_ratio_tests <- function(term, df, statistic) {
  p_value <- pchisq(statistic, ifelse(df > 0, df, NA_real_), lower.tail = FALSE)
  new_table(term = term, df = df, statistic = statistic, p_value = p_value)
}

# The table of R's anova(a, b), which itself cannot take every pair of our fits.
linear_compare <- function(model, other, formulas) {
  if (!identical(response_of(model), response_of(other))) {
    refuse("the two models were fitted to different data: their responses differ")
  }
  comparison_table(lapply(list(model, other), ask, "maximum_likelihood"), formulas)
}

comparison_table <- function(likelihoods, formulas) {
  n_parameters <- vapply(likelihoods, attr, 0, "df")
  by_size <- order(n_parameters)
  likelihoods <- likelihoods[by_size]
  deviance <- -2 * vapply(likelihoods, as.numeric, 0)
  tests <- likelihood_ratio_tests(
    formulas[by_size], df = c(NA, diff(n_parameters[by_size])), statistic = c(NA, max(deviance[1] - deviance[2], 0))
  )
  new_table(
    model = tests$term, n_parameters = n_parameters[by_size], aic = vapply(likelihoods, AIC, 0),
    bic = vapply(likelihoods, BIC, 0), log_likelihood = -deviance / 2, deviance = deviance,
    df = tests$df, statistic = tests$statistic, p_value = tests$p_value
  )
}
