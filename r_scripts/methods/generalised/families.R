# The binomial, Poisson and negative binomial likelihoods of each row, as functions of its linear predictor eta.
#
# R's own family objects keep a mean away from 0 and 1, which puts kinks in a likelihood. These work with logs.

# For each binomial link: the logs of the mean mu, of 1 - mu and of the slope mu'; and the `bend`, mu'' / mu'.
binomial_links <- list(
  logit = function(eta) {
    list(log_mean = plogis(eta, log.p = TRUE), log_rest = plogis(-eta, log.p = TRUE),
         log_slope = dlogis(eta, log = TRUE), bend = -tanh(eta / 2))
  },
  probit = function(eta) {
    list(log_mean = pnorm(eta, log.p = TRUE), log_rest = pnorm(-eta, log.p = TRUE),
         log_slope = dnorm(eta, log = TRUE), bend = -eta)
  },
  cloglog = function(eta) {
    # Beyond these limits the mean is 0 or 1 to the last bit, and exp() would leave the range of doubles.
    eta <- pmax(pmin(eta, 300), -700)
    hazard <- exp(eta)
    list(log_mean = pexp(hazard, log.p = TRUE), log_rest = -hazard, log_slope = eta - hazard, bend = 1 - hazard)
  }
)

r_family <- function(model) {
  if (model$specification$family == "binomial") return(binomial(link = model$specification$link))
  if (isTRUE(dispersion_of(model) > 0)) MASS::negative.binomial(1 / dispersion_of(model)) else poisson()
}

# The mean, and its first and second derivatives in eta.
inverse_link <- function(link, eta) {
  if (link == "log") return(list(mean = exp(eta), slope = exp(eta), curvature = exp(eta)))
  at <- binomial_links[[link]](eta)
  list(mean = exp(at$log_mean), slope = exp(at$log_slope), curvature = exp(at$log_slope) * at$bend)
}

# For each row of an outcome (outcome.R):
#   deviance        -2 log likelihood, less that of a perfect fit
#   score           the derivative of the log likelihood in eta
#   observed        minus its second derivative
#   expected        the expectation of that, which is the working weight
#   expected_slope  the derivative of the working weight
row_likelihood <- function(outcome, link, eta) {
  if (link != "log") return(binomial_rows(outcome, binomial_links[[link]](eta)))
  if (isTRUE(outcome$dispersion[1] > 0)) negative_binomial_rows(outcome, eta) else poisson_rows(outcome, eta)
}

negative_binomial_rows <- function(outcome, eta) {
  y <- outcome$y
  k <- outcome$dispersion
  mu <- exp(pmin(eta, 300))
  expected <- outcome$weight * mu / (1 + k * mu)
  list(
    deviance = 2 * outcome$weight * (times_log(y, y) - y * eta - (y + 1 / k) * (log1p(k * y) - log1p(k * mu))),
    score = outcome$weight * (y - mu) / (1 + k * mu), observed = expected * (1 + k * y) / (1 + k * mu),
    expected = expected, expected_slope = expected / (1 + k * mu)
  )
}

poisson_rows <- function(outcome, eta) {
  events <- outcome$weight * outcome$events
  expected <- outcome$weight * exp(pmin(eta, 300))
  list(
    deviance = 2 * (outcome$perfect - events * eta + expected), score = events - expected, observed = expected,
    expected = expected, expected_slope = expected
  )
}

binomial_rows <- function(outcome, at) {
  events <- outcome$weight * outcome$events
  failures <- outcome$weight * (outcome$total - outcome$events)
  rise <- exp(at$log_slope - at$log_mean)
  fall <- exp(at$log_slope - at$log_rest)
  expected <- (events + failures) * rise * fall
  list(
    deviance = 2 * (outcome$perfect - events * at$log_mean - failures * at$log_rest),
    score = events * rise - failures * fall,
    observed = pmax(events * rise * (rise - at$bend) + failures * fall * (fall + at$bend), 0),
    expected = expected, expected_slope = expected * (2 * at$bend - rise + fall)
  )
}
