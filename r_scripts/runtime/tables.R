# The shapes of table that several methods share.

new_table <- function(...) list2DF(lapply(list(...), as.vector))

printed <- function(x) paste(capture.output(print(x)), collapse = "\n")

f_tests <- function(term, rows) {
  new_table(
    term = term, num_df = as.numeric(rows[["NumDF"]]), den_df = as.numeric(rows[["DenDF"]]),
    statistic = as.numeric(rows[["F value"]]), p_value = as.numeric(rows[["Pr(>F)"]])
  )
}
