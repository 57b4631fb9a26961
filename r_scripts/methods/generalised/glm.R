# A glm: started by R's glm.fit, and finished by Newton's method on the likelihoods of families.R.

glm_fit <- function(model) {
  prepare_generalised(model)
  if (is_negative_binomial(model)) {
    estimate_dispersion(model, function(model) glm_objective(informative_rows(model)), glm_start(model))
  }
  rows <- informative_rows(model)
  found <- glm_minimum(rows, r_family(model))
  at <- row_likelihood(rows$outcome, rows$link, rows$offset + as.vector(rows$X %*% found$par))
  model$beta <- as.vector(model$basis %*% found$par)
  model$covariance <- covariance_from(2 * crossprod(rows$X * sqrt(at$expected)))
  model$criterion <- with_constants(model, sum(at$deviance))
  model$converged <- is_at_minimum(found)
  generalised_facts(model)
}

glm_objective <- function(rows) {
  at <- function(gamma) row_likelihood(rows$outcome, rows$link, rows$offset + as.vector(rows$X %*% gamma))
  list(
    value = function(gamma) sum(at(gamma)$deviance),
    gradient = function(gamma) -2 * as.vector(crossprod(rows$X, at(gamma)$score)),
    hessian = function(gamma) 2 * crossprod(rows$X * sqrt(at(gamma)$observed))
  )
}

glm_start <- function(model) glm_minimum(informative_rows(model), r_family(model))$par

# glm.fit stops when the deviance settles, which leaves half the digits of a probit or cloglog coefficient unknown.
# And it never shortens a step that does harm, so it can diverge. Newton's method mends both.
glm_minimum <- function(rows, family) {
  objective <- glm_objective(rows)
  # Its warnings are of weighted events that are not whole, and of what Newton's method goes on to mend.
  fitted_by_r <- tryCatch(
    suppressWarnings(glm.fit(rows$X, rows$outcome$y, rows$outcome$prior, offset = rows$offset, family = family,
                             control = glm.control(epsilon = 1e-12, maxit = 100))$coefficients),
    error = function(condition) NA
  )
  level <- -as.vector(crossprod(rows$X, rows$offset)) / nrow(rows$X)
  is_better <- !anyNA(fitted_by_r) && isTRUE(objective$value(fitted_by_r) <= objective$value(level))
  newton_minimum(objective, if (is_better) unname(fitted_by_r) else level, most_steps = 200)
}
