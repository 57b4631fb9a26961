# A model at variances that were found elsewhere. Nothing here is optimised, and nothing feeds a search.
#
# `given` is a list of the tables `variances` and, if there are any, `covariances`.

lmer_criterion_at <- function(model, variances, covariances = NULL) {
  criterion_of(model, given_optimum(model, list(variances = variances, covariances = covariances)))
}

criterion_of <- function(model, optimum) {
  if (has_visits(model)) return(visits_criterion(model, optimum))
  if (!is_unequal(model)) return(lme4_criterion(model)(unlist(optimum$theta, use.names = FALSE)))
  # Weights alone give the criterion at known variances, and lm will do if there is no random term.
  fit <- suppressMessages(weighted_fit(model, optimum))
  if (has_random_terms(model)) criterion(fit) else least_squares_criterion(fit, model$specification$reml)
}

# ranova, with the whole model at `whole`, and each smaller one at the better of R's own refit and any of `refits`.
lmer_ranova_at <- function(model, whole, refits, reduce_terms) {
  own <- ranova_refits(model, reduce_terms)
  for (given in refits) {
    row <- match(given$term, own$term)
    if (is.na(row)) refuse("ranova has no row '", given$term, "'")
    dropped <- dropped_effects(model, own$formula[[row]])
    if (is.null(dropped)) next
    own$criterion[row] <- min(own$criterion[row], criterion_of(model, given_optimum(model, given, dropped)))
  }
  likelihood_ratio_tests(own$term, own$df, own$criterion - criterion_of(model, given_optimum(model, whole)))
}

# For each random term, which of its effects the `smaller` formula lacks. NULL if that
# formula is not this model with some variances at zero, as when a slope gives way to an intercept.
dropped_effects <- function(model, smaller) {
  whole <- effects_in(model$fit)
  kept <- unlist(effects_in(unoptimised(model, with_random_terms_of(smaller, model))))
  if (anyDuplicated(unlist(whole)) || !all(kept %in% unlist(whole))) return(NULL)
  lapply(whole, function(effects) !effects %in% kept)
}

# As row_effects.R describes an optimum, with the `dropped` effects of each term at zero.
given_optimum <- function(model, given, dropped = NULL) {
  residual <- given_residual_variances(given$variances, if (is_unequal(model)) residual_labels(model) else "")
  typical <- geometric_mean(residual)
  fit <- if (is.null(model$fit)) unoptimised(model, model$call) else model$fit
  blocks <- if (inherits(fit, "merMod")) VarCorr(fit)
  theta <- lapply(seq_along(blocks), function(k) {
    group <- restore(names(blocks)[k], model$glossary)
    terms <- restore(rownames(blocks[[k]]), model$glossary)
    covariance <- covariance_block(group, terms, given$variances, given$covariances) / typical
    covariance[dropped[[k]], ] <- 0
    covariance[, dropped[[k]]] <- 0
    lower_triangle(semidefinite_root(covariance, group))
  })
  if (length(theta) > 0) names(theta) <- term_keys(getME(fit, "cnms"))
  matrices <- if (has_visits(model)) given_matrices(model, given, typical)
  list(variance = residual / typical, matrices = matrices, theta = theta, converged = TRUE)
}

# One for each of `terms`, which are the residual levels, or "" if there is one variance.
given_residual_variances <- function(variances, terms) {
  vapply(terms, USE.NAMES = FALSE, FUN.VALUE = 0, function(term) {
    value <- variances$variance[variances$group == "Residual" & variances$term == term]
    if (length(value) != 1 || value <= 0) {
      refuse("the variance components need one positive Residual row", if (nzchar(term)) paste0(" for '", term, "'"))
    }
    value
  })
}

covariance_block <- function(group, terms, variances, covariances) {
  entry <- function(a, b) {
    value <- if (a == b) {
      variances$variance[variances$group == group & variances$term == a]
    } else {
      pair <- (covariances$term == a & covariances$other == b) | (covariances$term == b & covariances$other == a)
      covariances$covariance[covariances$group == group & pair]
    }
    if (length(value) != 1) {
      refuse("group '", group, "' needs one ",
             if (a == b) paste0("variance for ", a) else paste0("covariance for ", a, " and ", b))
    }
    value
  }
  outer(terms, terms, Vectorize(entry, USE.NAMES = FALSE))
}

# A lower Cholesky factor. chol() refuses the singular matrices of a boundary fit.
semidefinite_root <- function(covariance, group) {
  root <- 0 * covariance
  for (j in seq_len(ncol(root))) {
    left <- covariance[, j] - root %*% root[j, ]
    below <- j:ncol(root)
    if (left[j] > 1e-14 * abs(covariance[j, j])) root[below, j] <- left[below] / sqrt(left[j])
  }
  if (max(abs(tcrossprod(root) - covariance)) > 1e-6 * max(abs(covariance))) {
    refuse("the variances of group '", group, "' are negative or do not form a covariance matrix")
  }
  root
}
