# Marginal means: the mean outcome if every row had one level of a factor, over the random effects' distribution.
#
# A mean travels with its gradient, in theta and then in the coefficients, for the delta method.

generalised_marginal_means <- function(model, term, contrast, level, ddf) {
  fixed <- model$fixed
  is_of_one_column <- function(term) {
    if (term %in% names(model$inputs)) return(TRUE)
    identical(model$computed[[term]]$gives, "levels") && length(inputs_of(term, model)) == 1
  }
  main_effects <- Filter(is_of_one_column, factor_terms(fixed$fit))
  term <- find_term(term, main_effects, model$glossary, "a single factor that is a fixed main effect")
  labels <- levels(model$data[[term]])
  each <- lapply(labels, function(label) marginal_mean(model, at_level(model, term, label)))
  mean <- vapply(each, `[[`, 0, "mean")
  gradient <- do.call(rbind, lapply(each, `[[`, "gradient"))
  names <- restore(paste0(term, labels), model$glossary)
  tested <- function(names, estimate, gradient) delta_tests(model, names, estimate, gradient, level, ddf)

  if (contrast == "none") {
    link <- model$specification$link
    on_link <- make.link(link)$linkfun(mean)
    rows <- back_transformed(tested(names, on_link, gradient / inverse_link(link, on_link)$slope), link)
    return(rows[c("term", "estimate", "std_error", "df", "conf_low", "conf_high")])
  }
  pairs <- combn(length(labels), 2)
  compared <- function(sign, value, slope) {
    tested(paste(names[pairs[1, ]], sign, names[pairs[2, ]]), value[pairs[1, ]] - value[pairs[2, ]],
           slope[pairs[1, ], , drop = FALSE] - slope[pairs[2, ], , drop = FALSE])
  }
  if (contrast == "difference") return(compared("-", mean, gradient))
  back_transformed(compared("/", log(mean), gradient / mean), "log")
}

# The data with every row at one level. A number in a random slope that the level settles, such as `treated`, follows.
at_level <- function(model, term, label) {
  data <- model$data
  factor <- data[[term]]
  example <- match(label, factor)
  in_slopes <- inputs_of(unlist(lapply(random_bars(model), function(bar) all.vars(bar[[2]]))), model)
  is_settled <- function(x) is.numeric(x) && all(x == x[match(factor, factor)])
  columns <- names(model$inputs)
  same_column <- columns[headers_of(columns, model) == headers_of(inputs_of(term, model), model)]
  for (name in c(same_column, names(Filter(is_settled, data[in_slopes])))) data[[name]][] <- data[[name]][example]
  for (name in names(model$computed)) data[[name]] <- computed_in(model, data, name)
  with_slope_contrasts(model, data)
}

marginal_mean <- function(model, data) {
  whole <- fixed_rows(model, data)
  X <- whole[, is_estimated(model$fixed$fit), drop = FALSE]
  weight <- model$outcome$prior / sum(model$outcome$prior)
  is_usual <- can_estimate(model, whole, aliased = TRUE)
  keeps_limit <- model$limit != 0 & can_estimate(model, whole - fixed_rows(model, model$data), aliased = TRUE)
  if (anyNA(whole) || any(weight > 0 & !is_usual & !keeps_limit)) {
    return(list(mean = NA_real_, gradient = rep(NA_real_, length(model$theta) + ncol(X))))
  }
  from_limits <- sum(weight[!is_usual & model$limit > 0])
  weight <- weight * is_usual
  spread <- random_variance(model, data)
  rows <- mean_over_normal(model$specification$link, as.vector(X %*% model$beta) * is_usual, spread$variance)
  # The derivative of a normal expectation in its variance is half the expected second derivative.
  list(
    mean = from_limits + sum(weight * rows$mean),
    gradient = c(crossprod(spread$gradient, weight * rows$curvature / 2), crossprod(X, weight * rows$slope))
  )
}

# For each row, the sum of z'Gz over the random terms, and its gradient in theta.
random_variance <- function(model, data) {
  columns <- effect_columns(model, data)
  variance <- numeric(nrow(data))
  gradient <- matrix(0, nrow(data), length(model$theta))
  for (term in each_random_term(model)) {
    z <- columns[, term$effects, drop = FALSE]
    root <- root_of_term(term, model$theta)
    loadings <- z %*% root
    variance <- variance + rowSums(loadings^2)
    gradient[, term$in_theta] <- 2 * z[, lower_triangle(row(root))] * loadings[, lower_triangle(col(root))]
  }
  list(variance = variance, gradient = gradient)
}

# The expectation of each part of inverse_link(), over a normal linear predictor. The trapezium rule converges
# geometrically for such smooth functions: steps of at most 0.25 in eta and 0.5 in z leave an error below 1e-12.
mean_over_normal <- function(link, eta, variance) {
  if (link == "log") return(inverse_link(link, eta + variance / 2))
  deviation <- sqrt(variance)
  step <- min(0.5, 0.25 / max(deviation))
  sums <- list(mean = 0, slope = 0, curvature = 0)
  for (z in seq(-9, 9, by = step)) {
    sums <- Map(function(sum, part) sum + step * dnorm(z) * part, sums, inverse_link(link, eta + z * deviation))
  }
  sums
}

delta_tests <- function(model, names, estimate, gradient, level, ddf) {
  in_beta <- gradient[, length(model$theta) + seq_len(ncol(model$X)), drop = FALSE]
  slope <- in_beta %*% model$basis
  covariance <- model$covariance
  if (!is.null(model$random)) {
    slope <- cbind(gradient[, seq_along(model$theta), drop = FALSE] %*% model$scaling, slope)
    covariance <- whole_covariance(model)
  }
  std_error <- sqrt(rowSums((slope %*% covariance) * slope))
  t_tests(names, estimate, std_error, each_row_df(model, in_beta, is.finite(estimate), ddf), level)
}
