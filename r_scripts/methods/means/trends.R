# The exact derivative of the model matrix in a covariate, by the chain rule.
#
# A comparison or an abs() can give the predictor a jump or a corner. So the derivative is taken from each side, with
# each comparison and sign as it is just to that side, and there is a trend only where the two sides agree.

# They are least-squares means for which a `covariate` is named.
regression_trends <- function(model, ...) ask(model, "ls_means", list(...))

# Returns what stands in for grid.R's term_block.
slope_block_in <- function(covariate, model, axes) {
  key <- names(axes_called(covariate, model, axes))
  if (length(key) > 1 || !is_covariate(axes[[key]])) {
    refuse("a trend needs a covariate, and '", covariate, "' is a factor in the fixed terms")
  }
  spread <- sd(model$data[[key]])
  if (!isTRUE(spread > 0)) spread <- 1

  function(model, data, variables, k) {
    data <- with_variables(model, data, variables)
    block <- term_columns(model, data, k)
    varying <- Filter(function(variable) key %in% inputs_of(variable, model), variables)
    if (length(varying) == 0) return(replace(block, TRUE, 0))
    step <- 1e-10 * pmax(abs(data[[key]]), spread)
    sides <- lapply(c(-1, 1), function(side) block_from_one_side(model, data, varying, k, key, side * step))

    size <- rep(apply(abs(term_columns(model, model$data, k)), 2, max), each = nrow(block))
    agree <- function(a, b, unit) is.finite(a - b) & abs(a - b) <= 1e-8 * (abs(a) + abs(b) + unit)
    is_smooth <- agree(sides[[1]]$value, block, size) & agree(sides[[2]]$value, block, size) &
      agree(sides[[1]]$slope, sides[[2]]$slope, size / spread)
    is_rough <- rowSums(!is_smooth & !is.na(block)) > 0
    if (any(is_rough)) {
      refuse("there is no trend where ", covariate, " is ", signif(data[[key]][is_rough][1], 10), ": ",
             paste(model$glossary[variables], collapse = ":"), " has a jump or a corner there")
    }
    sides[[2]]$slope
  }
}

# A term's columns are products of its variables, so each variable in turn is replaced by its slope.
block_from_one_side <- function(model, data, varying, k, key, step) {
  slopes <- list()
  for (name in varying) {
    if (name == key) {
      slopes[[name]] <- rep(1, nrow(data))
      next
    }
    variable <- model$computed[[name]]
    here <- nearby <- inputs_in(model, data, variable)
    nearby[[key]] <- here[[key]] + step
    found <- value_and_slope(variable$rule, key, here, nearby)
    data[[name]] <- as_model_column(found$value, variable)
    if (variable$gives == "numbers") slopes[[name]] <- replace(data[[name]], TRUE, found$slope)
  }
  value <- term_columns(model, data, k)
  slope <- 0 * value
  for (name in names(slopes)) {
    changed <- data
    changed[[name]] <- slopes[[name]]
    slope <- slope + term_columns(model, changed, k)
  }
  list(value = value, slope = slope)
}

# Of a rule (learning.R) in the column `key`, at the inputs `here`. Whatever can jump is as it is at `nearby`.
value_and_slope <- function(rule, key, here, nearby) {
  if (!key %in% all.vars(rule)) return(list(value = evaluated(rule, here), slope = 0))
  if (is.name(rule)) return(list(value = here[[key]], slope = 1))
  operator <- as.character(rule[[1]])
  if (operator %in% c("<", "<=", ">", ">=", "==", "!=", "&", "|", "!", "%in%", "has_label")) {
    return(list(value = evaluated(rule, nearby), slope = 0))
  }
  if (operator == "log" && length(rule) == 3) {
    return(value_and_slope(bquote(log(.(rule[[2]])) / log(.(rule[[3]]))), key, here, nearby))
  }
  if (!operator %in% c("abs", "scale", "poly", "natural_spline", "as.vector")) {
    return(by_chain_rule(rule, key, here, nearby))
  }
  inner <- lapply(value_and_slope(rule[[2]], key, here, nearby), as.numeric)
  at <- function(x) evaluated(replace(rule, 2, list(x)), list())
  outer_slope <- switch(operator,
    abs = sign(as.numeric(evaluated(rule[[2]], nearby))), scale = 1 / rule$scale, as.vector = 1,
    # A polynomial at x + ih has h times its slope as its imaginary part, and nothing cancels.
    poly = Im(at(complex(real = inner$value, imaginary = 1e-100))) / 1e-100,
    natural_spline = spline_slopes(inner$value, c(rule$boundary[1], rule$knots, rule$boundary[2]), at)
  )
  list(value = at(inner$value), slope = outer_slope * inner$slope)
}

# For arithmetic, and the functions whose derivatives R's D() knows.
by_chain_rule <- function(rule, key, here, nearby) {
  arguments <- as.list(rule)[-1]
  names(arguments) <- c("a", "b")[seq_along(arguments)]
  outer <- as.call(c(rule[[1]], lapply(names(arguments), as.name)))
  inner <- lapply(arguments, value_and_slope, key, here, nearby)
  values <- lapply(inner, function(each) as.vector(each$value))
  slope <- 0
  for (name in names(arguments)) {
    if (key %in% all.vars(arguments[[name]])) slope <- slope + evaluated(D(outer, name), values) * inner[[name]]$slope
  }
  list(value = evaluated(outer, values), slope = slope)
}

# Each column of the basis is the natural cubic spline through its own values at the knots.
spline_slopes <- function(x, knots, basis) {
  slopes <- apply(basis(knots), 2, function(y) splinefun(knots, y, method = "natural")(x, deriv = 1))
  matrix(slopes, length(x))
}
