# The hypotheses of each type and the least-squares means of an lm, as lmerTest means them.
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

# The model frame starts with the formula's variables, in their order.
is_numeric_variable <- function(fit) {
  vapply(model.frame(fit)[seq_len(nrow(attr(terms(fit), "factors")))], is.numeric, NA)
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
  fit <- model$fit
  membership <- attr(terms(fit), "factors") > 0
  variables <- replacements <- as.list(attr(terms(fit), "variables"))[-1]
  size <- rep(1, length(variables))
  data <- model$data
  for (i in which(is_numeric_variable(fit) & rowSums(membership) > 0)) {
    values <- as.vector(model.frame(fit)[[i]])
    if (any(values != 0)) size[i] <- sqrt(mean(values^2))
    data[[paste0("scaled_", i)]] <- values / size[i]
    replacements[[i]] <- as.name(paste0("scaled_", i))
  }
  scaled <- stand_in(model, replace_variables(model$call[[2]][[3]], variables, replacements), data)
  if (kappa(getME(scaled, "X"), exact = TRUE) > 1e7) {
    refuse("the fixed terms are too nearly aliased for type III tests: centre the covariates")
  }
  term_size <- apply(membership, 2, function(is_member) prod(size[is_member]))
  column_size <- c(1, term_size)[fit$assign[is_estimated(fit)] + 1]
  lapply(type_3_of(scaled), function(L) sweep(L, 2, column_size, "*"))
}

replace_variables <- function(expression, variables, replacements) {
  place <- Position(function(variable) identical(variable, expression), variables)
  if (!is.na(place)) return(replacements[[place]])
  if (!is.call(expression)) return(expression)
  as.call(c(expression[[1]], lapply(as.list(expression)[-1], replace_variables, variables, replacements)))
}

# lmerTest's own where it has any, with a column for every coefficient, aliased or not.
mean_functions <- function(model, term, pairwise, by, at) {
  if (needs_own_grid(model, by, at)) return(grid_means(model, term, pairwise, by, at))
  fit <- stand_in(model, model$call[[2]][[3]], model$data)
  show_tests(suppressWarnings(ls_means(fit, which = term, pairwise = pairwise)))[[term]]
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
