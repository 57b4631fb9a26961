# The hypotheses of each type for an lm, as lmerTest means them.
#
# A hypothesis is L beta = 0, where L has a column for each coefficient that is
# not aliased. As in lmerTest, the weights play no part in L.

# Each term after those before it.
type_1_hypotheses <- function(model) {
  each_term <- seq_along(labels(terms(model$fit)))
  lapply(each_term, function(term) hypothesis_ignoring(each_term[each_term > term], term, model$fit))
}

# Each term after all that do not contain it.
type_2_hypotheses <- function(model) {
  # As in lmerTest, a factor that is coded by indicators, as a is in the a:b of
  # a/b, does not count as part of the term.
  membership <- attr(terms(model$fit), "factors") == 1
  is_number <- is_numeric_variable(model$fit)
  containers_of <- function(term) {
    which(apply(membership, 2, function(other) {
      added <- other & !membership[, term]
      all(other[membership[, term]]) && any(added) && !any(added & is_number)
    }))
  }
  lapply(seq_len(ncol(membership)), function(term) hypothesis_ignoring(containers_of(term), term, model$fit))
}

# To lmerTest, the matrix that scale(), poly() or ns() gives is not a covariate. The model frame starts with the
# formula's variables, in their order.
is_numeric_variable <- function(fit) {
  variables <- model.frame(fit)[seq_len(nrow(attr(terms(fit), "factors")))]
  vapply(variables, function(x) is.numeric(x) && !is.matrix(x), NA)
}

# The term's rows of R in X = QR, when it is put after every term but the
# `ignored`. lmerTest's own L would not do: it rounds entries below 1e-6 to zero,
# and so changes with a covariate's units.
hypothesis_ignoring <- function(ignored, term, fit) {
  X <- model.matrix(fit)[, is_estimated(fit), drop = FALSE]
  owner <- fit$assign[is_estimated(fit)]
  if (!term %in% owner) return(X[0, , drop = FALSE])
  sequence <- c(which(!owner %in% c(term, ignored)), which(owner == term), which(owner %in% ignored))
  R <- qr.R(qr(X[, sequence, drop = FALSE], tol = 0))
  R[owner[sequence] == term, order(sequence), drop = FALSE]
}

# These are lmerTest's own. It rounds them too, which does harm only if X is ill conditioned.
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
