# lmer with residual = "by(...)": a residual variance for each level.
#
# unequal_search.R finds the variances, and row_effects.R gives lme4 the model
# at that answer. These are the methods that differ from those of a plain lmer.
# A model with visits shares those from unequal_refits on.

residual_labels <- function(model) restore(levels(model$residual_level), model$glossary)

refuse_one_group <- function(model, what) {
  column <- restore(model$specification$residual[1], model$glossary)
  refuse("column '", column, "' has only one level, so there is one residual ", what)
}

# Sets `fit`, `tested` and `converged`, as lmer_fit describes.
unequal_fit <- function(model) {
  model$residual_level <- cells_of(model$data[model$specification$residual])
  if (nlevels(model$residual_level) < 2) refuse_one_group(model, "variance")
  lone <- tabulate(model$residual_level) < 2
  if (any(lone)) {
    refuse("level '", residual_labels(model)[lone][1], "' has only one row, and a residual variance needs at least 2")
  }
  given <- model$specification$given
  model$optimum <- if (is.null(given)) find_optimum(model, model$call) else given_optimum(model, given)
  model$fit <- weighted_fit(model, model$optimum)
  model$tested <- satterthwaite_fit(model, model$optimum)

  # lme4 would find this from its own Hessian, and so call the fit not converged.
  unidentified <- has_random_terms(model) && is.null(parameter_covariance(model, variance_parameters(model)))
  if (unidentified) note("The data cannot tell the variances apart, so their estimates are not unique.")
  model$converged <- model$optimum$converged && !unidentified
}

unequal_residual_variances <- function(model) {
  # In satterthwaite_fit, sigma^2 is the largest of them.
  relative <- model$optimum$variance / max(model$optimum$variance)
  setNames(sigma(model$tested)^2 * relative, residual_labels(model))
}

# lmerTest says which models to compare. Its own refits would keep the residual
# variances in proportion, so they are not optimised, and each is made again here.
unequal_refits <- function(model, reduce_terms) {
  if (!has_random_terms(model)) return(list(term = character(), df = numeric(), criterion = numeric()))
  plan <- suppressMessages(suppressWarnings(
    paper_output(model, "ranova", fit = unoptimised(model, model$call), reduce_terms = reduce_terms)
  ))
  refits <- lapply(attr(plan, "formulae"), function(reduced) {
    find_optimum(model, with_random_terms_of(reduced, model))$log_likelihood
  })
  list(
    term = restore(names(refits), model$glossary),
    df = attr(log_likelihood(model), "df") - vapply(refits, attr, 0, "df"),
    criterion = -2 * vapply(refits, as.numeric, 0), formula = attr(plan, "formulae")
  )
}

# The model's call, with its fixed terms as they are and the random terms of `other`.
with_random_terms_of <- function(other, model) {
  right <- formula(model$fit, fixed.only = TRUE)[[3]]
  for (bar in grep("|", labels(terms(other)), fixed = TRUE, value = TRUE)) {
    right <- bquote(.(right) + (.(str2lang(bar))))
  }
  call <- model$call
  call[[2]][[3]] <- right
  call
}

unequal_maximum_likelihood <- function(model) {
  if (!model$specification$reml) return(log_likelihood(model))
  call <- model$call
  call$REML <- FALSE
  find_optimum(model, call)$log_likelihood
}

residual_in_words <- function(model) {
  settings <- model$specification
  named <- function(columns) paste(model$glossary[columns], collapse = ":")
  if (!has_visits(model)) return(paste("A residual variance for each level of:", named(settings$residual)))
  within <- if (!is.null(settings$residual)) paste0(named(settings$residual), "/")
  paste0("Residual: ", settings$visits$structure, "(", named(settings$visits$visit), " | ", within,
         named(settings$visits$patient), ")")
}

# lme4's own summary would show the row effects.
unequal_summary <- function(model) {
  glossary <- model$glossary
  report <- summary(model$tested)
  coefficients <- coefficients(report)
  rownames(coefficients) <- restore(rownames(coefficients), glossary)
  variances <- linear_variance_components(model)[c("group", "term", "variance", "std_dev")]
  correlations <- linear_correlations(model)
  rows_of <- function(table) capture.output(print(table, digits = 5, row.names = FALSE, right = FALSE))

  lines <- c(
    report$methTitle,
    paste("Formula:", formula_in_users_names(model)),
    residual_in_words(model),
    "",
    sprintf("%s: %.4f", if (model$specification$reml) "REML criterion" else "Deviance", criterion(model$tested)),
    paste("Number of obs:", nrow(model$data)),
    "", "Variances:", rows_of(variances)
  )
  if (nrow(correlations) > 0) lines <- c(lines, "", "Correlations:", rows_of(correlations))
  if (nrow(coefficients) > 0) {
    lines <- c(lines, "", "Fixed effects:", capture.output(printCoefmat(coefficients, cs.ind = 1:2, tst.ind = 4)))
  }
  paste(lines, collapse = "\n")
}
