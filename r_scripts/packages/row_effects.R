# A residual variance for each level of a factor, in terms that lme4 has.
#
# lme4 has one residual variance, sigma^2. Two things can change it for the rows
# of level g: prior weights, which lme4 takes as known, and a random effect of
# each row, whose variance it estimates. With both, a row of weight w has variance
#
#   sigma^2 * unit[g] * (1 + theta[g]^2) / w
#
# where unit[g] is a number of our choosing, and theta[g] is lme4's parameter for
# the row effects of that level, or zero if it has none. Many choices give the
# same covariance matrix of the outcome, and so the same model.

# Returns a form: an environment with `call`, rewritten so that the levels
# numbered `topped_up` have row effects, and the data for it.
new_form <- function(model, call, unit, topped_up = integer()) {
  level <- as.integer(model$residual_level)
  data <- model$data
  data$row_weight <- prior_weights(model) / unit[level]
  call$data <- quote(data)
  call$weights <- quote(row_weight)
  for (g in topped_up) {
    row <- paste0("row_of_", g)
    loading <- paste0("loading_of_", g)
    # The other levels' rows share one effect, with a loading of zero.
    data[[row]] <- factor(ifelse(level == g, seq_along(level), 0L))
    data[[loading]] <- ifelse(level == g, 1 / sqrt(data$row_weight), 0)
    call[[2]][[3]] <- bquote(.(call[[2]][[3]]) + (0 + .(as.name(loading)) | .(as.name(row))))
  }
  list2env(list(call = call, data = data), parent = model)
}

# lme4's model frame and matrices.
form_parts <- function(form) {
  call <- form$call
  call[[1]] <- quote(lme4::lFormula)
  eval(call, form)
}

# lme4 sorts the terms anew in each form, so theta is kept as a list with an
# element for each term, under these keys. `cnms` is lme4's list of terms.
term_keys <- function(cnms) make.unique(paste(vapply(cnms, paste, "", collapse = " + "), "|", names(cnms)))

row_keys <- function(levels) sprintf("loading_of_%d | row_of_%d", levels, levels)

row_theta <- function(levels, values) setNames(as.list(rep_len(values, length(levels))), row_keys(levels))

# The fit of `fitter` at a theta that has been found, and checked, already.
fit_at <- function(form, theta, fitter, if_singular = "ignore") {
  stay <- function(par, fn, lower, upper, control, ...) list(par = par, fval = fn(par), conv = 0)
  form$settled <- lmerControl(optimizer = stay, restart_edge = FALSE, boundary.tol = 0, calc.derivs = FALSE,
                              check.nobs.vs.nlev = "ignore", check.nobs.vs.nRE = "ignore",
                              check.conv.singular = .makeCC(if_singular, tol = 1e-4))
  call <- form$call
  call[[1]] <- fitter
  call$control <- quote(settled)
  call$start <- unlist(theta[term_keys(form_parts(form)$reTrms$cnms)], use.names = FALSE)
  eval(call, form)
}

# An optimum has the residual `variance` of each level, over sigma^2, and the
# `theta` of the formula's terms. This is the same optimum when sigma^2 is
# `multiple` times as large.
rescaled <- function(optimum, multiple) {
  optimum$variance <- optimum$variance / multiple
  optimum$theta <- lapply(optimum$theta, `/`, sqrt(multiple))
  optimum
}

# Weights alone. This form has only the formula's terms, and so gives their
# variances and predictions as lme4 names and orders them. Its df would be
# wrong, because it takes the residual variances as known.
weighted_fit <- function(model, optimum) {
  form <- new_form(model, model$call, optimum$variance)
  if (length(optimum$theta) > 0) return(fit_at(form, optimum$theta, quote(lme4::lmer), if_singular = "message"))
  call <- form$call
  call[[1]] <- quote(lm)
  call$REML <- NULL
  eval(call, form)
}

# For Satterthwaite's df. In every level but the first, half of the variance is a
# row effect. So there is one free parameter for each level, and each theta[g]
# is 1: far from the boundary, where lmerTest would hold it fixed.
satterthwaite_fit <- function(model, optimum) {
  # lmerTest's steps from a theta of zero are 1e-4 sigma. If sigma were small,
  # rounding error would swamp their effect on the level of largest variance.
  optimum <- rescaled(optimum, max(optimum$variance))
  others <- seq_along(optimum$variance)[-1]
  unit <- replace(optimum$variance, others, optimum$variance[others] / 2)
  fit_at(new_form(model, model$call, unit, others), c(optimum$theta, row_theta(others, 1)), quote(lmerTest::lmer))
}

# For Kenward and Roger's. pbkrtest ignores weights, so sigma^2 is the smallest
# variance, and row effects make up the others. pbkrtest holds nothing fixed at
# zero, so a tie does no harm.
kenward_roger_fit <- function(model, optimum) {
  optimum <- rescaled(optimum, min(optimum$variance))
  others <- seq_along(optimum$variance)[-which.min(optimum$variance)]
  form <- new_form(model, model$call, unit = rep(1, length(optimum$variance)), others)
  theta <- c(optimum$theta, row_theta(others, sqrt(optimum$variance[others] - 1)))
  # What lmerTest says here is about Satterthwaite's df, which are not taken from this form.
  suppressWarnings(fit_at(form, theta, quote(lmerTest::lmer)))
}

unequal_kenward_roger <- function(model) {
  if (is.null(model$kenward_roger)) {
    fit <- kenward_roger_fit(model, model$optimum)
    check_pbkrtest_inverse(pbkrtest::vcovAdj(fit))
    model$kenward_roger <- fit
  }
  model$kenward_roger
}

# When the information matrix has an eigenvalue (condi) below 1e-10 in the
# outcome's units, pbkrtest takes a generalised inverse (W). That can lose the
# larger of two very unequal variances, and so give billions of df.
check_pbkrtest_inverse <- function(adjusted) {
  if (attr(adjusted, "condi") > 1e-10) return(invisible())
  sizes <- eigen(as.matrix(attr(adjusted, "W")), symmetric = TRUE, only.values = TRUE)$values
  if (min(sizes) < 1e-10 * max(sizes)) {
    refuse("pbkrtest cannot give Kenward-Roger tests here: either the data cannot tell the variances apart, ",
           "or they are so large and unequal that the outcome must be divided by a constant")
  }
}
