# The expected information of an lmer fit's variances and covariances, theta.
#
# The covariance of the outcome is V = sum of theta[i] V[i], and twice the
# information is the matrix of tr(P V[i] P V[j]). P is the REML projection, or
# the inverse of V for an ML fit. No parameter is held fixed, even at zero.

# A list with the `value` of each parameter. That of a random term also has its
# `group`, and the sparse `pattern` E for which V[i] = Z E Z'. A residual
# variance has the `rows` where the diagonal of V[i] is 1 over the weight.
variance_parameters <- function(model) {
  blocks <- term_covariances(model)
  groups <- names(getME(model$fit, "cnms"))
  bounds <- getME(model$fit, "Gp")
  of_term <- function(k) {
    width <- nrow(blocks[[k]])
    # Z has the effects of one level together, and then those of the next.
    before_level <- seq(bounds[k], bounds[k + 1] - 1, by = width)
    pairs <- which(upper.tri(blocks[[k]], diag = TRUE), arr.ind = TRUE)
    Map(pairs[, 1], pairs[, 2], f = function(i, j) {
      pattern <- Matrix::sparseMatrix(before_level + i, before_level + j, x = 1, dims = rep(max(bounds), 2),
                                      symmetric = TRUE)
      list(value = blocks[[k]][i, j], group = groups[k], pattern = pattern)
    })
  }
  residual <- residual_variances(model)
  level <- residual_level_of_rows(model)
  of_level <- function(g) list(value = residual[[g]], rows = level == g)
  unname(c(unlist(lapply(seq_along(blocks), of_term), recursive = FALSE), lapply(seq_along(residual), of_level)))
}

# W, the inverse of the information. NULL if the data cannot tell the parameters apart.
parameter_covariance <- function(model, parameters) {
  if (has_visits(model)) return(covariance_of_variances(model))
  traces <- information_traces(model, parameters)
  if (any(diag(traces) <= 0)) return(NULL)
  scaled <- cov2cor(traces)
  if (min(eigen(scaled, symmetric = TRUE, only.values = TRUE)$values) < 1e-9) return(NULL)
  2 * solve(scaled) / sqrt(outer(diag(traces), diag(traces)))
}

# Divide each row by its residual standard deviation. Then P = I - C K C', where
# C is Z followed, for REML, by X, and K comes from the mixed model equations.
# With A = C'C, B = I - K A, and A[g] the part of A from the rows of level g, the
# traces have no matrix of N x N:
#
#   two patterns E and F   tr(A B E A B F)
#   E and level g          tr(E B' A[g] B)
#   levels g and h         tr(K A[g] K A[h]), and n[g] - 2 tr(K A[g]) more if h is g
#
# A level's traces are then divided by its variance, for the change of scale.
information_traces <- function(model, parameters) {
  is_residual <- vapply(parameters, function(each) !is.null(each$rows), NA)
  variance <- vapply(parameters[is_residual], `[[`, 0, "value")
  in_level <- vapply(parameters[is_residual], `[[`, logical(nrow(model$data)), "rows")
  equations <- mixed_model_equations(model$fit, sqrt(drop(in_level %*% variance) / prior_weights(model)))
  width <- ncol(equations$C)
  patterns <- lapply(parameters[!is_residual], function(each) padded(each$pattern, width))
  by_level <- lapply(seq_along(variance), function(g) Matrix::crossprod(equations$C[in_level[, g], , drop = FALSE]))

  traces <- 0
  for (columns in column_batches(model$fit, width)) {
    traces <- traces + traces_over(columns, equations, patterns, by_level)
  }
  diag(traces)[is_residual] <- diag(traces)[is_residual] + colSums(in_level)

  # A term that the fixed terms absorb is left with nothing but rounding error.
  unadjusted <- vapply(patterns, function(E) sum((E %*% equations$A) * (equations$A %*% E)), 0)
  absorbed <- which(diag(traces)[!is_residual] <= 1e-20 * unadjusted)
  diag(traces)[absorbed] <- 0

  scale <- c(rep(1, length(patterns)), variance)
  traces / outer(scale, scale)
}

# C, A, and a function that multiplies by K, through a sparse Cholesky factor.
mixed_model_equations <- function(fit, residual_sd) {
  C <- Matrix::Diagonal(x = 1 / residual_sd) %*% getME(fit, "Z")
  root <- sigma(fit) * getME(fit, "Lambda")
  prior <- rep(1, ncol(C))
  X <- getME(fit, "X")
  if (getME(fit, "is_REML") && ncol(X) > 0) {
    # P depends only on the space that X spans, and an orthonormal basis keeps the most digits.
    C <- cbind(C, qr.Q(qr(X / residual_sd, LAPACK = TRUE)))
    root <- Matrix::bdiag(root, diag(ncol(X)))
    prior <- c(prior, rep(0, ncol(X)))
  }
  factor <- Matrix::Cholesky(Matrix::forceSymmetric(Matrix::crossprod(C %*% root) + Matrix::Diagonal(x = prior)))
  times_K <- function(x) root %*% Matrix::solve(factor, as.matrix(Matrix::crossprod(root, x)), system = "A")
  list(C = C, A = Matrix::crossprod(C), times_K = times_K)
}

padded <- function(pattern, width) {
  extra <- width - ncol(pattern)
  Matrix::bdiag(pattern, Matrix::Matrix(0, extra, extra, sparse = TRUE))
}

# K and B are dense, so they are made a few columns at a time. A batch holds
# whole levels of one term, so that no pattern links it to another.
column_batches <- function(fit, width) {
  bounds <- getME(fit, "Gp")
  effects <- lengths(getME(fit, "cnms"))
  of_term <- function(k) {
    columns <- (bounds[k] + 1):bounds[k + 1]
    split(columns, (seq_along(columns) - 1) %/% (100 * effects[k]))
  }
  batches <- unlist(lapply(seq_along(effects), of_term), recursive = FALSE)
  if (width > max(bounds)) c(batches, list((max(bounds) + 1):width)) else batches
}

# What `columns` add to each trace, because tr(M'N) is the sum of M * N.
traces_over <- function(columns, equations, patterns, by_level) {
  unit <- Matrix::sparseMatrix(columns, seq_along(columns), x = 1, dims = c(ncol(equations$A), length(columns)))
  as_columns <- function(matrices) vapply(matrices, as.vector, numeric(length(unit)))
  K <- equations$times_K(unit)
  KA <- lapply(by_level, function(A) equations$times_K(A %*% unit))
  AK <- lapply(by_level, `%*%`, K)
  own_diagonal <- vapply(AK, function(product) sum(as.matrix(product)[cbind(columns, seq_along(columns))]), 0)

  random <- seq_along(patterns)
  residual <- length(patterns) + seq_along(by_level)
  traces <- matrix(0, max(residual), max(residual))
  traces[residual, residual] <- crossprod(as_columns(AK), as_columns(KA)) - diag(2 * own_diagonal, length(residual))

  B <- as.matrix(unit) - Reduce(`+`, lapply(KA, as.matrix))
  AB_by_level <- as_columns(lapply(by_level, `%*%`, B))
  AB <- matrix(rowSums(AB_by_level), nrow(B))
  for (j in random) {
    E <- patterns[[j]][columns, columns, drop = FALSE]
    if (Matrix::nnzero(E) == 0) next
    ABE <- as.vector(AB %*% E)
    traces[random, j] <- vapply(patterns, function(other) sum(as.vector(other %*% AB) * ABE), 0)
    traces[residual, j] <- traces[j, residual] <- crossprod(AB_by_level, as.vector(B %*% E))
  }
  traces
}
