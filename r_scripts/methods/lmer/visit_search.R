# The search for the variances of a model with a matrix for each patient's visits.
#
# There are too many for an optimiser that has no derivatives. nlminb is given the
# gradient and the average Hessian, and Newton's method finishes with the observed one.

# Returns the terms' `theta` and the residual `matrices`, in the outcome's units, with
# the `log_likelihood` and whether it `converged`.
find_visits_optimum <- function(model, call, is_refit = TRUE) {
  fit <- plain_fit(model, call)
  likelihood <- new_likelihood(fit, model$layout, prior_weights(model), !isFALSE(call$REML))
  problem <- visits_problem(likelihood, model$layout$structure)
  best <- descend_with_derivatives(problem, problem$chart$par)
  is_tight <- model$specification$optimiser == "tight"
  if (is_tight) best <- best_of_other_starts(problem, best)
  if (isTRUE(best$rises_further) && !is_refit) {
    note("This is the likelihood's highest peak, but it rises higher still, to no peak, as a matrix of the visits ",
         "becomes singular.", simpler_choices(model))
  }
  # A refit's last 1e-8 matters too: beside a statistic of zero, p moves by its square root.
  if (is_tight || !is_refit) best <- finished(problem, best)

  matrices <- chart_matrices(problem$chart, best$par)
  terms <- seq_along(likelihood$widths)
  theta <- lapply(matrices[terms], function(G) lower_triangle(semidefinite_root(G, "a random term")))
  if (length(terms) > 0) names(theta) <- term_keys(getME(fit, "cnms"))
  converged <- is_peak(problem, best)
  if (!converged) note("Model failed to converge: the matrix of the visits cannot be estimated.", simpler_choices(model))
  list(
    theta = theta, matrices = residual_part(problem, best$par), converged = converged,
    log_likelihood = structure(-best$value / 2, df = ncol(likelihood$X) + length(best$par), nobs = nrow(model$data),
                               class = "logLik")
  )
}

visits_problem <- function(likelihood, structure) {
  terms <- length(likelihood$widths)
  spread <- mean(likelihood$y^2)
  if (!spread > 0) refuse("the fixed terms fit the response exactly")
  chart <- chart_for(starting_matrices(likelihood, spread), terms, semidefinite, structure)
  pivots <- pivots_of(chart, terms)
  last <- list()
  # nlminb asks for the value, the gradient and the Hessian in turn.
  state_at <- function(par, traced = FALSE) {
    if (!identical(par, last$par)) {
      state <- tryCatch(suppressWarnings(solved(likelihood, chart_matrices(chart, par))), error = function(condition) NULL)
      last <<- list(par = par + 0, state = state)
    }
    if (traced) last$state <<- with_traces(last$state)
    last$state
  }
  list(
    chart = chart, terms = terms, pivots = pivots, is_pivot = seq_along(pivots) %in% pivots, spread = spread,
    state_at = state_at, value = function(par) if (isTRUE(is.finite(state_at(par)$value))) state_at(par)$value else Inf
  )
}

# The random terms share a tenth of the variance about the fixed terms, and neighbouring visits correlate by a half.
starting_matrices <- function(likelihood, spread) {
  squares <- Matrix::colSums(likelihood$Z^2)
  effects <- likelihood$effects
  on_diagonal <- effects$i == effects$j
  loadings <- rowsum(squares[effects$i[on_diagonal]], effects$element[on_diagonal]) / length(likelihood$y)
  variances <- spread / 10 / length(loadings) / ifelse(loadings > 0, loadings, 1)
  random <- lapply(split(variances, rep(seq_along(likelihood$widths), likelihood$widths)), function(v) diag(v, length(v)))

  layout <- likelihood$layout
  lag <- abs(outer(seq_len(layout$visits), seq_len(layout$visits), "-"))
  residual <- lapply(seq_len(max(layout$group)), function(g) 0.5^lag * max(mean(likelihood$y[layout$group == g]^2), spread / 1e6))
  unname(c(random, residual))
}

descend_with_derivatives <- function(problem, start) {
  gradient <- function(par) {
    directions <- chart_jacobian(problem$chart, par)
    drop(element_gradient(problem$state_at(par, traced = TRUE), nrow(directions)) %*% directions)
  }
  hessian <- function(par) average_hessian(problem$state_at(par), chart_jacobian(problem$chart, par))
  # Each parameter is measured in its own standard errors, as they are at the usual start.
  scale <- sqrt(pmax(diag(hessian(problem$chart$par)), 0))
  scale <- ifelse(scale > 0, scale, 1 / ifelse(problem$chart$par == 0, 1, abs(problem$chart$par)))
  # The criterion's level is taken out, because nlminb's tolerance is relative to it.
  level <- problem$value(start) + 1
  found <- nlminb(
    start, function(par) problem$value(par) - level, gradient, hessian, scale = scale,
    lower = ifelse(problem$is_pivot, 0, -Inf), control = list(iter.max = 200, eval.max = 400, rel.tol = 1e-10, step.min = 10)
  )
  list(par = found$par, value = problem$value(found$par), converged = found$iterations < 200)
}

residual_part <- function(problem, par) {
  matrices <- chart_matrices(problem$chart, par)
  matrices[seq_along(matrices) > problem$terms]
}

is_peak <- function(problem, found) {
  is_singular <- function(S) rcond(cov2cor(S)) < 1e-8 || min(diag(S)) < 1e-10 * problem$spread
  found$converged && !any(vapply(residual_part(problem, found$par), is_singular, NA))
}

# Two terms may each be able to take up the same variation. So each that ends with little is given it all.
# When few patients have every visit, the criterion also falls without end towards a singular matrix: that is no estimate.
best_of_other_starts <- function(problem, best) {
  usual <- problem$chart$par
  for (i in which(problem$is_pivot)) {
    shares <- ifelse(problem$is_pivot, best$par / usual, 0)
    if (shares[i] > sum(shares) / 10) next
    start <- ifelse(problem$is_pivot, 0, best$par)
    found <- descend_with_derivatives(problem, replace(start, i, usual[i] * max(sum(shares), sum(problem$is_pivot))))
    if (!found$value < best$value - 1e-7) next
    if (is_peak(problem, finished(problem, found))) best[names(found)] <- found else best$rises_further <- TRUE
  }
  best
}

# Newton's method, in the parameters that are not held at zero. Its last steps gain less than the criterion's
# rounding error, so it goes by the gradient alone.
finished <- function(problem, found) {
  par <- found$par
  for (attempt in 1:10) {
    derivatives <- chart_derivatives(problem$state_at(par, traced = TRUE), problem$chart, par)
    free <- is.na(problem$pivots) | par[problem$pivots] > 0 | (problem$is_pivot & derivatives$gradient < 0)
    step <- -drop(inverse_where_curved(derivatives$hessian[free, free, drop = FALSE]) %*% derivatives$gradient[free])
    gain <- -sum(step * derivatives$gradient[free])
    ahead <- replace(par, free, par[free] + step)
    ahead[problem$is_pivot] <- pmax(ahead[problem$is_pivot], 0)
    if (!problem$value(ahead) < found$value + 1e-7) break
    par <- ahead
    if (gain < 1e-7) break
  }
  list(par = par, value = problem$value(par), converged = gain < 1e-7)
}
