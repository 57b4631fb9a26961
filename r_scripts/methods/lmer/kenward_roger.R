# Kenward and Roger's tests (Biometrics 53, 1997), where pbkrtest has none.
#
#   Kenward-Roger              as pbkrtest would: the expected information, and no second derivatives of V
#   Kenward-Roger-Sas-Linear   SAS's DDFM=KR(LINEAR): the observed information
#   Kenward-Roger-Sas          SAS's DDFM=KR: that, and the second derivatives

# pbkrtest has no matrix for visits, and ignores weights.
needs_own_tests <- function(model, ddf) {
  if (ddf == "Satterthwaite") return(FALSE)
  ddf != "Kenward-Roger" || has_visits(model) || !is.null(model$specification$weights)
}

# The fit's uncertainty, with the `adjusted` covariance of the coefficients.
kenward_roger <- function(model, ddf) {
  if (!model$specification$reml) refuse("Kenward-Roger tests need a fit by REML")
  if (is.null(model[[ddf]])) {
    parts <- uncertainty(model, if (ddf == "Kenward-Roger") "expected" else "observed")
    adjusted <- parts$vcov + 2 * inflation(parts)
    if (ddf == "Kenward-Roger-Sas") {
      adjusted <- adjusted - parts$change_in_vcov(weighted_curvature(parts$chart, parts$chart$par, parts$W, parts$residual)) / 2
    }
    model[[ddf]] <- c(parts, list(adjusted = adjusted))
  }
  model[[ddf]]
}

# The sum over i and j of W[i, j] Phi (Q[i, j] - P[i] Phi P[j]) Phi. Each bracket is X'V^-1 V[i] P V[j] V^-1 X.
inflation <- function(parts) {
  state <- parts$state
  weighted <- parts$directions %*% parts$W
  total <- 0
  for (i in seq_len(ncol(weighted))) {
    left <- times_change(state$likelihood, parts$directions[, i], state$S)
    right <- times_change(state$likelihood, weighted[, i], state$S)
    total <- total + crossprod(left, state$times_inverse(right) - state$S %*% crossprod(state$S, right))
  }
  parts$back %*% total %*% t(parts$back)
}

# The denominator `df` and the `scale` of the F statistic, for an L whose rows are independent.
matched_moments <- function(parts, L) {
  q <- nrow(L)
  # With these rows, L Phi L' is the identity.
  L <- backsolve(chol(L %*% parts$vcov %*% t(L)), L, transpose = TRUE)
  changes <- lapply(parts$jacobians, function(jacobian) L %*% jacobian %*% t(L))
  traces <- vapply(changes, function(change) sum(diag(change)), 0)
  A1 <- drop(traces %*% parts$W %*% traces)
  A2 <- sum(parts$W * crossprod(as_columns(changes)))
  # On one df, or with one error term for every row, the general formulas come to this.
  if (abs(A1 / (q * A2) - 1) < 1e-10) return(list(df = 2 * q / A2, scale = 1))

  B <- (A1 + 6 * A2) / (2 * q)
  g <- ((q + 1) * A1 - (q + 4) * A2) / ((q + 2) * A2)
  c123 <- c(g, q - g, q + 2 - g) / (3 * q + 2 * (1 - g))
  expectation <- 1 / (1 - A2 / q)
  variance <- 2 / q * (1 + c123[1] * B) / ((1 - c123[2] * B)^2 * (1 - c123[3] * B))
  df <- 4 + (q + 2) / (q * variance / (2 * expectation^2) - 1)
  scale <- df / (expectation * (df - 2))
  if (df > 0 && scale > 0) list(df = df, scale = scale) else list(df = NA_real_, scale = NA_real_)
}

kenward_roger_t_tests <- function(model, term, L, rhs, level, ddf) {
  parts <- kenward_roger(model, ddf)
  df <- apply(L, 1, function(row) if (any(row != 0)) matched_moments(parts, t(row))$df else NA_real_)
  t_tests(term, L %*% fixef(model$tested), sqrt(rowSums(L %*% parts$adjusted * L)), df, level, rhs)
}

kenward_roger_f_test <- function(L, model, ddf, rhs = 0) {
  if (all(L == 0)) return(f_test_row())
  parts <- kenward_roger(model, ddf)
  decomposition <- qr(t(L %*% parts$back))
  used <- decomposition$pivot[seq_len(decomposition$rank)]
  departure <- (L %*% fixef(model$tested) - rhs)[used]
  L <- L[used, , drop = FALSE]
  moments <- matched_moments(parts, L)
  covariance <- L %*% parts$adjusted %*% t(L)
  standardised <- departure / sqrt(diag(covariance))
  statistic <- moments$scale * sum(standardised * solve(cov2cor(covariance), standardised)) / nrow(L)
  f_test_row(statistic, nrow(L), moments$df)
}
