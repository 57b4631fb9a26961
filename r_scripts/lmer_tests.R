# lmerTest's t, F and likelihood-ratio tests, as tables.
#
# `ddf` is "Satterthwaite" or "Kenward-Roger".

# The fit that lmerTest is to test.
fit_for <- function(model, ddf) {
  if (ddf == "Satterthwaite") return(model$tested)
  # pbkrtest's results change when every weight is doubled, so they cannot be right.
  if (!is.null(model$specification$weights)) {
    refuse("Kenward-Roger tests with weights are not available from R, because pbkrtest ignores the weights")
  }
  # lmerTest itself refuses an ML fit.
  if (is_unequal(model) && model$specification$reml) unequal_kenward_roger(model) else model$tested
}

lmer_coefficients <- function(model, level, ddf) {
  fit <- fit_for(model, ddf)
  if (length(fixef(fit)) == 0) return(t_tests(character(), numeric(), numeric(), numeric(), level))
  report <- if (ddf == "Satterthwaite") paper_output(model, "summary", fit = fit) else summary(fit, ddf = ddf)
  rows <- coefficients(report)
  t_tests(restore(rownames(rows), model$glossary), rows[, "Estimate"], rows[, "Std. Error"], rows[, "df"], level)
}

lmer_ls_means <- function(model, term, pairwise, level, ddf) {
  fit <- fit_for(model, ddf)
  term <- term_with_means(model, term)
  rows <- paper_output(model, "ls_means", fit = fit, term = term, pairwise = pairwise, level = level, ddf = ddf)
  # lmerTest's own check sums over the null space, where two empty cells can cancel.
  X <- model.matrix(terms(fit), model.frame(fit), attr(getME(fit, "X"), "contrasts"))
  estimable <- is_estimable(show_tests(rows)[[term]], X, !is.na(fixef(fit, add.dropped = TRUE)))
  rows <- as.data.frame(unclass(rows), row.names = rownames(rows), check.names = FALSE)
  rows[!estimable, ] <- NA
  new_table(
    term = restore(rownames(rows), model$glossary), estimate = rows[["Estimate"]],
    std_error = rows[["Std. Error"]], df = rows[["df"]], statistic = rows[["t value"]],
    p_value = rows[["Pr(>|t|)"]], conf_low = rows[["lower"]], conf_high = rows[["upper"]],
    estimable = !is.na(rows[["Estimate"]])
  )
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

term_with_means <- function(model, term) {
  term <- find_factor_term(model, term)
  hidden <- setdiff(all.vars(delete.response(terms(model$fit))), names(model.frame(model$fit)))
  if (length(hidden) > 0) {
    stop("lmerTest has no ls_means when a column, here ", hidden[1],
         ", appears only inside a function: put the function's values in a column of their own")
  }
  term
}

f_tests <- function(term, rows) {
  new_table(
    term = term, num_df = as.numeric(rows[["NumDF"]]), den_df = as.numeric(rows[["DenDF"]]),
    statistic = as.numeric(rows[["F value"]]), p_value = as.numeric(rows[["Pr(>F)"]])
  )
}

lmer_anova <- function(model, type, ddf) {
  rows <- anova(fit_for(model, ddf), type = type, ddf = ddf)
  f_tests(restore(rownames(rows), model$glossary), rows)
}

lmer_contest <- function(model, L, joint, rhs, level, ddf) {
  fit <- fit_for(model, ddf)
  L <- as_rows(L, length(fixef(fit)), "coefficient")
  count <- nrow(L$weights)
  rhs <- one_for_each_row(rhs, count)
  if (joint) return(f_tests("joint", contest(fit, L$weights, rhs = rhs, joint = TRUE, ddf = ddf)))

  rows <- do.call(rbind, lapply(seq_len(count), function(i) {
    contest1D(fit, L$weights[i, ], rhs = rhs[i], ddf = ddf, confint = TRUE, level = level)
  }))
  new_table(
    term = L$names, estimate = rows[["Estimate"]], std_error = rows[["Std. Error"]], df = rows[["df"]],
    statistic = rows[["t value"]], p_value = rows[["Pr(>|t|)"]],
    conf_low = rows[["lower"]], conf_high = rows[["upper"]]
  )
}

one_for_each_row <- function(rhs, count) {
  if (!length(rhs) %in% c(1, count)) refuse("rhs needs one number, or one for each of the ", count, " rows of L")
  rep_len(rhs, count)
}

# The refits repeat the fit's call, and so its optimiser.
lmer_ranova <- function(model, reduce_terms) {
  if (is_unequal(model)) return(unequal_ranova(model, reduce_terms))
  rows <- paper_output(model, "ranova", reduce_terms = reduce_terms)
  new_table(
    term = restore(rownames(rows)[-1], model$glossary), df = rows[["Df"]][-1],
    statistic = rows[["LRT"]][-1], p_value = rows[["Pr(>Chisq)"]][-1]
  )
}

# Two models with as many parameters as each other have no p-value.
likelihood_ratio_tests <- function(term, df, statistic) {
  p_value <- pchisq(statistic, ifelse(df > 0, df, NA_real_), lower.tail = FALSE)
  new_table(term = term, df = df, statistic = statistic, p_value = p_value)
}

# The table of R's anova(a, b), which itself cannot take every pair of our fits.
lmer_compare <- function(model, other, formulas) {
  if (!identical(response_of(model), response_of(other))) {
    refuse("the two models were fitted to different data: their responses differ")
  }
  likelihoods <- lapply(list(model, other), ask, "maximum_likelihood")
  n_parameters <- vapply(likelihoods, attr, 0, "df")
  by_size <- order(n_parameters)
  likelihoods <- likelihoods[by_size]
  deviance <- -2 * vapply(likelihoods, as.numeric, 0)
  tests <- likelihood_ratio_tests(
    formulas[by_size], df = c(NA, diff(n_parameters[by_size])), statistic = c(NA, max(deviance[1] - deviance[2], 0))
  )
  new_table(
    model = tests$term, n_parameters = n_parameters[by_size], aic = vapply(likelihoods, AIC, 0),
    bic = vapply(likelihoods, BIC, 0), log_likelihood = -deviance / 2, deviance = deviance,
    df = tests$df, statistic = tests$statistic, p_value = tests$p_value
  )
}

response_of <- function(model) as.vector(model.response(model.frame(model$fit)))

# The logLik() of the model, refitted by ML. refitML() would forget a tight optimiser.
lmer_maximum_likelihood <- function(model) {
  if (is_unequal(model)) return(unequal_maximum_likelihood(model))
  if (!isREML(model$fit)) return(logLik(model$fit))
  if (model$specification$optimiser == "default") return(logLik(refitML(model$fit)))
  call <- model$call
  call$REML <- FALSE
  logLik(eval(call, model))
}
