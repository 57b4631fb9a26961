# How uncertain a fit's variances are, and what that does to the covariance of its coefficients.
#
# This is for the tests that lmerTest and pbkrtest cannot make: see likelihood.R for the notation.

# `information` is "observed", with variances at zero held fixed; or "expected", with none held fixed.
#
# Returns the solved `state`; a `chart`, and its `directions`; the parameters' covariance `W`;
# and the coefficients' covariance `vcov`, with its `jacobians` along the directions.
uncertainty <- function(model, information) {
  key <- paste0("uncertainty_", information)
  if (is.null(model[[key]])) model[[key]] <- new_uncertainty(model, information == "observed")
  model[[key]]
}

# The `random` terms' matrices, the `residual` ones, and their `layout`.
fitted_matrices <- function(model) {
  list(
    random = lapply(unname(term_covariances(model)), function(G) unname(G[, , drop = FALSE])),
    residual = if (has_visits(model)) model$residual_matrices else lapply(unname(residual_variances(model)), as.matrix),
    layout = if (has_visits(model)) model$layout else layout_of_lone_rows(model)
  )
}

solved_at_fit <- function(model) {
  if (is.null(model$solved)) {
    fitted <- fitted_matrices(model)
    likelihood <- new_likelihood(model$fit, fitted$layout, prior_weights(model), model$specification$reml)
    model$solved <- solved(likelihood, c(fitted$random, fitted$residual))
  }
  model$solved
}

new_uncertainty <- function(model, is_observed) {
  fitted <- fitted_matrices(model)
  random <- fitted$random
  residual <- fitted$residual
  layout <- fitted$layout
  state <- model$solved <- with_traces(solved_at_fit(model))
  chart <- chart_for(c(random, residual), length(random), if (is_observed) semidefinite else structures$us, layout$structure)
  directions <- chart_jacobian(chart, chart$par)
  free <- rep(TRUE, length(chart$par))
  if (is_observed) {
    pivots <- pivots_of(chart, length(random))
    free <- !pivots %in% sort(unique(pivots))[unlist(at_boundary(model))]
    hessian <- chart_derivatives(state, chart, chart$par)$hessian
  } else {
    hessian <- expected_hessian(state, directions)
  }
  inverse <- inverse_where_curved(hessian[free, free, drop = FALSE])
  W <- 0 * hessian
  W[free, free] <- 2 * inverse

  # From the columns of S to the coefficients.
  back <- if (ncol(state$S) > 0) backsolve(state$likelihood$triangle, state$root) else state$root
  change_in_vcov <- function(direction) back %*% crossprod(state$S, times_change(state$likelihood, direction, state$S)) %*% t(back)
  list(
    state = state, chart = chart, directions = directions, W = W, is_identified = attr(inverse, "least") > 1e-9,
    back = back, vcov = tcrossprod(back), change_in_vcov = change_in_vcov, residual = length(random) + seq_along(residual),
    jacobians = lapply(asplit(directions, 2), change_in_vcov)
  )
}

# Without visits, each row is a patient who has one.
layout_of_lone_rows <- function(model) {
  rows <- nrow(model$data)
  group <- residual_level_of_rows(model)
  list(patient = seq_len(rows), visit = rep(1L, rows), group = group, visits = 1, structure = structures$us)
}
