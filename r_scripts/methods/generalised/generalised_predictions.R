# Predictions and residuals of a glm or glmer.

# `columns` are as for new_rows. Without them the rows are those used, and a separated one is at its limit.
generalised_predict <- function(model, random, type, interval = "none", level = NULL, ddf = NULL,
                                allow_new_levels = FALSE, columns = NULL, rows = NULL) {
  if (interval != "none" && random && !is.null(model$random)) refuse("a glmer has intervals only with random=False")
  data <- if (is.null(rows)) model$data else new_rows(model, columns, rows, random, allow_new_levels)
  whole <- fixed_rows(model, data)
  X <- whole[, is_estimated(model$fixed$fit), drop = FALSE]
  eta <- offset_of(model, data) + as.vector(X %*% model$beta)
  if (random) eta <- eta + random_part(model, data, allow_new_levels)
  eta[!can_estimate(model, whole, aliased = TRUE) %in% TRUE] <- NA
  link <- model$specification$link
  if (interval != "none") {
    known <- is.finite(eta)
    errors <- wald_t_tests(model, character(sum(known)), X[known, , drop = FALSE], 0, level, ddf, rep(TRUE, sum(known)))
    table <- prediction_table(eta, known, level, errors)
    return(if (type == "link") table else back_transformed(table, link))
  }
  predicted <- if (type == "link") eta else inverse_link(link, eta)$mean
  if (!is.null(rows)) return(prediction_table(predicted))
  limits <- if (type == "link") model$limit * Inf else as.numeric(model$limit > 0)
  prediction_table(ifelse(model$limit == 0, predicted, limits))
}

random_part <- function(model, data, allow_new_levels) {
  if (is.null(model$random)) return(0)
  b <- predicted_effects(model)
  columns <- effect_columns(model, data)
  Reduce(`+`, lapply(each_random_term(model), function(term) {
    level <- level_numbers(term, data)
    if (anyNA(level) && !allow_new_levels) {
      stop(term$group, " has the new level ", group_labels(term, data)[is.na(level)][1],
           "; allow_new_levels=True gives it no effect")
    }
    effects <- matrix(b[as.vector(term$in_b[level, ])], nrow(data))
    effects[is.na(level), ] <- 0
    unname(rowSums(columns[, term$effects, drop = FALSE] * effects))
  }))
}

generalised_fitted <- function(model) generalised_predict(model, random = TRUE, type = "response")$estimate

generalised_residuals <- function(model, type) {
  outcome <- model$outcome
  departure <- outcome$y - generalised_fitted(model)
  if (type == "response") return(departure)
  eta <- generalised_predict(model, random = TRUE, type = "link")$estimate
  at <- row_likelihood(outcome, model$specification$link, eta)
  size <- if (type == "deviance") sqrt(pmax(at$deviance, 0)) else abs(at$score) / sqrt(at$expected)
  ifelse(model$informative & departure != 0, sign(departure) * size, 0)
}
