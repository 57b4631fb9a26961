# The axes of the reference grid: one for each column in the fixed terms.
#
# A column that any fixed variable takes as a factor has its levels. Any other is a covariate, at its mean. A factor of
# a computed value, such as factor(x > 3), is an axis in place of its columns. An axis has
#
#   name, labels  in the user's words
#   columns       the columns of the model's data that it sets
#   rows          for a factor, a row of the data at each level; or
#   values        for a covariate
#
# Axes are kept in a list, in order of first appearance, under the safe name of their first column.

fixed_terms_of <- function(model) delete.response(terms(model$fit))

# The variables of each fixed term.
term_members <- function(model) {
  membership <- attr(fixed_terms_of(model), "factors")
  lapply(seq_along(labels(fixed_terms_of(model))), function(k) rownames(membership)[membership[, k] > 0])
}

fixed_variables <- function(model) {
  intersect(rownames(attr(fixed_terms_of(model), "factors")), unlist(term_members(model)))
}

is_own_axis <- function(variable, model) identical(model$computed[[variable]]$gives, "classes")

inputs_of <- function(variables, model) {
  of_one <- function(variable) if (variable %in% names(model$computed)) model$computed[[variable]]$inputs else variable
  as.character(unique(unlist(lapply(variables, of_one))))
}

headers_of <- function(columns, model) vapply(model$inputs[columns], header_of, "", USE.NAMES = FALSE)

# The columns of the model's data from which the grid makes these variables.
grid_columns <- function(variables, model) {
  unique(unlist(lapply(variables, function(each) if (is_own_axis(each, model)) each else inputs_of(each, model))))
}

# The safe names of the axes on which these variables depend.
axes_in <- function(variables, model, axes) {
  owner <- setNames(rep(names(axes), lengths(lapply(axes, `[[`, "columns"))), unlist(lapply(axes, `[[`, "columns")))
  as.character(unique(owner[grid_columns(variables, model)]))
}

# `at` is a list of list(name, labels, numbers), for the axes that are to have other levels or values.
grid_axes <- function(model, at = NULL) {
  variables <- fixed_variables(model)
  refuse_shared_columns(model, variables)
  axes <- list()
  columns <- grid_columns(variables, model)
  while (length(columns) > 0) {
    own <- columns[1]
    if (!is_own_axis(own, model)) {
      inputs <- intersect(columns, names(model$inputs))
      own <- inputs[headers_of(inputs, model) == headers_of(own, model)]
    }
    axes[[own[1]]] <- new_axis(model, own)
    columns <- setdiff(columns, own)
  }
  for (entry in at) {
    key <- names(axes_called(entry$name, model, axes))
    if (length(key) > 1) refuse("at takes one column at a time, and '", entry$name, "' stands for several")
    axes[[key]] <- axis_at(axes[[key]], entry)
  }
  axes
}

new_axis <- function(model, columns) {
  axis <- list(name = header_of(variables_of(model)[[columns[1]]]), columns = columns)
  factors <- Filter(is.factor, model$data[columns])
  if (length(factors) == 0) return(with_numbers(axis, mean(model$data[[columns[1]]])))
  x <- factors[[1]]
  c(axis, list(labels = restore(levels(x), model$glossary), rows = match(levels(x), x)))
}

with_numbers <- function(axis, values) modifyList(axis, list(labels = sprintf("%.10g", values), values = values))

is_covariate <- function(axis) is.null(axis$rows)

axis_at <- function(axis, entry) {
  axis$is_given <- TRUE
  if (is_covariate(axis)) {
    if (is.null(entry$numbers)) refuse("at takes one number, or several, for the covariate '", entry$name, "'")
    return(with_numbers(axis, unique(entry$numbers)))
  }
  if (length(entry$labels) == 0 || !all(entry$labels %in% axis$labels)) {
    refuse("at takes one or more levels of '", entry$name, "', which has ", paste(axis$labels, collapse = ", "))
  }
  is_kept <- axis$labels %in% entry$labels
  modifyList(axis, list(labels = axis$labels[is_kept], rows = axis$rows[is_kept]))
}

# A level of factor(abs(t)) does not say what t is.
refuse_shared_columns <- function(model, variables) {
  headers_in <- function(some) headers_of(inputs_of(some, model), model)
  for (variable in Filter(function(each) is_own_axis(each, model), variables)) {
    both <- intersect(headers_in(variable), headers_in(setdiff(variables, variable)))
    if (length(both) > 0) {
      refuse("there are no least-squares means while '", both[1], "' is both in ", model$glossary[[variable]],
             " and in another of the fixed variables")
    }
  }
}

# The axes that `text` names, each piece of which may join several with colons. The result has the safe names of the
# axes, and the words that the user had for each.
axes_called <- function(text, model, axes) {
  meanings <- lapply(names(axes), function(key) setNames(axes[[key]]$name, key))
  known <- vapply(axes, `[[`, "", "name", USE.NAMES = FALSE)
  for (variable in fixed_variables(model)) {
    if (!is.factor(model$data[[variable]]) || identical(model$computed[[variable]]$gives, "truths")) next
    keys <- axes_in(variable, model, axes)
    words <- if (length(keys) == 1) model$glossary[[variable]] else vapply(axes[keys], `[[`, "", "name")
    meanings <- c(meanings, list(setNames(words, keys)))
    known <- c(known, model$glossary[[variable]])
  }
  called <- unlist(meanings[unlist(lapply(text, places_among, known))])
  called[!duplicated(names(called))]
}

# A name can hold a colon itself, so the longest that fits is taken each time.
places_among <- function(text, known) {
  pieces <- strsplit(paste0(text, ":"), ":", fixed = TRUE)[[1]]
  places <- integer()
  while (length(pieces) > 0) {
    starts <- Reduce(function(a, b) paste(a, b, sep = ":"), pieces, accumulate = TRUE)
    found <- ifelse(starts %in% known, match(starts, known), match(gsub("`", "", starts, fixed = TRUE), known))
    if (all(is.na(found))) {
      refuse("'", pieces[1], "' is not a factor or a covariate among the fixed terms; this model has ",
             if (length(known)) paste(unique(known), collapse = ", ") else "none")
    }
    longest <- max(which(!is.na(found)))
    places <- c(places, found[longest])
    pieces <- pieces[-seq_len(longest)]
  }
  places
}

# Whether each row of the data lies in the levels that `at` keeps.
rows_at <- function(model, at) {
  chosen <- rep(TRUE, nrow(model$data))
  for (axis in Filter(Negate(is_covariate), grid_axes(model, at))) {
    x <- model$data[[axis$columns[1]]]
    chosen <- chosen & x %in% x[axis$rows]
  }
  chosen
}
