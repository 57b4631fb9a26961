# The criterion and its derivatives, for what lme4 and lmerTest have no way to say.
#
# The outcome's covariance is V = Z G Z' + R. It is linear in the elements of some
# `matrices`: one for each random term, and then a residual one for each group of
# patients. A direction is a vector of changes to those elements, and V[i] is V's
# change along direction i. With W the inverse of R, which has a block for each patient,
#
#   V^-1 = W - W Z K Z' W        K = L (I + L' Z'WZ L)^-1 L'        G = L L'
#   P = V^-1 - S S'              S S' = V^-1 X (X' V^-1 X)^-1 X' V^-1
#
# Rows are multiplied by the roots of their weights, and X is made orthonormal.

# `fit` is an lmer or lm fit that supplies the columns. `layout` has each row's patient, visit and group.
new_likelihood <- function(fit, layout, weights, reml) {
  is_mixed <- inherits(fit, "merMod")
  X <- if (is_mixed) getME(fit, "X") else model.matrix(fit)[, !is.na(coef(fit)), drop = FALSE]
  frame <- model.frame(fit)
  y <- as.vector(model.response(frame)) - if (is.null(model.offset(frame))) 0 else as.vector(model.offset(frame))
  decomposition <- qr(X * sqrt(weights), tol = 0)
  triangle <- qr.R(decomposition)[seq_len(ncol(X)), , drop = FALSE]
  widths <- if (is_mixed) lengths(getME(fit, "cnms")) else integer()
  # Without random terms, one column of zeros stands for Z.
  Z <- if (is_mixed) getME(fit, "Z") else Matrix::sparseMatrix(1, 1, x = 0, dims = c(length(y), 1))
  effects <- effect_pairs(widths, if (is_mixed) getME(fit, "Gp"), ncol(Z))
  list(
    y = qr.resid(decomposition, y * sqrt(weights)), X = qr.Q(decomposition)[, seq_len(ncol(X)), drop = FALSE],
    triangle = triangle, Z = Z * sqrt(weights), widths = widths, effects = effects, layout = layout,
    rows = row_pairs(layout, sum(choose(widths + 1, 2))), reml = reml, df = length(y) - reml * ncol(X),
    constant = 2 * reml * sum(log(abs(diag(triangle)))) - sum(log(weights))
  )
}

# The entries i and j of a sparse matrix, in the order in which it keeps them, and the element that each one is.
new_pairs <- function(i, j, element, size) {
  sorted <- order(j, i)
  template <- Matrix::sparseMatrix(i, j, x = rep(1, length(i)), dims = c(size, size))
  list(i = i[sorted], j = j[sorted], element = element[sorted], template = template)
}

filled <- function(pairs, entries) {
  pairs$template@x <- as.numeric(entries)
  pairs$template
}

# Of G. Z has the effects of one level together, and then those of the next.
effect_pairs <- function(widths, bounds, size) {
  i <- j <- element <- integer()
  for (k in seq_along(widths)) {
    places <- symmetric_from(max(0, element) + seq_len(choose(widths[k] + 1, 2)), widths[k])
    before_level <- seq(bounds[k], bounds[k + 1] - 1, by = widths[k])
    i <- c(i, outer(as.vector(row(places)), before_level, "+"))
    j <- c(j, outer(as.vector(col(places)), before_level, "+"))
    element <- c(element, rep(places, length(before_level)))
  }
  new_pairs(i, j, element, size)
}

# Of R: each two rows of one patient. Patients of one group who have the same visits share a `pattern`.
row_pairs <- function(layout, earlier_elements) {
  rows_of <- split(seq_along(layout$visit), layout$patient, drop = TRUE)
  i <- unlist(lapply(rows_of, function(rows) rep(rows, length(rows))), use.names = FALSE)
  j <- unlist(lapply(rows_of, function(rows) rep(rows, each = length(rows))), use.names = FALSE)
  each <- choose(layout$visits + 1, 2)
  places <- symmetric_from(seq_len(each), layout$visits)[cbind(layout$visit[i], layout$visit[j])]
  pairs <- new_pairs(i, j, earlier_elements + each * (layout$group[i] - 1) + places, length(layout$visit))

  kinds <- lapply(rows_of, function(rows) c(layout$group[rows[1]], sort(layout$visit[rows])))
  pattern <- match(kinds, unique(kinds))
  of_row <- replace(layout$visit, unlist(rows_of), rep(pattern, lengths(rows_of)))
  c(pairs, list(
    patterns = unique(kinds), counts = tabulate(pattern),
    places = cbind(layout$visit[pairs$i], layout$visit[pairs$j], of_row[pairs$i])
  ))
}

