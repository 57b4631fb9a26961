# Profile-likelihood limits: where the deviance, least over the other parameters, has risen by a chi-square quantile.
#
# lme4's confint() interpolates a spline through a few points, which gives fewer digits, and can fail at a
# boundary. Here each limit is a root. A profile (profile_parameters.R) is a list of
#
#   term, estimate
#   range     the values that the parameter can take
#   step      roughly its standard error
#   start     the other parameters at the optimum, with search.R's masks `is_size` and `is_diagonal`
#   held      a function of its value, which gives the deviance as an objective (newton.R) in the others
#   try_ends  whether the deviance may well not have risen enough at the ends of the range

# `least` is the deviance at the optimum. Returns the lower and the upper limit.
profile_limits <- function(profile, least, level) {
  descent <- whitened_descent(profile)
  vapply(1:2, function(side) profile_limit(profile, descent, side, least, sqrt(qchisq(level, 1))), 0)
}

# Returns a function that minimises over the others, from a start. It works where the Hessian at the optimum is near
# the identity, so that a quasi-Newton search needs only a few steps.
whitened_descent <- function(profile) {
  if (length(profile$start) == 0) {
    return(function(value, start) list(par = start, value = profile$held(value)$value(start)))
  }
  centre <- profile$held(profile$estimate)
  curved <- eigen(optimHess(profile$start, centre$value, centre$gradient), symmetric = TRUE)
  axes <- sweep(curved$vectors, 2, sqrt(pmax(abs(curved$values), 4)), "/")
  function(value, start) {
    objective <- profile$held(value)
    # A size of zero has no gradient, and would stay there.
    start[profile$is_diagonal & abs(start) < 0.02] <- 0.02
    at <- function(x) start + as.vector(axes %*% x)
    here <- objective$value(start)
    if (!is.finite(here)) return(list(par = start, value = Inf))
    # nlminb's tolerance is relative, so the deviance is given a known size.
    found <- nlminb(
      0 * start, function(x) objective$value(at(x)) - here + 100,
      function(x) as.vector(crossprod(axes, objective$gradient(at(x)))), control = list(iter.max = 500, eval.max = 1000)
    )
    list(par = at(found$par), value = found$objective + here - 100)
  }
}

# The others can have several minima, which differ in the terms that are given the variance.
best_of_starts <- function(profile, descent, value, best) {
  if (sum(profile$is_size) < 2) return(best)
  for (i in which(profile$is_size)) {
    for (start in other_starts(profile, best$par, i)) {
      found <- descent(value, start)
      if (found$value < best$value - 1e-6) best <- found
    }
  }
  best
}

# `side` is 1 for the lower limit and 2 for the upper. There the root of the rise, which is nearly linear, is `target`.
profile_limit <- function(profile, descent, side, least, target) {
  end <- profile$range[side]
  if (profile$estimate == end) return(end)
  direction <- sign(end - profile$estimate)
  room <- abs(end - profile$estimate)
  furthest <- min(room, 1e5 * profile$step)
  value_at <- function(distance) if (distance == room) end else profile$estimate + direction * distance
  point <- function(distance, found) {
    if (found$value < least - 1e-3) refuse("the fit is not the maximum of the likelihood, so it has no profile limits")
    list(distance = distance, par = found$par, root = min(sqrt(max(found$value - least, 0)), 100 * target))
  }
  reach <- function(distance, from) point(distance, descent(value_at(distance), from$par))
  checked <- function(at) {
    value <- value_at(at$distance)
    point(at$distance, best_of_starts(profile, descent, value, descent(value, at$par)))
  }

  inside <- list(distance = 0, par = profile$start, root = 0)
  if (profile$try_ends && is.finite(end) && checked(reach(furthest, inside))$root < target) return(end)
  for (attempt in 1:10) {
    crossing <- first_crossing(reach, inside, target, profile$step, furthest)
    if (is.null(crossing)) return(end)
    inside <- checked(crossing)
    if (abs(inside$root - target) < 2e-5) return(value_at(crossing$distance))
    if (inside$root > target) break
  }
  note("A limit of ", profile$term, " cannot be found: the likelihood cannot be followed that far.")
  NA_real_
}

# The point beyond `inside` at which the root is the target, or NULL if it is still less at the furthest distance.
# Each search starts from the last point that was inside, and so follows one valley.
first_crossing <- function(reach, inside, target, step, furthest) {
  repeat {
    wanted <- if (inside$distance == 0) target * step else inside$distance * min(1.1 * target / inside$root, 4)
    outside <- reach(min(wanted, furthest), inside)
    if (outside$root >= target) break
    if (outside$distance == furthest) return(NULL)
    inside <- outside
  }
  latest <- outside
  gap <- function(distance) {
    is_nearer <- latest$root < 1.1 * target && abs(latest$distance - distance) < abs(inside$distance - distance)
    latest <<- reach(distance, if (is_nearer) latest else inside)
    if (latest$root < target) inside <<- latest
    # uniroot stops at an exact zero.
    if (abs(latest$root - target) < 2e-7) 0 else latest$root - target
  }
  found <- uniroot(gap, c(inside$distance, outside$distance), f.lower = inside$root - target,
                   f.upper = outside$root - target, tol = 1e-9 * outside$distance)
  if (latest$distance == found$root) latest else reach(found$root, inside)
}
