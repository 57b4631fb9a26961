# What the paper does by hand (sections 4.2.4 and 4.4): an error term and an F
# test for every source, variance components, and intervention differences.

multistratum_fit <- function(model) {
  formula <- eval(model$call[[2]], model)
  frame <- model.frame(subbars(formula), model$data)
  fixed <- fixed_members(formula, frame)
  random <- random_members(formula)
  members <- c(fixed, random)
  classes <- lapply(members, function(variables) classes_of(frame[variables]))
  names(classes) <- restore(names(members), model$glossary)
  check_balance(classes)

  basis <- sequential_basis(classes)
  df <- c(tabulate(basis$owner, length(classes)), nrow(frame) - length(basis$owner))
  term <- c(names(classes), "Residual")
  if (any(df == 0)) refuse(term[df == 0][1], " has no degrees of freedom left after the other terms")

  # The residual variance enters every expected mean square once.
  expected <- cbind(rbind(synthesise(classes, basis), 0), 1)
  is_random <- seq_along(term) > length(fixed)
  tainted <- rowSums(expected[, !is_random, drop = FALSE]) > 0 & is_random
  if (any(tainted)) refuse("a fixed term is nested in the random term ", term[tainted][1])

  # Centring changes no sum of squares, and keeps their digits when the mean is large.
  outcome <- as.vector(model.response(frame))
  outcome <- outcome - mean(outcome)
  sum_sq <- paper_sums_of_squares(model, outcome, members, df)
  if (is.null(sum_sq)) sum_sq <- sequential_sums_of_squares(outcome, basis)

  model$sources <- new_table(term = term, df = df, sum_sq = sum_sq, mean_sq = sum_sq / df)
  model$expected <- expected
  model$is_random <- is_random
  model$outcome <- outcome
  model$main_effects <- frame[names(fixed)[lengths(fixed) == 1]]
  model$tests <- source_tests(model)
  list()
}

# Each of these two gives the variables of each term, named by the term.
fixed_members <- function(formula, frame) {
  fixed <- terms(nobars(formula))
  if (attr(fixed, "intercept") == 0) refuse("multistratum needs a model with an intercept")
  if (!is.null(attr(fixed, "offset"))) refuse("multistratum takes no offset")
  membership <- attr(fixed, "factors")
  members <- sapply(labels(fixed), function(term) rownames(membership)[membership[, term] > 0], simplify = FALSE)
  for (variable in unlist(members)) {
    if (!is.factor(frame[[variable]])) {
      stop("multistratum takes only factors as fixed terms, and ", variable, " is numeric")
    }
  }
  members
}

random_members <- function(formula) {
  bars <- findbars(formula)
  for (bar in bars) {
    if (!identical(bar[[2]], 1)) stop("multistratum takes only random intercepts, not (", deparse1(bar), ")")
  }
  groups <- lapply(bars, `[[`, 3)
  variables <- function(group) rownames(attr(terms(as.formula(call("~", group))), "factors"))
  setNames(lapply(groups, variables), vapply(groups, deparse1, ""))
}

classes_of <- function(columns) factor(do.call(paste, unname(lapply(columns, function(x) match(x, x)))))

sequential_sums_of_squares <- function(outcome, basis) {
  effects <- crossprod(basis$vectors, outcome)
  c(rowsum(effects^2, basis$owner)[-1], sum((outcome - basis$vectors %*% effects)^2))
}

# The error term of a source is the combination of random mean squares whose
# expectation is the source's own, less the effect under test.
error_weights <- function(model, source) {
  random <- model$is_random
  under_null <- replace(model$expected[source, ], source, 0)[random]
  round(solve(t(model$expected[random, random]), under_null))
}

source_test <- function(model, source) {
  own <- model$sources[source, ]
  weights <- error_weights(model, source)
  used <- model$sources[model$is_random, ][weights != 0, ]
  weights <- weights[weights != 0]
  error_mean_sq <- sum(weights * used$mean_sq)

  den_df <- statistic <- NA_real_
  if (error_mean_sq > 0) {
    # Satterthwaite's approximation: equations (1) and (2).
    den_df <- if (nrow(used) == 1) used$df else error_mean_sq^2 / sum((weights * used$mean_sq)^2 / used$df)
    statistic <- own$mean_sq / error_mean_sq
  } else {
    note("There is no F test for ", own$term, ": its error mean square, ", signif(error_mean_sq, 4),
         ", is not positive.")
  }
  multiples <- ifelse(abs(weights) == 1, "", paste0(abs(weights), " "))
  new_table(
    error = paste0(ifelse(weights > 0, "+ ", "- "), multiples, used$term, collapse = " "),
    error_mean_sq = error_mean_sq, den_df = as.numeric(den_df), statistic = statistic,
    p_value = pf(statistic, own$df, den_df, lower.tail = FALSE)
  )
}

source_tests <- function(model) {
  tests <- do.call(rbind, lapply(seq_len(nrow(model$sources) - 1), source_test, model = model))
  # Indexing one row past the end gives the residual its row of NA.
  cbind(model$sources, tests[seq_len(nrow(model$sources)), ])
}

multistratum_tests <- function(model) model$tests

multistratum_variance_components <- function(model) {
  random <- model$is_random
  new_table(
    group = model$sources$term[random],
    variance = solve(model$expected[random, random], model$sources$mean_sq[random])
  )
}

