# A quasi-Newton search, and Newton's method for the last digits of a minimum.
#
# An objective is a list of three functions of the parameters: `value`, `gradient` and `hessian`.

# What rounding can add to a criterion of this size.
criterion_noise <- function(value) 1e-10 + 1e-13 * abs(value)

# The eigenvalues and vectors of a Hessian, once it is scaled to a unit diagonal. Flat directions are left out.
curvatures <- function(hessian) {
  if (length(hessian) == 0) return(list(values = numeric(), directions = hessian))
  size <- sqrt(pmax(abs(diag(hessian)), 1e-6))
  parts <- eigen(hessian / tcrossprod(size), symmetric = TRUE)
  is_curved <- abs(parts$values) > 1e-10
  list(values = parts$values[is_curved], directions = parts$vectors[, is_curved, drop = FALSE] / size)
}

curves_downwards <- function(curved) any(curved$values < -1e-6)

# The covariance of the estimates, from the Hessian of -2 log likelihood.
covariance_from <- function(hessian) {
  curved <- curvatures(hessian)
  2 * curved$directions %*% (t(curved$directions) / curved$values)
}

# The Hessian is from central differences of the exact gradient, and is good to about eight digits.
differentiated <- function(value, gradient) {
  hessian <- function(par) {
    slopes <- matrix(nrow = length(par), ncol = length(par), vapply(seq_along(par), function(i) {
      step <- replace(0 * par, i, 1e-5 * max(1, abs(par[i])))
      (gradient(par + step) - gradient(par - step)) / (2 * step[i])
    }, par))
    (slopes + t(slopes)) / 2
  }
  list(value = value, gradient = gradient, hessian = hessian)
}

# The objective in the `free` parameters, with the others as they are in `par`.
holding <- function(objective, par, free) {
  whole <- function(part) replace(par, free, part)
  differentiated(function(part) objective$value(whole(part)), function(part) objective$gradient(whole(part))[free])
}

quasi_newton <- function(objective, start) {
  value <- objective$value(start)
  if (length(start) == 0 || !is.finite(value)) return(list(par = start, value = value))
  found <- nlminb(start, objective$value, objective$gradient, control = list(iter.max = 500, eval.max = 1000))
  list(par = found$par, value = found$objective)
}

# Returns the point, and the `gain` that one more step would promise.
newton_minimum <- function(objective, par, most_steps) {
  if (length(par) == 0) return(list(par = par, gain = 0))
  value <- objective$value(par)
  for (step in seq_len(most_steps)) {
    gradient <- objective$gradient(par)
    curved <- curvatures(objective$hessian(par))
    along <- as.vector(crossprod(curved$directions, gradient))
    gain <- sum(along^2 / abs(curved$values)) / 2
    move <- -as.vector(curved$directions %*% (along / abs(curved$values)))
    # So near the minimum the step is right, though rounding may hide its gain.
    if (gain < 1e-9 && max(abs(move)) < 1e-4) return(list(par = par + move, gain = gain))
    share <- Find(function(share) objective$value(par + share * move) < value + criterion_noise(value), 2^-(0:30))
    if (is.null(share)) break
    par <- par + share * move
    value <- objective$value(par)
  }
  list(par = par, gain = gain)
}

is_at_minimum <- function(found) {
  if (found$gain > 1e-7) note("Model failed to converge: the criterion could fall by ", signif(found$gain, 2), " more.")
  found$gain <= 1e-7
}
