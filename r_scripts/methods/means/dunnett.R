# The excess (adjustments.R) of the largest of m normal statistics with any correlations.
#
# Independent means compared with one control have correlations a[i] a[j], and then the excess is one integral.
# Otherwise it is the sum over i of the chance that no earlier statistic exceeds z, given that statistic i does. Each
# chance is integrated by separation of variables (Genz, J. Comput. Graph. Statist. 1, 1992) on a fixed lattice. The
# lattice's error is nearly the same for the nearest correlations a[i] a[j], where it is known, and so is taken off.

dunnett_excess <- function(L, covariance) {
  if (nrow(L) > 20) refuse("Dunnett's method takes at most 20 comparisons in a family, and there are ", nrow(L))
  correlation <- cov2cor(L %*% covariance %*% t(L))
  loadings <- nearest_loadings(correlation)
  misfit <- max(abs(correlation - correlation_of(loadings)))
  if (misfit > 0.2) loadings <- 0 * loadings
  log_nearest <- interpolated(function(z) log(one_factor_excess(z, loadings)), tolerance = 1e-7)
  if (misfit < 1e-7) return(function(z) exp(log_nearest(z)))

  roots <- lapply(list(actual = correlation, nearest = correlation_of(loadings)), exceedance_roots)
  lattices <- lattice_store(nrow(L) - 1)
  worst <- 0
  log_ratio <- interpolated(tolerance = 1e-4, function(z) {
    found <- relative_gap(z, exp(log_nearest(z)), roots, lattices)
    worst <<- max(worst, found$std_error)
    log1p(found$gap)
  })
  if (worst > 5e-5) note("Dunnett's p-values have a relative error of up to about ", signif(2 * worst, 1), ".")
  function(z) exp(log_nearest(z) + log_ratio(z))
}

correlation_of <- function(loadings) tcrossprod(loadings) + diag(1 - loadings^2)

# By least squares, one loading at a time. They are kept from 1, where the integrand would have a step.
nearest_loadings <- function(correlation) {
  first <- eigen(correlation, symmetric = TRUE)
  a <- first$vectors[, 1] * sqrt(first$values[1])
  for (pass in 1:500) {
    for (i in seq_along(a)) {
      best <- sum(correlation[i, -i] * a[-i]) / max(sum(a[-i]^2), 1e-12)
      a[i] <- sign(best) * min(abs(best), 0.9999)
    }
  }
  a
}

# Given their common part x, the statistics are independent. The integrand is even in x.
one_factor_excess <- function(z, loadings) {
  spread <- sqrt(1 - loadings^2)
  step <- min(spread) / 4
  x <- seq(step / 2, z + 9, by = step)
  beyond <- function(sign) pnorm(sweep(sign * outer(x, abs(loadings)) - z, 2, spread, "/"), log.p = TRUE)
  above <- beyond(1)
  log_each <- pmin(above + log1p(exp(beyond(-1) - above)), 0)
  largest <- log_each[cbind(seq_along(x), max.col(log_each, "first"))]
  log_any <- log_of_any(largest + log(rowSums(exp(log_each - largest))), rowSums(log1p(-exp(log_each))))
  step * sum(exp(dnorm(x, log = TRUE) + log_any - pnorm(-z, log.p = TRUE)))
}

# For each statistic but the first, a Cholesky factor of it and then those before it. One that the others determine
# has no column, as when the cells of an additive model are compared.
exceedance_roots <- function(correlation) {
  lapply(seq_len(nrow(correlation))[-1], function(i) {
    own <- c(i, seq_len(i - 1))
    root <- matrix(0, i, 0)
    for (j in seq_len(i)) {
      left <- correlation[own, own[j]] - root %*% root[j, ]
      if (left[j] > 1e-10) root <- cbind(root, replace(left, seq_len(j - 1), 0) / sqrt(left[j]))
    }
    root
  })
}

# The mean, over `points` in the unit cube, of the chance that the other statistics lie within z while the first is
# above it. Each normal variable in turn is confined by the statistics in which it is the last.
chance_within <- function(root, z, points) {
  last <- max.col(abs(root) > 1e-7, "last")
  if (any(last[-1] == 1)) return(0)
  normals <- matrix(0, nrow(points), ncol(root))
  normals[, 1] <- qnorm(log(points[, 1]) + pnorm(-z, log.p = TRUE), lower.tail = FALSE, log.p = TRUE)
  chance <- 1
  for (j in seq_len(ncol(root))[-1]) {
    low <- -Inf
    high <- Inf
    for (row in which(last == j)) {
      centre <- -drop(normals %*% root[row, ]) / root[row, j]
      low <- pmax(centre - z / abs(root[row, j]), low)
      high <- pmin(centre + z / abs(root[row, j]), high)
    }
    below <- pnorm(low)
    within <- pmax(pnorm(high) - below, 0)
    chance <- chance * within
    if (j < ncol(root)) normals[, j] <- qnorm(pmin(pmax(below + points[, j] * within, 1e-16), 1 - 1e-16))
  }
  mean(chance)
}

# How far the actual excess is above the `nearest`, as a share of it. The spread among shifted copies of a lattice
# measures the error, and a larger one is taken until that is small.
relative_gap <- function(z, nearest, roots, lattices) {
  if (z == 0) return(list(gap = 0, std_error = 0))
  for (size in lattice_sizes) {
    gaps <- vapply(1:6, function(copy) {
      points <- lattices(size, copy)
      total <- function(each) sum(vapply(each, chance_within, 0, z, points))
      (total(roots$actual) - total(roots$nearest)) / nearest
    }, 0)
    std_error <- sd(gaps) / sqrt(length(gaps))
    if (std_error < 2e-5) break
  }
  list(gap = mean(gaps), std_error = std_error)
}

# Primes, each with a primitive root. Each is one more than a number that fft() takes quickly.
lattice_sizes <- list(c(257, 3), c(1153, 5), c(3457, 7), c(12289, 11), c(40961, 3))

# Returns a function that gives a shifted copy of a lattice, folded so that the integrand is periodic.
lattice_store <- function(dimension) {
  generators <- list()
  primes <- c(2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53, 59, 61, 67)[seq_len(dimension)]
  function(size, copy) {
    n <- size[1]
    key <- as.character(n)
    if (is.null(generators[[key]])) generators[[key]] <<- lattice_generator(n, size[2], dimension)
    points <- (outer(seq_len(n), generators[[key]]) / n + rep(copy^2 * sqrt(primes), each = n)) %% 1
    pmax(abs(2 * points - 1), 1e-16)
  }
}

# Each component in turn is the one of least worst-case error. In the order of the powers of a primitive root, the
# errors of all the candidates are one circular correlation (Nuyens and Cools, Math. Comp. 75, 2006).
lattice_generator <- function(n, primitive_root, dimension) {
  powers <- Reduce(function(power, i) (power * primitive_root) %% n, seq_len(n - 2), 1, accumulate = TRUE)
  kernel <- function(multiples) 2 * pi^2 * ((multiples / n)^2 - multiples / n + 1 / 6)
  transformed <- fft(kernel(powers))
  generator <- numeric(dimension)
  product <- rep(1, n - 1)
  for (j in seq_len(dimension)) {
    errors <- Re(fft(transformed * Conj(fft(product)), inverse = TRUE)) / n^2
    # Candidates tie in pairs, and rounding must not choose between them.
    generator[j] <- powers[which(errors <= min(errors) + 1e-13)[1]]
    product <- product * (1 + 0.3 / j * kernel((generator[j] * powers) %% n))
  }
  generator
}
