# The denominator degrees of freedom of every test and interval of a glm or glmer.
#
# Under "design", a random effect bears on a hypothesis if some combination X d of the fixed columns lies in the span
# of its own columns while L d is not 0: were the effect fixed, the hypothesis could not be tested. Each of the
# coarsest such effects has the rank that it adds to X and to the effects coarser than it, and the test has the least.

# L has a column for each coefficient in model$X, and independent, estimable rows: one for a t test, and all of a
# joint test's. `ddf` is "asymptotic", "design" or a number.
generalised_df <- function(model, L, ddf) {
  if (is.numeric(ddf)) return(ddf)
  if (ddf == "asymptotic" || is.null(model$random)) return(Inf)
  if (is.null(model$strata)) model$strata <- random_strata(model)
  if (all(L == 0)) return(NA_real_)
  L <- L %*% model$basis
  L <- L / sqrt(rowSums(L^2))
  bearing <- integer()
  for (k in order(vapply(model$strata, function(stratum) ncol(stratum$Z), 0))) {
    stratum <- model$strata[[k]]
    is_coarsest <- !any(stratum$coarser %in% bearing)
    if (is_coarsest && any(abs(L %*% stratum$contained) > 1e-7) && stratum_df(model, k) > 0) bearing <- c(bearing, k)
  }
  min(vapply(bearing, stratum_df, 0, model = model), Inf)
}

# For each effect of each random term: orthonormal columns `Z`, the directions of gamma that are `contained` in their
# span, and the positions of the effects that are `coarser`, whose span is a part of its own.
random_strata <- function(model) {
  X <- orthonormal_fixed(model)
  effects <- unlist(lapply(each_random_term(model), function(term) asplit(term$in_b, 2)), recursive = FALSE)
  spans <- lapply(effects, function(in_b) {
    Z <- Matrix::t(model$random$Zt[as.vector(in_b), model$informative, drop = FALSE])
    lengths <- sqrt(Matrix::colSums(Z^2))
    Z[, lengths > 0, drop = FALSE] %*% Matrix::Diagonal(x = 1 / lengths[lengths > 0])
  })
  lapply(spans, function(Z) {
    is_coarser <- function(other) ncol(other) < ncol(Z) && sum(Matrix::crossprod(Z, other)^2) > ncol(other) - 1e-8
    left <- svd(X - as.matrix(Z %*% Matrix::crossprod(Z, X)), nu = 0)
    list(Z = Z, contained = left$v[, left$d < 1e-7, drop = FALSE], coarser = which(vapply(spans, is_coarser, NA)))
  })
}

orthonormal_fixed <- function(model) {
  model$X[model$informative, , drop = FALSE] %*% model$basis / sqrt(sum(model$informative))
}

stratum_df <- function(model, k) {
  stratum <- model$strata[[k]]
  if (is.null(stratum$df)) {
    X <- orthonormal_fixed(model)
    before <- do.call(cbind, c(list(X), lapply(model$strata[stratum$coarser], `[[`, "Z")))
    squares <- eigen(as.matrix(Matrix::crossprod(before)), symmetric = TRUE, only.values = TRUE)$values
    model$strata[[k]]$df <- ncol(stratum$Z) + ncol(X) - ncol(stratum$contained) - sum(squares > 1e-10)
  }
  model$strata[[k]]$df
}
