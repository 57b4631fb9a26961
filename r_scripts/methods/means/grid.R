# Least-squares means and trends, and their differences, as linear functions of the coefficients.
#
# A mean is the average of the model matrix over the reference grid (axes.R), with equal weights and offsets at zero.
# Functions are taken of the axes' values: I(x^2) is the square of the mean of x. A term's columns depend on its own
# axes alone, so each term is averaged over a small grid of its own.

most_grid_rows <- 1e5

# Returns
#   L              a row for each mean or difference, and a column for every coefficient, aliased or not
#   exists         FALSE for a row that needs a level of interaction() that does not occur. Its L is zero
#   first, second  the names of the row's mean, and of any that it is compared with, as lmerTest names them
#   pairs          for differences, the numbers of those two means
#   family, by     the number and the label of the level of `by` that the row is within
#   term           the model's term, if lmerTest's ls_means gives these same rows
# With a `covariate` they are trends in it (trends.R), and `term` may be NULL.
grid_functions <- function(model, pairwise, term = NULL, by = NULL, at = NULL, control = NULL, covariate = NULL) {
  axes <- grid_axes(model, at)
  inner <- in_model_order(axes_called(term, model, axes), model, axes)
  outer <- axes_called(by, model, axes)
  if (any(names(outer) %in% names(inner))) refuse("a factor cannot be both in the term and in by")
  shown <- as.character(c(names(inner), names(outer)))
  axes[shown] <- lapply(axes[shown], with_both_values, model)
  count <- prod(axis_sizes(axes[names(inner)]))
  families <- prod(axis_sizes(axes[names(outer)]))
  each <- if (!pairwise) count else if (is.null(control)) choose(count, 2) else count - 1
  if (each == 0) refuse("the term has only one level here, so there are no differences")
  if (each * families > most_grid_rows) refuse("the table would have more than 100,000 rows; use at or control")

  block_of <- if (is.null(covariate)) term_block else slope_block_in(covariate, model, axes)
  means <- grid_means(model, axes, shown, block_of)
  names <- if (length(inner) > 0) cell_names(axes[names(inner)], inner) else "overall"
  family <- rep(seq_len(families), each = each)
  found <- list(family = family, by = if (length(outer) > 0) cell_names(axes[names(outer)])[family])
  if (pairwise) {
    pairs <- compared_levels(names, cell_names(axes[names(inner)]), control)
    rows_of <- function(levels) means[levels + count * (family - 1), , drop = FALSE]
    L <- rows_of(pairs$first) - rows_of(pairs$second)
    # Whatever the other terms come to, they cancel.
    is_involved <- vapply(term_members(model), function(each) any(axes_in(each, model, axes) %in% names(inner)), NA)
    L[, !attr(means, "assign") %in% which(is_involved)] <- 0
    found <- c(found, list(first = rep(names[pairs$first], families), second = rep(names[pairs$second], families),
                           pairs = cbind(rep(pairs$first, families), rep(pairs$second, families))))
  } else {
    L <- means
    found$first <- rep(names, families)
  }
  found$exists <- rowSums(is.na(L)) == 0
  L[!found$exists, ] <- 0
  is_plain <- length(c(by, at, control, covariate, model$computed)) == 0
  c(found, list(L = L, term = if (is_plain) lmertest_term(model, axes, inner)))
}

row_names <- function(functions, sign = "-") {
  if (is.null(functions$second)) functions$first else paste(functions$first, sign, functions$second)
}

axis_sizes <- function(axes) lengths(lapply(axes, `[[`, "labels"))

# Every combination of positions along the axes, the first changing fastest. With no axis, there is one.
grid_of <- function(axes) {
  if (length(axes) > 0) expand.grid(lapply(axis_sizes(axes), seq_len)) else data.frame(row.names = 1)
}

cell_names <- function(axes, prefixes = "") {
  labels <- Map(function(axis, prefix, places) paste0(prefix, axis$labels[places]), axes, prefixes, grid_of(axes))
  do.call(paste, c(unname(labels), sep = ":"))
}

