# The negative binomial's dispersion k, with which a count of mean mu has variance mu + k mu^2.
#
# It is estimated with everything else, by maximum likelihood. As in glm.nb and glmer.nb, whose theta is 1 / k, the
# standard errors then take it as known.

is_negative_binomial <- function(model) model$specification$family == "negative-binomial"

dispersion_of <- function(model) if (is_negative_binomial(model)) model$outcome$dispersion[1] else 0

# dnbinom loses digits as k nears zero, so its ratio of gamma functions is multiplied out.
set_dispersion <- function(model, k) {
  y <- model$outcome$y
  if (k == 0) {
    highest <- dpois(y, y, log = TRUE)
  } else {
    rising <- c(0, cumsum(log1p(k * (seq_len(max(y)) - 1))))
    highest <- rising[y + 1] - lfactorial(y) + times_log(y, y) - (y + 1 / k) * log1p(k * y)
  }
  model$outcome$saturated <- -2 * model$outcome$weight * highest
  model$outcome$dispersion <- k
}

# Leaves the model at its estimate. `objective_of(model)` is the deviance, as a function of the parameters in `start`.
# The search is in the root of k, so that zero is no bound; the criterion's slope in that is taken by differences.
estimate_dispersion <- function(model, objective_of, start) {
  at <- function(root) {
    set_dispersion(model, root^2)
    objective_of(model)
  }
  value <- function(par) {
    if (!all(is.finite(par))) return(Inf)
    deviance <- at(par[1])$value(par[-1])
    with_constants(model, deviance)
  }
  gradient <- function(par) {
    step <- replace(0 * par, 1, 1e-4 * max(abs(par[1]), 0.01))
    c((value(par + step) - value(par - step)) / (2 * step[1]), at(par[1])$gradient(par[-1]))
  }
  objective <- differentiated(value, gradient)
  root <- if (isTRUE(dispersion_of(model) > 0)) sqrt(dispersion_of(model)) else 0.5
  par <- newton_minimum(objective, quasi_newton(objective, c(root, start))$par, most_steps = 20)$par
  least <- value(par)
  set_dispersion(model, if (value(replace(par, 1, 0)) < least + criterion_noise(least)) 0 else par[1]^2)
}

generalised_dispersion <- function(model) {
  rows <- new_table(term = "negative binomial", dispersion = dispersion_of(model))
  rows[is_negative_binomial(model), ]
}
