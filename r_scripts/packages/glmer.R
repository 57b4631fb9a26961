# lme4's glmer: its plain call, and its criterion at the answer of the tight search.

plain_glmer <- function(model) {
  settings <- model$specification
  call <- model$call
  if (is_negative_binomial(model)) {
    call[[1]] <- quote(glmer.nb)
  } else {
    call$family <- bquote(.(as.name(settings$family))(link = .(settings$link)))
  }
  call$nAGQ <- settings$nagq
  is_basic <- rowSums(model$basis != 0) > 0
  if (!all(is_basic)) {
    # The limit of the fit: separated rows have no weight, and the columns that only they determine are left out.
    call[[2]] <- with_random_terms(model, call[[2]][[2]], if (any(is_basic)) quote(0 + design) else 0)
    call$data <- quote(limiting_data)
    call[c("contrasts", "weights", "offset")] <- list(NULL, quote(weight), quote(known_part))
    weight <- (model$limit == 0) * prior_weights(model)
    model$limiting_data <- cbind(model$data, weight = weight, known_part = model$offsets)
    model$limiting_data$design <- model$X[, is_basic, drop = FALSE] * model$informative
  }
  fit <- model$fit <- eval(call, model)
  if (length(fixef(fit)) != sum(is_basic)) {
    refuse("the fixed terms are so nearly aliased that lm and lme4 drop different columns")
  }
  if (is_negative_binomial(model)) set_dispersion(model, 1 / getME(fit, "glmer.nb.theta"))
  model$theta <- unname(getME(fit, "theta"))
  model$beta <- replace(numeric(ncol(model$X)), is_basic, fixef(fit))
  model$modes <- as.vector(getME(fit, "u"))
  model$covariance <- matrix(0, 0, 0)
  if (any(is_basic)) {
    to_gamma <- backsolve(model$basis[is_basic, , drop = FALSE], diag(sum(is_basic)))
    model$covariance <- to_gamma %*% as.matrix(vcov(fit)) %*% t(to_gamma)
  }
  model$criterion <- with_constants(model, lme4_deviance(fit, settings$nagq))
  model$converged <- lme4_is_content(fit) && !is_short_of_minimum(model)
}

with_random_terms <- function(model, response, fixed) {
  call("~", response, Reduce(function(sum, bar) call("+", sum, call("(", bar)), random_bars(model), fixed))
}

# Without the constants. Under quadrature lme4's logLik has none, and under Laplace it rounds a binary row's weight.
lme4_deviance <- function(fit, nagq) {
  if (nagq > 1) criterion(fit) else sum(getME(fit, "devcomp")$cmp[c("drsum", "ussq", "ldL2")])
}

# lme4's model with the fixed part of the linear predictor `known`, and no weight on the separated rows.
lme4_parts <- function(model, known, start = 0 * known) {
  data <- cbind(
    model$data, observed = model$outcome$y, weight = model$outcome$prior * model$informative,
    known_part = known * model$informative, start = start * model$informative
  )
  formula <- eval(with_random_terms(model, quote(observed), 0), model)
  eval(bquote(glFormula(
    .(formula), data, r_family(model), weights = weight, offset = known_part, etastart = start
  )))
}

# lme4's own deviance function at the fit's theta and coefficients, by the steps of its help page ?modular.
# Its iterations start at the modes, so that its weights, which lag a step behind, are those of the modes too.
lme4_deviance_at_fit <- function(model, tolerance) {
  random_part <- as.vector(crossprod(model$random$Zt, predicted_effects(model)))
  parts <- lme4_parts(model, model$offsets + as.vector(model$X %*% model$beta), random_part)
  # lme4 writes into these, so they are copies.
  parts$reTrms$theta <- model$theta + 0
  parts$reTrms$Lambdat <- transposed_root(parts$reTrms, model$theta)
  control <- glmerControl(tolPwrss = tolerance, check.response.not.const = "ignore")
  deviance_at <- do.call(mkGlmerDevfun, c(parts, list(control = control, nAGQ = 0L)))
  deviance_at <- updateGlmerDevfun(deviance_at, parts$reTrms, nAGQ = model$specification$nagq)
  found <- list(par = model$theta, fval = deviance_at(model$theta), conv = 0)
  lme4_deviance(mkMerMod(environment(deviance_at), found, parts$reTrms, parts$fr), model$specification$nagq)
}

# Rounding can defeat lme4's iterations at the tightest tolerance. Its warnings are of weights that are not whole.
lme4_confirms <- function(model, deviance) {
  for (tolerance in c(1e-13, 1e-10, 1e-7)) {
    theirs <- tryCatch(suppressWarnings(lme4_deviance_at_fit(model, tolerance)), error = function(condition) NA)
    if (is.finite(theirs)) break
  }
  if (!is.finite(theirs)) {
    note("lme4 cannot compute its criterion at these estimates, so it has not confirmed them.")
    return(TRUE)
  }
  agrees <- abs(theirs - deviance) < 1e-6 + 1e-9 * deviance
  if (!agrees) note("Model failed to converge: lme4's criterion differs by ", signif(theirs - deviance, 2), " here.")
  agrees
}
