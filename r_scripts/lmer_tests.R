# lmerTest's t and F tests, as tables.
#
# `ddf` is "Satterthwaite" or "Kenward-Roger".

# The fit that lmerTest is to test.
fit_for <- function(model, ddf) {
  if (ddf == "Satterthwaite") return(model$tested)
  # pbkrtest's results change when every weight is doubled, so they cannot be right.
  if (!is.null(model$specification$weights)) {
    refuse("Kenward-Roger tests with weights are not available from R, because pbkrtest ignores the weights")
  }
  # lmerTest itself refuses an ML fit.
  if (is_unequal(model) && model$specification$reml) unequal_kenward_roger(model) else model$tested
}

lmer_coefficients <- function(model, level, ddf) {
  fit <- fit_for(model, ddf)
  if (length(fixef(fit)) == 0) return(t_tests(character(), numeric(), numeric(), numeric(), level))
  report <- if (ddf == "Satterthwaite") paper_output(model, "summary", fit = fit) else summary(fit, ddf = ddf)
  rows <- coefficients(report)
  t_tests(restore(rownames(rows), model$glossary), rows[, "Estimate"], rows[, "Std. Error"], rows[, "df"], level)
}

lmer_ls_means <- function(model, term, pairwise, level, ddf, adjust = "none") {
  fit <- fit_for(model, ddf)
  term <- term_with_means(model, term)
  kept <- !is.na(fixef(fit, add.dropped = TRUE))
  if (needs_own_grid(model)) {
    means <- grid_means(model, term, pairwise)
    rows <- each_row_tested(fit, means[, kept, drop = FALSE], rep(0, nrow(means)), level, ddf)
  } else {
    rows <- paper_output(model, "ls_means", fit = fit, term = term, pairwise = pairwise, level = level, ddf = ddf)
    means <- show_tests(rows)[[term]]
  }
  # lmerTest's own check sums over the null space, where two empty cells can cancel.
  X <- model.matrix(terms(fit), model.frame(fit), attr(getME(fit, "X"), "contrasts"))
  rows <- t_table_of(restore(rownames(means), model$glossary), rows)
  rows[!is_estimable(means, X, kept), names(rows) != "term"] <- NA_real_
  cbind(with_adjusted_p(rows, adjust), new_table(estimable = !is.na(rows$estimate)))
}

each_row_tested <- function(fit, L, rhs, level, ddf) {
  do.call(rbind, lapply(seq_len(nrow(L)), function(i) {
    contest1D(fit, L[i, ], rhs = rhs[i], ddf = ddf, confint = TRUE, level = level)
  }))
}

# From a table of lmerTest's.
t_table_of <- function(term, rows) {
  new_table(
    term = term, estimate = rows[["Estimate"]], std_error = rows[["Std. Error"]], df = rows[["df"]],
    statistic = rows[["t value"]], p_value = rows[["Pr(>|t|)"]],
    conf_low = rows[["lower"]], conf_high = rows[["upper"]]
  )
}

# An aliased column is a combination of the others. A linear function is
# estimable if its weight on that column is the same combination of its others.
is_estimable <- function(functions, X, kept) {
  if (all(kept)) return(rep(TRUE, nrow(functions)))
  # Columns of one length make the tolerance free of units.
  size <- sqrt(colSums(X^2))
  size[size == 0] <- 1
  X <- sweep(X, 2, size, "/")
  functions <- sweep(functions, 2, size, "/")
  combination <- qr.coef(qr(X[, kept, drop = FALSE]), X[, !kept, drop = FALSE])
  gap <- functions[, !kept, drop = FALSE] - functions[, kept, drop = FALSE] %*% combination
  rowSums(abs(gap)) <= 1e-7 * rowSums(abs(functions))
}

f_tests <- function(term, rows) {
  new_table(
    term = term, num_df = as.numeric(rows[["NumDF"]]), den_df = as.numeric(rows[["DenDF"]]),
    statistic = as.numeric(rows[["F value"]]), p_value = as.numeric(rows[["Pr(>F)"]])
  )
}

lmer_anova <- function(model, type, ddf) {
  rows <- anova(fit_for(model, ddf), type = type, ddf = ddf)
  f_tests(restore(rownames(rows), model$glossary), rows)
}

lmer_contest <- function(model, L, joint, rhs, level, ddf) {
  fit <- fit_for(model, ddf)
  L <- as_rows(L, restore(names(fixef(fit)), model$glossary), "coefficient")
  rhs <- right_hand_side(rhs, L, joint)
  if (!joint) return(t_table_of(L$names, each_row_tested(fit, L$weights, rhs, level, ddf)))
  # Given rows that depend on each other and a right-hand side, lmerTest tests another hypothesis.
  decomposition <- qr(t(L$weights))
  used <- if (any(rhs != 0)) sort(decomposition$pivot[seq_len(decomposition$rank)]) else seq_along(rhs)
  f_tests("joint", contest(fit, L$weights[used, , drop = FALSE], rhs = rhs[used], joint = TRUE, ddf = ddf))
}