# That of the term which the axes make up, if there is one, and otherwise that of their first appearance.
in_model_order <- function(called, model, axes) {
  orders <- c(lapply(term_members(model), axes_in, model, axes), list(intersect(names(axes), names(called))))
  called[Find(function(keys) setequal(keys, names(called)), orders)]
}

# The mean of a covariate such as `treated` is no level worth showing.
with_both_values <- function(axis, model) {
  if (!is_covariate(axis) || isTRUE(axis$is_given)) return(axis)
  values <- sort(unique(model$data[[axis$columns[1]]]))
  if (length(values) == 2) with_numbers(axis, values) else axis
}

lmertest_term <- function(model, axes, inner) {
  if (!is.null(attr(fixed_terms_of(model), "offset"))) return(NULL)
  if (any(lengths(lapply(axes, `[[`, "columns")) > 1) || any(inner != model$glossary[names(inner)])) return(NULL)
  term <- paste(names(inner), collapse = ":")
  if (term %in% factor_terms(model$fit)) term
}

# A row for each combination of the `shown` axes. The attribute `assign` has the term that owns each column.
grid_means <- function(model, axes, shown, block_of) {
  cells <- grid_of(axes[shown])
  members <- c(list(character()), term_members(model))
  template <- fixed_matrix(model, model$data[1, , drop = FALSE])
  means <- matrix(0, nrow(cells), ncol(template), dimnames = list(NULL, colnames(template)))
  for (k in unique(attr(template, "assign"))) {
    variables <- members[[k + 1]]
    own <- axes_in(variables, model, axes)
    if (prod(axis_sizes(axes[own])) > 10 * most_grid_rows) refuse("the reference grid is too large; use at")
    points <- grid_of(axes[own])
    block <- block_of(model, data_at(model, axes, points), variables, k)
    kept <- intersect(shown, own)
    cell <- cell_numbers(points[kept], axes)
    averaged <- rowsum(block, cell) / tabulate(cell)
    means[, attr(template, "assign") == k] <- averaged[cell_numbers(cells[kept], axes), , drop = FALSE]
  }
  structure(means, assign = attr(template, "assign"))
}

cell_numbers <- function(points, axes) {
  number <- rep(1, nrow(points))
  for (key in names(points)) number <- (number - 1) * length(axes[[key]]$labels) + points[[key]]
  number
}

# A row of data for each point. Columns that are on none of its axes are as in the first row, and play no part.
data_at <- function(model, axes, points) {
  data <- model$data[rep(1, nrow(points)), , drop = FALSE]
  for (key in names(points)) {
    axis <- axes[[key]]
    for (column in axis$columns) {
      data[[column]] <- (if (is_covariate(axis)) axis$values else model$data[[column]][axis$rows])[points[[key]]]
    }
  }
  data
}

# With a column for every coefficient, aliased or not.
fixed_matrix <- function(model, data) {
  if (is.null(model$fixed_contrasts)) model$fixed_contrasts <- as.list(attr(model.matrix(model$fit), "contrasts"))
  frame <- model.frame(fixed_terms_of(model), data, na.action = na.pass)
  model.matrix(fixed_terms_of(model), frame, if (length(model$fixed_contrasts) > 0) model$fixed_contrasts)
}

term_columns <- function(model, data, k) {
  X <- fixed_matrix(model, data)
  X[, attr(X, "assign") == k, drop = FALSE]
}

with_variables <- function(model, data, variables) {
  for (name in intersect(variables, names(model$computed))) {
    if (is_own_axis(name, model)) next
    data[[name]] <- computed_in(model, data, name)
    if (model$computed[[name]]$gives != "levels" && !all(is.finite(data[[name]]))) {
      refuse(model$glossary[[name]], " is not a finite number where its columns are at their means, or as given")
    }
  }
  data
}

# The columns of term k, at each row of `data`.
term_block <- function(model, data, variables, k) term_columns(model, with_variables(model, data, variables), k)
