# Adaptive Gauss-Hermite quadrature for one scalar random term, as lme4 defines it, and its exact gradient.
#
# Each level's u is integrated alone. Its nodes are mode + z / sqrt(M), where z are those for a standard normal
# (rows$rule), and M is that level's entry of laplace.R's diagonal matrix.

# The rows' likelihood at each node; each level's `deviance`; and each node's `share` of its level's integral.
at_nodes <- function(rows, state) {
  z <- rows$rule[, "z"]
  M <- 1 + as.vector(state$Ut^2 %*% state$expected)
  u <- state$u + outer(1 / sqrt(M), z)
  eta <- state$eta + as.matrix(crossprod(state$Ut, u - state$u))
  at <- row_likelihood(rows$outcome, rows$link, eta)
  # A row whose effect is 0 belongs to no level, as far as Z knows.
  membership <- (rows$Zt != 0) * 1
  log_terms <- sweep(-(as.matrix(membership %*% at$deviance) + u^2) / 2, 2, log(rows$rule[, "w"]) + z^2 / 2, "+")
  largest <- log_terms[cbind(seq_along(M), max.col(log_terms, "first"))]
  terms <- exp(log_terms - largest)
  list(
    z = z, M = M, u = u, score = at$score, membership = membership, share = terms / rowSums(terms),
    is_alone = colSums(membership) == 0, deviance = log(M) - 2 * (largest + log(rowSums(terms)))
  )
}

quadrature_deviance <- function(rows, state, theta) {
  nodes <- at_nodes(rows, state)
  sum(nodes$deviance) + sum(state$deviance[nodes$is_alone])
}

# In theta and then gamma: with the nodes held still, and then through each level's M and mode, which move them.
quadrature_gradient <- function(rows, state, theta) {
  nodes <- at_nodes(rows, state)
  Zt <- rows$Zt
  to_levels <- function(sparse, by_row) as.vector(sparse %*% by_row)
  to_rows <- function(sparse, by_level) as.vector(crossprod(sparse, by_level))
  level_scores <- as.matrix(Zt %*% nodes$score)
  row_shares <- as.matrix(crossprod(nodes$membership, nodes$share))
  in_eta <- -2 * (rowSums(row_shares * nodes$score) + nodes$is_alone * state$score)
  in_theta <- -2 * sum(nodes$share * level_scores * nodes$u)

  in_nodes <- 2 * nodes$share * (nodes$u - theta * level_scores)
  in_M <- (1 - as.vector(in_nodes %*% nodes$z) / (2 * sqrt(nodes$M))) / nodes$M
  through_weights <- theta^2 * to_rows(Zt^2, in_M) * state$expected_slope
  in_mode <- rowSums(in_nodes) + theta * to_levels(Zt, through_weights)
  pull <- in_mode / (1 + theta^2 * to_levels(Zt^2, state$observed))
  moved <- through_weights - theta * state$observed * to_rows(Zt, pull)
  in_theta <- in_theta + 2 * theta * sum(in_M * to_levels(Zt^2, state$expected)) +
    sum(to_levels(Zt, moved) * state$u) + sum(pull * to_levels(Zt, state$score))
  c(in_theta, crossprod(rows$X, in_eta + moved))
}
