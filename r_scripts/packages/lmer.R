# lmerTest's lmer: the fit, its variances and its random effects. Each linear_ method serves for an lm too.

# `fit` gives the variances and predictions, and `tested` the likelihood and the
# tests. They are one object, unless the residual has more than one variance.
lmer_fit <- function(model) {
  settings <- model$specification
  add_contrasts(model)
  if (!settings$reml) model$call$REML <- FALSE
  if (settings$optimiser == "tight" && !is_unequal(model)) model$call$control <- tight_control
  add_weights_and_offset(model)
  if (has_visits(model)) {
    visits_fit(model)
  } else if (is_unequal(model)) {
    unequal_fit(model)
  } else if (!is.null(settings$given)) {
    model$fit <- model$tested <- fit_at(model, given_optimum(model, settings$given)$theta, quote(lmerTest::lmer))
    model$converged <- TRUE
  } else {
    model$fit <- model$tested <- eval(model$call, model)
    model$converged <- lme4_is_content(model$fit) && !is_unchecked_and_short(model)
  }
  if (has_random_terms(model)) model$random <- getME(model$fit, c("cnms", "flist", "Gp", "Zt", "Lambdat", "Lind"))
  likelihood <- log_likelihood(model)
  list(
    criterion = criterion(model$tested), log_likelihood = as.numeric(likelihood), aic = AIC(likelihood),
    bic = BIC(likelihood),
    converged = model$converged, singular = has_random_terms(model) && isSingular(model$fit), reml = settings$reml
  )
}

# Whether the residual is more than lme4's one variance. unequal.R and visits.R have the methods for such a model.
is_unequal <- function(model) !is.null(model$specification$residual) || has_visits(model)

has_visits <- function(model) !is.null(model$specification$visits)

# With visits, lme4 would count the parameters of unstructured matrices, and one more.
log_likelihood <- function(model) {
  likelihood <- logLik(model$tested)
  if (has_visits(model)) attr(likelihood, "df") <- length(fixef(model$tested)) + ncol(uncertainty(model, "observed")$W)
  likelihood
}

# Without them, `fit` is an lm.
has_random_terms <- function(model) inherits(model$fit, "merMod")

criterion <- function(fit) -2 * as.numeric(logLik(fit))

# lme4 files a singular fit among its convergence messages, but a boundary is
# a proper optimum.
lme4_is_content <- function(fit) {
  checks <- fit@optinfo$conv
  complaints <- grep("boundary (singular)", unlist(checks$lme4$messages), fixed = TRUE, invert = TRUE)
  all(checks$opt == 0) && length(complaints) == 0
}

# As a function of lme4's theta.
lme4_criterion <- function(model) {
  call <- model$call
  call$devFunOnly <- TRUE
  eval(call, model)
}

least_squares_criterion <- function(fit, reml) {
  # With no coefficient REML is ML, and logLik() would give NA.
  -2 * as.numeric(logLik(fit, REML = reml && fit$rank > 0))
}

lmer_criterion <- function(model) new_table(term = "model", criterion = criterion(model$tested))

lmer_vcov <- function(model) unname(asplit(as.matrix(vcov(model$tested)), 1))

# Named by their levels, or "" if there is only one.
residual_variances <- function(model) {
  if (has_visits(model)) return(setNames(unlist(lapply(model$residual_matrices, diag)), residual_labels(model)))
  if (is_unequal(model)) unequal_residual_variances(model) else setNames(sigma(model$fit)^2, "")
}

# VarCorr's matrix for each random term. With visits, `fit` has the right theta but not the right sigma.
term_covariances <- function(model) {
  if (has_random_terms(model)) VarCorr(model$fit, sigma = sigma(if (has_visits(model)) model$tested else model$fit))
}

# For each random term, which of its effects the earlier ones leave no variance, by lme4's threshold.
at_boundary <- function(model) {
  if (has_random_terms(model)) lapply(getME(model$fit, "Tlist"), function(root) diag(root) < 1e-4)
}

linear_variance_components <- function(model) {
  residual <- residual_variances(model)
  residual_rows <- new_table(
    group = rep("Residual", length(residual)), term = names(residual), variance = unname(residual),
    std_dev = sqrt(unname(residual)), at_boundary = rep(FALSE, length(residual))
  )
  if (!has_random_terms(model)) return(residual_rows)

  blocks <- term_covariances(model)
  variance <- unlist(lapply(blocks, diag))
  term_rows <- new_table(
    group = restore(rep(names(blocks), vapply(blocks, nrow, 0L)), model$glossary),
    term = restore(unlist(lapply(blocks, rownames)), model$glossary),
    variance = variance, std_dev = sqrt(variance), at_boundary = unlist(at_boundary(model))
  )
  rbind(term_rows, residual_rows)
}

