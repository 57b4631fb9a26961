# Likelihood-ratio tests: of each random term, and between two models.

lmer_ranova <- function(model, reduce_terms) {
  refits <- ranova_refits(model, reduce_terms)
  likelihood_ratio_tests(refits$term, refits$df, refits$criterion - criterion(model$tested))
}

# Each smaller model's `term`, `df`, `criterion` and `formula`. They are kept, since they take most of R's time.
ranova_refits <- function(model, reduce_terms) {
  key <- paste0("refits_", reduce_terms)
  if (is.null(model[[key]])) {
    refit <- if (is_unequal(model)) unequal_refits else lmertest_refits
    model[[key]] <- refit(model, reduce_terms)
  }
  model[[key]]
}

# ranova repeats the fit's call, and so its optimiser.
lmertest_refits <- function(model, reduce_terms) {
  fit <- model$fit
  # A fit at given variances has a control of its own, which does not optimise.
  fit@call$control <- model$call$control
  fit@call$start <- NULL
  if (model$specification$optimiser == "tight") {
    # Only the likelihoods are used, and lmerTest's and lme4's derivatives cost as much as the search.
    fit <- as(fit, "lmerMod")
    fit@call[[1]] <- quote(lme4::lmer)
    fit@call$control$calc.derivs <- FALSE
  }
  rows <- paper_output(model, "ranova", fit = fit, reduce_terms = reduce_terms)
  list(
    term = restore(rownames(rows)[-1], model$glossary), df = rows[["Df"]][-1],
    criterion = -2 * rows[["logLik"]][-1], formula = attr(rows, "formulae")
  )
}

# Two models with as many parameters as each other have no p-value.
likelihood_ratio_tests <- function(term, df, statistic) {
  p_value <- pchisq(statistic, ifelse(df > 0, df, NA_real_), lower.tail = FALSE)
  new_table(term = term, df = df, statistic = statistic, p_value = p_value)
}

# The table of R's anova(a, b), which itself cannot take every pair of our fits.
linear_compare <- function(model, other, formulas) {
  if (!identical(response_of(model), response_of(other))) {
    refuse("the two models were fitted to different data: their responses differ")
  }
  comparison_table(lapply(list(model, other), ask, "maximum_likelihood"), formulas)
}

comparison_table <- function(likelihoods, formulas) {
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