# The criterion's `value` at `matrices`, with what its derivatives need. It is an error if V is not positive definite.
solved <- function(likelihood, matrices) {
  terms <- seq_along(likelihood$widths)
  residual <- residual_inverse(likelihood, matrices[setdiff(seq_along(matrices), terms)])
  L <- effects_root(likelihood, matrices[terms])
  WZ <- residual$W %*% likelihood$Z
  A <- Matrix::crossprod(likelihood$Z, WZ)
  equations <- Matrix::forceSymmetric(Matrix::crossprod(L, A %*% L) + Matrix::Diagonal(ncol(A)))
  factor <- Matrix::Cholesky(equations, LDL = FALSE)
  times_K <- function(x) as.matrix(L %*% Matrix::solve(factor, as.matrix(Matrix::crossprod(L, x)), system = "A"))
  times_inverse <- function(x) as.matrix(residual$W %*% x) - as.matrix(WZ %*% times_K(Matrix::crossprod(WZ, x)))

  X <- likelihood$X
  both <- times_inverse(cbind(likelihood$y, X))
  root <- if (ncol(X) > 0) backsolve(chol(crossprod(X, both[, -1])), diag(ncol(X))) else matrix(0, 0, 0)
  S <- both[, -1, drop = FALSE] %*% root
  Py <- both[, 1] - drop(S %*% crossprod(S, likelihood$y))
  squares <- sum(likelihood$y * Py)
  log_determinant <- residual$log_determinant + as.numeric(Matrix::determinant(equations)$modulus) -
    2 * likelihood$reml * sum(log(diag(root))) + likelihood$constant
  list(
    likelihood = likelihood, W = residual$W, WZ = WZ, A = A, times_K = times_K, times_inverse = times_inverse,
    S = S, Py = Py, root = root, value = log_determinant + likelihood$df * log(2 * pi) + squares,
    # As lme4 has it, with the matrices' common scale at its best.
    profiled = log_determinant + likelihood$df * (1 + log(2 * pi * squares / likelihood$df))
  )
}

residual_inverse <- function(likelihood, matrices) {
  rows <- likelihood$rows
  inverses <- array(0, c(dim(matrices[[1]]), length(rows$patterns)))
  log_determinant <- 0
  # The whole of each matrix must be positive definite, and not only the parts that patients have.
  lapply(matrices, chol)
  for (p in seq_along(rows$patterns)) {
    visits <- rows$patterns[[p]][-1]
    root <- chol(matrices[[rows$patterns[[p]][1]]][visits, visits])
    inverses[visits, visits, p] <- chol2inv(root)
    log_determinant <- log_determinant + 2 * rows$counts[p] * sum(log(diag(root)))
  }
  list(W = filled(rows, inverses[rows$places]), log_determinant = log_determinant)
}

# The symmetric square root of G.
effects_root <- function(likelihood, matrices) {
  elements <- lapply(matrices, function(G) {
    parts <- eigen(G, symmetric = TRUE)
    elements_of(parts$vectors %*% (sqrt(pmax(parts$values, 0)) * t(parts$vectors)))
  })
  filled(likelihood$effects, unlist(elements)[likelihood$effects$element])
}

# V's change along a direction, times x.
times_change <- function(likelihood, direction, x) {
  in_G <- direction[likelihood$effects$element]
  if (all(in_G == 0)) return(as.matrix(filled(likelihood$rows, direction[likelihood$rows$element]) %*% x))
  from_G <- likelihood$Z %*% (filled(likelihood$effects, in_G) %*% Matrix::crossprod(likelihood$Z, x))
  in_R <- direction[likelihood$rows$element]
  as.matrix(from_G) + if (any(in_R != 0)) as.matrix(filled(likelihood$rows, in_R) %*% x) else 0
}

# A solved `state` with the parts of V^-1 that traces need: M = Z' V^-1 Z, and W Z K Z' W within each patient.
with_traces <- function(state) {
  if (!is.null(state$K)) return(state)
  rows <- state$likelihood$rows
  state$K <- state$times_K(diag(ncol(state$A)))
  state$B <- diag(ncol(state$A)) - t(as.matrix(state$A %*% state$K))
  state$M <- as.matrix(state$A %*% state$B)
  # Row j of W Z is sparse, so only the matching entries of row i of W Z K are looked up.
  sparse <- Matrix::t(state$WZ)[, rows$j, drop = FALSE]
  pair <- rep(seq_along(rows$j), diff(sparse@p))
  sparse@x <- sparse@x * as.matrix(state$WZ %*% state$K)[cbind(rows$i[pair], sparse@i + 1)]
  state$explained <- Matrix::colSums(sparse)
  state
}

# tr(P V[i]) - y'P V[i] P y, for each of `count` elements. By ML, V^-1 takes the first P's place.
element_gradient <- function(state, count) {
  likelihood <- state$likelihood
  U <- cbind(state$Py, if (likelihood$reml) state$S)
  products <- function(pairs, U) rowSums(U[pairs$i, , drop = FALSE] * U[pairs$j, , drop = FALSE])
  effects <- likelihood$effects
  entries <- c(
    state$M[cbind(effects$i, effects$j)] - products(effects, as.matrix(Matrix::crossprod(likelihood$Z, U))),
    state$W@x - state$explained - products(likelihood$rows, U)
  )
  totals <- rowsum(entries, c(effects$element, likelihood$rows$element))
  replace(numeric(count), as.numeric(rownames(totals)), totals)
}