linear_correlations <- function(model) {
  rows <- if (has_random_terms(model)) subset(as.data.frame(term_covariances(model)), !is.na(var2))
  of_terms <- new_table(
    group = restore(rows$grp, model$glossary), term = restore(rows$var1, model$glossary),
    other = restore(rows$var2, model$glossary), covariance = as.numeric(rows$vcov),
    correlation = as.numeric(rows$sdcor)
  )
  if (has_visits(model)) rbind(of_terms, visit_correlations(model)) else of_terms
}

refuse_repeated_effects <- function(model) {
  effects <- unlist(effects_in(model$fit))
  if (anyDuplicated(effects)) {
    stop("lme4 loses one of the two effects (", effects[duplicated(effects)][1], "): give the term only once")
  }
}

linear_random_effects <- function(model) {
  refuse_repeated_effects(model)
  rows <- if (has_random_terms(model)) own_random_effects(model)
  new_table(
    group = restore(rows$grpvar, model$glossary), level = restore(rows$grp, model$glossary),
    term = restore(rows$term, model$glossary), estimate = as.numeric(rows$condval),
    std_error = as.numeric(rows$condsd)
  )
}

# With visits, those of the formula's terms are picked out, in the order that they would have alone.
own_random_effects <- function(model) {
  if (!has_visits(model)) return(as.data.frame(ranef(model$fit, condVar = TRUE)))
  groups <- names(getME(model$fit, "flist"))
  rows <- as.data.frame(ranef(model$tested, condVar = TRUE, whichel = groups))
  rows[order(match(rows$grpvar, groups), match(paste(rows$term, "|", rows$grpvar), unlist(effects_in(model$fit)))), ]
}

linear_fitted <- function(model) {
  if (has_visits(model)) package_predictions(model, model$data, TRUE) else fitted(model$fit)
}

linear_residuals <- function(model) {
  if (has_visits(model)) response_of(model) - linear_fitted(model) else residuals(model$fit, type = "response")
}

# Names are restored before printing, so that R lines the columns up.
lmer_summary <- function(model) {
  if (is_unequal(model)) return(unequal_summary(model))
  glossary <- model$glossary
  report <- paper_output(model, "summary")
  report$call <- call_in_users_names(report$call, model)
  # lme4 prints the optimiser's name beside a warning, and fails if it was given as a function.
  if (is.function(report$optinfo$optimizer)) report$optinfo$optimizer <- "bobyqa"
  rownames(report$coefficients) <- restore(rownames(report$coefficients), glossary)
  names(report$ngrps) <- restore(names(report$ngrps), glossary)
  names(report$varcor) <- restore(names(report$varcor), glossary)
  for (i in seq_along(report$varcor)) {
    block <- restore_dimnames(report$varcor[[i]], glossary)
    names(attr(block, "stddev")) <- rownames(block)
    dimnames(attr(block, "correlation")) <- dimnames(block)
    report$varcor[[i]] <- block
  }
  without_added_backticks(printed(report), model)
}

response_of <- function(model) as.vector(model.response(model.frame(model$fit)))

# For each random term, its effects and their group.
effects_in <- function(fit) {
  terms <- if (inherits(fit, "merMod")) getME(fit, "cnms")
  Map(paste, terms, "|", names(terms))
}

# lme4's fit at its starting values, which has the terms' names and order. NULL if there is no random term.
unoptimised <- function(model, call) {
  if (!any(c("|", "||") %in% all.names(call[[2]]))) return(NULL)
  call[[1]] <- quote(lme4::lmer)
  call$control <- quote(lmerControl(optimizer = NULL))
  suppressMessages(suppressWarnings(eval(call, model)))
}

package_predictions <- function(model, data, random, allow_new_levels = FALSE) {
  fit <- model$fit
  if (has_visits(model)) {
    fit <- model$tested
    data <- without_patient_effects(model, data)
  }
  if (!inherits(fit, "merMod")) return(predict(fit, newdata = data))

  if (random) refuse_repeated_effects(model)
  # lme4 ignores an offset argument when it is given new data, so it is added here.
  fit@call$offset <- NULL
  offset <- if (is.null(model$specification$offset)) 0 else data[[model$specification$offset]]
  offset + predict(fit, newdata = data, re.form = if (random) NULL else NA,
                   allow.new.levels = allow_new_levels, na.action = na.pass)
}
