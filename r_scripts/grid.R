# Least-squares means where lmerTest has none, or wrong ones: with `by` or `at`, or when a fixed term is a function.
#
# Each factor takes all its levels, with equal weight. Each column of numbers is
# at its mean, and functions are taken of that: I(x^2) is the square of the mean of x.
# `at` is a list of list(name, labels, number), for the columns that are to be otherwise.

fixed_variables <- function(model) as.list(attr(delete.response(terms(model$fit)), "variables"))[-1]

needs_own_grid <- function(model, by, at) {
  !is.null(by) || length(at) > 0 || !all(vapply(fixed_variables(model), is.name, NA))
}

# A row for each mean or difference, named as lmerTest names it, and a column for every
# coefficient, aliased or not. The attribute `by` has the level that each row is within.
grid_means <- function(model, term, pairwise, by, at) {
  fixed <- delete.response(terms(model$fit))
  grid <- reference_grid(model, at)
  attr(grid, "terms") <- fixed
  X <- model.matrix(fixed, grid, attr(model.matrix(model$fit), "contrasts"))
  members <- names(grid)[attr(fixed, "factors")[, term] > 0]
  outer <- unique(unlist(lapply(by, factors_called, model, grid)))
  if (any(outer %in% members)) refuse("a factor cannot be both in the term and in by")
  named_levels <- Map(function(name, x) factor(x, labels = paste0(name, levels(droplevels(x)))), members, grid[members])
  cells <- interaction(named_levels, sep = ":")
  within <- if (is.null(by)) factor(rep("", nrow(grid))) else interaction(lapply(grid[outer], droplevels), sep = ":")

  families <- lapply(split(seq_len(nrow(grid)), within), function(points) {
    means <- rowsum(X[points, , drop = FALSE], cells[points]) / as.vector(table(cells[points]))
    if (pairwise) differences_of(means) else means
  })
  structure(do.call(rbind, families), by = if (!is.null(by)) rep(levels(within), each = nrow(families[[1]])))
}

differences_of <- function(means) {
  if (nrow(means) < 2) refuse("at leaves only one level of the term, so there are no differences")
  pairs <- combn(nrow(means), 2)
  differences <- means[pairs[1, ], , drop = FALSE] - means[pairs[2, ], , drop = FALSE]
  rownames(differences) <- paste(rownames(means)[pairs[1, ]], "-", rownames(means)[pairs[2, ]])
  differences
}

# The model frame starts with the response, and then has the formula's variables in their order.
fixed_columns <- function(model) model.frame(model$fit)[1 + seq_along(fixed_variables(model))]

# The safe names of the factors, among `columns`, that the user calls `name`. It may join several with colons.
factors_called <- function(name, model, columns) {
  factors <- names(Filter(is.factor, columns))
  known <- restore(factors, model$glossary)
  find <- function(one) factors[na.omit(match(c(one, gsub("`", "", one, fixed = TRUE), sprintf("factor(%s)", one)), known))[1]]
  found <- if (is.na(find(name))) vapply(strsplit(name, ":", fixed = TRUE)[[1]], find, "") else find(name)
  if (length(found) == 0 || anyNA(found)) {
    refuse("'", name, "' is not a factor among the fixed terms; this model has ",
           if (length(known)) paste(known, collapse = ", ") else "none")
  }
  unname(found)
}

# `at` in safe names: the `numbers` of covariates' columns, and the `levels` of factors that are kept.
read_at <- function(model, at) {
  observed <- fixed_columns(model)
  is_covariate <- !vapply(observed, is.factor, NA) & rowSums(attr(delete.response(terms(model$fit)), "factors")) > 0
  covariates <- unique(unlist(lapply(fixed_variables(model)[is_covariate], all.vars)))
  given <- list(numbers = list(), levels = list())
  for (entry in at) {
    if (entry$name %in% model$glossary[covariates]) {
      if (is.null(entry$number)) refuse("at takes one number for the covariate '", entry$name, "'")
      given$numbers[[covariates[match(entry$name, model$glossary[covariates])]]] <- entry$number
      next
    }
    factor <- factors_called(entry$name, model, observed)
    known <- restore(levels(observed[[factor[1]]]), model$glossary)
    if (length(factor) > 1 || length(entry$labels) == 0 || !all(entry$labels %in% known)) {
      refuse("at takes one or more levels of '", entry$name, "', which has ", paste(known, collapse = ", "))
    }
    given$levels[[factor]] <- levels(observed[[factor]])[known %in% entry$labels]
  }
  given
}

reference_grid <- function(model, at) {
  variables <- fixed_variables(model)
  observed <- fixed_columns(model)
  given <- read_at(model, at)
  is_offset <- seq_along(variables) %in% attr(delete.response(terms(model$fit)), "offset")
  numbers <- modifyList(lapply(Filter(is.numeric, model$data), mean), given$numbers)
  kept <- modifyList(lapply(observed, levels), given$levels)
  values <- lapply(seq_along(variables), function(i) {
    if (is.factor(observed[[i]])) return(factor(kept[[i]], levels(observed[[i]])))
    value <- if (is_offset[i]) 0 else as.vector(suppressWarnings(eval(variables[[i]], numbers, model)))
    if (!is.finite(value)) {
      stop(deparse1(variables[[i]]), " is not a finite number where its columns are at their means, or as given")
    }
    value
  })
  expand.grid(setNames(values, names(observed)))
}

# Whether each row of the data lies in the levels that `at` keeps.
rows_at <- function(model, at) {
  levels <- read_at(model, at)$levels
  Reduce(`&`, Map(`%in%`, fixed_columns(model)[names(levels)], levels), rep(TRUE, nrow(model$data)))
}

# Such a column cannot be both at each of its levels and at its mean.
refuse_columns_with_two_parts <- function(model) {
  membership <- attr(delete.response(terms(model$fit)), "factors")
  variables <- fixed_variables(model)
  in_a_term <- rowSums(membership) > 0
  is_factor <- vapply(fixed_columns(model), is.factor, NA)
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
