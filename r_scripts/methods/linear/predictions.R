# Predictions of a linear model, and their intervals.

# `columns` are as for new_rows. Without them the rows are those used.
linear_predict <- function(model, random, interval = "none", level = NULL, ddf = NULL, allow_new_levels = FALSE,
                         columns = NULL, rows = NULL) {
  data <- if (is.null(rows)) model$data else new_rows(model, columns, rows, random, allow_new_levels)
  estimate <- as.vector(package_predictions(model, data, random, allow_new_levels))
  if (interval == "none" && is.null(rows)) return(prediction_table(estimate))

  whole <- fixed_matrix(model, data)
  kept <- colnames(whole) %in% names(ask(model, "estimates")$beta)
  known <- is.finite(estimate) & is_estimable(whole, fixed_matrix(model, model$data), kept) %in% TRUE
  # For an empty cell, R's own prediction depends on the coding.
  if (interval == "none") return(prediction_table(replace(estimate, !known, NA)))

  random <- random && has_random_terms(model)
  if (random && ddf != "Satterthwaite") {
    refuse("an interval with random effects has Satterthwaite's df; for another ddf, use random=False")
  }
  if (!any(known)) return(prediction_table(estimate, known, level))
  X <- whole[known, kept, drop = FALSE]
  errors <- fixed_errors(model, X, level, ddf)
  if (random) errors$std_error <- prediction_errors(model, data[known, , drop = FALSE], X)
  prediction_table(estimate, known, level, errors)
}

# The std_error and df of each row of X beta. lmerTest and pbkrtest would start afresh for every row.
fixed_errors <- function(model, X, level, ddf) {
  term <- character(nrow(X))
  if (ncol(X) == 0) return(list(std_error = numeric(nrow(X)), df = rep(NA_real_, nrow(X))))
  if (is.null(model$tested)) return(lm_t_tests(model$fit, term, X, 0, level))
  if (ddf != "Satterthwaite") return(kenward_roger_t_tests(model, term, X, 0, level, ddf))
  of_rows <- function(covariance) rowSums(X %*% covariance * X)
  variance <- of_rows(model$tested@vcov_beta)
  gradient <- matrix(vapply(model$tested@Jac_list, of_rows, variance), nrow(X))
  list(std_error = sqrt(variance), df = 2 * variance^2 / rowSums(gradient %*% model$tested@vcov_varpar * gradient))
}

# The root of the prediction error variance of x'beta + z'b, from the inverse of Henderson's equations. In the
# notation of likelihood.R it is z'Kz + d'(X'V^-1 X)^-1 d, with d = x - X'WZKz. An effect of a level that the fit has
# not seen is predicted as zero, and its error has the variance z'Gz.
prediction_errors <- function(model, data, X) {
  state <- solved_at_fit(model)
  terms <- each_random_term(model)
  levels <- matrix(vapply(terms, level_numbers, numeric(nrow(data)), data), nrow(data))
  variance <- rowSums(is.na(levels) * variance_from_terms(model, data, ask(model, "estimates")$theta))

  columns <- effect_columns(model, data)
  entries <- do.call(rbind, lapply(seq_along(terms), function(k) {
    seen <- which(!is.na(levels[, k]))
    cbind(c(terms[[k]]$in_b[levels[seen, k], ]), rep(seen, ncol(terms[[k]]$in_b)), c(columns[seen, terms[[k]]$effects]))
  }))
  Zt <- Matrix::sparseMatrix(entries[, 1], entries[, 2], x = entries[, 3], dims = c(ncol(state$WZ), nrow(data)))
  XWZ <- as.matrix(Matrix::crossprod(state$likelihood$X, state$WZ))
  # Kz is dense, so the rows are taken some at a time.
  for (rows in split(seq_len(nrow(data)), seq_len(nrow(data)) %/% 500)) {
    z <- as.matrix(Zt[, rows, drop = FALSE])
    Kz <- state$times_K(z)
    variance[rows] <- variance[rows] + colSums(z * Kz)
    if (ncol(X) == 0) next
    d <- backsolve(state$likelihood$triangle, t(X[rows, , drop = FALSE]), transpose = TRUE) - XWZ %*% Kz
    variance[rows] <- variance[rows] + colSums(crossprod(state$root, d)^2)
  }
  sqrt(variance)
}
