# Differences between least-squares means, in standard deviations of the response.
#
# The standard deviation is unweighted and unadjusted, and is taken as known.

linear_standardised <- function(model, term, level, ddf, within = term, reference = NULL, at = NULL) {
  std_dev <- plain_std_dev(model, within, reference, at)
  rows <- ask(model, "ls_means", list(term = term, pairwise = TRUE, level = level, ddf = ddf, at = at))
  new_table(
    term = rows$term, estimate = rows$estimate / std_dev, std_error = rows$std_error / std_dev,
    conf_low = rows$conf_low / std_dev, conf_high = rows$conf_high / std_dev, std_dev = rep(std_dev, nrow(rows))
  )
}

# Pooled within the levels of the term `within`, or in its level `reference` alone. Any levels in `at` choose the rows.
plain_std_dev <- function(model, within, reference, at) {
  cells <- cells_of_term(model, within)
  chosen <- rows_at(model, at)
  samples <- split(response_of(model)[chosen], cells[chosen])
  if (!is.null(reference)) {
    labels <- restore(levels(cells), model$glossary)
    if (sum(labels == reference) != 1) {
      refuse("'", reference, "' does not name one level of ", within, ", which has ", paste(labels, collapse = ", "))
    }
    samples <- samples[labels == reference]
  }
  sum_sq <- sum(vapply(samples, function(y) sum((y - mean(y))^2), 0))
  if (sum_sq == 0) {
    place <- if (is.null(reference)) paste("any level of", within) else paste0("level '", reference, "'")
    refuse("there is no standard deviation to divide by: the response does not vary within ", place)
  }
  sqrt(sum_sq / sum(pmax(lengths(samples) - 1, 0)))
}
