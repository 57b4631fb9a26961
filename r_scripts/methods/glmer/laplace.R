# Laplace's approximation to a glmer's deviance, as lme4 defines it, and its exact gradient.
#
# With U = Z Lambda and eta = offset + X gamma + U u, it is
#   deviance(eta) + u'u + log det M,   M = I + U'WU,
# where u minimises the first two terms, and W holds the expected (Fisher) weights.
#
# lme4's own function has no gradient, and takes W from the step before the last. So it is rough in the sixth decimal,
# which is too much for a Hessian. glmer.R has lme4 confirm the value at the answer.

# The informative rows, their Z', and a Cholesky factor whose ordering and pattern serve for every M.
mixed_rows <- function(model) {
  random <- model$random
  Zt <- random$Zt[, model$informative, drop = FALSE]
  pattern <- transposed_root(random, rep(1, length(random$theta))) %*% Zt
  pattern@x[] <- 1
  factor <- Cholesky(tcrossprod(pattern), LDL = FALSE, super = FALSE, Imult = 1)
  order <- as.vector(solve(factor, as.numeric(seq_len(nrow(Zt))), system = "P"))
  permutation <- sparseMatrix(seq_along(order), order, x = 1)
  c(informative_rows(model), list(random = random, Zt = Zt, factor = factor, permutation = permutation))
}

scaled_columns <- function(sparse, by) {
  sparse@x <- sparse@x * rep(by, diff(sparse@p))
  sparse
}

# Of I + U' diag(weights) U.
penalised_factor <- function(rows, Ut, weights) update(rows$factor, scaled_columns(Ut, sqrt(weights)), mult = 1)

# The mode u, by Newton's method with the observed weights, which converges quickly under every link. Returns the
# rows' likelihood there, with `u`, `eta`, `Ut` and the `penalised` deviance; or NULL if there is no reaching it.
at_mode <- function(rows, theta, gamma, start) {
  Ut <- transposed_root(rows$random, theta) %*% rows$Zt
  fixed <- rows$offset + as.vector(rows$X %*% gamma)
  state_at <- function(u) {
    eta <- fixed + as.vector(crossprod(Ut, u))
    at <- row_likelihood(rows$outcome, rows$link, eta)
    c(at, list(u = u, eta = eta, Ut = Ut, penalised = sum(at$deviance) + sum(u^2)))
  }
  state <- state_at(start)
  from_zero <- state_at(0 * start)
  if (!isTRUE(state$penalised <= from_zero$penalised)) state <- from_zero
  for (iteration in 1:100) {
    # Weights beyond this would swamp the I in M, and are met only far from any minimum.
    if (!is.finite(state$penalised) || max(state$observed) * max(Ut@x^2, 1) > 1e14) return(NULL)
    move <- as.vector(solve(penalised_factor(rows, Ut, state$observed), as.vector(Ut %*% state$score) - state$u))
    if (max(abs(move)) * max(abs(Ut@x), 1) < 1e-7) return(state_at(state$u + move))
    for (share in 2^-(0:40)) {
      moved <- state_at(state$u + share * move)
      if (isTRUE(moved$penalised <= state$penalised * (1 + 1e-9) + 1e-6)) break
    }
    state <- moved
  }
  NULL
}

lower_root <- function(rows, state) as(penalised_factor(rows, state$Ut, state$expected), "CsparseMatrix")

laplace_deviance <- function(rows, state, theta) state$penalised + 2 * sum(log(diag(lower_root(rows, state))))

# F, with F'F the inverse of M.
inverse_root <- function(rows, state) solve(lower_root(rows, state), rows$permutation)

# In theta and then gamma. The mode moves too, so as to keep u = U' score, and that comes in through `pull`.
laplace_gradient <- function(rows, state, theta) {
  root <- inverse_root(rows, state)
  whitened <- root %*% state$Ut
  determinant_in_eta <- colSums(whitened^2) * state$expected_slope
  # At the mode the score and u cancel here. With them, so does its rounding, which large counts magnify.
  in_mode <- as.vector(state$Ut %*% (determinant_in_eta - 2 * state$score)) + 2 * state$u
  pull <- as.vector(solve(penalised_factor(rows, state$Ut, state$observed), in_mode))
  in_eta <- determinant_in_eta - 2 * state$score - state$observed * as.vector(crossprod(state$Ut, pull))

  # Each entry of Lambda, which is in row i and column j. Its last term is entry (i, j) of Z'WU M^-1.
  Lambdat <- rows$random$Lambdat
  i <- rep(seq_len(ncol(Lambdat)), diff(Lambdat@p))
  j <- Lambdat@i + 1
  crossed <- tcrossprod(scaled_columns(whitened, state$expected), rows$Zt)
  in_entries <- as.vector(rows$Zt %*% in_eta)[i] * state$u[j] + as.vector(rows$Zt %*% state$score)[i] * pull[j] +
    2 * column_products(crossed[, i, drop = FALSE], root[, j, drop = FALSE])
  c(rowsum(in_entries, rows$random$Lind), crossprod(rows$X, in_eta))
}

# colSums(A * B) for two sparse matrices of one shape, for which Matrix's own product is several times slower.
column_products <- function(A, B) {
  place <- function(sparse) sparse@i + nrow(sparse) * rep(seq_len(ncol(sparse)) - 1, diff(sparse@p))
  in_B <- c(-1, place(B))
  in_A <- place(A)
  nearest <- findInterval(in_A, in_B)
  A@x <- A@x * c(0, B@x)[nearest] * (in_B[nearest] == in_A)
  colSums(A)
}

fitted_state <- function(model, rows = mixed_rows(model)) {
  state <- at_mode(rows, model$theta, fitted_gamma(model), numeric(nrow(rows$Zt)))
  if (is.null(state)) refuse("the random effects cannot be found at these estimates")
  state
}

# Of b, given the outcome: the roots of the diagonal of Lambda M^-1 Lambda'.
conditional_deviations <- function(model) {
  rows <- mixed_rows(model)
  sqrt(colSums((inverse_root(rows, fitted_state(model, rows)) %*% transposed_root(model$random, model$theta))^2))
}
