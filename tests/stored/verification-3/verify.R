# Reproduces the R side of an ixtrial analysis. It needs R and lmerTest.
#
#   Rscript this-script.R [results.csv]
#
# The paper's calls come first. The models and tables of this analysis are at the end.

# A .Rprofile may have defined names that would mask R's own.
rm(list = ls(all.names = TRUE))

# ---- paper.R ----

# The calls of section 4.4 of the paper, as printed there.
#
# y is the outcome, I the intervention, T the therapist, B the batch and C the
# centre. When a formula is one of these up to the names of its columns, the
# columns take the paper's names and the call below is the one that runs.

paper_models <- alist(
  # Completely randomised factorial design
  aov1 = aov(y~I+Error(T+I:T), contrasts=list(I=contr.sum), data=CrossedDataset1),
  reg1 = lmer(y~I+(1|T)+(1|I:T), contrasts=list(I=contr.sum), data=CrossedDataset1),

  # Randomised block factorial design
  aov2 = aov(y~I+Error(I*T*B), contrasts=list(I=contr.sum), data=CrossedDataset2),
  reg2 = lmer(y~I+(1|T)+(1|B)+(1|T:B)+(1|I:T)+(1|I:B)+(1|I:T:B), contrasts=list(I=contr.sum),
              data=CrossedDataset2),

  # Multicentre randomised block factorial design. R warns that this Error()
  # model is singular, because therapists are nested in centres.
  aov3 = aov(y~I+Error(B+I+C+T+I:B+C:B+T:B+I:C+I:T+I:C:B+I:T:B), contrasts=list(I=contr.sum),
             data=CrossedDataset3),
  reg3 = lmer(y~I+(1|T)+(1|B)+(1|T:B)+(1|C)+(1|C:B)+(1|I:T)+(1|I:B)+(1|I:T:B)+(1|I:C)+
              (1|I:C:B), contrasts=list(I=contr.sum), data=CrossedDataset3)
)

# What the paper then asks of each fit. Its ls_means call has which = "I" and
# pairwise = TRUE, and leaves level and ddf at 0.95 and "Satterthwaite". Its
# ranova call leaves reduce.terms at TRUE.
paper_outputs <- alist(
  summary      = summary(fit),
  coefficients = coefficients(fit),
  means        = model.tables(fit, "means"),
  ls_means     = ls_means(fit, which = term, pairwise = pairwise, level = level, ddf = ddf),
  ranova       = ranova(fit, reduce.terms = reduce_terms)
)

# Not in the paper. lmer's default optimiser can stop short of the optimum, so
# optimiser = "tight" adds this control argument to the call. search.R has the optimiser.
tight_control <- quote(lmerControl(optimizer = tight_optimiser))

# ---- session.R ----

# The state of R that results depend on, and what R says along the way.

prepare_session <- function() {
  for (package in c("methods", "utils", "stats", "lmerTest")) {
    suppressPackageStartupMessages(library(package, character.only = TRUE))
  }
  Sys.setlocale("LC_COLLATE", "C")
  options(
    contrasts = c("contr.treatment", "contr.poly"), na.action = "na.omit", lmerControl = NULL,
    OutDec = ".", digits = 7, scipen = 0, width = 100, warn = 0, useFancyQuotes = FALSE
  )
  invisible(NULL)
}

# Evaluates `expression` in silence. Returns its value or its error, and the
# warnings and messages raised on the way, with the user's names restored.
with_notes <- function(expression, glossary = character()) {
  notes <- character()
  wording <- function(condition) {
    text <- trimws(conditionMessage(condition))
    if (inherits(condition, "in_users_names")) text else restore(text, glossary)
  }
  keep <- function(restart) function(condition) {
    notes <<- union(notes, wording(condition))
    tryInvokeRestart(restart)
  }
  outcome <- tryCatch(
    list(value = withCallingHandlers(
      expression, warning = keep("muffleWarning"), message = keep("muffleMessage")
    )),
    error = function(condition) list(error = wording(condition))
  )
  c(outcome, list(notes = notes))
}

# Our own errors and notes already hold the user's names, which must not be
# restored twice: the user's column T may be the paper's I.
own_condition <- function(kind, ...) {
  structure(class = c("in_users_names", kind, "condition"), list(message = paste0(...), call = NULL))
}

refuse <- function(...) stop(own_condition("error", ...))

note <- function(...) warning(own_condition("warning", ...))

# ---- names.R ----

# Safe names, and the way back to the user's.
#
# Models never see the user's text. Columns are v1_, v2_, ... (or the paper's
# y, I, T, B and C), and labels are L1_, L2_, ... A glossary is a character
# vector of the user's text, named by the safe names.

column_names <- function(count) sprintf("v%d_", seq_len(count))

label_names <- function(count, after) sprintf("L%d_", after + seq_len(count))

# The last branch finds a paper's letter on its own, before a contrast's number
# ("I1") or before a label ("IL2_"), but not in a word ("Intercept").
safe_name_pattern <- "[vL][0-9]+_|(?<![[:alnum:]_.])[yITBC](?=L[0-9]+_|[^[:alpha:]]|$)"

restore <- function(text, glossary) {
  text <- as.character(text)
  distinct <- unique(text[!is.na(text)])
  if (length(distinct) == 0) return(text)
  places <- gregexpr(safe_name_pattern, distinct, perl = TRUE)
  found <- regmatches(distinct, places)
  words <- unlist(found)
  entry <- match(words, names(glossary))
  words[!is.na(entry)] <- glossary[entry[!is.na(entry)]]
  restored <- distinct
  source <- factor(rep(seq_along(found), lengths(found)), levels = seq_along(found))
  regmatches(restored, places) <- split(words, source)
  restored[match(text, distinct)]
}

restore_dimnames <- function(x, glossary) {
  if (!is.null(dimnames(x))) dimnames(x) <- lapply(dimnames(x), restore, glossary)
  x
}

rename_symbols <- function(expression, renaming) {
  do.call(substitute, list(expression, lapply(as.list(renaming), as.name)))
}

# The safe name, among `candidates`, of the term that the user calls `term`. Its
# factors may be in any order, and have the backticks of a formula.
find_term <- function(term, candidates, glossary, kind) {
  known <- restore(candidates, glossary)
  sorted <- function(text) vapply(strsplit(text, ":", fixed = TRUE), function(x) paste(sort(x), collapse = ":"), "")
  spellings <- c(term, gsub("`", "", term, fixed = TRUE))
  place <- na.omit(c(match(spellings, known), match(sorted(spellings), sorted(known))))
  if (length(place) == 0) {
    refuse("'", term, "' is not ", kind, " of this model, which has ",
           if (length(known)) paste(known, collapse = ", ") else "none")
  }
  candidates[[place[1]]]
}

# ---- model.R ----

# From a specification to a model that is ready to fit.
#
# A specification is a list of
#   engine   "aov", "lm", "lmer" or "multistratum"
#   formula  text in safe names: v1_ is the first of `columns`, and so on
#   columns  for each: its name and values; for a factor, the values are
#            positions in its levels, and it may have a contrast. The factor(x)
#            of a formula is a column of its own, whose `source` is x
# and, for lm and lmer, the safe names of weights and offset; and, for lmer, reml,
# optimiser, the safe names of the factors that residual variances go by, and any
# variances that are `given` (given.R).
#
# A model is an environment that holds the call, its data, the glossary and,
# later, the fit. Calls are evaluated there because ranova and model.tables
# look the data up again by name.

new_model <- function(specification) {
  model <- new.env(parent = environment(new_model))
  model$specification <- specification
  model$glossary <- character()

  columns <- specification$columns
  safe <- column_names(length(columns))
  formula <- str2lang(specification$formula)
  model$paper <- paper_model_for(formula, specification)
  if (!is.null(model$paper)) {
    model$call <- paper_models[[model$paper]]
    safe[match(all.vars(formula), safe)] <- all.vars(model$call[[2]])
  } else {
    model$call <- call(specification$engine, formula, data = quote(data))
  }

  model$glossary[safe] <- vapply(columns, `[[`, "", "name")
  model$data <- list2DF(setNames(lapply(columns, safe_column, model), safe))
  assign(as.character(model$call$data), model$data, envir = model)
  model
}

# The name of the paper's call that this one is, up to renaming, or NULL.
paper_model_for <- function(formula, specification) {
  used <- all.vars(formula)
  if (length(used) < 3 || length(specification$columns) != length(used)) return(NULL)
  if (any(c("weights", "offset", "residual") %in% names(specification))) return(NULL)
  contrasts <- lapply(specification$columns, `[[`, "contrast")
  sum_on_intervention <- identical(contrasts[[2]], "sum") && all(lengths(contrasts[-2]) == 0)
  if (!sum_on_intervention && specification$engine != "multistratum") return(NULL)

  for (name in names(paper_models)) {
    printed <- paper_models[[name]][[2]]
    letters <- all.vars(printed)
    if (length(letters) == length(used) &&
        identical(rename_symbols(formula, setNames(letters, used)), printed)) return(name)
  }
  NULL
}

add_labels <- function(model, labels) {
  safe <- label_names(length(labels), after = length(model$glossary))
  model$glossary <- c(model$glossary, setNames(labels, safe))
  safe
}

safe_column <- function(column, model) {
  if (is.null(column$levels)) return(column$values)
  droplevels(factor(column$values, seq_along(column$levels), add_labels(model, column$levels)))
}

add_contrasts <- function(model) {
  columns <- setNames(model$specification$columns, names(model$data))
  columns <- Filter(function(column) !is.null(column$contrast), columns)
  if (length(columns) == 0 || !is.null(model$paper)) return(invisible())
  model$codings <- Map(coding, columns, model$data[names(columns)], list(model))
  model$call$contrasts <- quote(codings)
}

add_weights_and_offset <- function(model) {
  settings <- model$specification
  if (!is.null(settings$weights)) model$call$weights <- as.name(settings$weights)
  if (!is.null(settings$offset)) model$call$offset <- as.name(settings$offset)
}

call_in_users_names <- function(call, model) {
  as_written <- function(column) {
    if (is.null(column$source)) as.name(column$name) else bquote(factor(.(as.name(column$source))))
  }
  call <- do.call(substitute, list(call, setNames(lapply(model$specification$columns, as_written), names(model$data))))
  call$data <- quote(data)
  call
}

