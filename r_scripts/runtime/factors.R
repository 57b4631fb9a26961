# Terms that are made of factors, and the cells into which they sort the rows.

factor_terms <- function(fit) {
  membership <- attr(terms(fit), "factors")
  if (length(membership) == 0) return(character())
  is_factor <- vapply(model.frame(fit)[rownames(membership)], is.factor, NA)
  colnames(membership)[colSums(membership[!is_factor, , drop = FALSE]) == 0]
}

find_factor_term <- function(model, term) {
  find_term(term, factor_terms(model$fit), model$glossary, "a fixed term made of factors")
}

# One factor, with a level for each combination of `columns` that occurs. The first changes slowest.
cells_of <- function(columns) {
  columns <- unname(as.list(columns))
  labels <- do.call(paste, c(columns, sep = ":"))
  factor(labels, levels = unique(labels[do.call(order, columns)]))
}

# The cells of the fixed term that the user calls `term`.
cells_of_term <- function(model, term) {
  membership <- attr(terms(model$fit), "factors")
  variables <- rownames(membership)[membership[, find_factor_term(model, term)] > 0]
  cells_of(model.frame(model$fit)[variables])
}
