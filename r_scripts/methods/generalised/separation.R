# Separation: rows that the fixed terms fit perfectly as some coefficients go to infinity.
#
# A row's `side` is -1 if it has no events, 1 if it has nothing but events, and otherwise 0. A direction d of the
# coefficients separates if side * x'd >= 0 in every row that has a side, and x'd = 0 in the others. The separated
# rows are those in which some such d gives x'd != 0. That is geometry: no model is fitted to find them.

# For each row, the side to which its linear predictor goes, or 0 if that stays finite.
separated_sides <- function(X, outcome, family) {
  side <- (family == "binomial" & outcome$events == outcome$total) - (outcome$events == 0)
  has_data <- outcome$prior > 0
  X <- X %*% standardising_basis(X[has_data, , drop = FALSE])
  lengths <- sqrt(rowSums(X^2))
  X <- X / ifelse(lengths > 0, lengths, 1)
  pointing <- side * X %*% null_directions(X[has_data & side == 0, , drop = FALSE])

  candidates <- which(has_data & side != 0)
  limit <- numeric(nrow(X))
  # Enough of an earlier direction outweighs any later one, so the rows that it separates can be set aside.
  repeat {
    found <- is_separated_by_one_direction(pointing[candidates, , drop = FALSE])
    if (!any(found)) return(limit)
    limit[candidates[found]] <- side[candidates[found]]
    candidates <- candidates[!found]
  }
}

# Orthonormal columns that span every d with X d = 0.
null_directions <- function(X) {
  if (min(dim(X)) == 0) return(diag(ncol(X)))
  parts <- svd(X, nu = 0, nv = ncol(X))
  parts$v[, seq_len(ncol(X)) > sum(parts$d > 1e-9 * parts$d[1]), drop = FALSE]
}

# Let d be the shortest sum of the rows of A with weights of at least 1. Then A d >= 0. If d is zero, positive weights
# balance the rows, and no direction separates any (Stiemke's lemma). If it is not, d itself separates some.
is_separated_by_one_direction <- function(A) {
  if (min(dim(A)) == 0) return(logical(nrow(A)))
  d <- shortest_sum(A)
  as.vector(A %*% d) > 100 * rounding_allowance(d)
}

# No row is longer than 1.
rounding_allowance <- function(d) 1e-9 * max(1, sqrt(sum(d^2)))

# Non-negative least squares for the weights' excess over 1, by Lawson and Hanson's active sets.
shortest_sum <- function(A) {
  d <- plain_sum <- colSums(A)
  active <- integer()
  excess <- numeric()
  for (attempt in seq_len(1000 + 100 * ncol(A))) {
    along <- replace(as.vector(A %*% d), active, 0)
    if (min(along) >= -rounding_allowance(d)) return(d)
    active <- c(active, which.min(along))
    excess <- c(excess, 0)
    repeat {
      decomposition <- qr(t(A[active, , drop = FALSE]), tol = 0)
      wanted <- -qr.coef(decomposition, plain_sum)
      if (all(wanted > 0)) break
      # Move towards those until one reaches zero, and let that row go.
      share <- ifelse(wanted > 0, Inf, excess / (excess - wanted))
      excess <- (excess + min(share) * (wanted - excess))[-which.min(share)]
      active <- active[-which.min(share)]
    }
    excess <- wanted
    d <- qr.resid(decomposition, plain_sum)
  }
  refuse("the fixed terms are too nearly aliased to tell whether there is separation")
}
