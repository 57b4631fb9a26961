# The refits that likelihood_ratio.R compares: lmerTest's ranova without each random term, and lme4's by ML.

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

# The logLik() of the model, refitted by ML. refitML() would forget a tight optimiser.
lmer_maximum_likelihood <- function(model) {
  if (is_unequal(model)) return(unequal_maximum_likelihood(model))
  if (!isREML(model$fit)) return(logLik(model$fit))
  if (model$specification$optimiser == "default") return(logLik(refitML(model$fit)))
  call <- model$call
  call$REML <- FALSE
  logLik(eval(call, model))
}
