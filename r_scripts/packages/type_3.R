# Type III hypotheses of a model with no random terms, which are lmerTest's own. lm_hypotheses.R has the notation.

# lmerTest rounds them, which does harm only if X is ill conditioned.
type_3_hypotheses <- function(model) {
  fit <- model$fit
  if (!all(is_estimated(fit))) note("Some columns are aliased. Interpret type III hypotheses with care.")
  X <- model.matrix(fit)[, is_estimated(fit), drop = FALSE]
  if (ncol(X) > 1 && kappa(X, exact = TRUE) > 1e5) return(type_3_in_own_units(model))
  type_3_of(stand_in(model, model$call[[2]][[3]], model$data))
}

type_3_of <- function(mixed) {
  hypotheses <- show_tests(suppressMessages(suppressWarnings(anova(mixed, type = "III"))))
  nothing <- matrix(0, 0, length(fixef(mixed)))
  lapply(labels(terms(mixed)), function(term) if (is.null(hypotheses[[term]])) nothing else hypotheses[[term]])
}

# lmerTest is given each covariate divided by its size, and L is scaled back.
type_3_in_own_units <- function(model) {
  data <- model$data
  for (name in names(Filter(is.numeric, data))) {
    size <- sqrt(colMeans(as.matrix(data[[name]])^2))
    data[[name]] <- data[[name]] / rep(ifelse(size > 0, size, 1), each = nrow(data))
  }
  scaled <- stand_in(model, model$call[[2]][[3]], data)
  if (kappa(getME(scaled, "X"), exact = TRUE) > 1e7) {
    refuse("the fixed terms are too nearly aliased for type III tests: centre the covariates")
  }
  X <- model.matrix(model$fit)[, is_estimated(model$fit), drop = FALSE]
  column_size <- sqrt(colSums(X^2) / colSums(getME(scaled, "X")^2))
  lapply(type_3_of(scaled), function(L) sweep(L, 2, column_size, "*"))
}

# lmerTest forms hypotheses only for a mixed model, though they depend on the
# fixed terms alone. This one has a made-up outcome and random term. Its
# estimates, and any warnings about them, mean nothing.
stand_in <- function(model, fixed_terms, data) {
  data$made_up_outcome <- sin(seq_len(nrow(data))^2)
  data$made_up_group <- factor(seq_len(nrow(data)) %% 2)
  formula <- eval(bquote(made_up_outcome ~ .(fixed_terms) + (1 | made_up_group)))
  control <- lmerControl(optimizer = NULL, check.nobs.vs.nlev = "ignore", check.nobs.vs.nRE = "ignore")
  fit <- suppressMessages(suppressWarnings(lmer(formula, data, contrasts = model$codings, control = control)))
  if (!identical(unname(!is.na(fixef(fit, add.dropped = TRUE))), unname(is_estimated(model$fit)))) {
    refuse("the fixed terms are so nearly aliased that lm and lme4 drop different columns")
  }
  fit
}
