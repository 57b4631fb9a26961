# lmerTest's t and F tests, as tables.
#
# `ddf` is "Satterthwaite", "Kenward-Roger", or one of those in kenward_roger.R.

# The fit that lmerTest is to test.
fit_for <- function(model, ddf) {
  # lmerTest itself refuses an ML fit.
  needs_own_form <- ddf == "Kenward-Roger" && is_unequal(model) && model$specification$reml
  if (needs_own_form) unequal_kenward_roger(model) else model$tested
}

lmer_coefficients <- function(model, level, ddf) {
  term <- restore(names(fixef(model$tested)), model$glossary)
  if (length(term) == 0) return(t_tests(character(), numeric(), numeric(), numeric(), level))
  if (needs_own_tests(model, ddf)) return(each_row_tested(model, term, diag(length(term)), 0, level, ddf))
  fit <- fit_for(model, ddf)
  report <- if (ddf == "Satterthwaite") paper_output(model, "summary", fit = fit) else summary(fit, ddf = ddf)
  rows <- coefficients(report)
  t_tests(term, rows[, "Estimate"], rows[, "Std. Error"], rows[, "df"], level)
}

# `...` is the rest of what grid_functions takes.
lmer_ls_means <- function(model, pairwise, level, ddf, adjust = "none", ...) {
  functions <- grid_functions(model, pairwise, ...)
  kept <- !is.na(fixef(model$tested, add.dropped = TRUE))
  L <- functions$L[, kept, drop = FALSE]
  if (is.null(functions$term) || needs_own_tests(model, ddf)) {
    rows <- each_row_tested(model, row_names(functions), L, 0, level, ddf)
  } else {
    rows <- t_table_of(row_names(functions), paper_output(
      model, "ls_means", fit = fit_for(model, ddf), term = functions$term, pairwise = pairwise, level = level, ddf = ddf
    ))
  }
  # lmerTest's own check sums over the null space, where two empty cells can cancel.
  estimable <- is_estimable(functions$L, fixed_matrix(model, model$data), kept)
  means_table(rows, estimable, functions, adjust, level, L, function() tested_covariance(model, ddf))
}

# Of the coefficients: the one from which standard errors come under `ddf`.
tested_covariance <- function(model, ddf) {
  if (needs_own_tests(model, ddf)) return(kenward_roger(model, ddf)$adjusted)
  as.matrix(if (ddf == "Satterthwaite") vcov(model$tested) else pbkrtest::vcovAdj(fit_for(model, ddf)))
}

each_row_tested <- function(model, term, L, rhs, level, ddf) {
  if (needs_own_tests(model, ddf)) return(kenward_roger_t_tests(model, term, L, rhs, level, ddf))
  fit <- fit_for(model, ddf)
  rhs <- rep_len(rhs, nrow(L))
  # A row of zeros, such as the difference of two slopes that the model makes equal, has no test.
  rows <- t_tests(term, numeric(nrow(L)), numeric(nrow(L)), rep(NA_real_, nrow(L)), level)
  tested <- which(rowSums(L != 0) > 0)
  if (length(tested) == 0) return(rows)
  rows[tested, ] <- t_table_of(term[tested], do.call(rbind, lapply(tested, function(i) {
    contest1D(fit, L[i, ], rhs = rhs[i], ddf = ddf, confint = TRUE, level = level)
  })))
  rows
}

# From a table of lmerTest's.
t_table_of <- function(term, rows) {
  new_table(
    term = term, estimate = rows[["Estimate"]], std_error = rows[["Std. Error"]], df = rows[["df"]],
    statistic = rows[["t value"]], p_value = rows[["Pr(>|t|)"]],
    conf_low = rows[["lower"]], conf_high = rows[["upper"]]
  )
}

lmer_anova <- function(model, type, ddf) {
  is_own <- needs_own_tests(model, ddf)
  rows <- if (is_own) anova(model$tested, type = type) else anova(fit_for(model, ddf), type = type, ddf = ddf)
  term <- restore(rownames(rows), model$glossary)
  if (is_own && length(term) > 0) {
    rows <- do.call(rbind, lapply(show_tests(rows)[rownames(rows)], kenward_roger_f_test, model, ddf))
  }
  f_tests(term, rows)
}

lmer_contest <- function(model, L, joint, rhs, level, ddf) {
  L <- as_rows(L, restore(names(fixef(model$tested)), model$glossary), "coefficient")
  rhs <- right_hand_side(rhs, L, joint)
  if (!joint) return(each_row_tested(model, L$names, L$weights, rhs, level, ddf))
  if (needs_own_tests(model, ddf)) return(f_tests("joint", kenward_roger_f_test(L$weights, model, ddf, rhs)))
  # Given rows that depend on each other and a right-hand side, lmerTest tests another hypothesis.
  decomposition <- qr(t(L$weights))
  used <- if (any(rhs != 0)) sort(decomposition$pivot[seq_len(decomposition$rank)]) else seq_along(rhs)
  fit <- fit_for(model, ddf)
  test <- f_tests("joint", contest(fit, L$weights[used, , drop = FALSE], rhs = rhs[used], joint = TRUE, ddf = ddf))
  if (length(used) == length(rhs)) return(test)
  # Satterthwaite's df depend on the rows as they were given, and not on the right-hand side.
  test$den_df <- contest(fit, L$weights, joint = TRUE, ddf = ddf)[["DenDF"]]
  test$p_value <- pf(test$statistic, test$num_df, test$den_df, lower.tail = FALSE)
  test
}
