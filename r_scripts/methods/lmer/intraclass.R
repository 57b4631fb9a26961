# Intraclass correlations, with intervals.
#
# theta and W are the variance parameters and their covariance (information.R).
# Among the patients of one row of the table, u = a'theta is the mean variance
# that comes from `groups`, and v = r'theta is the mean residual variance. Other
# random terms are conditioned on, and enter neither.

lmer_intraclass <- function(model, groups, level, by = NULL) {
  if (!is.null(model$specification$weights)) {
    refuse("there is no intraclass correlation for a fit with weights, whose rows each have their own variance")
  }
  known <- if (has_random_terms(model)) unique(names(getME(model$fit, "cnms")))
  groups <- vapply(groups, find_term, "", known, model$glossary, "a grouping factor")
  cells <- if (is.null(by)) factor(rep("all", nrow(model$data))) else cells_of_term(model, by)
  means_by_cell <- function(values) as.vector(tapply(values, cells, mean))

  parameters <- variance_parameters(model)
  Zt <- getME(model$fit, "Zt")
  none <- rep(0, nlevels(cells))
  from_groups <- function(each) {
    if (isTRUE(each$group %in% groups)) means_by_cell(Matrix::colSums(Zt * (each$pattern %*% Zt))) else none
  }
  from_residual <- function(each) if (is.null(each$rows)) none else means_by_cell(each$rows)
  # Each has a row for each cell, and a column for each parameter.
  a <- do.call(cbind, lapply(parameters, from_groups))
  r <- do.call(cbind, lapply(parameters, from_residual))
  theta <- vapply(parameters, `[[`, 0, "value")
  W <- parameter_covariance(model, parameters)

  shown <- which(rowSums(a != 0) > 0)
  limits <- vapply(shown, function(cell) icc_limits(a[cell, ], r[cell, ], theta, W, level), c(0, 0))
  u <- (a %*% theta)[shown]
  v <- (r %*% theta)[shown]
  new_table(
    term = restore(levels(cells)[shown], model$glossary), icc = u / (u + v),
    conf_low = limits[1, ], conf_high = limits[2, ]
  )
}

# Adding `shift` times v to u gives an m that is uncorrelated with v. The two are
# then treated as independent mean squares, with Satterthwaite's df. In a
# balanced one-way layout that is what they are, and the interval is exact.
icc_limits <- function(a, r, theta, W, level) {
  if (is.null(W)) return(c(NA_real_, NA_real_))
  covariance <- function(left, right) drop(left %*% W %*% right)
  shift <- max(-covariance(a, r) / covariance(r, r), 0)
  v <- sum(r * theta)
  m <- sum(a * theta) + shift * v
  # The square of the standard deviation below which lme4 calls a fit singular.
  if (m < 1e-8 * v) return(c(NA_real_, NA_real_))

  df1 <- 2 * m^2 / covariance(a + shift * r, a + shift * r)
  df2 <- 2 * v^2 / covariance(r, r)
  quantiles <- f_quantiles((1 - level) / 2, df1, df2)
  # On almost no df even the upper quantile is below 1, and would put the lower limit above the estimate.
  quantiles[1] <- max(quantiles[1], 1)
  lambda <- pmax(m / v / quantiles - shift, 0)
  ifelse(is.finite(lambda), lambda / (1 + lambda), 1)
}

# The upper and the lower quantile that leave `tail`. qf() would replace a df
# above 4e5 with infinity, and lose the digits of a quantile near zero.
f_quantiles <- function(tail, df1, df2) {
  # With few df the quantile is below the least double. qbeta() warns, and zero is as good.
  share <- suppressWarnings(c(qbeta(tail, df1 / 2, df2 / 2, lower.tail = FALSE), qbeta(tail, df1 / 2, df2 / 2)))
  share / (1 - share) * df2 / df1
}