coding <- function(column, values, model) {
  contrast <- column$contrast
  if (is.character(contrast)) return(paste0("contr.", contrast))
  weights <- t(in_order(contrast$vectors, restore(levels(values), model$glossary), paste("level of", column$name)))
  # As in R's own contrasts(), columns beyond the factor's df are not used.
  used <- seq_len(min(ncol(weights), nlevels(values) - 1))
  weights <- weights[, used, drop = FALSE]
  if (qr(cbind(1, weights))$rank <= ncol(weights)) {
    refuse("the contrasts for '", column$name, "' are singular: they depend on each other or on the mean")
  }
  if (!is.null(contrast$names)) colnames(weights) <- add_labels(model, contrast$names[used])
  # Assignment completes a partial set, which a model's contrasts argument does not.
  contrasts(values) <- weights
  completed <- contrasts(values)
  # lmerTest finds columns by name, so each added one needs a safe name of its own.
  unnamed <- colnames(completed) == ""
  if (any(unnamed)) colnames(completed)[unnamed] <- add_labels(model, rep("", sum(unnamed)))
  completed
}

# R would drop the rows where log(x) is NaN, and so analyse other patients than
# those counted. And lme4's own error for (0|g) does not say what is wrong.
check_terms <- function(expression, model) {
  pending <- list(expression)
  while (length(pending) > 0) {
    part <- pending[[1]]
    pending <- pending[-1]
    if (!is.call(part)) next
    if (as.character(part[[1]]) %in% c("|", "||")) check_effects(part)
    if (as.character(part[[1]]) %in% c("I", "log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "offset")) {
      check_values(part, model)
    } else {
      pending <- c(as.list(part)[-1], pending)
    }
  }
}

check_effects <- function(bar) {
  effects <- terms(eval(call("~", bar[[2]])))
  if (attr(effects, "intercept") == 0 && length(labels(effects)) == 0) {
    stop("the random term (", deparse1(bar), ") has no effects")
  }
}

check_values <- function(expression, model) {
  values <- suppressWarnings(eval(expression, model$data, model))
  if (!all(is.finite(values))) stop(deparse1(expression), " is not a finite number in every row")
  values
}

fit_model <- function(model) {
  formula <- model$call[[2]]
  response <- check_values(formula[[2]], model)
  if (!is.numeric(response)) stop("the response ", deparse1(formula[[2]]), " is not numeric")
  check_terms(formula[[3]], model)
  ask(model, "fit")
}

# Runs aov_table, lmer_ranova and so on.
ask <- function(model, method, arguments = list()) {
  do.call(paste0(model$specification$engine, "_", method), c(list(model), arguments),
          envir = environment(ask))
}

paper_output <- function(model, name, ...) eval(paper_outputs[[name]], list(...), model)

# ---- weights.R ----

# The weights of contrasts. A vector arrives as its `values`, with `labels` if the user gave it any.

# A matrix with a row for each vector, and a column for each of `known`. Weights that have labels go by those.
in_order <- function(vectors, known, unit) {
  do.call(rbind, lapply(vectors, function(vector) {
    values <- by_label(vector, known, unit)
    if (length(values) != length(known)) {
      refuse("each contrast needs ", length(known), " weights, one for each ", unit, ", not ", length(values))
    }
    values
  }))
}

by_label <- function(vector, known, unit) {
  unknown <- setdiff(vector$labels, known)
  # Labels that only count from zero may be pandas' own, and not the user's.
  if (is.null(vector$labels) || (length(unknown) > 0 && vector$counted)) return(vector$values)
  if (length(unknown) > 0) refuse("'", unknown[1], "' names no ", unit, "; there are ", paste(known, collapse = ", "))
  repeated <- c(vector$labels[duplicated(vector$labels)], intersect(vector$labels, known[duplicated(known)]))
  if (length(repeated) > 0) refuse("'", repeated[1], "' does not pick out one weight for one ", unit)
  replace(numeric(length(known)), match(vector$labels, known), vector$values)
}

# Contrasts to test, from list(vectors, names). Unnamed ones are numbered.
as_rows <- function(given, known, unit) {
  rows <- in_order(given$vectors, known, unit)
  if (any(rowSums(rows != 0) == 0)) refuse("the weights of a contrast cannot all be zero")
  list(weights = rows, names = if (is.null(given$names)) as.character(seq_len(nrow(rows))) else given$names)
}

# One number for each row of L, which is from as_rows.
right_hand_side <- function(rhs, L, joint) {
  count <- nrow(L$weights)
  rhs <- by_label(rhs, L$names, "row of L")
  if (!length(rhs) %in% c(1, count)) refuse("rhs needs one number, or one for each of the ", count, " rows of L")
  rhs <- rep_len(rhs, count)
  if (joint && any(abs(qr.resid(qr(L$weights), rhs)) > 1e-7 * max(abs(rhs)))) {
    refuse("the rows of L depend on each other, and rhs contradicts that")
  }
  rhs
}

# ---- tables.R ----

# The shapes of table that several methods share.

new_table <- function(...) list2DF(lapply(list(...), as.vector))

t_tests <- function(term, estimate, std_error, df, level, rhs = 0) {
  statistic <- (estimate - rhs) / std_error
  margin <- qt((1 + level) / 2, df) * std_error
  new_table(
    term = as.character(term), estimate = estimate, std_error = std_error, df = df,
    statistic = statistic, p_value = 2 * pt(-abs(statistic), df),
    conf_low = estimate - margin, conf_high = estimate + margin
  )
}

# p.adjust does not count a row that has no test.
with_adjusted_p <- function(rows, adjust) {
  rows$p_value <- p.adjust(rows$p_value, adjust)
  rows
}

printed <- function(x) paste(capture.output(print(x)), collapse = "\n")

# ---- lmer.R ----

# lmerTest's lmer: the fit, its variances and its predictions.

# `fit` gives the variances and predictions, and `tested` the likelihood and the
# tests. They are one object, unless the residual variances are unequal.
lmer_fit <- function(model) {
  settings <- model$specification
  add_contrasts(model)
  if (!settings$reml) model$call$REML <- FALSE
  if (settings$optimiser == "tight" && !is_unequal(model)) model$call$control <- tight_control
  add_weights_and_offset(model)
  if (is_unequal(model)) {
    unequal_fit(model)
  } else if (!is.null(settings$given)) {
    model$fit <- model$tested <- fit_at(model, given_optimum(model, settings$given)$theta, quote(lmerTest::lmer))
    model$converged <- TRUE
  } else {
    model$fit <- model$tested <- eval(model$call, model)
    model$converged <- lme4_is_content(model$fit) && !is_unchecked_and_short(model)
  }
  fit <- model$tested
  list(
    criterion = criterion(fit), log_likelihood = as.numeric(logLik(fit)), aic = AIC(fit), bic = BIC(fit),
    converged = model$converged, singular = has_random_terms(model) && isSingular(model$fit), reml = settings$reml
  )
}

# unequal.R has the methods for such a model.
is_unequal <- function(model) !is.null(model$specification$residual)

# Without them, `fit` is an lm.
has_random_terms <- function(model) inherits(model$fit, "merMod")

criterion <- function(fit) -2 * as.numeric(logLik(fit))

# lme4 files a singular fit among its convergence messages, but a boundary is
# a proper optimum.
lme4_is_content <- function(fit) {
  checks <- fit@optinfo$conv
  complaints <- grep("boundary (singular)", unlist(checks$lme4$messages), fixed = TRUE, invert = TRUE)
  all(checks$opt == 0) && length(complaints) == 0
}

# lme4 does not check the gradient of a singular fit, nor, from version 1.1-38, of
# one with over 10,000 rows or 20 variance parameters. So R tries to do better nearby.
is_unchecked_and_short <- function(model) {
  if (!is.null(model$fit@optinfo$derivs) && !isSingular(model$fit)) return(FALSE)
  nearby <- descend(lme4_criterion(model), getME(model$fit, "theta"), first_step = 0.02, last_step = 0.001)
  gain <- criterion(model$fit) - nearby$fval
  if (gain > 1e-4) note("Model failed to converge: the criterion is ", signif(gain, 2), " lower at variances nearby.")
  gain > 1e-4
}

# As a function of lme4's theta.
lme4_criterion <- function(model) {
  call <- model$call
  call$devFunOnly <- TRUE
  eval(call, model)
}

least_squares_criterion <- function(fit, reml) {
  # With no coefficient REML is ML, and logLik() would give NA.
  -2 * as.numeric(logLik(fit, REML = reml && fit$rank > 0))
}

lmer_criterion <- function(model) new_table(term = "model", criterion = criterion(model$tested))

lmer_vcov <- function(model) unname(asplit(as.matrix(vcov(model$tested)), 1))

# Named by their levels, or "" if there is only one.
residual_variances <- function(model) {
  if (is_unequal(model)) unequal_residual_variances(model) else setNames(sigma(model$fit)^2, "")
}

lmer_variance_components <- function(model) {
  residual <- residual_variances(model)
  residual_rows <- new_table(
    group = rep("Residual", length(residual)), term = names(residual), variance = unname(residual),
    std_dev = sqrt(unname(residual)), at_boundary = rep(FALSE, length(residual))
  )
  if (!has_random_terms(model)) return(residual_rows)

  blocks <- VarCorr(model$fit)
  variance <- unlist(lapply(blocks, diag))
  theta_diagonal <- unlist(lapply(getME(model$fit, "Tlist"), diag))
  term_rows <- new_table(
    group = restore(rep(names(blocks), vapply(blocks, nrow, 0L)), model$glossary),
    term = restore(unlist(lapply(blocks, rownames)), model$glossary),
    variance = variance, std_dev = sqrt(variance), at_boundary = theta_diagonal < 1e-4
  )
  rbind(term_rows, residual_rows)
}

lmer_correlations <- function(model) {
  rows <- if (has_random_terms(model)) subset(as.data.frame(VarCorr(model$fit)), !is.na(var2))
  new_table(
    group = restore(rows$grp, model$glossary), term = restore(rows$var1, model$glossary),
    other = restore(rows$var2, model$glossary), covariance = as.numeric(rows$vcov),
    correlation = as.numeric(rows$sdcor)
  )
}

refuse_repeated_effects <- function(model) {
  effects <- unlist(effects_in(model$fit))
  if (anyDuplicated(effects)) {
    stop("lme4 loses one of the two effects (", effects[duplicated(effects)][1], "): give the term only once")
  }
}

lmer_random_effects <- function(model) {
  refuse_repeated_effects(model)
  rows <- if (has_random_terms(model)) as.data.frame(ranef(model$fit, condVar = TRUE))
  new_table(
    group = restore(rows$grpvar, model$glossary), level = restore(rows$grp, model$glossary),
    term = restore(rows$term, model$glossary), estimate = as.numeric(rows$condval),
    std_error = as.numeric(rows$condsd)
  )
}

lmer_fitted <- function(model) fitted(model$fit)

lmer_residuals <- function(model) residuals(model$fit, type = "response")

# `columns` are new values under their positions in the specification. A
# factor's values count the fit's levels, and then any that the fit has not seen.
lmer_predict <- function(model, random, allow_new_levels = FALSE, columns = NULL, rows = nrow(model$data)) {
  data <- if (is.null(columns)) model$data else data.frame(row.names = seq_len(rows))
  for (column in columns) {
    name <- names(model$data)[column$position]
    known <- levels(model$data[[name]])
    data[[name]] <- column$values
    if (is.null(known)) next
    labels <- c(known, sprintf("new%d", seq_len(max(0, column$values - length(known)))))
    data[[name]] <- factor(column$values, seq_along(labels), labels)
  }
  if (!has_random_terms(model)) return(predict(model$fit, newdata = data))

  if (random) refuse_repeated_effects(model)
  # lme4 ignores an offset argument when it is given new data, so it is added here.
  fit <- model$fit
  fit@call$offset <- NULL
  offset <- if (is.null(model$specification$offset)) 0 else data[[model$specification$offset]]
  offset + predict(fit, newdata = data, re.form = if (random) NULL else NA,
                   allow.new.levels = allow_new_levels, na.action = na.pass)
}

# Names are restored before printing, so that R lines the columns up.
lmer_summary <- function(model) {
  if (is_unequal(model)) return(unequal_summary(model))
  glossary <- model$glossary
  report <- paper_output(model, "summary")
  report$call <- call_in_users_names(report$call, model)
  # lme4 prints the optimiser's name beside a warning, and fails if it was given as a function.
  if (is.function(report$optinfo$optimizer)) report$optinfo$optimizer <- "bobyqa"
  rownames(report$coefficients) <- restore(rownames(report$coefficients), glossary)
  names(report$ngrps) <- restore(names(report$ngrps), glossary)
  names(report$varcor) <- restore(names(report$varcor), glossary)
  for (i in seq_along(report$varcor)) {
    block <- restore_dimnames(report$varcor[[i]], glossary)
    names(attr(block, "stddev")) <- rownames(block)
    dimnames(attr(block, "correlation")) <- dimnames(block)
    report$varcor[[i]] <- block
  }
  printed(report)
}

# ---- lmer_tests.R ----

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

# ---- ranova.R ----

# Likelihood-ratio tests: of each random term, and between two models.

lmer_ranova <- function(model, reduce_terms) {
  refits <- ranova_refits(model, reduce_terms)
  likelihood_ratio_tests(refits$term, refits$df, refits$criterion - criterion(model$tested))
}

# Each smaller model's `term`, `df`, `criterion` and `formula`. They are kept, since they take most of R's time.
ranova_refits <- function(model, reduce_terms) {
  key <- paste0("refits_", reduce_terms)
  if (is.null(model[[key]])) {
    refit <- if (is_unequal(model)) unequal_refits else lmertest_refits
    model[[key]] <- refit(model, reduce_terms)
  }
  model[[key]]
}

# ranova repeats the fit's call, and so its optimiser.
lmertest_refits <- function(model, reduce_terms) {
  fit <- model$fit
  # A fit at given variances has a control of its own, which does not optimise.
  fit@call$control <- model$call$control
  fit@call$start <- NULL
  if (model$specification$optimiser == "tight") {
    # Only the likelihoods are used, and lmerTest's and lme4's derivatives cost as much as the search.
    fit <- as(fit, "lmerMod")
    fit@call[[1]] <- quote(lme4::lmer)
    fit@call$control$calc.derivs <- FALSE
  }
  rows <- paper_output(model, "ranova", fit = fit, reduce_terms = reduce_terms)
  list(
    term = restore(rownames(rows)[-1], model$glossary), df = rows[["Df"]][-1],
    criterion = -2 * rows[["logLik"]][-1], formula = attr(rows, "formulae")
  )
}

# Two models with as many parameters as each other have no p-value.
likelihood_ratio_tests <- function(term, df, statistic) {
  p_value <- pchisq(statistic, ifelse(df > 0, df, NA_real_), lower.tail = FALSE)
  new_table(term = term, df = df, statistic = statistic, p_value = p_value)
}

# The table of R's anova(a, b), which itself cannot take every pair of our fits.
lmer_compare <- function(model, other, formulas) {
  if (!identical(response_of(model), response_of(other))) {
    refuse("the two models were fitted to different data: their responses differ")
  }
  likelihoods <- lapply(list(model, other), ask, "maximum_likelihood")
  n_parameters <- vapply(likelihoods, attr, 0, "df")
  by_size <- order(n_parameters)
  likelihoods <- likelihoods[by_size]
  deviance <- -2 * vapply(likelihoods, as.numeric, 0)
  tests <- likelihood_ratio_tests(
    formulas[by_size], df = c(NA, diff(n_parameters[by_size])), statistic = c(NA, max(deviance[1] - deviance[2], 0))
  )
  new_table(
    model = tests$term, n_parameters = n_parameters[by_size], aic = vapply(likelihoods, AIC, 0),
    bic = vapply(likelihoods, BIC, 0), log_likelihood = -deviance / 2, deviance = deviance,
    df = tests$df, statistic = tests$statistic, p_value = tests$p_value
  )
}

response_of <- function(model) as.vector(model.response(model.frame(model$fit)))

# The logLik() of the model, refitted by ML. refitML() would forget a tight optimiser.
lmer_maximum_likelihood <- function(model) {
  if (is_unequal(model)) return(unequal_maximum_likelihood(model))
  if (!isREML(model$fit)) return(logLik(model$fit))
  if (model$specification$optimiser == "default") return(logLik(refitML(model$fit)))
  call <- model$call
  call$REML <- FALSE
  logLik(eval(call, model))
}

# ---- factors.R ----

# Terms that are made of factors, and the cells into which they sort the rows.

factor_terms <- function(fit) {
  membership <- attr(terms(fit), "factors")
  if (length(membership) == 0) return(character())
  is_factor <- vapply(model.frame(fit)[rownames(membership)], is.factor, NA)
  colnames(membership)[colSums(membership[!is_factor, , drop = FALSE]) == 0]
}

find_factor_term <- function(model, term) {
  find_term(term, factor_terms(model$fit), model$glossary, "a fixed term made of factors")
}

# One factor, with a level for each combination of `columns` that occurs. The first changes slowest.
cells_of <- function(columns) {
  columns <- unname(as.list(columns))
  labels <- do.call(paste, c(columns, sep = ":"))
  factor(labels, levels = unique(labels[do.call(order, columns)]))
}

# The cells of the fixed term that the user calls `term`.
cells_of_term <- function(model, term) {
  membership <- attr(terms(model$fit), "factors")
  variables <- rownames(membership)[membership[, find_factor_term(model, term)] > 0]
  cells_of(model.frame(model$fit)[variables])
}

# ---- grid.R ----

# Least-squares means where lmerTest has none, or wrong ones: when a fixed term is a function of a column.
#
# Each factor takes all its levels, with equal weight. Each column of numbers is
# at its mean, and functions are taken of that: I(x^2) is the square of the mean of x.

fixed_variables <- function(model) as.list(attr(delete.response(terms(model$fit)), "variables"))[-1]

needs_own_grid <- function(model) !all(vapply(fixed_variables(model), is.name, NA))

# A row for each mean or difference, named as lmerTest names it, and a column for every coefficient, aliased or not.
grid_means <- function(model, term, pairwise) {
  fixed <- delete.response(terms(model$fit))
  grid <- reference_grid(model)
  attr(grid, "terms") <- fixed
  X <- model.matrix(fixed, grid, attr(model.matrix(model$fit), "contrasts"))
  members <- attr(fixed, "factors")[, term] > 0
  named_levels <- Map(function(name, x) factor(x, labels = paste0(name, levels(x))), names(grid)[members], grid[members])
  cells <- interaction(named_levels, sep = ":")
  means <- rowsum(X, cells) / as.vector(table(cells))
  if (!pairwise) return(means)
  pairs <- combn(nrow(means), 2)
  differences <- means[pairs[1, ], , drop = FALSE] - means[pairs[2, ], , drop = FALSE]
  rownames(differences) <- paste(rownames(means)[pairs[1, ]], "-", rownames(means)[pairs[2, ]])
  differences
}

reference_grid <- function(model) {
  variables <- fixed_variables(model)
  # The model frame starts with the response, and then has the formula's variables in their order.
  observed <- model.frame(model$fit)[1 + seq_along(variables)]
  is_factor <- vapply(observed, is.factor, NA)
  is_offset <- seq_along(variables) %in% attr(delete.response(terms(model$fit)), "offset")
  at_means <- lapply(Filter(is.numeric, model$data), mean)
  values <- lapply(seq_along(variables), function(i) {
    if (is_factor[i]) return(factor(levels(observed[[i]]), levels(observed[[i]])))
    value <- if (is_offset[i]) 0 else as.vector(eval(variables[[i]], at_means, model))
    if (!is.finite(value)) stop(deparse1(variables[[i]]), " is not a finite number where its columns are at their means")
    value
  })
  expand.grid(setNames(values, names(observed)))
}

# Such a column cannot be both at each of its levels and at its mean.
refuse_columns_with_two_parts <- function(model) {
  membership <- attr(delete.response(terms(model$fit)), "factors")
  variables <- fixed_variables(model)
  in_a_term <- rowSums(membership) > 0
  is_factor <- vapply(model.frame(model$fit)[1 + seq_along(variables)], is.factor, NA)
  headers <- vapply(model$specification$columns, function(column) c(column$source, column$name)[1], "")
  headers_in <- function(some) headers[names(model$data) %in% unlist(lapply(variables[some & in_a_term], all.vars))]
  both <- intersect(headers_in(is_factor), headers_in(!is_factor))
  if (length(both) > 0) {
    refuse("there are no least-squares means while '", both[1], "' is both a factor and a number in the fixed terms")
  }
}

term_with_means <- function(model, term) {
  term <- find_factor_term(model, term)
  refuse_columns_with_two_parts(model)
  term
}

# ---- given.R ----

# A model at variances that were found elsewhere. Nothing here is optimised, and nothing feeds a search.
#
# `given` is a list of the tables `variances` and, if there are any, `covariances`.

lmer_criterion_at <- function(model, variances, covariances = NULL) {
  criterion_of(model, given_optimum(model, list(variances = variances, covariances = covariances)))
}

criterion_of <- function(model, optimum) {
  if (!is_unequal(model)) return(lme4_criterion(model)(unlist(optimum$theta, use.names = FALSE)))
  # Weights alone give the criterion at known variances, and lm will do if there is no random term.
  fit <- suppressMessages(weighted_fit(model, optimum))
  if (has_random_terms(model)) criterion(fit) else least_squares_criterion(fit, model$specification$reml)
}

# ranova, with the whole model at `whole`, and each smaller one at the better of R's own refit and any of `refits`.
lmer_ranova_at <- function(model, whole, refits, reduce_terms) {
  own <- ranova_refits(model, reduce_terms)
  for (given in refits) {
    row <- match(given$term, own$term)
    if (is.na(row)) refuse("ranova has no row '", given$term, "'")
    dropped <- dropped_effects(model, own$formula[[row]])
    if (is.null(dropped)) next
    own$criterion[row] <- min(own$criterion[row], criterion_of(model, given_optimum(model, given, dropped)))
  }
  likelihood_ratio_tests(own$term, own$df, own$criterion - criterion_of(model, given_optimum(model, whole)))
}

# For each random term, which of its effects the `smaller` formula lacks. NULL if that
# formula is not this model with some variances at zero, as when a slope gives way to an intercept.
dropped_effects <- function(model, smaller) {
  whole <- effects_in(model$fit)
  kept <- unlist(effects_in(unoptimised(model, with_random_terms_of(smaller, model))))
  if (anyDuplicated(unlist(whole)) || !all(kept %in% unlist(whole))) return(NULL)
  lapply(whole, function(effects) !effects %in% kept)
}

# For each random term, its effects and their group.
effects_in <- function(fit) {
  terms <- if (inherits(fit, "merMod")) getME(fit, "cnms")
  Map(paste, terms, "|", names(terms))
}

# lme4's fit at its starting values, which has the terms' names and order. NULL if there is no random term.
unoptimised <- function(model, call) {
  if (!any(c("|", "||") %in% all.names(call[[2]]))) return(NULL)
  call[[1]] <- quote(lme4::lmer)
  call$control <- quote(lmerControl(optimizer = NULL))
  suppressMessages(suppressWarnings(eval(call, model)))
}

# As row_effects.R describes an optimum, with the `dropped` effects of each term at zero.
given_optimum <- function(model, given, dropped = NULL) {
  residual <- given_residual_variances(given$variances, if (is_unequal(model)) residual_labels(model) else "")
  typical <- geometric_mean(residual)
  fit <- if (is.null(model$fit)) unoptimised(model, model$call) else model$fit
  blocks <- if (inherits(fit, "merMod")) VarCorr(fit)
  theta <- lapply(seq_along(blocks), function(k) {
    group <- restore(names(blocks)[k], model$glossary)
    terms <- restore(rownames(blocks[[k]]), model$glossary)
    covariance <- covariance_block(group, terms, given$variances, given$covariances) / typical
    covariance[dropped[[k]], ] <- 0
    covariance[, dropped[[k]]] <- 0
    root <- semidefinite_root(covariance, group)
    root[lower.tri(root, diag = TRUE)]
  })
  if (length(theta) > 0) names(theta) <- term_keys(getME(fit, "cnms"))
  list(variance = residual / typical, theta = theta, converged = TRUE)
}

# One for each of `terms`, which are the residual levels, or "" if there is one variance.
given_residual_variances <- function(variances, terms) {
  vapply(terms, USE.NAMES = FALSE, FUN.VALUE = 0, function(term) {
    value <- variances$variance[variances$group == "Residual" & variances$term == term]
    if (length(value) != 1 || value <= 0) {
      refuse("the variance components need one positive Residual row", if (nzchar(term)) paste0(" for '", term, "'"))
    }
    value
  })
}

covariance_block <- function(group, terms, variances, covariances) {
  entry <- function(a, b) {
    value <- if (a == b) {
      variances$variance[variances$group == group & variances$term == a]
    } else {
      pair <- (covariances$term == a & covariances$other == b) | (covariances$term == b & covariances$other == a)
      covariances$covariance[covariances$group == group & pair]
    }
    if (length(value) != 1) {
      refuse("group '", group, "' needs one ",
             if (a == b) paste0("variance for ", a) else paste0("covariance for ", a, " and ", b))
    }
    value
  }
  outer(terms, terms, Vectorize(entry, USE.NAMES = FALSE))
}

# A lower Cholesky factor. chol() refuses the singular matrices of a boundary fit.
semidefinite_root <- function(covariance, group) {
  root <- 0 * covariance
  for (j in seq_len(ncol(root))) {
    left <- covariance[, j] - root %*% root[j, ]
    below <- j:ncol(root)
    if (left[j] > 1e-14 * abs(covariance[j, j])) root[below, j] <- left[below] / sqrt(left[j])
  }
  if (max(abs(tcrossprod(root) - covariance)) > 1e-6 * max(abs(covariance))) {
    refuse("the variances of group '", group, "' are negative or do not form a covariance matrix")
  }
  root
}

# ---- standardised.R ----

# Differences between least-squares means, in standard deviations of the response.
#
# The standard deviation is unweighted and unadjusted, and is taken as known.

lmer_standardised <- function(model, term, level, ddf, within = term, reference = NULL) {
  std_dev <- plain_std_dev(model, within, reference)
  rows <- ask(model, "ls_means", list(term = term, pairwise = TRUE, level = level, ddf = ddf))
  new_table(
    term = rows$term, estimate = rows$estimate / std_dev, std_error = rows$std_error / std_dev,
    conf_low = rows$conf_low / std_dev, conf_high = rows$conf_high / std_dev, std_dev = rep(std_dev, nrow(rows))
  )
}

lm_standardised <- lmer_standardised

# Pooled within the levels of the term `within`, or in its level `reference` alone.
plain_std_dev <- function(model, within, reference) {
  cells <- cells_of_term(model, within)
  samples <- split(response_of(model), cells)
  if (!is.null(reference)) {
    labels <- restore(levels(cells), model$glossary)
    if (sum(labels == reference) != 1) {
      refuse("'", reference, "' does not name one level of ", within, ", which has ", paste(labels, collapse = ", "))
    }
    samples <- samples[labels == reference]
  }
  sum_sq <- sum(vapply(samples, function(y) sum((y - mean(y))^2), 0))
  if (sum_sq == 0) {
    place <- if (is.null(reference)) paste("any level of", within) else paste0("level '", reference, "'")
    refuse("there is no standard deviation to divide by: the response does not vary within ", place)
  }
  sqrt(sum_sq / sum(lengths(samples) - 1))
}

# ---- search.R ----

# The tight optimiser: bobyqa, from several starts of R's own.
#
# A problem is a list of the `criterion`, which is a function of the parameters,
# and two masks of them. `is_size` marks the entries of the random terms' Cholesky
# factors, and `is_diagonal` those of them that lie on a diagonal.
#
# There are no bounds. The criterion is flat where a size is zero, so a bound there
# is a false boundary, at which an optimiser can stop although it is no minimum.

# This is also the limit of lme4's default optimiser.
most_evaluations <- 1e5

# In the form that lmerControl takes.
tight_optimiser <- function(par, fn, lower, upper, control, ...) {
  is_diagonal <- lower == 0
  # theta holds each Cholesky factor column by column, and a column starts at the diagonal.
  column <- cumsum(is_diagonal)
  # Negating a column changes no variance, and gives the diagonal the sign that lme4 expects.
  as_theta <- function(sizes) sizes * ifelse(sizes[is_diagonal][column] < 0, -1, 1)
  problem <- list(
    criterion = function(sizes) fn(as_theta(sizes)), is_size = rep(TRUE, length(par)), is_diagonal = is_diagonal
  )
  found <- tight_search(problem)
  theta <- as_theta(with_exact_zeros(found$par, problem))
  list(par = theta, fval = fn(theta), feval = found$feval, conv = found$ierr, message = found$msg)
}

# The criterion can have several minima, which differ in the terms that are given
# the variance. Each start is followed only roughly, and the best to the end.
tight_search <- function(problem) {
  best <- rough_descent(problem, ifelse(problem$is_diagonal, 0.5, 0))
  ends <- list(best)
  for (i in which(problem$is_size)) {
    for (start in other_starts(problem, best$par, i)) {
      found <- rough_descent(problem, start)
      ends <- c(ends, list(found))
      if (found$fval < best$fval - 1e-7) best <- found
    }
  }
  best_optimum(problem, best, ends)
}

# With many terms and few rows, the criterion can go on falling as the residual variance
# goes to zero. That is no optimum, so one that another start has led to is preferred.
best_optimum <- function(problem, best, ends) {
  finish <- function(end) descend(problem$criterion, end$par, first_step = 0.02, last_step = 1e-8)
  lowest <- finish(best)
  others <- Filter(function(end) !has_small_residual(problem, end), ends)
  if (length(others) == 0 || !loses_the_residual(problem, lowest)) return(lowest)
  other <- finish(others[[which.min(vapply(others, `[[`, 0, "fval"))]])
  if (loses_the_residual(problem, other)) return(lowest)
  note("The criterion is lower still where the residual variance goes to zero, which is no optimum.")
  other
}

has_small_residual <- function(problem, found) sum(found$par[problem$is_size]^2) > 100

# Whether a ninth of the residual variance would do as well.
loses_the_residual <- function(problem, found) {
  if (!has_small_residual(problem, found)) return(FALSE)
  further <- ifelse(problem$is_size, 3 * found$par, found$par)
  !isTRUE(tryCatch(problem$criterion(further), error = function(condition) NaN) > found$fval + 0.01)
}

# Size i with most of the variance, if it has not; and with none, if it has much. A covariance changes its sign.
other_starts <- function(problem, par, i) {
  total <- sum(par[problem$is_size]^2)
  if (!problem$is_diagonal[i]) return(list(replace(par, i, if (par[i] > 0) -sqrt(total / 2) else sqrt(total / 2))))
  starts <- list()
  if (par[i]^2 <= total / 2) {
    shrunk <- ifelse(problem$is_size, par / sqrt(10), par)
    starts$most <- replace(shrunk, i, sqrt(max(total, 1)))
  }
  if (par[i]^2 > total / 10) {
    shared_out <- ifelse(problem$is_diagonal, sqrt(par^2 + par[i]^2 / sum(problem$is_diagonal)), par)
    starts$none <- replace(shared_out, i, 0)
  }
  starts
}

# Large sizes are searched on a logarithmic scale, where the criterion is nearer to a quadratic.
rough_descent <- function(problem, start) {
  unit <- 0.3
  unbent <- function(x) ifelse(problem$is_size, unit * sinh(pmin(pmax(x, -20), 20)), unit * x)
  bent <- ifelse(problem$is_size, asinh(start / unit), start / unit)
  found <- descend(function(x) problem$criterion(unbent(x)), bent, first_step = 0.6, last_step = 0.06)
  list(par = unbent(found$par), fval = found$fval)
}

descend <- function(criterion, start, first_step, last_step) {
  # Far from the minimum lme4's factorisation can fail. Such a point is simply a bad one.
  guarded <- function(par) {
    value <- tryCatch(criterion(par), error = function(condition) NaN)
    if (is.finite(value)) value else 1e20
  }
  points <- 2 * length(start) + 1
  control <- list(rhobeg = first_step, rhoend = last_step, npt = points, maxfun = max(most_evaluations, 10 * points^2))
  minqa::bobyqa(unname(start), guarded, control = control)
}

# The criterion is flat at zero, so the optimiser stops near it and not on it. A small size is zero if that costs
# only rounding error, or next to nothing when it is within lme4's boundary.tol.
with_exact_zeros <- function(par, problem) {
  least <- problem$criterion(par)
  for (i in which(problem$is_size & abs(par) < 0.01)) {
    zeroed <- replace(par, i, 0)
    allowed <- if (abs(par[i]) < 1e-5) 1e-7 else 1e-10
    if (problem$criterion(zeroed) < least + allowed) par <- zeroed
  }
  par
}

# ---- unequal.R ----

# lmer with residual = "by(...)": a residual variance for each level.
#
# unequal_search.R finds the variances, and row_effects.R gives lme4 the model
# at that answer. These are the methods that differ from those of a plain lmer.

residual_labels <- function(model) restore(levels(model$residual_level), model$glossary)

# Sets `fit`, `tested` and `converged`, as lmer_fit describes.
unequal_fit <- function(model) {
  model$residual_level <- cells_of(model$data[model$specification$residual])
  if (nlevels(model$residual_level) < 2) refuse("the residual's factor has only one level, so there is one variance")
  lone <- tabulate(model$residual_level) < 2
  if (any(lone)) {
    refuse("level '", residual_labels(model)[lone][1], "' has only one row, and a residual variance needs at least 2")
  }
  given <- model$specification$given
  model$optimum <- if (is.null(given)) find_optimum(model, model$call) else given_optimum(model, given)
  model$fit <- weighted_fit(model, model$optimum)
  model$tested <- satterthwaite_fit(model, model$optimum)

  # lme4 would find this from its own Hessian, and so call the fit not converged.
  unidentified <- has_random_terms(model) && is.null(parameter_covariance(model, variance_parameters(model)))
  if (unidentified) note("The data cannot tell the variances apart, so their estimates are not unique.")
  model$converged <- model$optimum$converged && !unidentified
}

unequal_residual_variances <- function(model) {
  # In satterthwaite_fit, sigma^2 is the largest of them.
  relative <- model$optimum$variance / max(model$optimum$variance)
  setNames(sigma(model$tested)^2 * relative, residual_labels(model))
}

unequal_kenward_roger <- function(model) {
  if (is.null(model$kenward_roger)) {
    fit <- kenward_roger_fit(model, model$optimum)
    check_pbkrtest_inverse(pbkrtest::vcovAdj(fit))
    model$kenward_roger <- fit
  }
  model$kenward_roger
}

# When the information matrix has an eigenvalue (condi) below 1e-10 in the
# outcome's units, pbkrtest takes a generalised inverse (W). That can lose the
# larger of two very unequal variances, and so give billions of df.
check_pbkrtest_inverse <- function(adjusted) {
  if (attr(adjusted, "condi") > 1e-10) return(invisible())
  sizes <- eigen(as.matrix(attr(adjusted, "W")), symmetric = TRUE, only.values = TRUE)$values
  if (min(sizes) < 1e-10 * max(sizes)) {
    refuse("pbkrtest cannot give Kenward-Roger tests here: either the data cannot tell the variances apart, ",
           "or they are so large and unequal that the outcome must be divided by a constant")
  }
}

# lmerTest says which models to compare. Its own refits would keep the residual
# variances in proportion, so they are not optimised, and each is made again here.
unequal_refits <- function(model, reduce_terms) {
  if (!has_random_terms(model)) return(list(term = character(), df = numeric(), criterion = numeric()))
  plan <- suppressMessages(suppressWarnings(
    paper_output(model, "ranova", fit = unoptimised(model, model$call), reduce_terms = reduce_terms)
  ))
  refits <- lapply(attr(plan, "formulae"), function(reduced) {
    find_optimum(model, with_random_terms_of(reduced, model))$log_likelihood
  })
  list(
    term = restore(names(refits), model$glossary),
    df = attr(logLik(model$tested), "df") - vapply(refits, attr, 0, "df"),
    criterion = -2 * vapply(refits, as.numeric, 0), formula = attr(plan, "formulae")
  )
}

# The model's call, with its fixed terms as they are and the random terms of `other`.
with_random_terms_of <- function(other, model) {
  right <- formula(model$fit, fixed.only = TRUE)[[3]]
  for (bar in grep("|", labels(terms(other)), fixed = TRUE, value = TRUE)) {
    right <- bquote(.(right) + (.(str2lang(bar))))
  }
  call <- model$call
  call[[2]][[3]] <- right
  call
}

unequal_maximum_likelihood <- function(model) {
  if (!model$specification$reml) return(logLik(model$tested))
  call <- model$call
  call$REML <- FALSE
  find_optimum(model, call)$log_likelihood
}

# lme4's own summary would show the row effects.
unequal_summary <- function(model) {
  glossary <- model$glossary
  report <- summary(model$tested)
  coefficients <- coefficients(report)
  rownames(coefficients) <- restore(rownames(coefficients), glossary)
  variances <- lmer_variance_components(model)[c("group", "term", "variance", "std_dev")]
  correlations <- lmer_correlations(model)
  rows_of <- function(table) capture.output(print(table, digits = 5, row.names = FALSE, right = FALSE))

  lines <- c(
    report$methTitle,
    paste("Formula:", deparse1(call_in_users_names(model$call, model)[[2]])),
    paste("A residual variance for each level of:", paste(glossary[model$specification$residual], collapse = ":")),
    "",
    sprintf("%s: %.4f", if (model$specification$reml) "REML criterion" else "Deviance", criterion(model$tested)),
    paste("Number of obs:", nrow(model$data)),
    "", "Variances:", rows_of(variances)
  )
  if (nrow(correlations) > 0) lines <- c(lines, "", "Correlations:", rows_of(correlations))
  if (nrow(coefficients) > 0) {
    lines <- c(lines, "", "Fixed effects:", capture.output(printCoefmat(coefficients, cs.ind = 1:2, tst.ind = 4)))
  }
  paste(lines, collapse = "\n")
}

# ---- unequal_search.R ----

# The search for the variances of a model that has a residual variance for each level.
#
# The criterion is lme4's, for the form in which every level has row effects
# (row_effects.R). That form has one parameter too many, so the optimiser is not
# given lme4's theta. It is given
#
#   ratios  for each level but the first, the log of its residual standard
#           deviation over the first's, less the same from least squares
#   sizes   the theta of the formula's terms, each in units of the residual
#           standard deviation of the rows that it acts on
#
# The ratios have no boundary, so it does not matter which level's variance is
# the largest, and all the parameters are on one scale however unequal they are.

# Keeps lme4's arithmetic sound when a level's share of the variance heads for zero.
least_share <- 1e-8

# Returns the optimum (see row_effects.R), with its `log_likelihood` and whether it `converged`.
find_optimum <- function(model, call) {
  problem <- search_problem(model, call)
  search <- if (model$specification$optimiser == "tight") tight_search else default_search
  found <- search(problem)
  par <- with_exact_zeros(found$par, problem)
  stopped_short <- found$feval >= most_evaluations || can_be_bettered(par, problem$criterion)
  if (stopped_short) note("Model failed to converge: the optimiser stopped short of the least criterion.")
  point <- problem$point(par)
  vanished <- point$share < 100 * least_share
  if (any(vanished)) {
    note("The residual variance of level '", residual_labels(model)[vanished][1], "' is estimated as zero, or ",
         "nearly so, and the tests cannot be trusted.")
  }
  optimum <- list(
    variance = problem$pilot * point$share, theta = point$theta, converged = !stopped_short && !any(vanished),
    log_likelihood = structure(-problem$criterion(par) / 2, df = problem$n_parameters, nobs = nrow(model$data),
                               class = "logLik")
  )
  rescaled(optimum, geometric_mean(optimum$variance))
}

# Whether a small step in some parameter lowers the criterion by more than lme4's
# check of the gradient allows. That check is not used, because it is made in
# theta, where very unequal variances spoil its differences.
can_be_bettered <- function(par, criterion) {
  here <- criterion(par)
  for (i in seq_along(par)) {
    for (step in c(-1e-2, -1e-3, -1e-4, 1e-4, 1e-3, 1e-2)) {
      if (criterion(replace(par, i, par[i] + step)) < here - 2e-6) return(TRUE)
    }
  }
  FALSE
}

geometric_mean <- function(x) exp(mean(log(x)))

search_problem <- function(model, call) {
  every_level <- seq_len(nlevels(model$residual_level))
  pilot <- pilot_variances(model, call)
  parts <- form_parts(new_form(model, call, pilot, every_level))
  row_criterion <- do.call(mkLmerDevfun, parts)
  keys <- term_keys(parts$reTrms$cnms)
  own <- !keys %in% row_keys(every_level)
  scales <- Map(theta_scales, parts$reTrms$Ztlist[own], lengths(parts$reTrms$cnms[own]), list(model.weights(parts$fr)))
  names(scales) <- keys[own]

  # Each is a lower triangle of scales, with one size for each of its entries.
  entries <- lapply(scales, lower.tri, diag = TRUE)
  owner <- factor(rep(names(scales), vapply(entries, sum, 0)), names(scales))
  on_diagonal <- lapply(entries, function(entry) (row(entry) == col(entry))[entry])
  is_size <- c(rep(FALSE, length(every_level) - 1), rep(TRUE, length(owner)))

  # A level's variance is its pilot variance times its share.
  point <- function(par) {
    ratios <- c(0, par[!is_size])
    share <- exp(2 * (ratios - max(ratios)))
    list(share = share / mean(share) + least_share, theta = Map(term_theta, split(par[is_size], owner), scales))
  }
  # lme4's sigma^2 is the smallest share, and row effects make up the others.
  criterion <- function(par) {
    at <- point(par)
    smallest <- min(at$share)
    theta <- c(lapply(at$theta, `/`, sqrt(smallest)), row_theta(every_level, sqrt(at$share / smallest - 1)))
    row_criterion(unlist(theta[keys], use.names = FALSE))
  }
  list(
    pilot = pilot, point = point, criterion = criterion, is_size = is_size,
    is_diagonal = replace(is_size, is_size, as.logical(unlist(on_diagonal))),
    n_parameters = ncol(parts$X) + length(owner) + length(every_level)
  )
}

# Each level's mean squared residual from the fixed terms alone, relative to the others'.
pilot_variances <- function(model, call) {
  count <- nlevels(model$residual_level)
  parts <- form_parts(new_form(model, call, rep(1, count), 1))
  outcome <- model.response(parts$fr)
  if (!is.null(model.offset(parts$fr))) outcome <- outcome - model.offset(parts$fr)
  weights <- prior_weights(model)
  by_level <- function(x) as.vector(tapply(weights * x^2, model$residual_level, mean))
  variance <- by_level(lm.wfit(parts$X, outcome, weights)$residuals)
  exact <- variance <= 1e-26 * max(by_level(outcome))
  if (any(exact)) {
    refuse("level '", residual_labels(model)[exact][1], "' has no residual variance: the fixed terms fit it exactly")
  }
  variance / geometric_mean(variance)
}

# A square matrix whose row i is the theta that would give effect i of a term as
# much variance as the residual has. `Zt` has the `width` effects of each level in turn.
theta_scales <- function(Zt, width, weights) {
  scale_of <- function(effect) {
    loadings <- Matrix::colSums(Zt[seq(effect, nrow(Zt), by = width), , drop = FALSE])
    if (all(loadings == 0)) return(1)
    1 / sqrt(mean((weights * loadings^2)[loadings != 0]))
  }
  matrix(vapply(seq_len(width), scale_of, 0), width, width)
}

# A term's theta is a lower Cholesky factor. Negating a column changes no
# variance, and gives the diagonal the sign that lme4 expects.
term_theta <- function(sizes, scales) {
  if (length(sizes) == 1) return(abs(sizes) * scales[1])
  entries <- lower.tri(scales, diag = TRUE)
  root <- replace(0 * scales, entries, sizes) * scales
  negative <- diag(root) < 0
  root[, negative] <- -root[, negative]
  root[entries]
}

# lme4's default optimiser, within lme4's bounds, from least squares' ratios and uncorrelated effects.
default_search <- function(problem) {
  lower <- ifelse(problem$is_diagonal, 0, -Inf)
  nloptwrap(as.numeric(problem$is_diagonal), problem$criterion, lower, upper = rep(Inf, length(lower)))
}

# ---- row_effects.R ----

# A residual variance for each level of a factor, in terms that lme4 has.
#
# lme4 has one residual variance, sigma^2. Two things can change it for the rows
# of level g: prior weights, which lme4 takes as known, and a random effect of
# each row, whose variance it estimates. With both, a row of weight w has variance
#
#   sigma^2 * unit[g] * (1 + theta[g]^2) / w
#
# where unit[g] is a number of our choosing, and theta[g] is lme4's parameter for
# the row effects of that level, or zero if it has none. Many choices give the
# same covariance matrix of the outcome, and so the same model.

prior_weights <- function(model) {
  if (is.null(model$specification$weights)) return(rep(1, nrow(model$data)))
  model$data[[model$specification$weights]]
}

# Returns a form: an environment with `call`, rewritten so that the levels
# numbered `topped_up` have row effects, and the data for it.
new_form <- function(model, call, unit, topped_up = integer()) {
  level <- as.integer(model$residual_level)
  data <- model$data
  data$row_weight <- prior_weights(model) / unit[level]
  call$weights <- quote(row_weight)
  for (g in topped_up) {
    row <- paste0("row_of_", g)
    loading <- paste0("loading_of_", g)
    # The other levels' rows share one effect, with a loading of zero.
    data[[row]] <- factor(ifelse(level == g, seq_along(level), 0L))
    data[[loading]] <- ifelse(level == g, 1 / sqrt(data$row_weight), 0)
    call[[2]][[3]] <- bquote(.(call[[2]][[3]]) + (0 + .(as.name(loading)) | .(as.name(row))))
  }
  list2env(list(call = call, data = data), parent = model)
}

# lme4's model frame and matrices.
form_parts <- function(form) {
  call <- form$call
  call[[1]] <- quote(lme4::lFormula)
  eval(call, form)
}

# lme4 sorts the terms anew in each form, so theta is kept as a list with an
# element for each term, under these keys. `cnms` is lme4's list of terms.
term_keys <- function(cnms) make.unique(paste(vapply(cnms, paste, "", collapse = " + "), "|", names(cnms)))

row_keys <- function(levels) sprintf("loading_of_%d | row_of_%d", levels, levels)

row_theta <- function(levels, values) setNames(as.list(rep_len(values, length(levels))), row_keys(levels))

# The fit of `fitter` at a theta that has been found, and checked, already.
fit_at <- function(form, theta, fitter, if_singular = "ignore") {
  stay <- function(par, fn, lower, upper, control, ...) list(par = par, fval = fn(par), conv = 0)
  form$settled <- lmerControl(optimizer = stay, restart_edge = FALSE, boundary.tol = 0, calc.derivs = FALSE,
                              check.conv.singular = .makeCC(if_singular, tol = 1e-4))
  call <- form$call
  call[[1]] <- fitter
  call$control <- quote(settled)
  call$start <- unlist(theta[term_keys(form_parts(form)$reTrms$cnms)], use.names = FALSE)
  eval(call, form)
}

# An optimum has the residual `variance` of each level, over sigma^2, and the
# `theta` of the formula's terms. This is the same optimum when sigma^2 is
# `multiple` times as large.
rescaled <- function(optimum, multiple) {
  optimum$variance <- optimum$variance / multiple
  optimum$theta <- lapply(optimum$theta, `/`, sqrt(multiple))
  optimum
}

# Weights alone. This form has only the formula's terms, and so gives their
# variances and predictions as lme4 names and orders them. Its df would be
# wrong, because it takes the residual variances as known.
weighted_fit <- function(model, optimum) {
  form <- new_form(model, model$call, optimum$variance)
  if (length(optimum$theta) > 0) return(fit_at(form, optimum$theta, quote(lme4::lmer), if_singular = "message"))
  call <- form$call
  call[[1]] <- quote(lm)
  call$REML <- NULL
  eval(call, form)
}

# For Satterthwaite's df. In every level but the first, half of the variance is a
# row effect. So there is one free parameter for each level, and each theta[g]
# is 1: far from the boundary, where lmerTest would hold it fixed.
satterthwaite_fit <- function(model, optimum) {
  # lmerTest's steps from a theta of zero are 1e-4 sigma. If sigma were small,
  # rounding error would swamp their effect on the level of largest variance.
  optimum <- rescaled(optimum, max(optimum$variance))
  others <- seq_along(optimum$variance)[-1]
  unit <- replace(optimum$variance, others, optimum$variance[others] / 2)
  fit_at(new_form(model, model$call, unit, others), c(optimum$theta, row_theta(others, 1)), quote(lmerTest::lmer))
}

# For Kenward and Roger's. pbkrtest ignores weights, so sigma^2 is the smallest
# variance, and row effects make up the others. pbkrtest holds nothing fixed at
# zero, so a tie does no harm.
kenward_roger_fit <- function(model, optimum) {
  optimum <- rescaled(optimum, min(optimum$variance))
  others <- seq_along(optimum$variance)[-which.min(optimum$variance)]
  form <- new_form(model, model$call, unit = rep(1, length(optimum$variance)), others)
  theta <- c(optimum$theta, row_theta(others, sqrt(optimum$variance[others] - 1)))
  # What lmerTest says here is about Satterthwaite's df, which are not taken from this form.
  suppressWarnings(fit_at(form, theta, quote(lmerTest::lmer)))
}

# ---- intraclass.R ----

# Intraclass correlations, with intervals.
#
# theta and W are the variance parameters and their covariance (information.R).
# Among the patients of one row of the table, u = a'theta is the mean variance
# that comes from `groups`, and v = r'theta is the mean residual variance. Other
# random terms are conditioned on, and enter neither.

lmer_intraclass <- function(model, groups, level, by = NULL) {
  if (!is.null(model$specification$weights)) {
    refuse("there is no intraclass correlation for a fit with weights, whose rows each have their own variance")
  }
  known <- if (has_random_terms(model)) unique(names(getME(model$fit, "cnms")))
  groups <- vapply(groups, find_term, "", known, model$glossary, "a grouping factor")
  cells <- if (is.null(by)) factor(rep("all", nrow(model$data))) else cells_of_term(model, by)
  means_by_cell <- function(values) as.vector(tapply(values, cells, mean))

  parameters <- variance_parameters(model)
  Zt <- getME(model$fit, "Zt")
  none <- rep(0, nlevels(cells))
  from_groups <- function(each) {
    if (isTRUE(each$group %in% groups)) means_by_cell(Matrix::colSums(Zt * (each$pattern %*% Zt))) else none
  }
  from_residual <- function(each) if (is.null(each$rows)) none else means_by_cell(each$rows)
  # Each has a row for each cell, and a column for each parameter.
  a <- do.call(cbind, lapply(parameters, from_groups))
  r <- do.call(cbind, lapply(parameters, from_residual))
  theta <- vapply(parameters, `[[`, 0, "value")
  W <- parameter_covariance(model, parameters)

  shown <- which(rowSums(a != 0) > 0)
  limits <- vapply(shown, function(cell) icc_limits(a[cell, ], r[cell, ], theta, W, level), c(0, 0))
  u <- (a %*% theta)[shown]
  v <- (r %*% theta)[shown]
  new_table(
    term = restore(levels(cells)[shown], model$glossary), icc = u / (u + v),
    conf_low = limits[1, ], conf_high = limits[2, ]
  )
}

# Adding `shift` times v to u gives an m that is uncorrelated with v. The two are
# then treated as independent mean squares, with Satterthwaite's df. In a
# balanced one-way layout that is what they are, and the interval is exact.
icc_limits <- function(a, r, theta, W, level) {
  if (is.null(W)) return(c(NA_real_, NA_real_))
  covariance <- function(left, right) drop(left %*% W %*% right)
  shift <- max(-covariance(a, r) / covariance(r, r), 0)
  v <- sum(r * theta)
  m <- sum(a * theta) + shift * v
  # The square of the standard deviation below which lme4 calls a fit singular.
  if (m < 1e-8 * v) return(c(NA_real_, NA_real_))

  df1 <- 2 * m^2 / covariance(a + shift * r, a + shift * r)
  df2 <- 2 * v^2 / covariance(r, r)
  quantiles <- f_quantiles((1 - level) / 2, df1, df2)
  # On almost no df even the upper quantile is below 1, and would put the lower limit above the estimate.
  quantiles[1] <- max(quantiles[1], 1)
  lambda <- pmax(m / v / quantiles - shift, 0)
  ifelse(is.finite(lambda), lambda / (1 + lambda), 1)
}

# The upper and the lower quantile that leave `tail`. qf() would replace a df
# above 4e5 with infinity, and lose the digits of a quantile near zero.
f_quantiles <- function(tail, df1, df2) {
  # With few df the quantile is below the least double. qbeta() warns, and zero is as good.
  share <- suppressWarnings(c(qbeta(tail, df1 / 2, df2 / 2, lower.tail = FALSE), qbeta(tail, df1 / 2, df2 / 2)))
  share / (1 - share) * df2 / df1
}

# ---- information.R ----

# The expected information of an lmer fit's variances and covariances, theta.
#
# The covariance of the outcome is V = sum of theta[i] V[i], and twice the
# information is the matrix of tr(P V[i] P V[j]). P is the REML projection, or
# the inverse of V for an ML fit. No parameter is held fixed, even at zero.

# A list with the `value` of each parameter. That of a random term also has its
# `group`, and the sparse `pattern` E for which V[i] = Z E Z'. A residual
# variance has the `rows` where the diagonal of V[i] is 1 over the weight.
variance_parameters <- function(model) {
  blocks <- VarCorr(model$fit)
  groups <- names(getME(model$fit, "cnms"))
  bounds <- getME(model$fit, "Gp")
  of_term <- function(k) {
    width <- nrow(blocks[[k]])
    # Z has the effects of one level together, and then those of the next.
    before_level <- seq(bounds[k], bounds[k + 1] - 1, by = width)
    pairs <- which(upper.tri(blocks[[k]], diag = TRUE), arr.ind = TRUE)
    Map(pairs[, 1], pairs[, 2], f = function(i, j) {
      pattern <- Matrix::sparseMatrix(before_level + i, before_level + j, x = 1, dims = rep(max(bounds), 2),
                                      symmetric = TRUE)
      list(value = blocks[[k]][i, j], group = groups[k], pattern = pattern)
    })
  }
  residual <- residual_variances(model)
  level <- if (is_unequal(model)) as.integer(model$residual_level) else rep(1, nrow(model$data))
  of_level <- function(g) list(value = residual[[g]], rows = level == g)
  unname(c(unlist(lapply(seq_along(blocks), of_term), recursive = FALSE), lapply(seq_along(residual), of_level)))
}

# W, the inverse of the information. NULL if the data cannot tell the parameters apart.
parameter_covariance <- function(model, parameters) {
  traces <- information_traces(model, parameters)
  if (any(diag(traces) <= 0)) return(NULL)
  scaled <- cov2cor(traces)
  if (min(eigen(scaled, symmetric = TRUE, only.values = TRUE)$values) < 1e-9) return(NULL)
  2 * solve(scaled) / sqrt(outer(diag(traces), diag(traces)))
}

# Divide each row by its residual standard deviation. Then P = I - C K C', where
# C is Z followed, for REML, by X, and K comes from the mixed model equations.
# With A = C'C, B = I - K A, and A[g] the part of A from the rows of level g, the
# traces have no matrix of N x N:
#
#   two patterns E and F   tr(A B E A B F)
#   E and level g          tr(E B' A[g] B)
#   levels g and h         tr(K A[g] K A[h]), and n[g] - 2 tr(K A[g]) more if h is g
#
# A level's traces are then divided by its variance, for the change of scale.
information_traces <- function(model, parameters) {
  is_residual <- vapply(parameters, function(each) !is.null(each$rows), NA)
  variance <- vapply(parameters[is_residual], `[[`, 0, "value")
  in_level <- vapply(parameters[is_residual], `[[`, logical(nrow(model$data)), "rows")
  equations <- mixed_model_equations(model$fit, sqrt(drop(in_level %*% variance) / prior_weights(model)))
  width <- ncol(equations$C)
  patterns <- lapply(parameters[!is_residual], function(each) padded(each$pattern, width))
  by_level <- lapply(seq_along(variance), function(g) Matrix::crossprod(equations$C[in_level[, g], , drop = FALSE]))

  traces <- 0
  for (columns in column_batches(model$fit, width)) {
    traces <- traces + traces_over(columns, equations, patterns, by_level)
  }
  diag(traces)[is_residual] <- diag(traces)[is_residual] + colSums(in_level)

  # A term that the fixed terms absorb is left with nothing but rounding error.
  unadjusted <- vapply(patterns, function(E) sum((E %*% equations$A) * (equations$A %*% E)), 0)
  absorbed <- which(diag(traces)[!is_residual] <= 1e-20 * unadjusted)
  diag(traces)[absorbed] <- 0

  scale <- c(rep(1, length(patterns)), variance)
  traces / outer(scale, scale)
}

# C, A, and a function that multiplies by K, through a sparse Cholesky factor.
mixed_model_equations <- function(fit, residual_sd) {
  C <- Matrix::Diagonal(x = 1 / residual_sd) %*% getME(fit, "Z")
  root <- sigma(fit) * getME(fit, "Lambda")
  prior <- rep(1, ncol(C))
  X <- getME(fit, "X")
  if (getME(fit, "is_REML") && ncol(X) > 0) {
    # P depends only on the space that X spans, and an orthonormal basis keeps the most digits.
    C <- cbind(C, qr.Q(qr(X / residual_sd, LAPACK = TRUE)))
    root <- Matrix::bdiag(root, diag(ncol(X)))
    prior <- c(prior, rep(0, ncol(X)))
  }
  factor <- Matrix::Cholesky(Matrix::forceSymmetric(Matrix::crossprod(C %*% root) + Matrix::Diagonal(x = prior)))
  times_K <- function(x) root %*% Matrix::solve(factor, as.matrix(Matrix::crossprod(root, x)), system = "A")
  list(C = C, A = Matrix::crossprod(C), times_K = times_K)
}

padded <- function(pattern, width) {
  extra <- width - ncol(pattern)
  Matrix::bdiag(pattern, Matrix::Matrix(0, extra, extra, sparse = TRUE))
}

# K and B are dense, so they are made a few columns at a time. A batch holds
# whole levels of one term, so that no pattern links it to another.
column_batches <- function(fit, width) {
  bounds <- getME(fit, "Gp")
  effects <- lengths(getME(fit, "cnms"))
  of_term <- function(k) {
    columns <- (bounds[k] + 1):bounds[k + 1]
    split(columns, (seq_along(columns) - 1) %/% (100 * effects[k]))
  }
  batches <- unlist(lapply(seq_along(effects), of_term), recursive = FALSE)
  if (width > max(bounds)) c(batches, list((max(bounds) + 1):width)) else batches
}

# What `columns` add to each trace, because tr(M'N) is the sum of M * N.
traces_over <- function(columns, equations, patterns, by_level) {
  unit <- Matrix::sparseMatrix(columns, seq_along(columns), x = 1, dims = c(ncol(equations$A), length(columns)))
  as_columns <- function(matrices) vapply(matrices, as.vector, numeric(length(unit)))
  K <- equations$times_K(unit)
  KA <- lapply(by_level, function(A) equations$times_K(A %*% unit))
  AK <- lapply(by_level, `%*%`, K)
  own_diagonal <- vapply(AK, function(product) sum(as.matrix(product)[cbind(columns, seq_along(columns))]), 0)

  random <- seq_along(patterns)
  residual <- length(patterns) + seq_along(by_level)
  traces <- matrix(0, max(residual), max(residual))
  traces[residual, residual] <- crossprod(as_columns(AK), as_columns(KA)) - diag(2 * own_diagonal, length(residual))

  B <- as.matrix(unit) - Reduce(`+`, lapply(KA, as.matrix))
  AB_by_level <- as_columns(lapply(by_level, `%*%`, B))
  AB <- matrix(rowSums(AB_by_level), nrow(B))
  for (j in random) {
    E <- patterns[[j]][columns, columns, drop = FALSE]
    if (Matrix::nnzero(E) == 0) next
    ABE <- as.vector(AB %*% E)
    traces[random, j] <- vapply(patterns, function(other) sum(as.vector(other %*% AB) * ABE), 0)
    traces[residual, j] <- traces[j, residual] <- crossprod(AB_by_level, as.vector(B %*% E))
  }
  traces
}

# ---- aov.R ----

# aov, with or without Error(), as tables.

aov_fit <- function(model) {
  add_contrasts(model)
  model$fit <- eval(model$call, model)
  list()
}

# R's rows for each stratum, still in safe names.
aov_strata <- function(model) {
  strata <- paper_output(model, "summary")
  if (!inherits(model$fit, "aovlist")) strata <- list(Within = strata)
  setNames(lapply(strata, `[[`, 1), sub("^Error: ", "", names(strata)))
}

aov_table <- function(model) {
  strata <- aov_strata(model)
  stratum_rows <- function(stratum, rows) {
    # A stratum with no residual has no F test.
    column <- function(name) if (name %in% names(rows)) rows[[name]] else rep(NA_real_, nrow(rows))
    new_table(
      stratum = rep(restore(stratum, model$glossary), nrow(rows)),
      source = restore(trimws(rownames(rows)), model$glossary),
      df = column("Df"), sum_sq = column("Sum Sq"), mean_sq = column("Mean Sq"),
      statistic = column("F value"), p_value = column("Pr(>F)")
    )
  }
  do.call(rbind, unname(Map(stratum_rows, names(strata), strata)))
}

aov_coefficients <- function(model) {
  strata <- paper_output(model, "coefficients")
  if (!inherits(model$fit, "aovlist")) strata <- list(Within = strata)
  strata <- lapply(strata, function(estimates) estimates[!is.na(estimates)])
  new_table(
    stratum = restore(rep(names(strata), lengths(strata)), model$glossary),
    term = restore(unlist(lapply(strata, names)), model$glossary),
    estimate = as.numeric(unlist(strata))
  )
}

aov_means <- function(model, term) {
  tables <- paper_output(model, "means")$tables
  term <- find_term(term, setdiff(names(tables), "Grand mean"), model$glossary, "a term with means")
  cells <- expand.grid(unname(dimnames(tables[[term]])))
  new_table(
    level = restore(do.call(paste, c(cells, sep = ":")), model$glossary),
    mean = as.numeric(tables[[term]])
  )
}

# Names are restored before printing, so that R lines the columns up.
aov_summary <- function(model) {
  restore_sources <- function(stratum) {
    sources <- restore(trimws(rownames(stratum[[1]])), model$glossary)
    rownames(stratum[[1]]) <- make.unique(format(sources), sep = " ")
    stratum
  }
  strata <- paper_output(model, "summary")
  if (!inherits(model$fit, "aovlist")) return(printed(restore_sources(strata)))
  strata[] <- lapply(strata, restore_sources)
  names(strata) <- restore(names(strata), model$glossary)
  printed(strata)
}

# ---- standalone.R ----

# Running under plain Rscript: the data in, the results out, both as UTF-8 CSV
# in any locale.

beside_script <- function(file) {
  argument <- grep("^--file=", commandArgs(), value = TRUE)
  # Rscript writes each space in the script's path as ~+~.
  script <- gsub("~+~", " ", sub("^--file=", "", argument[1]), fixed = TRUE)
  # Unmarked, the name reaches the file system as it is, even in the C locale.
  if (.Platform$OS.type == "unix") Encoding(file) <- "unknown"
  if (length(argument) == 0 || grepl("^(/|[A-Za-z]:)", file)) file else file.path(dirname(script), file)
}

# A leading apostrophe keeps a spreadsheet from running a cell as a formula.
guard <- function(text) sub("^([-=+@\t\r'])", "'\\1", text)

unguard <- function(text) sub("^'", "", text)

# read.csv() would trim headers and turn a carriage return in a label into a newline.
read_cells <- function(path) {
  if (!file.exists(path)) stop("cannot find the data file ", path, call. = FALSE)
  text <- rawToChar(readBin(path, "raw", file.size(path)))
  text <- sub("^\\xef\\xbb\\xbf", "", sub("[\r\n]*$", "\n", text, useBytes = TRUE), perl = TRUE, useBytes = TRUE)
  cell_and_end <- '("(?:[^"]++|"")*+"|[^,\r\n]*)(,|\r?\n)'
  cells <- regmatches(text, gregexpr(cell_and_end, text, perl = TRUE, useBytes = TRUE))[[1]]
  Encoding(cells) <- "UTF-8"
  row_ends <- which(endsWith(cells, "\n"))
  width <- row_ends[1]
  if (any(diff(row_ends) != width)) stop("the rows of ", path, " differ in length", call. = FALSE)

  cells <- sub("(,|\r?\n)$", "", cells)
  quoted <- startsWith(cells, '"')
  cells[quoted] <- gsub('""', '"', substr(cells[quoted], 2, nchar(cells[quoted]) - 1), fixed = TRUE)
  cells <- matrix(unguard(cells), ncol = width, byrow = TRUE)
  list(header = cells[1, ], body = cells[-1, , drop = FALSE])
}

as_number <- function(text) {
  truth <- match(toupper(text), c("FALSE", "TRUE")) - 1
  ifelse(is.na(truth), suppressWarnings(as.numeric(text)), truth)
}

# A column of numbers can serve as a factor, and then its cell 1.0 is the level 1.
level_positions <- function(text, levels) {
  exact <- match(text, levels)
  ifelse(is.na(exact), match(as_number(text), as_number(levels), incomparables = NA), exact)
}

with_values <- function(column, cells) {
  header <- c(column$source, column$name)[1]
  place <- match(header, cells$header)
  if (is.na(place)) stop("the data file has no column '", header, "'", call. = FALSE)
  text <- cells$body[, place]
  column$values <- if (is.null(column$levels)) as_number(text) else level_positions(text, column$levels)
  if (anyNA(column$values)) {
    stray <- text[is.na(column$values)][1]
    stop("column '", column$name, "' has the unexpected value '", stray, "'", call. = FALSE)
  }
  column
}

announced <- function(outcome, subject) {
  for (text in outcome$notes) message(subject, ": ", text)
  if (!is.null(outcome$error)) stop(subject, ": ", outcome$error, call. = FALSE)
  outcome$value
}

fit_to_cells <- function(specification, cells) {
  specification$columns <- lapply(specification$columns, with_values, cells)
  model <- new_model(specification)
  announced(with_notes(fit_model(model), model$glossary), specification$title)
  model
}

# One row for each number in the requested table.
long_results <- function(request, models) {
  model <- models[[request$model]]
  table <- announced(with_notes(ask(model, request$method, request$arguments), model$glossary), request$table)
  unknown <- setdiff(request$keys, names(table))
  if (length(unknown)) stop(request$table, ": there is no column '", unknown[1], "'", call. = FALSE)

  term <- vapply(seq_len(nrow(table)), function(row) {
    keys <- as.character(unlist(table[row, request$keys]))
    paste(keys[!is.na(keys) & nzchar(keys)], collapse = " / ")
  }, "")
  numbers <- Filter(Negate(is.character), table[setdiff(names(table), request$keys)])
  if (!is.null(request$only)) numbers <- setNames(numbers[request$only], request$called)
  new_table(
    table = rep(request$table, nrow(table) * ncol(numbers)), term = rep(term, each = ncol(numbers)),
    quantity = rep(names(numbers), nrow(table)), value = as.numeric(t(data.matrix(numbers)))
  )
}

write_results <- function(results, path) {
  quoted <- function(text) sprintf('"%s"', gsub('"', '""', guard(text), fixed = TRUE))
  value <- ifelse(is.na(results$value), "NA", sprintf("%.17g", as.numeric(results$value)))
  rows <- paste(quoted(results$table), quoted(results$term), quoted(results$quantity), value, sep = ",")
  connection <- file(path, "wb")
  on.exit(close(connection))
  writeLines(enc2utf8(c("table,term,quantity,value", rows)), connection, useBytes = TRUE)
}

reproduce <- function(specifications, requests, data_file, results_file) {
  prepare_session()
  models <- lapply(specifications, fit_to_cells, read_cells(beside_script(data_file)))
  results <- do.call(rbind, lapply(requests, long_results, models))
  write_results(results, c(commandArgs(trailingOnly = TRUE), beside_script(results_file))[1])
}

# ---- This analysis ----

# In each formula, v1_ is the first of that model's columns, v2_ the second, and so on.
specifications <- list(
  list(
    title = "y ~ I + (1|T) + (1|I:T)",
    engine = "lmer",
    formula = "v1_ ~ v2_ + (1 | v3_) + (1 | v2_:v3_)",
    reml = TRUE,
    optimiser = "tight",
    columns = list(
      list(name = "y"),
      list(name = "I", levels = c("1", "2", "3"), contrast = "sum"),
      list(name = "T", levels = c("1", "2", "3", "4"))
    )
  ),
  list(
    title = "y ~ I + Error(T + I:T)",
    engine = "aov",
    formula = "v1_ ~ v2_ + Error(v3_ + v2_:v3_)",
    columns = list(
      list(name = "y"),
      list(name = "I", levels = c("1", "2", "3"), contrast = "sum"),
      list(name = "T", levels = c("1", "2", "3", "4"))
    )
  )
)

requests <- list(
  list(table = "criterion", model = 1, method = "criterion", arguments = list(), keys = c("term")),
  list(
    table = "coefficients",
    model = 1,
    method = "coefficients",
    arguments = list(level = 0.95, ddf = "Satterthwaite"),
    keys = c("term")
  ),
  list(
    table = "variance_components",
    model = 1,
    method = "variance_components",
    arguments = list(),
    keys = c("group", "term")
  ),
  list(
    table = "anova",
    model = 1,
    method = "anova",
    arguments = list(type = "III", ddf = "Satterthwaite"),
    keys = c("term")
  ),
  list(
    table = "means",
    model = 1,
    method = "ls_means",
    arguments = list(term = "I", pairwise = FALSE, adjust = "none", level = 0.95, ddf = "Satterthwaite"),
    keys = c("term")
  ),
  list(
    table = "pairwise",
    model = 1,
    method = "ls_means",
    arguments = list(term = "I", pairwise = TRUE, adjust = "none", level = 0.95, ddf = "Satterthwaite"),
    keys = c("term")
  ),
  list(
    table = "pairwise",
    model = 1,
    method = "ls_means",
    arguments = list(term = "I", pairwise = TRUE, adjust = "holm", level = 0.95, ddf = "Satterthwaite"),
    keys = c("term"),
    only = c("p_value"),
    called = c("p_holm")
  ),
  list(
    table = "ranova",
    model = 1,
    method = "ranova",
    arguments = list(reduce_terms = TRUE),
    keys = c("term")
  ),
  list(
    table = "random_effects",
    model = 1,
    method = "random_effects",
    arguments = list(),
    keys = c("group", "level", "term")
  ),
  list(
    table = "contrasts",
    model = 1,
    method = "contest",
    arguments = list(
      L = list(
        vectors = list(list(values = c(0, 1, -1)), list(values = c(0, 1.5, 1.5))),
        names = c("1 vs 2", "1, 2 vs 3")
      ),
      joint = FALSE,
      rhs = list(values = c(0)),
      level = 0.95,
      ddf = "Satterthwaite"
    ),
    keys = c("term")
  ),
  list(
    table = "standardised",
    model = 1,
    method = "standardised",
    arguments = list(term = "I", level = 0.95, ddf = "Satterthwaite", within = "I"),
    keys = c("term")
  ),
  list(
    table = "intraclass",
    model = 1,
    method = "intraclass",
    arguments = list(groups = c("T", "I:T"), level = 0.95),
    keys = c("term")
  ),
  list(
    table = "aov",
    model = 2,
    method = "table",
    arguments = list(),
    keys = c("stratum", "source")
  ),
  list(
    table = "aov_coefficients",
    model = 2,
    method = "coefficients",
    arguments = list(),
    keys = c("stratum", "term")
  )
)

reproduce(specifications, requests, "data.csv", "r-results.csv")
