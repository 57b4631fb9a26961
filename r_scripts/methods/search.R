# The tight optimiser: bobyqa, from several starts of R's own.
#
# A problem is a list of the `criterion`, which is a function of the parameters,
# and two masks of them. `is_size` marks the entries of the random terms' Cholesky
# factors, and `is_diagonal` those of them that lie on a diagonal.
#
# There are no bounds. The criterion is flat where a size is zero, so a bound there
# is a false boundary, at which an optimiser can stop although it is no minimum.

# This is also the limit of lme4's default optimiser.
most_evaluations <- 1e5

# In the form that lmerControl takes.
tight_optimiser <- function(par, fn, lower, upper, control, ...) {
  is_diagonal <- lower == 0
  # theta holds each Cholesky factor column by column, and a column starts at the diagonal.
  column <- cumsum(is_diagonal)
  # Negating a column changes no variance, and gives the diagonal the sign that lme4 expects.
  as_theta <- function(sizes) sizes * ifelse(sizes[is_diagonal][column] < 0, -1, 1)
  problem <- list(
    criterion = function(sizes) fn(as_theta(sizes)), is_size = rep(TRUE, length(par)), is_diagonal = is_diagonal
  )
  found <- tight_search(problem)
  theta <- as_theta(with_exact_zeros(found$par, problem))
  list(par = theta, fval = fn(theta), feval = found$feval, conv = found$ierr, message = found$msg)
}

# The criterion can have several minima, which differ in the terms that are given
# the variance. Each start is followed only roughly, and the best to the end.
tight_search <- function(problem) {
  best <- rough_descent(problem, ifelse(problem$is_diagonal, 0.5, 0))
  ends <- list(best)
  for (i in which(problem$is_size)) {
    for (start in other_starts(problem, best$par, i)) {
      found <- rough_descent(problem, start)
      ends <- c(ends, list(found))
      if (found$fval < best$fval - 1e-7) best <- found
    }
  }
  best_of_mirrors(problem, best_optimum(problem, best, ends))
}

# With few groups, correlations of 1 and of -1 can fit so nearly alike that a rough descent cannot rank them.
best_of_mirrors <- function(problem, best) {
  for (i in which(problem$is_size & !problem$is_diagonal)) {
    found <- descend(problem$criterion, replace(best$par, i, -best$par[i]), first_step = 0.1, last_step = 1e-8)
    if (found$fval < best$fval - 1e-7 && !loses_the_residual(problem, found)) best <- found
  }
  best
}

# With many terms and few rows, the criterion can go on falling as the residual variance
# goes to zero. That is no optimum, so one that another start has led to is preferred.
best_optimum <- function(problem, best, ends) {
  finish <- function(end) descend(problem$criterion, end$par, first_step = 0.02, last_step = 1e-8)
  lowest <- finish(best)
  for (end in close_rivals(problem, best, ends)) {
    found <- finish(end)
    if (found$fval < lowest$fval - 1e-7) lowest <- found
  }
  others <- Filter(function(end) !has_small_residual(problem, end), ends)
  if (length(others) == 0 || !loses_the_residual(problem, lowest)) return(lowest)
  other <- finish(others[[which.min(vapply(others, `[[`, 0, "fval"))]])
  if (loses_the_residual(problem, other)) return(lowest)
  note("The criterion is lower still where the residual variance goes to zero, which is no optimum.")
  other
}

# A rough descent can end some tenths above its minimum. So one end is kept from each other place that is that close.
close_rivals <- function(problem, best, ends) {
  sizes <- function(end) abs(end$par[problem$is_size])
  is_apart <- function(end, other) sum((sizes(end) - sizes(other))^2) > max(sum(sizes(other)^2) / 10, 0.04)
  kept <- list(best)
  for (end in ends[order(vapply(ends, `[[`, 0, "fval"))]) {
    is_close <- end$fval < best$fval + 0.3 && !has_small_residual(problem, end)
    if (is_close && all(vapply(kept, is_apart, NA, end = end))) kept <- c(kept, list(end))
  }
  kept[-1]
}

has_small_residual <- function(problem, found) sum(found$par[problem$is_size]^2) > 100

# Whether a ninth of the residual variance would do as well.
loses_the_residual <- function(problem, found) {
  if (!has_small_residual(problem, found)) return(FALSE)
  further <- ifelse(problem$is_size, 3 * found$par, found$par)
  !isTRUE(tryCatch(problem$criterion(further), error = function(condition) NaN) > found$fval + 0.01)
}

# Size i with most of the variance, if it has not; and with none, if it has much. A covariance changes its sign.
other_starts <- function(problem, par, i) {
  total <- sum(par[problem$is_size]^2)
  if (!problem$is_diagonal[i]) return(list(replace(par, i, if (par[i] > 0) -sqrt(total / 2) else sqrt(total / 2))))
  starts <- list()
  if (par[i]^2 <= total / 2) {
    shrunk <- ifelse(problem$is_size, par / sqrt(10), par)
    starts$most <- replace(shrunk, i, sqrt(max(total, 1)))
  }
  if (par[i]^2 > total / 10) {
    shared_out <- ifelse(problem$is_diagonal, sqrt(par^2 + par[i]^2 / sum(problem$is_diagonal)), par)
    starts$none <- replace(shared_out, i, 0)
  }
  starts
}

# Large sizes are searched on a logarithmic scale, where the criterion is nearer to a quadratic.
rough_descent <- function(problem, start) {
  unit <- 0.3
  unbent <- function(x) ifelse(problem$is_size, unit * sinh(pmin(pmax(x, -20), 20)), unit * x)
  bent <- ifelse(problem$is_size, asinh(start / unit), start / unit)
  found <- descend(function(x) problem$criterion(unbent(x)), bent, first_step = 0.6, last_step = 0.06)
  list(par = unbent(found$par), fval = found$fval)
}

descend <- function(criterion, start, first_step, last_step) {
  # Far from the minimum lme4's factorisation can fail. Such a point is simply a bad one.
  guarded <- function(par) {
    value <- tryCatch(criterion(par), error = function(condition) NaN)
    if (is.finite(value)) value else 1e20
  }
  points <- 2 * length(start) + 1
  control <- list(rhobeg = first_step, rhoend = last_step, npt = points, maxfun = max(most_evaluations, 10 * points^2))
  minqa::bobyqa(unname(start), guarded, control = control)
}

# The criterion is flat at zero, so the optimiser stops near it and not on it. A small size is zero if that costs
# only rounding error, or next to nothing when it is within lme4's boundary.tol.
with_exact_zeros <- function(par, problem) {
  least <- problem$criterion(par)
  for (i in which(problem$is_size & abs(par) < 0.01)) {
    zeroed <- replace(par, i, 0)
    allowed <- if (abs(par[i]) < 1e-5) 1e-7 else 1e-10
    if (problem$criterion(zeroed) < least + allowed) par <- zeroed
  }
  par
}

# lme4 does not check the gradient of a singular fit, nor, from version 1.1-38, of
# one with over 10,000 rows or 20 variance parameters. So R tries to do better nearby.
is_unchecked_and_short <- function(model) {
  if (!is.null(model$fit@optinfo$derivs) && !isSingular(model$fit)) return(FALSE)
  nearby <- descend(lme4_criterion(model), getME(model$fit, "theta"), first_step = 0.02, last_step = 0.001)
  is_better_nearby(criterion(model$fit) - nearby$fval)
}

is_better_nearby <- function(gain) {
  if (gain > 1e-4) note("Model failed to converge: the criterion is ", signif(gain, 2), " lower at variances nearby.")
  gain > 1e-4
}