# y'P V[i] P V[j] P y, for the columns of `directions`. It is the mean of the observed and the expected Hessian.
average_hessian <- function(state, directions) {
  U <- apply(directions, 2, function(direction) times_change(state$likelihood, direction, state$Py))
  crossprod(U, state$times_inverse(U)) - crossprod(crossprod(state$S, U))
}

# tr(P V[i] P V[j]). Each direction changes only G or only R.
expected_hessian <- function(state, directions) {
  traces <- traces_of_inverse(state, directions)
  if (!state$likelihood$reml || ncol(state$S) == 0) return(traces)
  changes <- lapply(asplit(directions, 2), times_change, likelihood = state$likelihood, x = state$S)
  within <- as_columns(lapply(changes, crossprod, state$S))
  traces - 2 * crossprod(as_columns(changes), as_columns(lapply(changes, state$times_inverse))) + crossprod(within)
}

as_columns <- function(matrices) matrix(unlist(lapply(matrices, as.vector)), ncol = length(matrices))

# tr(V^-1 V[i] V^-1 V[j]). With E a change in G, F a change in R, D = Z'W F W Z and B = I - K Z'WZ:
#
#   two of G      tr(E M E M)
#   one of each   tr(E B' D B)
#   two of R      tr((W - 2 W Z K Z'W) F W F) + tr(K D K D)
traces_of_inverse <- function(state, directions) {
  effects <- state$likelihood$effects
  rows <- state$likelihood$rows
  of_G <- which(colSums(directions[unique(effects$element), , drop = FALSE] != 0) > 0)
  of_R <- setdiff(seq_len(ncol(directions)), of_G)
  traces <- matrix(0, ncol(directions), ncol(directions))

  # Only the effects that a direction touches are kept.
  touched <- lapply(of_G, function(d) unique(effects$i[directions[effects$element, d] != 0]))
  E <- Map(function(d, own) filled(effects, directions[effects$element, d])[own, , drop = FALSE], of_G, touched)
  EM <- lapply(E, function(change) as.matrix(change %*% state$M))
  for (a in seq_along(of_G)) {
    for (b in seq_along(of_G)) traces[of_G[a], of_G[b]] <- sum(EM[[a]][, touched[[b]]] * t(EM[[b]])[touched[[a]], ])
  }

  changes <- lapply(of_R, function(d) filled(rows, directions[rows$element, d]))
  D <- lapply(changes, function(change) Matrix::crossprod(state$WZ, change %*% state$WZ))
  BE <- lapply(E, function(change) as.matrix(Matrix::tcrossprod(state$B, change)))
  for (b in seq_along(of_R)) {
    DB <- as.matrix(D[[b]] %*% state$B)
    across <- vapply(seq_along(of_G), function(a) sum(BE[[a]] * DB[, touched[[a]]]), 0)
    traces[of_G, of_R[b]] <- traces[of_R[b], of_G] <- across
  }

  on_pairs <- function(products) as_columns(lapply(products, `[`, cbind(rows$i, rows$j)))
  left <- filled(rows, state$W@x - 2 * state$explained)
  DK <- lapply(D, function(each) as.matrix(each %*% state$K))
  traces[of_R, of_R] <- crossprod(as_columns(DK), as_columns(lapply(DK, t))) +
    crossprod(on_pairs(lapply(changes, function(change) left %*% change)), on_pairs(lapply(changes, `%*%`, state$W)))
  traces
}

# The criterion's gradient and observed Hessian, in a chart's parameters.
chart_derivatives <- function(state, chart, par) {
  directions <- chart_jacobian(chart, par)
  gradient <- element_gradient(state, nrow(directions))
  hessian <- 2 * average_hessian(state, directions) - expected_hessian(state, directions)
  list(gradient = drop(gradient %*% directions), hessian = hessian + weighted_hessian(chart, par, gradient))
}

# The inverse in the directions that are not flat, with the least of the scaled matrix's eigenvalues as an attribute.
inverse_where_curved <- function(hessian) {
  scale <- ifelse(diag(hessian) > 0, 1 / sqrt(abs(diag(hessian))), 0)
  parts <- eigen(hessian * outer(scale, scale), symmetric = TRUE)
  inverse <- parts$vectors %*% (ifelse(parts$values > 1e-10, 1 / parts$values, 0) * t(parts$vectors))
  structure(inverse * outer(scale, scale), least = min(parts$values))
}

# A chart with the first `terms` of the matrices as random terms, of the structure `of_terms`.
chart_for <- function(matrices, terms, of_terms, of_residuals) {
  new_chart(c(rep(list(of_terms), terms), rep(list(of_residuals), length(matrices) - terms)), matrices)
}

# For a chart whose random terms are `semidefinite`: for each parameter, the entry of D that it goes with, or NA.
pivots_of <- function(chart, terms) {
  pivots <- rep(NA, length(chart$par))
  for (k in seq_len(terms)) {
    own <- chart$own_parameters[[k]]
    pivots[own] <- diag(symmetric_from(own, nrow(chart$lags[[k]])))[elements_of(row(chart$lags[[k]]))]
  }
  pivots
}
