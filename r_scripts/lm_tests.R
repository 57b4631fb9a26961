# t and F tests of an lm. The hypotheses are lmerTest's, and the numbers are lm's.
#
# L has a row for each linear function, and a column for each coefficient that is not aliased.

lm_coefficients <- function(model, level, ddf) {
  estimates <- coef(model$fit)[is_estimated(model$fit)]
  lm_t_tests(model$fit, restore(names(estimates), model$glossary), diag(length(estimates)), 0, level)
}

lm_contest <- function(model, L, joint, rhs, level, ddf) {
  L <- as_rows(L, model$fit$rank, "coefficient")
  rhs <- one_for_each_row(rhs, nrow(L$weights))
  if (joint) return(f_tests("joint", lm_f_test(L$weights, model$fit, rhs)))
  lm_t_tests(model$fit, L$names, L$weights, rhs, level)
}

lm_anova <- function(model, type, ddf) {
  if (length(labels(terms(model$fit))) == 0) return(f_tests(character(), NULL))
  table <- suppressWarnings(anova(stand_in(model), type = type))
  rows <- lapply(show_tests(table)[rownames(table)], lm_f_test, model$fit)
  f_tests(restore(rownames(table), model$glossary), do.call(rbind, rows))
}

lm_ls_means <- function(model, term, pairwise, level, ddf) {
  term <- term_with_means(model, term)
  table <- suppressWarnings(ls_means(stand_in(model), which = term, pairwise = pairwise))
  # These have a column for every coefficient, aliased or not.
  means <- show_tests(table)[[term]]
  estimable <- is_estimable(means, model$fit)
  L <- means[, is_estimated(model$fit), drop = FALSE]
  rows <- lm_t_tests(model$fit, restore(rownames(means), model$glossary), L, 0, level)
  rows[!estimable, names(rows) != "term"] <- NA_real_
  cbind(rows, new_table(estimable = estimable))
}

# lmerTest forms hypotheses only for a mixed model, though they depend on the
# fixed terms alone. This one has the lm's fixed terms, and a made-up outcome
# and random term. Its estimates, and its warnings about them, mean nothing.
stand_in <- function(model) {
  if (!is.null(model$stand_in)) return(model$stand_in)
  data <- model$data
  data$made_up_outcome <- sin(seq_len(nrow(data))^2)
  data$made_up_group <- factor(seq_len(nrow(data)) %% 2)
  formula <- eval(bquote(made_up_outcome ~ .(model$call[[2]][[3]]) + (1 | made_up_group)))
  # lmerTest finds columns by name, and those that complete a set of contrasts have none.
  codings <- if (!is.null(model$codings)) lapply(model$codings, unname)
  control <- lmerControl(optimizer = NULL, check.nobs.vs.nlev = "ignore", check.nobs.vs.nRE = "ignore")
  fit <- suppressMessages(suppressWarnings(lmer(formula, data, contrasts = codings, control = control)))
  if (!identical(unname(!is.na(fixef(fit, add.dropped = TRUE))), unname(is_estimated(model$fit)))) {
    refuse("the fixed terms are so nearly aliased that lm and lme4 drop different columns")
  }
  model$stand_in <- fit
  fit
}

# An aliased column is a combination of the others. A linear function is
# estimable if its weight on that column is the same combination of its others.
is_estimable <- function(functions, fit) {
  kept <- is_estimated(fit)
  if (all(kept)) return(rep(TRUE, nrow(functions)))
  # Columns of one length make the tolerance free of units.
  X <- model.matrix(fit)
  size <- sqrt(colSums(X^2))
  size[size == 0] <- 1
  X <- sweep(X, 2, size, "/")
  functions <- sweep(functions, 2, size, "/")
  combination <- qr.coef(qr(X[, kept, drop = FALSE]), X[, !kept, drop = FALSE])
  gap <- functions[, !kept, drop = FALSE] - functions[, kept, drop = FALSE] %*% combination
  rowSums(abs(gap)) <= 1e-7 * rowSums(abs(functions))
}

# With X = QR, this is A = t(L R^-1). The covariance of L beta is sigma^2 A'A.
whitened <- function(L, fit) {
  kept <- seq_len(fit$rank)
  backsolve(qr.R(fit$qr)[kept, kept, drop = FALSE], t(L), transpose = TRUE)
}

lm_t_tests <- function(fit, term, L, rhs, level) {
  if (nrow(L) == 0) return(t_tests(character(), numeric(), numeric(), numeric(), level))
  estimate <- L %*% coef(fit)[is_estimated(fit)]
  std_error <- sigma(fit) * sqrt(colSums(whitened(L, fit)^2))
  t_tests(term, estimate, std_error, rep(df.residual(fit), nrow(L)), level, rhs)
}

# A row under lmerTest's names. It is NA if there is nothing to test.
lm_f_test <- function(L, fit, rhs = 0) {
  if (all(L == 0)) return(new_table(NumDF = NA, DenDF = NA, `F value` = NA, `Pr(>F)` = NA))
  decomposition <- qr(whitened(L, fit))
  rank <- decomposition$rank
  if (any(rhs != 0) && any(abs(qr.resid(qr(L), rhs)) > 1e-7 * max(abs(rhs)))) {
    refuse("the rows of L depend on each other, and rhs contradicts that")
  }
  # Rows that depend on earlier ones add nothing, and qr() puts them last.
  independent <- seq_len(rank)
  departure <- (L %*% coef(fit)[is_estimated(fit)] - rhs)[decomposition$pivot[independent]]
  effects <- backsolve(qr.R(decomposition)[independent, independent, drop = FALSE], departure, transpose = TRUE)
  statistic <- mean(effects^2) / sigma(fit)^2
  new_table(
    NumDF = rank, DenDF = df.residual(fit), `F value` = statistic,
    `Pr(>F)` = pf(statistic, rank, df.residual(fit), lower.tail = FALSE)
  )
}
