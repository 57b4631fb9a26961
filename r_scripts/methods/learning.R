# What a formula's functions learn from the data: a centre, a spread, a basis, a reference level.
#
# A variable's rule is its expression with all that written in, so that it gives a row the same value whatever other
# rows come with it. The `source` has the variable's `name`, every one of the data's `rows`, and which are `used`.

learnt <- function(expression, source) {
  if (!is.call(expression) || !any(all.names(expression) %in% names(learners))) return(expression)
  rule <- as.call(c(expression[[1]], lapply(as.list(expression)[-1], learnt, source)))
  learner <- learners[[as.character(expression[[1]])]]
  if (is.null(learner)) return(rule)
  # As in R, these include the rows that the fit leaves out for a missing value elsewhere.
  has_columns <- rowSums(is.na(source$rows[all.vars(expression[[2]])])) == 0
  x <- evaluated(rule[[2]], source$rows[has_columns, , drop = FALSE])
  if (!is.factor(x) && !all(is.finite(x))) {
    refuse("in ", source$name, ", the argument of ", as.character(rule[[1]]), "() is not a finite number in every row")
  }
  learner(rule, if (is.factor(x)) x else as.numeric(x), source)
}

in_rows_used <- function(rule, source) droplevels(evaluated(rule, source$rows[source$used, , drop = FALSE]))

option_of <- function(rule, name, default = NULL) if (is.null(rule[[name]])) default else eval(rule[[name]], baseenv())

learn_scale <- function(rule, x, source) {
  scaled <- scale(x, option_of(rule, "center", TRUE), option_of(rule, "scale", TRUE))
  centre <- c(attr(scaled, "scaled:center"), 0)[1]
  spread <- attr(scaled, "scaled:scale")
  rounding <- if (isTRUE(option_of(rule, "scale", TRUE))) 1e-15 * max(abs(x)) else 0
  if (!is.null(spread) && !isTRUE(abs(spread) > rounding)) refuse(source$name, " has no spread to divide by")
  call("scale", rule[[2]], center = centre, scale = c(spread, 1)[1])
}

learn_poly <- function(rule, x, source) {
  degree <- option_of(rule, "degree", 1)
  # poly() would take the matrix that scale() gives for several variables.
  argument <- call("as.vector", rule[[2]])
  if (option_of(rule, "raw", FALSE)) return(call("poly", argument, degree = degree, raw = TRUE))
  if (degree >= length(unique(x))) {
    refuse("the degree of ", source$name, " must be less than the number of distinct values, ", length(unique(x)))
  }
  # The basis is the same in any units, and in these no power overflows.
  standardised <- call("/", call("-", argument, mean(x)), sd(x))
  call("poly", standardised, degree = degree, coefs = recurrence_of((x - mean(x)) / sd(x), degree))
}

# The constants from which poly() makes each orthogonal polynomial out of the two before it, by Stieltjes's procedure.
# poly() itself finds them from the powers of x, which are too nearly aliased from about degree 15.
recurrence_of <- function(x, degree) {
  alpha <- numeric(degree)
  norm2 <- c(1, length(x), numeric(degree))
  previous <- 0
  current <- 1
  for (k in seq_len(degree)) {
    alpha[k] <- sum(x * current^2) / norm2[k + 1]
    following <- (x - alpha[k]) * current - norm2[k + 1] / norm2[k] * previous
    previous <- current
    current <- following
    norm2[k + 2] <- sum(current^2)
  }
  list(alpha = alpha, norm2 = norm2)
}

# The knots are placed here, because later versions of ns() move one that falls on the boundary.
learn_ns <- function(rule, x, source) {
  boundary <- sort(option_of(rule, "Boundary.knots", range(x)))
  df <- option_of(rule, "df", 1)
  within <- x[x >= boundary[1] & x <= boundary[2]]
  knots <- sort(option_of(rule, "knots", unname(quantile(within, seq(0, 1, length.out = df + 1)[-c(1, df + 1)]))),
                na.last = TRUE)
  if (!isTRUE(all(diff(c(boundary[1], knots, boundary[2])) > 0))) {
    refuse("the knots of ", source$name, " must differ from each other, and lie strictly within the boundary; with ",
           "the boundary they are ", paste(signif(c(boundary[1], knots, boundary[2]), 7), collapse = ", "))
  }
  call("natural_spline", rule[[2]], knots = knots, boundary = boundary)
}

# ns() fails on a value that is not finite, which new data can give.
natural_spline <- function(x, knots, boundary) {
  basis <- splines::ns(ifelse(is.finite(x), x, boundary[1]), knots = knots, Boundary.knots = boundary)
  basis[!is.finite(x), ] <- NA
  basis
}

learn_reference <- function(rule, x, source) {
  labels <- levels(in_rows_used(rule[[2]], source))
  reference <- if (is.character(rule$ref)) match(rule$ref, labels) else rule$ref
  if (!reference %in% seq_along(labels)) {
    refuse("in ", source$name, ", ref is not a level of the rows used, which have ", paste(labels, collapse = ", "))
  }
  call("with_reference", rule[[2]], labels[reference])
}

# relevel() would refuse new data that lack the reference level.
with_reference <- function(x, label) factor(x, union(label, levels(x)))

# interaction() would merge two combinations that share a label. One that no row has could be mistaken for the other
# in a prediction, so all are checked, if they are not too many.
check_combinations <- function(rule, x, source) {
  factors <- lapply(as.list(rule)[-1][names(rule)[-1] == ""], in_rows_used, source)
  is_few <- prod(vapply(factors, nlevels, 0)) <= 1e6
  combinations <- if (is_few) expand.grid(lapply(unname(factors), levels)) else unique(list2DF(factors))
  labels <- do.call(paste, c(unname(as.list(combinations)), sep = rule$sep))
  if (anyDuplicated(labels)) {
    refuse("in ", source$name, ", two combinations would share the label '", labels[anyDuplicated(labels)],
           "'; choose another sep")
  }
  rule
}

check_labels <- function(rule, x, source) {
  unknown <- setdiff(eval(rule[[3]], baseenv()), as.character(x))
  if (length(unknown) > 0) {
    refuse("in ", source$name, ", no row has the label '", unknown[1], "'; there are ",
           paste(head(levels(droplevels(x)), 30), collapse = ", "))
  }
  rule
}

# Each takes the call, with the values `x` of its first argument, and returns the rule.
learners <- list(
  mean = function(rule, x, source) mean(x), median = function(rule, x, source) median(x),
  sd = function(rule, x, source) sd(x), scale = learn_scale, poly = learn_poly, ns = learn_ns,
  relevel = learn_reference, interaction = check_combinations, has_label = check_labels
)
