# The deviance of a glm or glmer, as the surface that profile_parameters.R needs.

generalised_confint <- function(model, level) {
  if (is_negative_binomial(model)) refuse("there are no profile limits for the negative binomial")
  if (any(model$limit != 0)) refuse("there are no profile limits for a separated fit")
  model <- tight_maximum(model)
  estimable <- can_estimate(model, diag(ncol(model$X)))
  coefficients <- function(surface) {
    lapply(seq_along(estimable), function(j) {
      profile <- list(term = coefficient_names(model)[j], estimate = if (estimable[j]) model$beta[j] else NA_real_)
      if (estimable[j]) c(profile, generalised_coefficient_profile(model, surface, j)) else profile
    })
  }
  limits_table(model, generalised_surface, coefficients, 1, level)
}

# Its other parameters are gamma.
generalised_surface <- function(model) {
  if (is.null(model$random)) {
    none <- logical(ncol(model$basis))
    surface <- list(par = fitted_gamma(model), is_size = none, is_diagonal = none)
    return(c(glm_objective(informative_rows(model)), surface))
  }
  model$scaling <- theta_scaling(model)
  c(glmer_objective(model), list(par = fitted_parameters(model), scaling = model$scaling))
}

# The coefficient is b'gamma. With it gamma moves along its regression on it, and is free in the directions that leave
# it alone.
generalised_coefficient_profile <- function(model, surface, j) {
  b <- model$basis[j, ]
  variance <- sum(b * model$covariance %*% b)
  along <- as.vector(model$covariance %*% b) / variance
  across <- qr.Q(qr(b), complete = TRUE)[, -1, drop = FALSE]
  sizes <- seq_len(sum(surface$is_size))
  whole <- function(value, free) {
    departure <- along * (value - model$beta[j]) + across %*% free[seq_along(free) > length(sizes)]
    c(free[sizes], surface$par[!surface$is_size] + departure)
  }
  start <- c(surface$par[sizes], numeric(ncol(across)))
  profile <- held_by(surface, whole, length(surface$par), start)
  c(profile, list(range = c(-Inf, Inf), step = sqrt(variance), try_ends = FALSE))
}
