# The p-values and limits that follow from a statistic and its df, whoever computed those.

t_tests <- function(term, estimate, std_error, df, level, rhs = 0) {
  statistic <- (estimate - rhs) / std_error
  margin <- qt((1 + level) / 2, df) * std_error
  new_table(
    term = as.character(term), estimate = estimate, std_error = std_error, df = df,
    statistic = statistic, p_value = 2 * pt(-abs(statistic), df),
    conf_low = estimate - margin, conf_high = estimate + margin
  )
}

# With a `level`, it has intervals for the `known` rows, from their `errors`: std_error and df.
prediction_table <- function(estimate, known = NULL, level = NULL, errors = list(std_error = NA, df = NA)) {
  row <- as.character(seq_along(estimate))
  if (is.null(level)) return(new_table(row = row, estimate = estimate))
  or_missing <- function(values) replace(rep(NA_real_, length(row)), known, values)
  rows <- t_tests(row, or_missing(estimate[known]), or_missing(errors$std_error), or_missing(errors$df), level)
  cbind(new_table(row = row), rows[c("estimate", "std_error", "df", "conf_low", "conf_high")])
}

# A row under lmerTest's names. With no arguments, there is nothing to test.
f_test_row <- function(statistic = NA_real_, num_df = NA_real_, den_df = NA_real_) {
  p_value <- pf(statistic, num_df, den_df, lower.tail = FALSE)
  new_table(NumDF = num_df, DenDF = den_df, `F value` = statistic, `Pr(>F)` = p_value)
}
