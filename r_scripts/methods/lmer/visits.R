# lmer with residual = "us(visit | patient)", or another structure: a matrix for each patient's visits.
#
# visit_search.R finds the variances. lme4 is then given the model at that answer, with
# a random effect for each visit of each patient, and so supplies the criterion, the
# estimates, their covariance and the predictions. lmerTest's tests are given the
# derivatives of likelihood.R, since its own would be those of an unstructured matrix.

# Sets `fit`, `tested` and `converged`, as lmer_fit describes.
visits_fit <- function(model) {
  set_layout(model)
  given <- model$specification$given
  optimum <- if (is.null(given)) find_visits_optimum(model, model$call, is_refit = FALSE) else given_optimum(model, given)

  # lme4's own residual variance takes a part that leaves each matrix positive definite.
  unit <- min(vapply(optimum$matrices, function(S) min(eigen(S, symmetric = TRUE)$values), 0)) / 2
  theta <- lapply(optimum$theta, `/`, sqrt(unit))
  relative <- lapply(optimum$matrices, `/`, unit)
  model$tested <- patient_effects_fit(model, theta, relative)
  model$residual_matrices <- lapply(relative, `*`, sigma(model$tested)^2)
  model$fit <- if (length(theta) > 0) fit_at(model, theta, quote(lme4::lmer), "message") else plain_fit(model, model$call)
  model$tested <- with_own_derivatives(model$tested, uncertainty(model, "observed"))

  is_identified <- uncertainty(model, "expected")$is_identified
  if (!is_identified) {
    note("The data cannot tell the variances apart, so their estimates are not unique.", simpler_choices(model))
  }
  # Here two codes have computed one number.
  is_confirmed <- !is.null(given) || abs(criterion(model$tested) + 2 * optimum$log_likelihood) < 1e-6
  if (optimum$converged && !is_confirmed) note("Model failed to converge: lme4 does not confirm the criterion.")
  model$converged <- optimum$converged && is_identified && is_confirmed
}

# Each row's patient, visit and group. `residual_level` names each visit of each group.
set_layout <- function(model) {
  settings <- model$specification$visits
  by <- model$specification$residual
  labels <- levels(model$data[[settings$visit]])[settings$order]
  group <- if (is.null(by)) factor(rep("", nrow(model$data))) else cells_of(model$data[by])
  if (!is.null(by) && nlevels(group) < 2) refuse_one_group(model, "matrix")
  layout <- model$layout <- list(
    patient = cells_of(model$data[c(by, settings$patient)]), visit = match(model$data[[settings$visit]], labels),
    group = as.integer(group), visits = length(labels), structure = structures[[settings$structure]],
    visit_labels = labels, group_labels = levels(group)
  )
  names <- if (is.null(by)) labels else paste(rep(levels(group), each = length(labels)), labels, sep = ":")
  model$residual_level <- factor(layout$visit + layout$visits * (layout$group - 1), seq_along(names), names)

  repeated <- anyDuplicated(data.frame(layout$patient, layout$visit))
  if (repeated) {
    patient <- restore(cells_of(model$data[settings$patient])[repeated], model$glossary)
    refuse("patient '", patient, "' has more than one row for visit '",
           restore(labels[layout$visit[repeated]], model$glossary), "'")
  }
  refuse_inestimable(model)
}

# Each parameter must change an element that some patient has, and each variance needs responses that vary.
refuse_inestimable <- function(model) {
  layout <- model$layout
  names <- matrix(residual_labels(model), layout$visits)
  lag <- abs(outer(seq_len(layout$visits), seq_len(layout$visits), "-"))
  chart <- new_chart(list(layout$structure), list(0.5^lag))
  changes <- chart_jacobian(chart, chart$par) != 0
  response <- eval(model$call[[2]][[2]], model$data, model)
  for (g in seq_len(ncol(names))) {
    own <- layout$group == g
    together <- crossprod(table(layout$patient[own], factor(layout$visit[own], seq_len(layout$visits))))
    for (parameter in asplit(changes, 2)) {
      in_variances <- diag(symmetric_from(parameter, layout$visits))
      if (any(in_variances) && length(unique(response[own & in_variances[layout$visit]])) < 2) {
        refuse("the response does not vary at '", names[in_variances, g][1], "', so its variance cannot be estimated.",
               simpler_choices(model))
      }
      if (sum(elements_of(together)[parameter]) > 0) next
      pair <- names[c(elements_of(row(lag))[parameter][1], elements_of(col(lag))[parameter][1]), g]
      refuse("no patient has both visit '", pair[1], "' and visit '", pair[2], "', so the matrix cannot be estimated.",
             simpler_choices(model))
    }
  }
}

