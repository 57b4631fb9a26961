# A glmer's fit: lme4's plain call (glmer.R), or the tight search with standard errors from its own Hessian.

glmer_fit <- function(model) {
  settings <- model$specification
  prepare_generalised(model)
  model$random <- lme4_parts(model, numeric(nrow(model$X)))$reTrms
  if (settings$nagq > 1 && length(model$random$theta) > 1) {
    refuse("nagq above 1 needs a single random term with one effect, such as (1|g)")
  }
  model$scaling <- theta_scaling(model)
  if (!is.null(settings$given)) {
    take_optimum(model, optimum_at_theta(model, given_theta(model, settings$given)))
  } else if (settings$optimiser == "tight") {
    take_optimum(model, if (is_negative_binomial(model)) dispersed_optimum(model) else glmer_optimum(model))
  } else {
    plain_glmer(model)
  }
  generalised_facts(model)
}

# lme4 does not check the gradient of a singular fit, nor, from version 1.1-38, of a large one. So R looks nearby.
is_short_of_minimum <- function(model) {
  if (!is.null(model$fit@optinfo$derivs) && !isSingular(model$fit)) return(FALSE)
  objective <- glmer_objective(model)
  par <- fitted_parameters(model)
  nearby <- quasi_newton(objective, replace(par, objective$is_diagonal & par < 0.02, 0.02))
  is_better_nearby(objective$value(par) - nearby$value)
}

fitted_parameters <- function(model) c(forwardsolve(model$scaling, model$theta), fitted_gamma(model))

take_optimum <- function(model, optimum) {
  model$theta <- optimum$theta
  model$beta <- as.vector(model$basis %*% optimum$gamma)
  model$modes <- fitted_state(model)$u
  model$hessian <- optimum$hessian
  in_gamma <- length(model$theta) + seq_along(optimum$gamma)
  model$covariance <- whole_covariance(model)[in_gamma, in_gamma, drop = FALSE]
  deviance <- glmer_objective(model)$value(fitted_parameters(model))
  model$criterion <- with_constants(model, deviance)
  model$converged <- lme4_confirms(model, deviance) && optimum$converged
}

# Of the sizes and then gamma, from the whole Hessian. The columns of a factor that are on the boundary are held fixed.
whole_covariance <- function(model) {
  if (is.null(model$hessian)) model$hessian <- glmer_objective(model)$hessian(fitted_parameters(model))
  free <- c(!is_boundary_effect(model)[cumsum(on_diagonal(model))], rep(TRUE, ncol(model$basis)))
  hessian <- model$hessian[free, free, drop = FALSE]
  curved <- curvatures(hessian)
  if (curves_downwards(curved)) {
    note("The Hessian is not positive definite here, so the standard errors cannot be trusted.")
  } else if (sum(curved$values > 1e-7) < sum(free)) {
    note("The criterion is flat in some direction: the data cannot tell all the variances apart.")
  }
  covariance <- 0 * model$hessian
  covariance[free, free] <- covariance_from(hessian)
  covariance
}

# From the tables `variances` and `covariances` of another fit.
given_theta <- function(model, given) {
  unlist(lapply(each_random_term(model), function(term) {
    group <- restore(term$title, model$glossary)
    covariance <- covariance_block(group, restore(term$effects, model$glossary), given$variances, given$covariances)
    lower_triangle(semidefinite_root(covariance, group))
  }))
}

glmer_criterion_at <- function(model, variances, covariances = NULL) {
  # The search may change the dispersion, and the model must keep its own.
  outcome <- model$outcome
  on.exit(model$outcome <- outcome)
  found <- optimum_at_theta(model, given_theta(model, list(variances = variances, covariances = covariances)))
  with_constants(model, glmer_objective(model)$value(c(forwardsolve(model$scaling, found$theta), found$gamma)))
}
