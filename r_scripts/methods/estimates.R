# What the fits of lm, lmer, glm and glmer have in common, and what follows from it alone.
#
# A kind's `estimates` are
#   X, beta   the fixed columns of the rows used that are not aliased, and their coefficients
#   theta     the Cholesky factors of the random terms' covariance matrices, in the linear predictor's own units
# and model$random has the random terms (random_terms.R), if there are any.

lmer_estimates <- function(model) {
  beta <- fixef(model$tested)
  theta <- if (has_random_terms(model)) unname(getME(model$fit, "theta")) * attr(term_covariances(model), "sc")
  list(X = fixed_matrix(model, model$data)[, names(beta), drop = FALSE], beta = beta, theta = theta)
}

lm_estimates <- function(model) {
  kept <- is_estimated(model$fit)
  list(X = model.matrix(model$fit)[, kept, drop = FALSE], beta = coef(model$fit)[kept])
}

generalised_estimates <- function(model) list(X = model$X, beta = model$beta, theta = model$theta)

is_generalised <- function(model) !is.null(model$specification$family)

prior_weights <- function(model) {
  if (is.null(model$specification$weights)) return(rep(1, nrow(model$data)))
  model$data[[model$specification$weights]]
}

offset_of <- function(model, data) {
  frame <- model.frame(fixed_terms_of(if (is_generalised(model)) model$fixed else model), data, na.action = na.pass)
  named <- model$specification$offset
  parts <- list(model.offset(frame), if (!is.null(named)) data[[named]])
  as.vector(Reduce(`+`, Filter(Negate(is.null), parts), numeric(nrow(data))))
}

residual_level_of_rows <- function(model) {
  if (is_unequal(model)) as.integer(model$residual_level) else rep(1L, nrow(model$data))
}

# For weight 1: that of the row's level or visit.
residual_variance_of_rows <- function(model) unname(residual_variances(model))[residual_level_of_rows(model)]

# A matrix of z'Gz, with a row for each row of `data` and a column for each random term.
variance_from_terms <- function(model, data, theta) {
  columns <- effect_columns(model, data)
  of_term <- function(term) rowSums((columns[, term$effects, drop = FALSE] %*% root_of_term(term, theta))^2)
  matrix(vapply(each_random_term(model), of_term, numeric(nrow(data))), nrow(data))
}

# The variance of the outcome, or of a binomial one's latent variable, in its three parts.
variance_parts <- function(model) {
  settings <- model$specification
  counts <- rep(1, nrow(model$data))
  if (is_generalised(model)) {
    if (settings$family != "binomial") refuse("there is no ICC or R squared for counts")
    if (any(model$limit != 0)) refuse("there is no ICC or R squared for a separated fit")
    counts <- model$outcome$total
    residual <- c(logit = pi^2 / 3, probit = 1, cloglog = pi^2 / 6)[[settings$link]]
  } else {
    residual <- mean(residual_variance_of_rows(model))
  }
  estimates <- ask(model, "estimates")
  fixed <- as.vector(estimates$X %*% estimates$beta)
  list(
    fixed = sum(counts * (fixed - weighted.mean(fixed, counts))^2) / (sum(counts) - 1), residual = residual,
    random = weighted.mean(rowSums(variance_from_terms(model, model$data, estimates$theta)), counts)
  )
}

mixed_icc <- function(model) {
  parts <- variance_parts(model)
  new_table(term = "model", icc = parts$random / (parts$random + parts$residual))
}

mixed_r2 <- function(model) {
  parts <- variance_parts(model)
  new_table(term = c("marginal", "conditional"), r2 = cumsum(c(parts$fixed, parts$random)) / sum(unlist(parts)))
}

# Each level's fixed coefficients plus its own effects. As in lme4's coef, every group has a column for every effect.
mixed_coef <- function(model) {
  effects <- ask(model, "random_effects")
  estimates <- ask(model, "estimates")
  beta <- estimates$beta
  if (is_generalised(model)) beta[!can_estimate(model, diag(length(beta)))] <- NA
  fixed <- restore(colnames(estimates$X), model$glossary)
  only_random <- setdiff(effects$term, fixed)
  terms <- c(only_random, fixed)
  of_group <- function(group) {
    own <- effects[effects$group == group, ]
    levels <- unique(own$level)
    sums <- tapply(own$estimate, list(factor(own$level, levels), factor(match(own$term, terms), seq_along(terms))), sum,
                   default = 0)
    new_table(
      group = rep(group, length(sums)), level = rep(levels, length(terms)), term = rep(terms, each = length(levels)),
      coefficient = sums + rep(c(numeric(length(only_random)), beta), each = length(levels))
    )
  }
  none <- new_table(group = character(), level = character(), term = character(), coefficient = numeric())
  do.call(rbind, c(list(none), lapply(unique(effects$group), of_group)))
}

# An aliased column is a combination of the others. A linear function is
# estimable if its weight on that column is the same combination of its others.
is_estimable <- function(functions, X, kept) {
  if (all(kept)) return(rep(TRUE, nrow(functions)))
  # Columns of one length make the tolerance free of units.
  size <- sqrt(colSums(X^2))
  size[size == 0] <- 1
  X <- sweep(X, 2, size, "/")
  functions <- sweep(functions, 2, size, "/")
  combination <- qr.coef(qr(X[, kept, drop = FALSE]), X[, !kept, drop = FALSE])
  gap <- functions[, !kept, drop = FALSE] - functions[, kept, drop = FALSE] %*% combination
  rowSums(abs(gap)) <= 1e-7 * rowSums(abs(functions))
}