simpler_choices <- function(model) {
  choices <- c(
    sprintf("a simpler structure, such as %s", model$layout$structure$simpler),
    if (max(model$layout$group) > 1) "one matrix for all the groups"
  )
  if (length(choices) > 0) paste0(" Try ", paste(choices, collapse = ", or "), ".")
}

# These are the slots that lmerTest's Satterthwaite tests read.
with_own_derivatives <- function(fit, uncertainty) {
  fit <- as(fit, "lmerModLmerTest", strict = FALSE)
  fit@sigma <- sigma(fit)
  fit@vcov_beta <- unname(as.matrix(vcov(fit)))
  fit@vcov_varpar <- uncertainty$W
  fit@Jac_list <- uncertainty$jacobians
  fit
}

visit_correlations <- function(model) {
  names <- matrix(residual_labels(model), model$layout$visits)
  pairs <- which(lower.tri(model$residual_matrices[[1]]), arr.ind = TRUE)
  do.call(rbind, Map(model$residual_matrices, asplit(names, 2), f = function(S, visits) {
    new_table(
      group = rep("Residual", nrow(pairs)), term = visits[pairs[, 2]], other = visits[pairs[, 1]],
      covariance = S[pairs], correlation = cov2cor(S)[pairs]
    )
  }))
}

lmer_residual_matrix <- function(model, correlation, group = NULL) {
  if (!has_visits(model)) refuse("the model has no matrix for visits, such as residual = 'us(visit | patient)'")
  groups <- restore(model$layout$group_labels, model$glossary)
  if (length(groups) == 1 && !is.null(group)) refuse("the model has one matrix, so name no group")
  if (length(groups) > 1 && !isTRUE(group %in% groups)) refuse("name one of the groups: ", paste(groups, collapse = ", "))
  S <- model$residual_matrices[[if (is.null(group)) 1 else match(group, groups)]]
  list(visits = restore(model$layout$visit_labels, model$glossary), values = as.vector(if (correlation) cov2cor(S) else S))
}

# The structure's own nearest reading of another fit's matrices, divided by `typical`.
given_matrices <- function(model, given, typical) {
  lapply(asplit(matrix(residual_labels(model), model$layout$visits), 2), function(visits) {
    S <- covariance_block("Residual", as.vector(visits), given$variances, given$covariances) / typical
    S <- model$layout$structure$matrix(model$layout$structure$parameters(S), abs(row(S) - col(S)))
    if (!all(is.finite(S)) || min(eigen(S, symmetric = TRUE)$values) <= 0) {
      refuse("the Residual variances and covariances do not form a covariance matrix")
    }
    S
  })
}

visits_criterion <- function(model, optimum) {
  likelihood <- uncertainty(model, "observed")$state$likelihood
  random <- Map(optimum$theta, likelihood$widths, f = function(theta, width) {
    tcrossprod(replace(diag(0, width), lower.tri(diag(width), diag = TRUE), theta))
  })
  solved(likelihood, c(unname(random), optimum$matrices))$profiled
}

# What parameter_covariance gives: for the random terms' elements, and then the variance of each visit.
covariance_of_variances <- function(model) {
  parts <- uncertainty(model, "expected")
  if (!parts$is_identified) return(NULL)
  kept <- Map(parts$chart$own_elements, parts$chart$lags, seq_along(parts$chart$lags), f = function(own, lag, k) {
    if (k %in% parts$residual) own[elements_of(lag) == 0] else own
  })
  directions <- parts$directions[unlist(kept), , drop = FALSE]
  directions %*% parts$W %*% t(directions)
}
