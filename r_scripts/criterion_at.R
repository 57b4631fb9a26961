# R's profiled criterion at variances found elsewhere.

lmer_criterion_at <- function(model, variances, covariances = NULL) {
  if (is_unequal(model)) return(unequal_criterion_at(model, variances, covariances))
  theta <- given_theta(model, variances, covariances, given_residual_variances(variances, ""))
  call <- model$call
  call$devFunOnly <- TRUE
  eval(call, model)(unlist(theta, use.names = FALSE))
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

# lme4's theta for each random term, when sigma^2 is `residual`.
given_theta <- function(model, variances, covariances, residual) {
  if (!has_random_terms(model)) return(list())
  relative_factor <- function(group, block) {
    group <- restore(group, model$glossary)
    terms <- restore(rownames(block), model$glossary)
    root <- semidefinite_root(covariance_block(group, terms, variances, covariances) / residual, group)
    root[lower.tri(root, diag = TRUE)]
  }
  blocks <- VarCorr(model$fit)
  Map(relative_factor, names(blocks), blocks)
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
