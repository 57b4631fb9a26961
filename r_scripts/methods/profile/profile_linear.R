# The deviance of an lmer fit, as the surface that profile_parameters.R needs.
#
# lme4's deviance function has sigma and the coefficients at their best. From what it leaves behind, the deviance at
# any other sigma, or with one coefficient held, follows exactly: only the penalised sum of squares changes.

lmer_confint <- function(model, level) {
  if (has_visits(model)) refuse("there are no profile limits for a model with a matrix for visits")
  model <- tight_maximum(model)
  sigmas <- sqrt(residual_variances(model))
  beta <- fixef(model$tested)
  std_errors <- sqrt(diag(model$tested@vcov_beta))
  others <- function(surface) {
    of_sigma <- function(g) {
      term <- if (is_unequal(model)) paste0("sigma|", names(sigmas)[g]) else "sigma"
      c(list(term = term, estimate = sigmas[[g]]), sigma_profile(surface, g, sigmas[[g]]))
    }
    of_coefficient <- function(j) {
      list(
        term = restore(names(beta)[j], model$glossary), estimate = beta[[j]], range = c(-Inf, Inf),
        held = function(value) by_differences(function(par) surface$value(par, j, value)), start = surface$par,
        step = std_errors[j], is_size = surface$is_size, is_diagonal = surface$is_diagonal, try_ends = FALSE
      )
    }
    c(lapply(seq_along(sigmas), of_sigma), lapply(seq_along(beta), of_coefficient))
  }
  limits_table(model, linear_surface, others, geometric_mean(sigmas), level)
}

by_differences <- function(value) {
  list(value = value, gradient = function(par) {
    slopes <- as.vector(central_differences(value, par, 1e-5))
    replace(slopes, !is.finite(slopes), 0)
  })
}

# Below this share of its estimate, lme4's arithmetic cannot follow a residual standard deviation, and it stands for 0.
least_sigma <- 1e-4

sigma_profile <- function(surface, g, estimate) {
  place <- sum(surface$is_size) + g
  whole <- function(value, free) append(free, log(max(value / estimate, least_sigma)), place - 1)
  step <- estimate / sqrt(2 * surface$counts[g])
  c(held_by(surface, whole, place), list(range = c(0, Inf), step = step, try_ends = FALSE))
}

# Its other parameters are the logs of each residual standard deviation over its estimate. Its value can also be asked
# with coefficient j held.
linear_surface <- function(model) {
  variances <- unname(residual_variances(model))
  levels <- if (is_unequal(model)) seq_along(variances) else integer()
  model <- copy_of(model)
  if (!is_unequal(model)) model$residual_level <- rep(1, nrow(model$data))
  # Weights carry the estimates, and row effects make up each level's share from the smallest (row_effects.R).
  parts <- suppressMessages(suppressWarnings(form_parts(new_form(model, model$call, variances, levels))))
  terms <- each_random_term(model)
  keys <- term_keys(parts$reTrms$cnms)
  own <- if (length(terms) > 0) match(term_keys(getME(model$fit, "cnms")), keys)
  rows <- unlist(lapply(own, function(k) seq(parts$reTrms$Gp[k] + 1, parts$reTrms$Gp[k + 1])))
  if (!is.null(model$moved)) {
    parts$reTrms$Zt <- parts$reTrms$Zt[replace(seq_len(nrow(parts$reTrms$Zt)), rows, rows[model$moved]), , drop = FALSE]
  }
  deviance_at <- do.call(mkLmerDevfun, parts)
  state <- environment(deviance_at)

  n <- nrow(model$data)
  scaling <- matrix(0, 0, 0)
  sizes <- numeric()
  if (length(terms) > 0) {
    scaling <- theta_scaling(model) * sqrt(geometric_mean(residual_variance_of_rows(model) / prior_weights(model)))
    sizes <- forwardsolve(scaling, if (is.null(model$moved)) ask(model, "estimates")$theta else model$theta)
  }
  is_size <- rep(c(TRUE, FALSE), c(length(sizes), length(variances)))
  deviance <- function(par, j = NULL, held = NULL) {
    shares <- pmax(exp(2 * par[!is_size]), least_sigma^2)
    smallest <- min(shares)
    relative <- as.vector(scaling %*% par[is_size]) / sqrt(smallest)
    theta <- setNames(lapply(terms, function(term) relative[term$in_theta]), keys[own])
    theta <- c(theta, row_theta(levels, sqrt(shares[levels] / smallest - 1)))
    profiled <- deviance_at(unlist(theta[keys], use.names = FALSE))
    least <- squares <- state$resp$wrss() + state$pp$sqrL(1)
    if (!is.null(j)) squares <- least + (held - state$pp$beta(1)[j])^2 / chol2inv(state$pp$RX())[j, j]
    profiled - n * (1 + log(least / n)) + n * log(smallest) + squares / smallest
  }
  # Far from the optimum lme4's factorisation can fail. Such a point is simply a bad one.
  value <- function(...) {
    found <- tryCatch(deviance(...), error = function(condition) NaN)
    if (is.finite(found)) found else Inf
  }
  c(by_differences(value), list(
    par = c(sizes, numeric(length(variances))), scaling = scaling, is_size = is_size,
    is_diagonal = c(on_diagonal(model), logical(length(variances))), counts = tabulate(model$residual_level)
  ))
}
