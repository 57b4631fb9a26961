# The tight fit of a glmer: nlminb from several starts of R's own, and then Newton's method.
#
# The parameters are the sizes (random_terms.R) and then gamma (generalised.R), so none has units. As in search.R
# there are no bounds: the criterion is flat where a size is zero, and only its curvature shows if that is a minimum.

# An objective, as newton.R has them, with search.R's masks `is_size` and `is_diagonal`.
glmer_objective <- function(model) {
  rows <- mixed_rows(model)
  is_laplace <- model$specification$nagq == 1
  if (!is_laplace) rows$rule <- GHrule(model$specification$nagq)
  is_size <- rep(c(TRUE, FALSE), c(ncol(model$scaling), ncol(rows$X)))
  theta_of <- function(par) as.vector(model$scaling %*% par[is_size])
  # Each mode starts from the last, and the gradient is often wanted where the value has just been found.
  last <- list(par = NULL, state = list(u = numeric(nrow(rows$Zt))))
  state_at <- function(par) {
    if (identical(par, last$par)) return(last$state)
    state <- at_mode(rows, theta_of(par), par[!is_size], last$state$u)
    # nlminb writes over the vector that it passes, so this keeps a copy.
    if (!is.null(state)) last <<- list(par = par + 0, state = state)
    state
  }
  value <- function(par) {
    state <- if (all(is.finite(par))) state_at(par)
    if (is.null(state)) return(Inf)
    deviance <- (if (is_laplace) laplace_deviance else quadrature_deviance)(rows, state, theta_of(par))
    if (is.finite(deviance)) deviance else Inf
  }
  gradient <- function(par) {
    state <- state_at(par)
    if (is.null(state)) refuse("the random effects cannot be found at these estimates")
    slope <- (if (is_laplace) laplace_gradient else quadrature_gradient)(rows, state, theta_of(par))
    c(crossprod(model$scaling, slope[is_size]), slope[!is_size])
  }
  is_diagonal <- c(on_diagonal(model), logical(ncol(rows$X)))
  c(differentiated(value, gradient), list(is_size = is_size, is_diagonal = is_diagonal, theta_of = theta_of))
}

# Returns theta, gamma and whether they are a minimum.
glmer_optimum <- function(model) {
  objective <- glmer_objective(model)
  best <- quasi_newton(objective, c(ifelse(on_diagonal(model), 0.5, 0), glm_start(model)))
  for (i in which(objective$is_size)) {
    for (start in other_starts(objective, best$par, i)) {
      # A size of zero has no gradient, and would stay there.
      found <- quasi_newton(objective, replace(start, objective$is_diagonal & abs(start) < 0.05, 0.05))
      if (found$value < best$value - 1e-7) best <- found
    }
  }
  for (attempt in 1:10) {
    found <- newton_minimum(objective, best$par, most_steps = 20)
    par <- on_exact_boundary(model, objective, found$par)
    hessian <- objective$hessian(par)
    best <- off_the_saddle(objective, par, curvatures(hessian))
    if (is.null(best)) break
  }
  if (!is.null(best)) note("Model failed to converge: the search ended at a saddle point.")
  list(
    theta = objective$theta_of(par), gamma = par[!objective$is_size], hessian = hessian,
    converged = is_at_minimum(found) && is.null(best)
  )
}

# The same for the negative binomial. Its dispersion is found again from the best of the starts, until it stays put.
dispersed_optimum <- function(model) {
  estimate_dispersion(model, glmer_objective, c(ifelse(on_diagonal(model), 0.5, 0), glm_start(model)))
  for (attempt in 1:5) {
    optimum <- glmer_optimum(model)
    k <- dispersion_of(model)
    estimate_dispersion(model, glmer_objective, c(forwardsolve(model$scaling, optimum$theta), optimum$gamma))
    is_settled <- abs(dispersion_of(model) - k) <= 1e-6 * k + 1e-9
    if (is_settled) break
  }
  set_dispersion(model, k)
  modifyList(optimum, list(converged = optimum$converged && is_settled))
}

# A size is zero if that costs only rounding error, as it does too when no informative row bears on it. Each factor is
# then made the one that lme4 would hold: no diagonal entry is negative, and below a zero there are only zeros.
on_exact_boundary <- function(model, objective, par) {
  least <- objective$value(par)
  for (i in which(objective$is_size)) {
    if (objective$value(replace(par, i, 0)) < least + criterion_noise(least)) par[i] <- 0
  }
  for (term in each_random_term(model)) {
    par[term$in_theta] <- lower_triangle(semidefinite_root(tcrossprod(root_of_term(term, par)), term$group))
  }
  par
}

# A lower minimum, if the criterion curves downwards at `par`, as it does at a false boundary. Otherwise NULL.
off_the_saddle <- function(objective, par, curved) {
  if (!curves_downwards(curved)) return(NULL)
  direction <- curved$directions[, which.min(curved$values)]
  points <- lapply(c(2^-(0:10), -2^-(0:10)), function(step) par + step * direction / sqrt(sum(direction^2)))
  values <- vapply(points, objective$value, 0)
  here <- objective$value(par)
  if (min(values) < here - criterion_noise(here)) quasi_newton(objective, points[[which.min(values)]])
}

# The same, with theta held where it is given.
optimum_at_theta <- function(model, theta) {
  start <- c(forwardsolve(model$scaling, theta), glm_start(model))
  is_gamma <- seq_along(start) > length(theta)
  held <- function(model) holding(glmer_objective(model), start, is_gamma)
  if (!is.finite(held(model)$value(start[is_gamma]))) refuse("the likelihood cannot be computed at these variances")
  if (is_negative_binomial(model)) estimate_dispersion(model, held, start[is_gamma])
  in_gamma <- held(model)
  found <- newton_minimum(in_gamma, quasi_newton(in_gamma, start[is_gamma])$par, most_steps = 20)
  list(theta = theta, gamma = found$par, converged = is_at_minimum(found))
}
