# Tables of means or differences, adjusted for there being many.
#
# Tukey's and Dunnett's methods both ask how often the largest of m correlated t statistics exceeds t. For normal
# statistics, write that chance as excess(t) times the chance for one of them: the excess is smooth, and lies between
# 1 and m however small the chances are. A t statistic is a normal one over s = sqrt(chi-square / df), so its excess is
# a weighted mean of the normal one. R's ptukey() subtracts from 1, which loses a small p-value, and needs df >= 2.

# `control` is a level's name or its labels, or TRUE for the first level.
compared_levels <- function(names, labels, control) {
  if (is.null(control)) {
    pairs <- combn(length(names), 2)
    return(list(first = pairs[1, ], second = pairs[2, ]))
  }
  place <- if (isTRUE(control)) 1 else c(which(labels == control), which(names == control))[1]
  if (is.na(place)) refuse("control must be a level of the term, which has ", paste(labels, collapse = ", "))
  list(first = seq_along(names)[-place], second = rep(place, length(names) - 1))
}

# `functions` are grid.R's, `rows` their tests, and `covariance()` gives that of the coefficients in `L`.
means_table <- function(rows, estimable, functions, adjust, level, L, covariance) {
  rows[!(estimable & functions$exists), names(rows) != "term"] <- NA_real_
  rows$estimable <- !is.na(rows$estimate)
  is_tested <- !is.na(rows$p_value)
  # The rows of each level of `by` are a family of their own.
  for (family in split(which(is_tested), functions$family[is_tested])) {
    means <- length(unique(c(functions$pairs[family, ])))
    rows[family, ] <- adjusted_family(rows[family, ], adjust, level, means, L[family, , drop = FALSE], covariance)
  }
  if (is.null(functions$by)) return(rows)
  cbind(rows["term"], new_table(by = functions$by), rows[names(rows) != "term"])
}

# `means` is how many of those the rows compare.
adjusted_family <- function(rows, adjust, level, means, L, covariance) {
  if (adjust == "none" || nrow(rows) == 1) return(rows)
  switch(adjust,
    holm = with_adjusted_p(rows, "holm"),
    bonferroni = by_bonferroni(rows, level),
    tukey = by_largest_t(rows, level, range_excess(means)),
    dunnett = by_largest_t(rows, level, dunnett_excess(L, covariance()))
  )
}

# p.adjust does not count a row that has no test.
with_adjusted_p <- function(rows, adjust) {
  rows$p_value <- p.adjust(rows$p_value, adjust)
  rows
}

with_limits <- function(rows, critical) {
  rows$conf_low <- rows$estimate - critical * rows$std_error
  rows$conf_high <- rows$estimate + critical * rows$std_error
  rows
}

by_bonferroni <- function(rows, level) {
  with_limits(with_adjusted_p(rows, "bonferroni"), qt((1 - level) / (2 * nrow(rows)), rows$df, lower.tail = FALSE))
}

by_largest_t <- function(rows, level, excess) {
  rows$p_value <- pmin(rows$p_value * mapply(t_excess, abs(rows$statistic), rows$df, MoreArgs = list(excess)), 1)
  distinct <- unique(rows$df)
  with_limits(rows, vapply(distinct, critical_value, 0, level, excess)[match(rows$df, distinct)])
}

# Beyond this a normal tail is below the least double, and the excess is taken to grow no more.
largest_z <- 40

# By the trapezium rule in log s, about the peak of the weight. It converges geometrically for so smooth a function.
t_excess <- function(t, df, excess) {
  t <- min(t, 1e150)
  if (df > 1e9) return(excess(min(t, largest_z)))
  log_s <- log((df + 1) / (df + t^2)) / 2 + seq(-45, 12, by = 0.1) / sqrt(2 * (df + 1))
  z <- t * exp(log_s)
  # One statistic's chance, times the density of log s. Near s = 0 the excess is 1, so that slow tail adds nothing.
  chi_square <- log(df) + 2 * log_s
  log_density <- log(2) + df / 2 * (chi_square - log(2)) - exp(chi_square) / 2 - lgamma(df / 2)
  weight <- exp(pnorm(-z, log.p = TRUE) + log_density - pt(-t, df, log.p = TRUE)) * 0.1 / sqrt(2 * (df + 1))
  1 + sum(weight * (excess(pmin(z, largest_z)) - 1))
}

critical_value <- function(df, level, excess) {
  gap <- function(log_t) {
    log(2 * t_excess(exp(log_t), df, excess)) + pt(-exp(log_t), df, log.p = TRUE) - log1p(-level)
  }
  unadjusted <- qt((1 - level) / 2, df, lower.tail = FALSE)
  if (unadjusted > 1e100) return(Inf)
  exp(uniroot(gap, log(unadjusted) + c(0, 0.5), extendInt = "downX", tol = 1e-9)$root)
}

# A spline through `f` from 0 to largest_z. An interval is halved until its middle is foreseen to within `tolerance`.
interpolated <- function(f, tolerance) {
  # This scale is even near 0, and logarithmic beyond.
  unit <- 0.1
  at <- function(x) vapply(unit * sinh(x), f, 0)
  x <- seq(0, asinh(largest_z / unit), length.out = 13)
  y <- at(x)
  width <- x[2]
  middles <- x[-1] - width / 2
  while (length(middles) > 0 && width > 0.004) {
    found <- at(middles)
    missed <- middles[abs(splinefun(x, y)(middles) - found) > tolerance]
    x <- c(x, middles)
    y <- c(y, found)
    width <- width / 2
    middles <- c(missed - width / 2, missed + width / 2)
  }
  spline <- splinefun(x, y)
  function(z) spline(asinh(z / unit))
}

# For all the differences of k independent means. Given that the largest mean is x, the range exceeds w unless all the
# others lie above x - w.
range_excess <- function(k) {
  log_excess <- interpolated(tolerance = 1e-7, function(z) {
    w <- sqrt(2) * z
    x <- w / 2 + seq(-9, 9, by = 0.05)
    log_below <- pnorm(x, log.p = TRUE)
    log_share <- pnorm(x - w, log.p = TRUE) - log_below
    log_exceeds <- log_of_any(log(k - 1) + log_share, (k - 1) * log1p(-exp(log_share)))
    log(0.05 * k / 2 * sum(exp(dnorm(x, log = TRUE) + (k - 1) * log_below + log_exceeds - pnorm(-z, log.p = TRUE))))
  })
  function(z) exp(log_excess(z))
}

# The log of the chance of any of some independent events, from the logs of the sum of their chances and of the chance
# of none. The first serves where the chances are too small for the second.
log_of_any <- function(log_sum, log_none) ifelse(log_sum < -30, log_sum, log(-expm1(log_none)))
