# New outcomes from a fit, and fits to new outcomes. A binomial outcome is a number of events.
#
# lme4's simulate() knows of neither a residual that has a structure, nor a separated fit.

# The values of each run in turn.
regression_simulate <- function(model, runs, seed) {
  if (is_generalised(model) && any(model$outcome$weight != 1)) {
    refuse("counts, and cbind(), cannot be simulated with weights other than 1: such a weight gives no distribution")
  }
  set.seed(seed, kind = "Mersenne-Twister", normal.kind = "Inversion", sample.kind = "Rejection")
  estimates <- ask(model, "estimates")
  fixed <- offset_of(model, model$data) + as.vector(estimates$X %*% estimates$beta)
  eta <- matrix(fixed, length(fixed), runs)
  if (!is.null(model$random)) {
    Ut <- transposed_root(model$random, estimates$theta) %*% model$random$Zt
    eta <- eta + as.matrix(Matrix::crossprod(Ut, standard_normals(nrow(Ut), runs)))
  }
  as.numeric(if (is_generalised(model)) simulated_events(model, eta) else eta + simulated_residuals(model, runs))
}

standard_normals <- function(rows, runs) matrix(rnorm(rows * runs), rows, runs)

simulated_residuals <- function(model, runs) {
  normals <- standard_normals(nrow(model$data), runs)
  if (!has_visits(model)) return(normals * sqrt(residual_variance_of_rows(model) / prior_weights(model)))
  pairs <- row_pairs(model$layout, 0)
  R <- filled(pairs, unlist(lapply(model$residual_matrices, elements_of))[pairs$element])
  as.matrix(Matrix::crossprod(Matrix::chol(Matrix::forceSymmetric(R)), normals)) / sqrt(prior_weights(model))
}

simulated_events <- function(model, eta) {
  means <- matrix(inverse_link(model$specification$link, eta)$mean, nrow(eta))
  means[model$limit != 0, ] <- model$limit[model$limit != 0] > 0
  if (model$specification$family == "binomial") return(rbinom(length(means), model$outcome$total, means))
  k <- dispersion_of(model)
  if (k > 0) rnbinom(length(means), size = 1 / k, mu = means) else rpois(length(means), means)
}

# A specification's `outcome` takes the response's place, as a column of its own: the old one may be a covariate too.
use_new_outcome <- function(model) {
  values <- model$specification$outcome
  written <- model$call[[2]][[2]]
  if (identical(model$specification$family, "binomial")) {
    old <- eval(written, model$data, model)
    totals <- if (is.matrix(old)) rowSums(round(old)) else prior_weights(model)
    if (!are_counts(values) || any(values > totals + 1e-6)) {
      refuse("a new binomial outcome must be numbers of events: whole, and from 0 to the row's total")
    }
    values <- if (is.matrix(old)) cbind(values, totals - values, deparse.level = 0) else round(values) / round(totals)
  }
  name <- tail(column_names(length(model$inputs) + 1), 1)
  model$glossary[[name]] <- restore(deparse1(written), model$glossary)
  model$data[[name]] <- values
  model$call[[2]][[2]] <- as.name(name)
}

# The coefficients of a fit to each of `outcomes`. One that cannot be fitted has no rows.
regression_refit <- function(model, outcomes) {
  if (any(lengths(outcomes) != nrow(model$data))) refuse("outcomes needs one row for each of the rows used")
  request <- list(level = 0.95, ddf = if (is_generalised(model)) "asymptotic" else "Satterthwaite")
  of_run <- function(run) {
    refit <- new_model(modifyList(model$specification, list(outcome = outcomes[[run]], given = NULL)))
    failure <- with_notes(fit_model(refit), refit$glossary)$error
    if (is.null(failure)) return(numbered(run, ask(refit, "coefficients", request)))
    note("Run ", run, " cannot be fitted: ", failure)
    NULL
  }
  numbered <- function(run, rows) cbind(new_table(run = rep(as.character(run), nrow(rows))), rows)
  do.call(rbind, c(list(numbered(0, ask(model, "coefficients", request)[0, ])), lapply(seq_along(outcomes), of_run)))
}
