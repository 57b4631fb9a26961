# What glm and glmer share: the fixed terms, the rows that count, and the facts of a fit.
#
# Besides what model.R gives it, such a model has
#   outcome      outcome.R's table
#   fixed        a linear model with the same fixed terms, from which grid.R and lm_hypotheses.R form means and tests
#   X, offsets   for every row. X has a column for each coefficient that is not aliased
#   limit        for every row: -1 or 1 if separation takes its linear predictor to that infinity, and otherwise 0
#   informative  the rows that are left: not separated, and with a total above 0
#   basis        those rows of X %*% basis have orthogonal columns of one size, whatever the covariates' units
# and, once it is fitted,
#   beta         the coefficients, basis %*% gamma. Under separation only estimable functions of them mean anything
#   covariance   of gamma
#   criterion, converged
# A glmer also has `random` (random_terms.R), `theta` and `modes`.

prepare_generalised <- function(model) {
  add_contrasts(model)
  add_weights_and_offset(model)
  settings <- model$specification
  model$outcome <- read_outcome(model)
  model$fixed <- fixed_part(model)
  is_kept <- is_estimated(model$fixed$fit)
  model$X <- fixed_rows(model, model$data)[, is_kept, drop = FALSE]
  model$offsets <- offset_of(model, model$data)
  note_aliased(model$fixed)

  model$limit <- separated_sides(model$X, model$outcome, settings$family)
  model$informative <- model$limit == 0 & model$outcome$prior > 0
  if (!any(model$informative)) {
    refuse("there is complete separation: the fixed terms predict every row's outcome, so nothing can be estimated")
  }
  model$basis <- standardising_basis(model$X[model$informative, , drop = FALSE])
  note_lost_coefficients(model)
}

# Its outcome is made up, and its estimates mean nothing.
fixed_part <- function(model) {
  fixed <- list2env(mget(c("specification", "glossary", "inputs", "computed"), model), parent = parent.env(model))
  fixed$codings <- model$codings
  # Later versions of lme4 warn that nobars has moved to another package.
  formula <- call("~", quote(made_up_outcome), suppressWarnings(nobars(eval(model$call[[2]])))[[3]])
  fixed$call <- call("lm", formula, data = quote(data), contrasts = fixed$codings)
  # A table of events can have a row for each coefficient, and lmerTest needs some over. Copies change no hypothesis.
  for (copies in c(1, 4)) {
    fixed$data <- model$data[rep(seq_len(nrow(model$data)), copies), , drop = FALSE]
    fixed$data$made_up_outcome <- sin(seq_len(nrow(fixed$data))^2)
    fixed$fit <- eval(fixed$call, fixed)
    if (df.residual(fixed$fit) > 2) break
  }
  fixed
}

# With a column for every coefficient, aliased or not.
fixed_rows <- function(model, data) fixed_matrix(model$fixed, data)

# The informative rows, as the likelihoods take them.
informative_rows <- function(model) {
  rows <- model$informative
  list(
    outcome = as.list(model$outcome[rows, ]), link = model$specification$link, offset = model$offsets[rows],
    X = unname(model$X[rows, , drop = FALSE] %*% model$basis)
  )
}

fitted_gamma <- function(model) {
  X <- model$X[model$informative, , drop = FALSE]
  as.vector(crossprod(X %*% model$basis, X %*% model$beta)) / nrow(X)
}

coefficient_names <- function(model) restore(colnames(model$X), model$glossary)

# Whether the informative rows determine each row of L beta. With `aliased`, L has the aliased columns too.
can_estimate <- function(model, L, aliased = FALSE) {
  X <- if (aliased) fixed_rows(model, model$data) else model$X
  is_basic <- colnames(X) %in% colnames(model$X)[rowSums(model$basis != 0) > 0]
  if (!any(is_basic)) return(rowSums(L != 0) == 0)
  # A column that is zero in the informative rows takes its unit from the others.
  size <- sqrt(colSums(X^2))
  size[size == 0] <- 1
  is_estimable(sweep(L, 2, size, "/"), sweep(X[model$informative, , drop = FALSE], 2, size, "/"), is_basic)
}

note_lost_coefficients <- function(model) {
  lost <- paste(coefficient_names(model)[!can_estimate(model, diag(ncol(model$X)))], collapse = ", ")
  if (any(model$limit != 0)) {
    note("Separation: the fixed terms predict the outcome exactly in ", sum(model$limit != 0), " of ",
         length(model$limit), " rows. These coefficients have no finite estimate: ", lost)
  } else if (nzchar(lost)) {
    note("These coefficients rest on rows with a total of 0, and have no estimate: ", lost)
  }
}

# -2 log likelihood, with every constant.
with_constants <- function(model, deviance) deviance + sum(model$outcome$saturated)

generalised_likelihood <- function(model) {
  parameters <- ncol(model$X) + length(model$theta) + is_negative_binomial(model)
  structure(-model$criterion / 2, df = parameters, nobs = nrow(model$X), class = "logLik")
}

generalised_facts <- function(model) {
  likelihood <- generalised_likelihood(model)
  list(
    criterion = model$criterion, log_likelihood = as.numeric(likelihood), aic = AIC(likelihood), bic = BIC(likelihood),
    converged = model$converged, singular = any(generalised_variance_components(model)$at_boundary),
    separated = any(model$limit != 0)
  )
}

generalised_criterion <- function(model) new_table(term = "model", criterion = model$criterion)

generalised_compare <- function(model, other, formulas) {
  if (model$specification$link != other$specification$link) {
    refuse("the two models must have the same family and link")
  }
  if (!identical(model$outcome[c("y", "total", "weight")], other$outcome[c("y", "total", "weight")])) {
    refuse("the two models were fitted to different data: their responses differ")
  }
  comparison_table(lapply(list(model, other), generalised_likelihood), formulas)
}

generalised_summary <- function(model) {
  settings <- model$specification
  facts <- generalised_facts(model)
  method <- if (isTRUE(settings$nagq > 1)) paste("adaptive quadrature on", settings$nagq, "points") else "Laplace"
  shown <- function(table) capture.output(print(table, digits = 4, row.names = FALSE))
  is_mixed <- !is.null(model$random)
  paste(collapse = "\n", c(
    if (is_mixed) paste0("Generalised linear mixed model (", method, ")") else "Generalised linear model",
    paste0("Family: ", settings$family, " (", settings$link, ")"),
    if (is_negative_binomial(model)) sprintf("Dispersion: %.5g", dispersion_of(model)),
    paste("Formula:", formula_in_users_names(model)),
    sprintf("Rows: %d; -2 log likelihood: %.4f; AIC: %.2f; BIC: %.2f", nrow(model$X), facts$criterion, facts$aic,
            facts$bic),
    if (is_mixed) c("", "Random effects:", shown(generalised_variance_components(model))),
    if (nrow(generalised_correlations(model)) > 0) c("", shown(generalised_correlations(model))),
    "", "Fixed effects:", shown(generalised_coefficients(model, 0.95, "asymptotic"))
  ))
}
