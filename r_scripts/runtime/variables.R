# The variables of a formula that are functions of columns, such as log(x) or poly(x, 2).
#
# Each is computed here, and becomes a column of the model's data. So a formula holds only names, and a fit, its refits
# and its predictions all have the same scale, basis and levels. Each has
#
#   name        the call as the user wrote it
#   expression  in the safe names of columns, with s1_, s2_, ... for its `strings`
#   gives       "numbers", "truths", "levels" (a factor of columns' labels) or "classes" (a factor of a computed value)
#   roles       where it stands: response, count, fixed, offset, slope, group or stratum
#
# and is given here its `inputs`; the `rule` that computes it (learning.R); and, if it is a factor, its `labels`.

header_of <- function(column) c(column$source, column$name)[1]

add_computed_variables <- function(model) {
  for (name in names(model$computed)) {
    variable <- model$computed[[name]]
    expression <- str2lang(variable$expression)
    variable$inputs <- intersect(all.vars(expression), names(model$inputs))
    strings <- setNames(as.list(variable$strings), sprintf("s%d_", seq_along(variable$strings)))
    every_row <- list2DF(lapply(model$inputs[variable$inputs], in_every_row))
    source <- list(name = variable$name, rows = every_row, used = seq_len(nrow(model$data)))
    variable$rule <- learnt(do.call(substitute, list(expression, strings)), source)

    values <- evaluated(variable$rule, every_row[source$used, , drop = FALSE])
    # R would drop the rows where log(x) is NaN, and so analyse other patients than those counted.
    if (!all(is.finite(values))) refuse(variable$name, " is not a finite number in every row")
    if (NROW(values) != nrow(model$data)) refuse(variable$name, " is one number, and not one for each row")
    if (variable$gives != "numbers") {
      variable$labels <- levels(factor(values))
      if (length(variable$labels) == 1 && any(c("fixed", "slope") %in% variable$roles)) {
        refuse(variable$name, " has only one level, '", variable$labels, "', in the rows used")
      }
      variable$safe_labels <- add_labels(model, variable$labels)
    }
    model$computed[[name]] <- variable
    model$data[[name]] <- as_model_column(values, variable)
  }
  model$data <- with_slope_contrasts(model, model$data)
}

# A column in the rows used, and then in those left out. A factor has the user's labels.
in_every_row <- function(column) {
  values <- c(column$values, column$left_out)
  labels <- c(column$levels, column$other_levels)
  if (is.null(labels)) values else factor(values, seq_along(labels), labels)
}

evaluated <- function(rule, inputs) suppressWarnings(eval(rule, inputs, environment(evaluated)))

has_label <- function(x, labels) ifelse(is.na(x), NA, x %in% labels)

# A label that the fit did not have becomes NA.
as_model_column <- function(values, variable) {
  if (variable$gives != "numbers") return(factor(as.character(values), variable$labels, variable$safe_labels))
  # The one column that scale() gives stays a matrix in a term, as it does in R.
  is_term <- any(c("fixed", "slope", "stratum") %in% variable$roles)
  if (!is.matrix(values) || !is_term) return(as.numeric(values))
  matrix(as.numeric(values), nrow(values), dimnames = list(NULL, colnames(values)))
}

with_slope_contrasts <- function(model, data) {
  for (name in intersect(names(model$data), names(data))) {
    contrast <- variables_of(model)[[name]]$slope_contrast
    if (!is.null(contrast)) contrasts(data[[name]]) <- paste0("contr.", contrast)
  }
  data
}

# The inputs of a computed variable in some `data`, with the user's labels.
inputs_in <- function(model, data, variable) {
  Map(data[variable$inputs], model$inputs[variable$inputs], f = function(x, column) {
    if (is.factor(x)) factor(as.integer(x), seq_along(column$levels), column$levels) else x
  })
}

computed_in <- function(model, data, name) {
  variable <- model$computed[[name]]
  as_model_column(evaluated(variable$rule, inputs_in(model, data, variable)), variable)
}

# `columns` are new values under their positions in the specification. A
# factor's values count the fit's levels, and then any that the fit has not seen.
new_rows <- function(model, columns, rows, random, allow_new_levels) {
  data <- data.frame(row.names = seq_len(rows))
  for (column in columns) {
    name <- names(model$data)[column$position]
    known <- levels(model$data[[name]])
    data[[name]] <- column$values
    if (is.null(known)) next
    labels <- c(known, sprintf("new%d", seq_len(max(0, column$values - length(known)))))
    data[[name]] <- factor(column$values, seq_along(labels), labels)
  }
  needed <- c("fixed", "offset", if (random) c("slope", "group"))
  for (name in names(model$computed)) {
    roles <- intersect(model$computed[[name]]$roles, needed)
    if (length(roles) > 0) data[[name]] <- computed_anew(model, data, name, identical(roles, "group"), allow_new_levels)
  }
  with_slope_contrasts(model, data)
}

computed_anew <- function(model, data, name, is_group, allow_new_levels) {
  variable <- model$computed[[name]]
  values <- evaluated(variable$rule, inputs_in(model, data, variable))
  column <- as_model_column(values, variable)
  if (!is.factor(column)) return(column)
  if (is_group && allow_new_levels) {
    return(factor(ifelse(is.na(column), "new", as.character(column)), c(levels(column), if (anyNA(column)) "new")))
  }
  is_new <- is.na(column) & (is_group | !is.na(values))
  if (any(is_new)) {
    refuse(variable$name, " has the new level '", as.character(values)[is_new][1], "'",
           if (is_group) "; allow_new_levels=True gives it no random effect")
  }
  column
}
