# The shapes of table that several methods share.

new_table <- function(...) list2DF(lapply(list(...), as.vector))

t_tests <- function(term, estimate, std_error, df, level, rhs = 0) {
  statistic <- (estimate - rhs) / std_error
  margin <- qt((1 + level) / 2, df) * std_error
  new_table(
    term = as.character(term), estimate = estimate, std_error = std_error, df = df,
    statistic = statistic, p_value = 2 * pt(-abs(statistic), df),
    conf_low = estimate - margin, conf_high = estimate + margin
  )
}

# Vectors arrive as list(vectors, names); unnamed ones are numbered.
as_rows <- function(given, width, unit) {
  rows <- do.call(rbind, given$vectors)
  if (ncol(rows) != width) {
    refuse("each contrast needs ", width, " weights, one for each ", unit, ", not ", ncol(rows))
  }
  list(weights = rows, names = if (is.null(given$names)) as.character(seq_len(nrow(rows))) else given$names)
}

printed <- function(x) paste(capture.output(print(x)), collapse = "\n")
