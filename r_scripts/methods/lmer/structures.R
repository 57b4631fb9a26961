# Covariance matrices as functions of their parameters, which are those of SAS's PROC MIXED.
#
# A structure gives its `matrix` from the parameters and the lags between
# visits, and the `parameters` of a matrix that has that structure.

symmetric_from <- function(elements, size) {
  place <- matrix(0, size, size)
  place[upper.tri(place, diag = TRUE)] <- seq_along(elements)
  matrix(elements[pmax(place, t(place))], size)
}

elements_of <- function(S) S[upper.tri(S, diag = TRUE)]

# A variance for each visit, and then the correlations of a `homogeneous` structure whose variance is 1.
heterogeneous <- function(homogeneous, simpler) {
  list(
    matrix = function(par, lag) {
      sd <- sqrt(par[seq_len(nrow(lag))])
      outer(sd, sd) * homogeneous$matrix(c(1, par[-seq_along(sd)]), lag)
    },
    parameters = function(S) c(diag(S), homogeneous$parameters(cov2cor(S))[-1]),
    is_linear = FALSE, simpler = simpler
  )
}

structures <- list(
  us = list(
    matrix = function(par, lag) symmetric_from(par, nrow(lag)), parameters = elements_of,
    is_linear = TRUE, simpler = "csh or cs"
  ),
  cs = list(
    matrix = function(par, lag) ifelse(lag == 0, par[1], par[2]), parameters = function(S) S[1:2, 1], is_linear = TRUE
  ),
  ar1 = list(
    matrix = function(par, lag) par[1] * par[2]^lag, parameters = function(S) c(S[1, 1], S[2, 1] / S[1, 1]),
    is_linear = FALSE, simpler = "cs"
  ),
  toep = list(
    matrix = function(par, lag) array(par[lag + 1], dim(lag)), parameters = function(S) S[, 1],
    is_linear = TRUE, simpler = "ar1 or cs"
  )
)
structures$csh <- heterogeneous(structures$cs, "cs")
structures$ar1h <- heterogeneous(structures$ar1, "ar1 or cs")
structures$toeph <- heterogeneous(structures$toep, "ar1h or ar1")

# For a random term: L D L', with D on the diagonal of the parameters and L' above it.
# The matrix is then positive semi-definite if no entry of D is below zero.
semidefinite <- list(
  matrix = function(par, lag) {
    both <- symmetric_from(par, nrow(lag))
    L <- both * lower.tri(both) + diag(nrow(lag))
    L %*% (diag(both) * t(L))
  },
  parameters = function(S) {
    root <- semidefinite_root(S, "a random term")
    both <- t(root) / ifelse(diag(root) > 0, diag(root), 1)
    elements_of(`diag<-`(both, diag(root)^2))
  },
  is_linear = FALSE
)

# A chart gives a list of matrices, each of its own structure, from one vector of parameters.
new_chart <- function(kinds, matrices) {
  pieces <- Map(function(kind, S) kind$parameters(unname(S)), kinds, matrices)
  lags <- lapply(matrices, function(S) abs(row(S) - col(S)))
  owner <- function(counts) split(seq_len(sum(counts)), rep(seq_along(counts), counts))
  list(
    kinds = kinds, lags = lags, par = unlist(pieces, use.names = FALSE), own_parameters = owner(lengths(pieces)),
    own_elements = owner(lengths(lapply(matrices, elements_of)))
  )
}

chart_matrices <- function(chart, par) {
  Map(function(kind, lag, own) kind$matrix(par[own], lag), chart$kinds, chart$lags, chart$own_parameters)
}

# The derivatives of matrix k's elements. A complex step has no rounding error.
element_jacobian <- function(chart, k, par) {
  slope <- function(i) Im(elements_of(chart$kinds[[k]]$matrix(par + 1e-30i * (seq_along(par) == i), chart$lags[[k]])))
  matrix(unlist(lapply(seq_along(par), slope)), ncol = length(par)) / 1e-30
}

# A row for each element of every matrix, and a column for each parameter.
chart_jacobian <- function(chart, par) {
  jacobian <- matrix(0, sum(lengths(chart$own_elements)), length(par))
  for (k in seq_along(chart$kinds)) {
    own <- chart$own_parameters[[k]]
    jacobian[chart$own_elements[[k]], own] <- element_jacobian(chart, k, par[own])
  }
  jacobian
}

# Column i of the Jacobian's own derivative, for each parameter i of matrix k in turn.
element_hessians <- function(chart, k, par) {
  lapply(seq_along(par), function(i) {
    step <- 1e-5 * (seq_along(par) == i) * if (par[i] == 0) 1 else abs(par[i])
    (element_jacobian(chart, k, par + step) - element_jacobian(chart, k, par - step)) / (2 * step[i])
  })
}

nonlinear_matrices <- function(chart) which(!vapply(chart$kinds, `[[`, NA, "is_linear"))

# The Hessian of the sum of the elements, each times its entry in `weights`.
weighted_hessian <- function(chart, par, weights) {
  hessian <- matrix(0, length(par), length(par))
  for (k in nonlinear_matrices(chart)) {
    own <- chart$own_parameters[[k]]
    hessian[own, own] <- unlist(lapply(element_hessians(chart, k, par[own]), crossprod, weights[chart$own_elements[[k]]]))
  }
  (hessian + t(hessian)) / 2
}

# For each element of the matrices numbered `some`, the sum of its second derivatives times `W`. Zero for the others.
weighted_curvature <- function(chart, par, W, some) {
  curvature <- numeric(sum(lengths(chart$own_elements)))
  for (k in intersect(nonlinear_matrices(chart), some)) {
    own <- chart$own_parameters[[k]]
    terms <- Map(function(hessian, i) hessian %*% W[own, i], element_hessians(chart, k, par[own]), own)
    curvature[chart$own_elements[[k]]] <- Reduce(`+`, terms)
  }
  curvature
}