main_effect <- function(model, term) {
  name <- find_term(term, names(model$main_effects), model$glossary, "a fixed main effect")
  classes <- model$main_effects[[name]]
  # terms() puts main effects first, so this is also the row of its test.
  source <- match(name, names(model$main_effects))
  if (model$tests$df[source] != nlevels(classes) - 1) {
    refuse("the levels of ", term, " are nested in another fixed term, so their contrasts have no one error term")
  }
  list(
    labels = restore(paste0(name, levels(classes)), model$glossary),
    levels = restore(levels(classes), model$glossary),
    means = as.vector(tapply(model$outcome, classes, mean)),
    replication = length(classes) / nlevels(classes),
    test = model$tests[source, ]
  )
}

# `weights` has a row for each contrast of the level means.
contrast_t_tests <- function(effect, names, weights, level) {
  error_mean_sq <- if (effect$test$error_mean_sq > 0) effect$test$error_mean_sq else NA_real_
  std_error <- sqrt(error_mean_sq * rowSums(weights^2) / effect$replication)
  t_tests(names, drop(weights %*% effect$means), std_error, rep(effect$test$den_df, nrow(weights)), level)
}

multistratum_differences <- function(model, term, level, adjust, control = NULL) {
  effect <- main_effect(model, term)
  pairs <- compared_levels(effect$labels, effect$levels, control)
  unit <- diag(length(effect$means))
  weights <- unit[pairs$first, , drop = FALSE] - unit[pairs$second, , drop = FALSE]
  names <- paste(effect$labels[pairs$first], "-", effect$labels[pairs$second])
  rows <- contrast_t_tests(effect, names, weights, level)
  # The means are independent, and equally replicated.
  if (anyNA(rows$p_value)) rows else adjusted_family(rows, adjust, level, nrow(unit), weights, function() unit)
}

multistratum_contrasts <- function(model, term, weights, level) {
  effect <- main_effect(model, term)
  given <- as_rows(weights, effect$levels, paste("level of", term))
  improper <- abs(rowSums(given$weights)) > 1e-8 * rowSums(abs(given$weights))
  if (any(improper)) {
    refuse("the weights of contrast '", given$names[improper][1], "' must sum to zero")
  }
  tests <- contrast_t_tests(effect, given$names, given$weights, level)
  new_table(
    term = tests$term, estimate = tests$estimate, std_error = tests$std_error, df = rep(1, nrow(tests)),
    sum_sq = effect$replication * tests$estimate^2 / rowSums(given$weights^2), den_df = tests$df,
    statistic = tests$statistic^2, p_value = tests$p_value,
    conf_low = tests$conf_low, conf_high = tests$conf_high
  )
}

# Expected mean squares by Hartley's synthesis.
#
# Put the indicator columns Z of a term through the same sequential ANOVA as
# the outcome. The mean square that they give a source, summed over columns, is
# the coefficient of that term's variance in the source's expected mean square.

# `classes` has a factor for each term, named as the user knows it. Returns an
# orthonormal basis, and the term that owns each column of it (0 for the mean).
sequential_basis <- function(classes) {
  # A term has fewer classes than any that is nested in it, and so goes first.
  sequence <- order(vapply(classes, nlevels, 0L))
  indicators <- lapply(classes[sequence], function(f) diag(nlevels(f))[as.integer(f), , drop = FALSE])
  owner <- c(0, rep(sequence, vapply(indicators, ncol, 0L)))
  decomposition <- qr(do.call(cbind, c(1, unname(indicators))))
  kept <- seq_len(decomposition$rank)
  list(
    vectors = qr.qy(decomposition, diag(1, length(classes[[1]]), length(kept))),
    owner = owner[decomposition$pivot[kept]]
  )
}

# Row i, column j is the coefficient of term j in the expected mean square of source i.
synthesise <- function(classes, basis) {
  coefficients_of <- function(j) {
    # With Q the basis, this is Q'Z Z'Q. The mean squares are independent scaled
    # chi-squares only if it is diagonal, and constant within each source.
    products <- crossprod(rowsum(basis$vectors, as.integer(classes[[j]])))
    by_source <- as.vector(tapply(diag(products), basis$owner, mean))
    departure <- abs(products - diag(by_source[basis$owner + 1]))
    if (max(departure) > 1e-8 * max(by_source)) {
      culprits <- setdiff(basis$owner[rowSums(departure > 1e-8 * max(by_source)) > 0], c(0, j))
      refuse("the design is not orthogonal: ", names(classes)[j], " is unevenly crossed with ",
             names(classes)[culprits[1]], ", or the formula lacks a term that the two have in common")
    }
    # Each is a class size or zero.
    round(by_source[-1])
  }
  matrix(vapply(seq_along(classes), coefficients_of, numeric(length(classes))), length(classes))
}

check_balance <- function(classes) {
  for (i in seq_along(classes)) {
    sizes <- tabulate(classes[[i]])
    if (length(sizes) == 1) refuse(names(classes)[i], " has only one level")
    if (min(sizes) != max(sizes)) {
      refuse("the data are not balanced: the levels of ", names(classes)[i], " have from ",
             min(sizes), " to ", max(sizes), " rows")
    }
    if (max(sizes) == 1) {
      refuse(names(classes)[i], " has one row in each level, so it is the residual: leave it out of the formula")
    }
  }
}
