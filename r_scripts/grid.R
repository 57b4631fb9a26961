# Least-squares means where lmerTest has none, or wrong ones: when a fixed term is a function of a column.
#
# Each factor takes all its levels, with equal weight. Each column of numbers is
# at its mean, and functions are taken of that: I(x^2) is the square of the mean of x.

fixed_variables <- function(model) as.list(attr(delete.response(terms(model$fit)), "variables"))[-1]

needs_own_grid <- function(model) !all(vapply(fixed_variables(model), is.name, NA))

# A row for each mean or difference, named as lmerTest names it, and a column for every coefficient, aliased or not.
grid_means <- function(model, term, pairwise) {
  fixed <- delete.response(terms(model$fit))
  grid <- reference_grid(model)
  attr(grid, "terms") <- fixed
  X <- model.matrix(fixed, grid, attr(model.matrix(model$fit), "contrasts"))
  members <- attr(fixed, "factors")[, term] > 0
  named_levels <- Map(function(name, x) factor(x, labels = paste0(name, levels(x))), names(grid)[members], grid[members])
  cells <- interaction(named_levels, sep = ":")
  means <- rowsum(X, cells) / as.vector(table(cells))
  if (!pairwise) return(means)
  pairs <- combn(nrow(means), 2)
  differences <- means[pairs[1, ], , drop = FALSE] - means[pairs[2, ], , drop = FALSE]
  rownames(differences) <- paste(rownames(means)[pairs[1, ]], "-", rownames(means)[pairs[2, ]])
  differences
}

reference_grid <- function(model) {
  variables <- fixed_variables(model)
  # The model frame starts with the response, and then has the formula's variables in their order.
  observed <- model.frame(model$fit)[1 + seq_along(variables)]
  is_factor <- vapply(observed, is.factor, NA)
  is_offset <- seq_along(variables) %in% attr(delete.response(terms(model$fit)), "offset")
  at_means <- lapply(Filter(is.numeric, model$data), mean)
  values <- lapply(seq_along(variables), function(i) {
    if (is_factor[i]) return(factor(levels(observed[[i]]), levels(observed[[i]])))
    value <- if (is_offset[i]) 0 else as.vector(eval(variables[[i]], at_means, model))
    if (!is.finite(value)) stop(deparse1(variables[[i]]), " is not a finite number where its columns are at their means")
    value
  })
  expand.grid(setNames(values, names(observed)))
}

# Such a column cannot be both at each of its levels and at its mean.
refuse_columns_with_two_parts <- function(model) {
  membership <- attr(delete.response(terms(model$fit)), "factors")
  variables <- fixed_variables(model)
  in_a_term <- rowSums(membership) > 0
  is_factor <- vapply(model.frame(model$fit)[1 + seq_along(variables)], is.factor, NA)
  headers <- vapply(model$specification$columns, function(column) c(column$source, column$name)[1], "")
  headers_in <- function(some) headers[names(model$data) %in% unlist(lapply(variables[some & in_a_term], all.vars))]
  both <- intersect(headers_in(is_factor), headers_in(!is_factor))
  if (length(both) > 0) {
    refuse("there are no least-squares means while '", both[1], "' is both a factor and a number in the fixed terms")
  }
}

term_with_means <- function(model, term) {
  term <- find_factor_term(model, term)
  refuse_columns_with_two_parts(model)
  term
}
