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
# y, I, T, B and C), functions of them are f1_, f2_, ..., and labels are L1_, L2_, ...
# A glossary is a character vector of the user's text, named by the safe names.

column_names <- function(count) sprintf("v%d_", seq_len(count))

computed_names <- function(count) sprintf("f%d_", seq_len(count))

label_names <- function(count, after) sprintf("L%d_", after + seq_len(count))

# The last branch finds a paper's letter on its own, before a contrast's number
# ("I1") or before a label ("IL2_"), but not in a word ("Intercept").
safe_name_pattern <- "[vfL][0-9]+_|(?<![[:alnum:]_.])[yITBC](?=L[0-9]+_|[^[:alpha:]]|$)"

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
#   engine   "aov", "lm", "lmer", "glm", "glmer" or "multistratum"
#   formula  text in safe names: v1_ is the first of `columns`, and so on
#   columns  for each: its name and values; for a factor, the values are
#            positions in its levels, and it may have a contrast. The factor(x)
#            of a formula is a column of its own, whose `source` is x
#   computed the variables that are functions of columns: f1_, f2_, ... (variables.R)
# and, for lm and lmer, the safe names of weights and offset; and, for lmer, reml,
# optimiser, the safe names of the factors that residual variances go by, any
# `visits` (visits.R), and any variances that are `given` (given.R). glm and glmer
# have a family, a link, weights and offset; and glmer has nagq, optimiser and `given`.
# A refit has a new `outcome` (simulation.R).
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
  model$inputs <- setNames(columns, safe)
  model$computed <- setNames(as.list(specification$computed), computed_names(length(specification$computed)))
  model$glossary[names(model$computed)] <- vapply(model$computed, `[[`, "", "name")
  model
}

# What the specification says of each column of the model's data, under its safe name.
variables_of <- function(model) c(model$inputs, model$computed)

# The name of the paper's call that this one is, up to renaming, or NULL.
paper_model_for <- function(formula, specification) {
  used <- all.vars(formula)
  if (!is.null(specification$computed)) return(NULL)
  if (length(used) < 3 || length(specification$columns) != length(used)) return(NULL)
  if (any(c("weights", "offset", "residual", "visits", "family", "outcome") %in% names(specification))) return(NULL)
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
  columns <- Filter(function(column) !is.null(column$contrast), variables_of(model))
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
  call <- rename_symbols(call, model$glossary[names(model$data)])
  call$data <- quote(data)
  call
}

# Printed `text` that holds such a call, without the backticks that R puts round a name such as log(x).
without_added_backticks <- function(text, model) {
  for (variable in c(Filter(function(column) !is.null(column$source), model$inputs), model$computed)) {
    text <- gsub(deparse1(as.name(variable$name), backtick = TRUE), variable$name, text, fixed = TRUE)
  }
  text
}

formula_in_users_names <- function(model) {
  without_added_backticks(deparse1(call_in_users_names(model$call, model)[[2]]), model)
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

# lme4's own error for (0|g) does not say what is wrong.
check_terms <- function(expression) {
  pending <- list(expression)
  while (length(pending) > 0) {
    part <- pending[[1]]
    pending <- pending[-1]
    if (!is.call(part)) next
    if (as.character(part[[1]]) %in% c("|", "||")) check_effects(part)
    pending <- c(as.list(part)[-1], pending)
  }
}

check_effects <- function(bar) {
  effects <- terms(eval(call("~", bar[[2]])))
  if (attr(effects, "intercept") == 0 && length(labels(effects)) == 0) {
    stop("the random term (", deparse1(bar), ") has no effects")
  }
}

fit_model <- function(model) {
  add_computed_variables(model)
  if (!is.null(model$specification$outcome)) use_new_outcome(model)
  assign(as.character(model$call$data), model$data, envir = model)
  check_terms(model$call[[2]][[3]])
  ask(model, "fit")
}

# Runs aov_table, lmer_ranova and so on.
ask <- function(model, method, arguments = list()) {
  do.call(paste0(model$specification$engine, "_", method), c(list(model), arguments),
          envir = environment(ask))
}

paper_output <- function(model, name, ...) eval(paper_outputs[[name]], list(...), model)

# ---- variables.R ----

# The variables of a formula that are functions of columns, such as log(x) or poly(x, 2).
#
# Each is computed here, and becomes a column of the model's data. So a formula holds only names, and a fit, its refits
# and its predictions all have the same scale, basis and levels. Each has
#
#   name        the call as the user wrote it
#   expression  in the safe names of columns, with s1_, s2_, ... for its `strings`
#   gives       "numbers", "truths", "levels" (a factor of columns' labels) or "classes" (a factor of a computed value)
#   roles       where it stands: response, count, fixed, offset, slope, group or stratum
#
# and is given here its `inputs`; the `rule` that computes it (learning.R); and, if it is a factor, its `labels`.

header_of <- function(column) c(column$source, column$name)[1]

add_computed_variables <- function(model) {
  for (name in names(model$computed)) {
    variable <- model$computed[[name]]
    expression <- str2lang(variable$expression)
    variable$inputs <- intersect(all.vars(expression), names(model$inputs))
    strings <- setNames(as.list(variable$strings), sprintf("s%d_", seq_along(variable$strings)))
    every_row <- list2DF(lapply(model$inputs[variable$inputs], in_every_row))
    source <- list(name = variable$name, rows = every_row, used = seq_len(nrow(model$data)))
    variable$rule <- learnt(do.call(substitute, list(expression, strings)), source)

    values <- evaluated(variable$rule, every_row[source$used, , drop = FALSE])
    # R would drop the rows where log(x) is NaN, and so analyse other patients than those counted.
    if (!all(is.finite(values))) refuse(variable$name, " is not a finite number in every row")
    if (NROW(values) != nrow(model$data)) refuse(variable$name, " is one number, and not one for each row")
    if (variable$gives != "numbers") {
      variable$labels <- levels(factor(values))
      if (length(variable$labels) == 1 && any(c("fixed", "slope") %in% variable$roles)) {
        refuse(variable$name, " has only one level, '", variable$labels, "', in the rows used")
      }
      variable$safe_labels <- add_labels(model, variable$labels)
    }
    model$computed[[name]] <- variable
    model$data[[name]] <- as_model_column(values, variable)
  }
  model$data <- with_slope_contrasts(model, model$data)
}

# A column in the rows used, and then in those left out. A factor has the user's labels.
in_every_row <- function(column) {
  values <- c(column$values, column$left_out)
  labels <- c(column$levels, column$other_levels)
  if (is.null(labels)) values else factor(values, seq_along(labels), labels)
}

evaluated <- function(rule, inputs) suppressWarnings(eval(rule, inputs, environment(evaluated)))

has_label <- function(x, labels) ifelse(is.na(x), NA, x %in% labels)

# A label that the fit did not have becomes NA.
as_model_column <- function(values, variable) {
  if (variable$gives != "numbers") return(factor(as.character(values), variable$labels, variable$safe_labels))
  # The one column that scale() gives stays a matrix in a term, as it does in R.
  is_term <- any(c("fixed", "slope", "stratum") %in% variable$roles)
  if (!is.matrix(values) || !is_term) return(as.numeric(values))
  matrix(as.numeric(values), nrow(values), dimnames = list(NULL, colnames(values)))
}

with_slope_contrasts <- function(model, data) {
  for (name in intersect(names(model$data), names(data))) {
    contrast <- variables_of(model)[[name]]$slope_contrast
    if (!is.null(contrast)) contrasts(data[[name]]) <- paste0("contr.", contrast)
  }
  data
}

# The inputs of a computed variable in some `data`, with the user's labels.
inputs_in <- function(model, data, variable) {
  Map(data[variable$inputs], model$inputs[variable$inputs], f = function(x, column) {
    if (is.factor(x)) factor(as.integer(x), seq_along(column$levels), column$levels) else x
  })
}

computed_in <- function(model, data, name) {
  variable <- model$computed[[name]]
  as_model_column(evaluated(variable$rule, inputs_in(model, data, variable)), variable)
}

# `columns` are new values under their positions in the specification. A
# factor's values count the fit's levels, and then any that the fit has not seen.
new_rows <- function(model, columns, rows, random, allow_new_levels) {
  data <- data.frame(row.names = seq_len(rows))
  for (column in columns) {
    name <- names(model$data)[column$position]
    known <- levels(model$data[[name]])
    data[[name]] <- column$values
    if (is.null(known)) next
    labels <- c(known, sprintf("new%d", seq_len(max(0, column$values - length(known)))))
    data[[name]] <- factor(column$values, seq_along(labels), labels)
  }
  needed <- c("fixed", "offset", if (random) c("slope", "group"))
  for (name in names(model$computed)) {
    roles <- intersect(model$computed[[name]]$roles, needed)
    if (length(roles) > 0) data[[name]] <- computed_anew(model, data, name, identical(roles, "group"), allow_new_levels)
  }
  with_slope_contrasts(model, data)
}

computed_anew <- function(model, data, name, is_group, allow_new_levels) {
  variable <- model$computed[[name]]
  values <- evaluated(variable$rule, inputs_in(model, data, variable))
  column <- as_model_column(values, variable)
  if (!is.factor(column)) return(column)
  if (is_group && allow_new_levels) {
    return(factor(ifelse(is.na(column), "new", as.character(column)), c(levels(column), if (anyNA(column)) "new")))
  }
  is_new <- is.na(column) & (is_group | !is.na(values))
  if (any(is_new)) {
    refuse(variable$name, " has the new level '", as.character(values)[is_new][1], "'",
           if (is_group) "; allow_new_levels=True gives it no random effect")
  }
  column
}

# ---- learning.R ----

# What a formula's functions learn from the data: a centre, a spread, a basis, a reference level.
#
# A variable's rule is its expression with all that written in, so that it gives a row the same value whatever other
# rows come with it. The `source` has the variable's `name`, every one of the data's `rows`, and which are `used`.

learnt <- function(expression, source) {
  if (!is.call(expression) || !any(all.names(expression) %in% names(learners))) return(expression)
  rule <- as.call(c(expression[[1]], lapply(as.list(expression)[-1], learnt, source)))
  learner <- learners[[as.character(expression[[1]])]]
  if (is.null(learner)) return(rule)
  # As in R, these include the rows that the fit leaves out for a missing value elsewhere.
  has_columns <- rowSums(is.na(source$rows[all.vars(expression[[2]])])) == 0
  x <- evaluated(rule[[2]], source$rows[has_columns, , drop = FALSE])
  if (!is.factor(x) && !all(is.finite(x))) {
    refuse("in ", source$name, ", the argument of ", as.character(rule[[1]]), "() is not a finite number in every row")
  }
  learner(rule, if (is.factor(x)) x else as.numeric(x), source)
}

in_rows_used <- function(rule, source) droplevels(evaluated(rule, source$rows[source$used, , drop = FALSE]))

option_of <- function(rule, name, default = NULL) if (is.null(rule[[name]])) default else eval(rule[[name]], baseenv())

learn_scale <- function(rule, x, source) {
  scaled <- scale(x, option_of(rule, "center", TRUE), option_of(rule, "scale", TRUE))
  centre <- c(attr(scaled, "scaled:center"), 0)[1]
  spread <- attr(scaled, "scaled:scale")
  rounding <- if (isTRUE(option_of(rule, "scale", TRUE))) 1e-15 * max(abs(x)) else 0
  if (!is.null(spread) && !isTRUE(abs(spread) > rounding)) refuse(source$name, " has no spread to divide by")
  call("scale", rule[[2]], center = centre, scale = c(spread, 1)[1])
}

learn_poly <- function(rule, x, source) {
  degree <- option_of(rule, "degree", 1)
  # poly() would take the matrix that scale() gives for several variables.
  argument <- call("as.vector", rule[[2]])
  if (option_of(rule, "raw", FALSE)) return(call("poly", argument, degree = degree, raw = TRUE))
  if (degree >= length(unique(x))) {
    refuse("the degree of ", source$name, " must be less than the number of distinct values, ", length(unique(x)))
  }
  # The basis is the same in any units, and in these no power overflows.
  standardised <- call("/", call("-", argument, mean(x)), sd(x))
  call("poly", standardised, degree = degree, coefs = recurrence_of((x - mean(x)) / sd(x), degree))
}

# The constants from which poly() makes each orthogonal polynomial out of the two before it, by Stieltjes's procedure.
# poly() itself finds them from the powers of x, which are too nearly aliased from about degree 15.
recurrence_of <- function(x, degree) {
  alpha <- numeric(degree)
  norm2 <- c(1, length(x), numeric(degree))
  previous <- 0
  current <- 1
  for (k in seq_len(degree)) {
    alpha[k] <- sum(x * current^2) / norm2[k + 1]
    following <- (x - alpha[k]) * current - norm2[k + 1] / norm2[k] * previous
    previous <- current
    current <- following
    norm2[k + 2] <- sum(current^2)
  }
  list(alpha = alpha, norm2 = norm2)
}

# The knots are placed here, because later versions of ns() move one that falls on the boundary.
learn_ns <- function(rule, x, source) {
  boundary <- sort(option_of(rule, "Boundary.knots", range(x)))
  df <- option_of(rule, "df", 1)
  within <- x[x >= boundary[1] & x <= boundary[2]]
  knots <- sort(option_of(rule, "knots", unname(quantile(within, seq(0, 1, length.out = df + 1)[-c(1, df + 1)]))),
                na.last = TRUE)
  if (!isTRUE(all(diff(c(boundary[1], knots, boundary[2])) > 0))) {
    refuse("the knots of ", source$name, " must differ from each other, and lie strictly within the boundary; with ",
           "the boundary they are ", paste(signif(c(boundary[1], knots, boundary[2]), 7), collapse = ", "))
  }
  call("natural_spline", rule[[2]], knots = knots, boundary = boundary)
}

# ns() fails on a value that is not finite, which new data can give.
natural_spline <- function(x, knots, boundary) {
  basis <- splines::ns(ifelse(is.finite(x), x, boundary[1]), knots = knots, Boundary.knots = boundary)
  basis[!is.finite(x), ] <- NA
  basis
}

learn_reference <- function(rule, x, source) {
  labels <- levels(in_rows_used(rule[[2]], source))
  reference <- if (is.character(rule$ref)) match(rule$ref, labels) else rule$ref
  if (!reference %in% seq_along(labels)) {
    refuse("in ", source$name, ", ref is not a level of the rows used, which have ", paste(labels, collapse = ", "))
  }
  call("with_reference", rule[[2]], labels[reference])
}

# relevel() would refuse new data that lack the reference level.
with_reference <- function(x, label) factor(x, union(label, levels(x)))

# interaction() would merge two combinations that share a label. One that no row has could be mistaken for the other
# in a prediction, so all are checked, if they are not too many.
check_combinations <- function(rule, x, source) {
  factors <- lapply(as.list(rule)[-1][names(rule)[-1] == ""], in_rows_used, source)
  is_few <- prod(vapply(factors, nlevels, 0)) <= 1e6
  combinations <- if (is_few) expand.grid(lapply(unname(factors), levels)) else unique(list2DF(factors))
  labels <- do.call(paste, c(unname(as.list(combinations)), sep = rule$sep))
  if (anyDuplicated(labels)) {
    refuse("in ", source$name, ", two combinations would share the label '", labels[anyDuplicated(labels)],
           "'; choose another sep")
  }
  rule
}

check_labels <- function(rule, x, source) {
  unknown <- setdiff(eval(rule[[3]], baseenv()), as.character(x))
  if (length(unknown) > 0) {
    refuse("in ", source$name, ", no row has the label '", unknown[1], "'; there are ",
           paste(head(levels(droplevels(x)), 30), collapse = ", "))
  }
  rule
}

# Each takes the call, with the values `x` of its first argument, and returns the rule.
learners <- list(
  mean = function(rule, x, source) mean(x), median = function(rule, x, source) median(x),
  sd = function(rule, x, source) sd(x), scale = learn_scale, poly = learn_poly, ns = learn_ns,
  relevel = learn_reference, interaction = check_combinations, has_label = check_labels
)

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

# With a `level`, it has intervals for the `known` rows, from their `errors`: std_error and df.
prediction_table <- function(estimate, known = NULL, level = NULL, errors = list(std_error = NA, df = NA)) {
  row <- as.character(seq_along(estimate))
  if (is.null(level)) return(new_table(row = row, estimate = estimate))
  in_every_row <- function(values) replace(rep(NA_real_, length(row)), known, values)
  rows <- t_tests(row, in_every_row(estimate[known]), in_every_row(errors$std_error), in_every_row(errors$df), level)
  cbind(new_table(row = row), rows[c("estimate", "std_error", "df", "conf_low", "conf_high")])
}

# ---- lmer.R ----

# lmerTest's lmer: the fit, its variances and its random effects.

# `fit` gives the variances and predictions, and `tested` the likelihood and the
# tests. They are one object, unless the residual has more than one variance.
lmer_fit <- function(model) {
  settings <- model$specification
  add_contrasts(model)
  if (!settings$reml) model$call$REML <- FALSE
  if (settings$optimiser == "tight" && !is_unequal(model)) model$call$control <- tight_control
  add_weights_and_offset(model)
  if (has_visits(model)) {
    visits_fit(model)
  } else if (is_unequal(model)) {
    unequal_fit(model)
  } else if (!is.null(settings$given)) {
    model$fit <- model$tested <- fit_at(model, given_optimum(model, settings$given)$theta, quote(lmerTest::lmer))
    model$converged <- TRUE
  } else {
    model$fit <- model$tested <- eval(model$call, model)
    model$converged <- lme4_is_content(model$fit) && !is_unchecked_and_short(model)
  }
  if (has_random_terms(model)) model$random <- getME(model$fit, c("cnms", "flist", "Gp", "Zt", "Lambdat", "Lind"))
  likelihood <- log_likelihood(model)
  list(
    criterion = criterion(model$tested), log_likelihood = as.numeric(likelihood), aic = AIC(likelihood),
    bic = BIC(likelihood),
    converged = model$converged, singular = has_random_terms(model) && isSingular(model$fit), reml = settings$reml
  )
}

# Whether the residual is more than lme4's one variance. unequal.R and visits.R have the methods for such a model.
is_unequal <- function(model) !is.null(model$specification$residual) || has_visits(model)

has_visits <- function(model) !is.null(model$specification$visits)

# With visits, lme4 would count the parameters of unstructured matrices, and one more.
log_likelihood <- function(model) {
  likelihood <- logLik(model$tested)
  if (has_visits(model)) attr(likelihood, "df") <- length(fixef(model$tested)) + ncol(uncertainty(model, "observed")$W)
  likelihood
}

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
  if (has_visits(model)) return(setNames(unlist(lapply(model$residual_matrices, diag)), residual_labels(model)))
  if (is_unequal(model)) unequal_residual_variances(model) else setNames(sigma(model$fit)^2, "")
}

# VarCorr's matrix for each random term. With visits, `fit` has the right theta but not the right sigma.
term_covariances <- function(model) {
  if (has_random_terms(model)) VarCorr(model$fit, sigma = sigma(if (has_visits(model)) model$tested else model$fit))
}

# For each random term, which of its effects the earlier ones leave no variance, by lme4's threshold.
at_boundary <- function(model) {
  if (has_random_terms(model)) lapply(getME(model$fit, "Tlist"), function(root) diag(root) < 1e-4)
}

lmer_variance_components <- function(model) {
  residual <- residual_variances(model)
  residual_rows <- new_table(
    group = rep("Residual", length(residual)), term = names(residual), variance = unname(residual),
    std_dev = sqrt(unname(residual)), at_boundary = rep(FALSE, length(residual))
  )
  if (!has_random_terms(model)) return(residual_rows)

  blocks <- term_covariances(model)
  variance <- unlist(lapply(blocks, diag))
  term_rows <- new_table(
    group = restore(rep(names(blocks), vapply(blocks, nrow, 0L)), model$glossary),
    term = restore(unlist(lapply(blocks, rownames)), model$glossary),
    variance = variance, std_dev = sqrt(variance), at_boundary = unlist(at_boundary(model))
  )
  rbind(term_rows, residual_rows)
}

lmer_correlations <- function(model) {
  rows <- if (has_random_terms(model)) subset(as.data.frame(term_covariances(model)), !is.na(var2))
  of_terms <- new_table(
    group = restore(rows$grp, model$glossary), term = restore(rows$var1, model$glossary),
    other = restore(rows$var2, model$glossary), covariance = as.numeric(rows$vcov),
    correlation = as.numeric(rows$sdcor)
  )
  if (has_visits(model)) rbind(of_terms, visit_correlations(model)) else of_terms
}

refuse_repeated_effects <- function(model) {
  effects <- unlist(effects_in(model$fit))
  if (anyDuplicated(effects)) {
    stop("lme4 loses one of the two effects (", effects[duplicated(effects)][1], "): give the term only once")
  }
}

lmer_random_effects <- function(model) {
  refuse_repeated_effects(model)
  rows <- if (has_random_terms(model)) own_random_effects(model)
  new_table(
    group = restore(rows$grpvar, model$glossary), level = restore(rows$grp, model$glossary),
    term = restore(rows$term, model$glossary), estimate = as.numeric(rows$condval),
    std_error = as.numeric(rows$condsd)
  )
}

# With visits, those of the formula's terms are picked out, in the order that they would have alone.
own_random_effects <- function(model) {
  if (!has_visits(model)) return(as.data.frame(ranef(model$fit, condVar = TRUE)))
  groups <- names(getME(model$fit, "flist"))
  rows <- as.data.frame(ranef(model$tested, condVar = TRUE, whichel = groups))
  rows[order(match(rows$grpvar, groups), match(paste(rows$term, "|", rows$grpvar), unlist(effects_in(model$fit)))), ]
}

lmer_fitted <- function(model) if (has_visits(model)) linear_predictions(model, model$data, TRUE) else fitted(model$fit)

lmer_residuals <- function(model) {
  if (has_visits(model)) response_of(model) - lmer_fitted(model) else residuals(model$fit, type = "response")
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
  without_added_backticks(printed(report), model)
}

# ---- lmer_tests.R ----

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

lmer_trends <- lmer_ls_means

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
  comparison_table(lapply(list(model, other), ask, "maximum_likelihood"), formulas)
}

comparison_table <- function(likelihoods, formulas) {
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

# ---- axes.R ----

# The axes of the reference grid: one for each column in the fixed terms.
#
# A column that any fixed variable takes as a factor has its levels. Any other is a covariate, at its mean. A factor of
# a computed value, such as factor(x > 3), is an axis in place of its columns. An axis has
#
#   name, labels  in the user's words
#   columns       the columns of the model's data that it sets
#   rows          for a factor, a row of the data at each level; or
#   values        for a covariate
#
# Axes are kept in a list, in order of first appearance, under the safe name of their first column.

fixed_terms_of <- function(model) delete.response(terms(model$fit))

# The variables of each fixed term.
term_members <- function(model) {
  membership <- attr(fixed_terms_of(model), "factors")
  lapply(seq_along(labels(fixed_terms_of(model))), function(k) rownames(membership)[membership[, k] > 0])
}

fixed_variables <- function(model) {
  intersect(rownames(attr(fixed_terms_of(model), "factors")), unlist(term_members(model)))
}

is_own_axis <- function(variable, model) identical(model$computed[[variable]]$gives, "classes")

inputs_of <- function(variables, model) {
  of_one <- function(variable) if (variable %in% names(model$computed)) model$computed[[variable]]$inputs else variable
  as.character(unique(unlist(lapply(variables, of_one))))
}

headers_of <- function(columns, model) vapply(model$inputs[columns], header_of, "", USE.NAMES = FALSE)

# The columns of the model's data from which the grid makes these variables.
grid_columns <- function(variables, model) {
  unique(unlist(lapply(variables, function(each) if (is_own_axis(each, model)) each else inputs_of(each, model))))
}

# The safe names of the axes on which these variables depend.
axes_in <- function(variables, model, axes) {
  owner <- setNames(rep(names(axes), lengths(lapply(axes, `[[`, "columns"))), unlist(lapply(axes, `[[`, "columns")))
  as.character(unique(owner[grid_columns(variables, model)]))
}

# `at` is a list of list(name, labels, numbers), for the axes that are to have other levels or values.
grid_axes <- function(model, at = NULL) {
  variables <- fixed_variables(model)
  refuse_shared_columns(model, variables)
  axes <- list()
  columns <- grid_columns(variables, model)
  while (length(columns) > 0) {
    own <- columns[1]
    if (!is_own_axis(own, model)) {
      inputs <- intersect(columns, names(model$inputs))
      own <- inputs[headers_of(inputs, model) == headers_of(own, model)]
    }
    axes[[own[1]]] <- new_axis(model, own)
    columns <- setdiff(columns, own)
  }
  for (entry in at) {
    key <- names(axes_called(entry$name, model, axes))
    if (length(key) > 1) refuse("at takes one column at a time, and '", entry$name, "' stands for several")
    axes[[key]] <- axis_at(axes[[key]], entry)
  }
  axes
}

new_axis <- function(model, columns) {
  axis <- list(name = header_of(variables_of(model)[[columns[1]]]), columns = columns)
  factors <- Filter(is.factor, model$data[columns])
  if (length(factors) == 0) return(with_numbers(axis, mean(model$data[[columns[1]]])))
  x <- factors[[1]]
  c(axis, list(labels = restore(levels(x), model$glossary), rows = match(levels(x), x)))
}

with_numbers <- function(axis, values) modifyList(axis, list(labels = sprintf("%.10g", values), values = values))

is_covariate <- function(axis) is.null(axis$rows)

axis_at <- function(axis, entry) {
  axis$is_given <- TRUE
  if (is_covariate(axis)) {
    if (is.null(entry$numbers)) refuse("at takes one number, or several, for the covariate '", entry$name, "'")
    return(with_numbers(axis, unique(entry$numbers)))
  }
  if (length(entry$labels) == 0 || !all(entry$labels %in% axis$labels)) {
    refuse("at takes one or more levels of '", entry$name, "', which has ", paste(axis$labels, collapse = ", "))
  }
  is_kept <- axis$labels %in% entry$labels
  modifyList(axis, list(labels = axis$labels[is_kept], rows = axis$rows[is_kept]))
}

# A level of factor(abs(t)) does not say what t is.
refuse_shared_columns <- function(model, variables) {
  headers_in <- function(some) headers_of(inputs_of(some, model), model)
  for (variable in Filter(function(each) is_own_axis(each, model), variables)) {
    both <- intersect(headers_in(variable), headers_in(setdiff(variables, variable)))
    if (length(both) > 0) {
      refuse("there are no least-squares means while '", both[1], "' is both in ", model$glossary[[variable]],
             " and in another of the fixed variables")
    }
  }
}

# The axes that `text` names, each piece of which may join several with colons. The result has the safe names of the
# axes, and the words that the user had for each.
axes_called <- function(text, model, axes) {
  meanings <- lapply(names(axes), function(key) setNames(axes[[key]]$name, key))
  known <- vapply(axes, `[[`, "", "name", USE.NAMES = FALSE)
  for (variable in fixed_variables(model)) {
    if (!is.factor(model$data[[variable]]) || identical(model$computed[[variable]]$gives, "truths")) next
    keys <- axes_in(variable, model, axes)
    words <- if (length(keys) == 1) model$glossary[[variable]] else vapply(axes[keys], `[[`, "", "name")
    meanings <- c(meanings, list(setNames(words, keys)))
    known <- c(known, model$glossary[[variable]])
  }
  called <- unlist(meanings[unlist(lapply(text, places_among, known))])
  called[!duplicated(names(called))]
}

# A name can hold a colon itself, so the longest that fits is taken each time.
places_among <- function(text, known) {
  pieces <- strsplit(paste0(text, ":"), ":", fixed = TRUE)[[1]]
  places <- integer()
  while (length(pieces) > 0) {
    starts <- Reduce(function(a, b) paste(a, b, sep = ":"), pieces, accumulate = TRUE)
    found <- ifelse(starts %in% known, match(starts, known), match(gsub("`", "", starts, fixed = TRUE), known))
    if (all(is.na(found))) {
      refuse("'", pieces[1], "' is not a factor or a covariate among the fixed terms; this model has ",
             if (length(known)) paste(unique(known), collapse = ", ") else "none")
    }
    longest <- max(which(!is.na(found)))
    places <- c(places, found[longest])
    pieces <- pieces[-seq_len(longest)]
  }
  places
}

# Whether each row of the data lies in the levels that `at` keeps.
rows_at <- function(model, at) {
  chosen <- rep(TRUE, nrow(model$data))
  for (axis in Filter(Negate(is_covariate), grid_axes(model, at))) {
    x <- model$data[[axis$columns[1]]]
    chosen <- chosen & x %in% x[axis$rows]
  }
  chosen
}

# ---- grid.R ----

# Least-squares means and trends, and their differences, as linear functions of the coefficients.
#
# A mean is the average of the model matrix over the reference grid (axes.R), with equal weights and offsets at zero.
# Functions are taken of the axes' values: I(x^2) is the square of the mean of x. A term's columns depend on its own
# axes alone, so each term is averaged over a small grid of its own.

most_grid_rows <- 1e5

# Returns
#   L              a row for each mean or difference, and a column for every coefficient, aliased or not
#   exists         FALSE for a row that needs a level of interaction() that does not occur. Its L is zero
#   first, second  the names of the row's mean, and of any that it is compared with, as lmerTest names them
#   pairs          for differences, the numbers of those two means
#   family, by     the number and the label of the level of `by` that the row is within
#   term           the model's term, if lmerTest's ls_means gives these same rows
# With a `covariate` they are trends in it (trends.R), and `term` may be NULL.
grid_functions <- function(model, pairwise, term = NULL, by = NULL, at = NULL, control = NULL, covariate = NULL) {
  axes <- grid_axes(model, at)
  inner <- in_model_order(axes_called(term, model, axes), model, axes)
  outer <- axes_called(by, model, axes)
  if (any(names(outer) %in% names(inner))) refuse("a factor cannot be both in the term and in by")
  shown <- as.character(c(names(inner), names(outer)))
  axes[shown] <- lapply(axes[shown], with_both_values, model)
  count <- prod(axis_sizes(axes[names(inner)]))
  families <- prod(axis_sizes(axes[names(outer)]))
  each <- if (!pairwise) count else if (is.null(control)) choose(count, 2) else count - 1
  if (each == 0) refuse("the term has only one level here, so there are no differences")
  if (each * families > most_grid_rows) refuse("the table would have more than 100,000 rows; use at or control")

  block_of <- if (is.null(covariate)) term_block else slope_block_in(covariate, model, axes)
  means <- grid_means(model, axes, shown, block_of)
  names <- if (length(inner) > 0) cell_names(axes[names(inner)], inner) else "overall"
  family <- rep(seq_len(families), each = each)
  found <- list(family = family, by = if (length(outer) > 0) cell_names(axes[names(outer)])[family])
  if (pairwise) {
    pairs <- compared_levels(names, cell_names(axes[names(inner)]), control)
    rows_of <- function(levels) means[levels + count * (family - 1), , drop = FALSE]
    L <- rows_of(pairs$first) - rows_of(pairs$second)
    # Whatever the other terms come to, they cancel.
    is_involved <- vapply(term_members(model), function(each) any(axes_in(each, model, axes) %in% names(inner)), NA)
    L[, !attr(means, "assign") %in% which(is_involved)] <- 0
    found <- c(found, list(first = rep(names[pairs$first], families), second = rep(names[pairs$second], families),
                           pairs = cbind(rep(pairs$first, families), rep(pairs$second, families))))
  } else {
    L <- means
    found$first <- rep(names, families)
  }
  found$exists <- rowSums(is.na(L)) == 0
  L[!found$exists, ] <- 0
  is_plain <- length(c(by, at, control, covariate, model$computed)) == 0
  c(found, list(L = L, term = if (is_plain) lmertest_term(model, axes, inner)))
}

row_names <- function(functions, sign = "-") {
  if (is.null(functions$second)) functions$first else paste(functions$first, sign, functions$second)
}

axis_sizes <- function(axes) lengths(lapply(axes, `[[`, "labels"))

# Every combination of positions along the axes, the first changing fastest. With no axis, there is one.
grid_of <- function(axes) {
  if (length(axes) > 0) expand.grid(lapply(axis_sizes(axes), seq_len)) else data.frame(row.names = 1)
}

cell_names <- function(axes, prefixes = "") {
  labels <- Map(function(axis, prefix, places) paste0(prefix, axis$labels[places]), axes, prefixes, grid_of(axes))
  do.call(paste, c(unname(labels), sep = ":"))
}

# That of the term which the axes make up, if there is one, and otherwise that of their first appearance.
in_model_order <- function(called, model, axes) {
  orders <- c(lapply(term_members(model), axes_in, model, axes), list(intersect(names(axes), names(called))))
  called[Find(function(keys) setequal(keys, names(called)), orders)]
}

# The mean of a covariate such as `treated` is no level worth showing.
with_both_values <- function(axis, model) {
  if (!is_covariate(axis) || isTRUE(axis$is_given)) return(axis)
  values <- sort(unique(model$data[[axis$columns[1]]]))
  if (length(values) == 2) with_numbers(axis, values) else axis
}

lmertest_term <- function(model, axes, inner) {
  if (!is.null(attr(fixed_terms_of(model), "offset"))) return(NULL)
  if (any(lengths(lapply(axes, `[[`, "columns")) > 1) || any(inner != model$glossary[names(inner)])) return(NULL)
  term <- paste(names(inner), collapse = ":")
  if (term %in% factor_terms(model$fit)) term
}

# A row for each combination of the `shown` axes. The attribute `assign` has the term that owns each column.
grid_means <- function(model, axes, shown, block_of) {
  cells <- grid_of(axes[shown])
  members <- c(list(character()), term_members(model))
  template <- fixed_matrix(model, model$data[1, , drop = FALSE])
  means <- matrix(0, nrow(cells), ncol(template), dimnames = list(NULL, colnames(template)))
  for (k in unique(attr(template, "assign"))) {
    variables <- members[[k + 1]]
    own <- axes_in(variables, model, axes)
    if (prod(axis_sizes(axes[own])) > 10 * most_grid_rows) refuse("the reference grid is too large; use at")
    points <- grid_of(axes[own])
    block <- block_of(model, data_at(model, axes, points), variables, k)
    kept <- intersect(shown, own)
    cell <- cell_numbers(points[kept], axes)
    averaged <- rowsum(block, cell) / tabulate(cell)
    means[, attr(template, "assign") == k] <- averaged[cell_numbers(cells[kept], axes), , drop = FALSE]
  }
  structure(means, assign = attr(template, "assign"))
}

cell_numbers <- function(points, axes) {
  number <- rep(1, nrow(points))
  for (key in names(points)) number <- (number - 1) * length(axes[[key]]$labels) + points[[key]]
  number
}

# A row of data for each point. Columns that are on none of its axes are as in the first row, and play no part.
data_at <- function(model, axes, points) {
  data <- model$data[rep(1, nrow(points)), , drop = FALSE]
  for (key in names(points)) {
    axis <- axes[[key]]
    for (column in axis$columns) {
      data[[column]] <- (if (is_covariate(axis)) axis$values else model$data[[column]][axis$rows])[points[[key]]]
    }
  }
  data
}

# With a column for every coefficient, aliased or not.
fixed_matrix <- function(model, data) {
  if (is.null(model$fixed_contrasts)) model$fixed_contrasts <- as.list(attr(model.matrix(model$fit), "contrasts"))
  frame <- model.frame(fixed_terms_of(model), data, na.action = na.pass)
  model.matrix(fixed_terms_of(model), frame, if (length(model$fixed_contrasts) > 0) model$fixed_contrasts)
}

term_columns <- function(model, data, k) {
  X <- fixed_matrix(model, data)
  X[, attr(X, "assign") == k, drop = FALSE]
}

with_variables <- function(model, data, variables) {
  for (name in intersect(variables, names(model$computed))) {
    if (is_own_axis(name, model)) next
    data[[name]] <- computed_in(model, data, name)
    if (model$computed[[name]]$gives != "levels" && !all(is.finite(data[[name]]))) {
      refuse(model$glossary[[name]], " is not a finite number where its columns are at their means, or as given")
    }
  }
  data
}

# The columns of term k, at each row of `data`.
term_block <- function(model, data, variables, k) term_columns(model, with_variables(model, data, variables), k)

# ---- trends.R ----

# The exact derivative of the model matrix in a covariate, by the chain rule.
#
# A comparison or an abs() can give the predictor a jump or a corner. So the derivative is taken from each side, with
# each comparison and sign as it is just to that side, and there is a trend only where the two sides agree.

# Returns what stands in for grid.R's term_block.
slope_block_in <- function(covariate, model, axes) {
  key <- names(axes_called(covariate, model, axes))
  if (length(key) > 1 || !is_covariate(axes[[key]])) {
    refuse("a trend needs a covariate, and '", covariate, "' is a factor in the fixed terms")
  }
  spread <- sd(model$data[[key]])
  if (!isTRUE(spread > 0)) spread <- 1

  function(model, data, variables, k) {
    data <- with_variables(model, data, variables)
    block <- term_columns(model, data, k)
    varying <- Filter(function(variable) key %in% inputs_of(variable, model), variables)
    if (length(varying) == 0) return(replace(block, TRUE, 0))
    step <- 1e-10 * pmax(abs(data[[key]]), spread)
    sides <- lapply(c(-1, 1), function(side) block_from_one_side(model, data, varying, k, key, side * step))

    size <- rep(apply(abs(term_columns(model, model$data, k)), 2, max), each = nrow(block))
    agree <- function(a, b, unit) is.finite(a - b) & abs(a - b) <= 1e-8 * (abs(a) + abs(b) + unit)
    is_smooth <- agree(sides[[1]]$value, block, size) & agree(sides[[2]]$value, block, size) &
      agree(sides[[1]]$slope, sides[[2]]$slope, size / spread)
    is_rough <- rowSums(!is_smooth & !is.na(block)) > 0
    if (any(is_rough)) {
      refuse("there is no trend where ", covariate, " is ", signif(data[[key]][is_rough][1], 10), ": ",
             paste(model$glossary[variables], collapse = ":"), " has a jump or a corner there")
    }
    sides[[2]]$slope
  }
}

# A term's columns are products of its variables, so each variable in turn is replaced by its slope.
block_from_one_side <- function(model, data, varying, k, key, step) {
  slopes <- list()
  for (name in varying) {
    if (name == key) {
      slopes[[name]] <- rep(1, nrow(data))
      next
    }
    variable <- model$computed[[name]]
    here <- nearby <- inputs_in(model, data, variable)
    nearby[[key]] <- here[[key]] + step
    found <- value_and_slope(variable$rule, key, here, nearby)
    data[[name]] <- as_model_column(found$value, variable)
    if (variable$gives == "numbers") slopes[[name]] <- replace(data[[name]], TRUE, found$slope)
  }
  value <- term_columns(model, data, k)
  slope <- 0 * value
  for (name in names(slopes)) {
    changed <- data
    changed[[name]] <- slopes[[name]]
    slope <- slope + term_columns(model, changed, k)
  }
  list(value = value, slope = slope)
}

# Of a rule (learning.R) in the column `key`, at the inputs `here`. Whatever can jump is as it is at `nearby`.
value_and_slope <- function(rule, key, here, nearby) {
  if (!key %in% all.vars(rule)) return(list(value = evaluated(rule, here), slope = 0))
  if (is.name(rule)) return(list(value = here[[key]], slope = 1))
  operator <- as.character(rule[[1]])
  if (operator %in% c("<", "<=", ">", ">=", "==", "!=", "&", "|", "!", "%in%", "has_label")) {
    return(list(value = evaluated(rule, nearby), slope = 0))
  }
  if (operator == "log" && length(rule) == 3) {
    return(value_and_slope(bquote(log(.(rule[[2]])) / log(.(rule[[3]]))), key, here, nearby))
  }
  if (!operator %in% c("abs", "scale", "poly", "natural_spline", "as.vector")) {
    return(by_chain_rule(rule, key, here, nearby))
  }
  inner <- lapply(value_and_slope(rule[[2]], key, here, nearby), as.numeric)
  at <- function(x) evaluated(replace(rule, 2, list(x)), list())
  outer_slope <- switch(operator,
    abs = sign(as.numeric(evaluated(rule[[2]], nearby))), scale = 1 / rule$scale, as.vector = 1,
    # A polynomial at x + ih has h times its slope as its imaginary part, and nothing cancels.
    poly = Im(at(complex(real = inner$value, imaginary = 1e-100))) / 1e-100,
    natural_spline = spline_slopes(inner$value, c(rule$boundary[1], rule$knots, rule$boundary[2]), at)
  )
  list(value = at(inner$value), slope = outer_slope * inner$slope)
}

# For arithmetic, and the functions whose derivatives R's D() knows.
by_chain_rule <- function(rule, key, here, nearby) {
  arguments <- as.list(rule)[-1]
  names(arguments) <- c("a", "b")[seq_along(arguments)]
  outer <- as.call(c(rule[[1]], lapply(names(arguments), as.name)))
  inner <- lapply(arguments, value_and_slope, key, here, nearby)
  values <- lapply(inner, function(each) as.vector(each$value))
  slope <- 0
  for (name in names(arguments)) {
    if (key %in% all.vars(arguments[[name]])) slope <- slope + evaluated(D(outer, name), values) * inner[[name]]$slope
  }
  list(value = evaluated(outer, values), slope = slope)
}

# Each column of the basis is the natural cubic spline through its own values at the knots.
spline_slopes <- function(x, knots, basis) {
  slopes <- apply(basis(knots), 2, function(y) splinefun(knots, y, method = "natural")(x, deriv = 1))
  matrix(slopes, length(x))
}

# ---- adjustments.R ----

# Tables of means or differences, adjusted for there being many.
#
# Tukey's and Dunnett's methods both ask how often the largest of m correlated t statistics exceeds t. For normal
# statistics, write that chance as excess(t) times the chance for one of them: the excess is smooth, and lies between
# 1 and m however small the chances are. A t statistic is a normal one over s = sqrt(chi-square / df), so its excess is
# a weighted mean of the normal one. R's ptukey() subtracts from 1, which loses a small p-value, and needs df >= 2.

# `control` is a level's name or its labels, or TRUE for the first level.
compared_levels <- function(names, labels, control) {
  if (is.null(control)) {
    pairs <- combn(length(names), 2)
    return(list(first = pairs[1, ], second = pairs[2, ]))
  }
  place <- if (isTRUE(control)) 1 else c(which(labels == control), which(names == control))[1]
  if (is.na(place)) refuse("control must be a level of the term, which has ", paste(labels, collapse = ", "))
  list(first = seq_along(names)[-place], second = rep(place, length(names) - 1))
}

# `functions` are grid.R's, `rows` their tests, and `covariance()` gives that of the coefficients in `L`.
means_table <- function(rows, estimable, functions, adjust, level, L, covariance) {
  rows[!(estimable & functions$exists), names(rows) != "term"] <- NA_real_
  rows$estimable <- !is.na(rows$estimate)
  is_tested <- !is.na(rows$p_value)
  # The rows of each level of `by` are a family of their own.
  for (family in split(which(is_tested), functions$family[is_tested])) {
    means <- length(unique(c(functions$pairs[family, ])))
    rows[family, ] <- adjusted_family(rows[family, ], adjust, level, means, L[family, , drop = FALSE], covariance)
  }
  if (is.null(functions$by)) return(rows)
  cbind(rows["term"], new_table(by = functions$by), rows[names(rows) != "term"])
}

# `means` is how many of those the rows compare.
adjusted_family <- function(rows, adjust, level, means, L, covariance) {
  if (adjust == "none" || nrow(rows) == 1) return(rows)
  switch(adjust,
    holm = with_adjusted_p(rows, "holm"),
    bonferroni = by_bonferroni(rows, level),
    tukey = by_largest_t(rows, level, range_excess(means)),
    dunnett = by_largest_t(rows, level, dunnett_excess(L, covariance()))
  )
}

with_limits <- function(rows, critical) {
  rows$conf_low <- rows$estimate - critical * rows$std_error
  rows$conf_high <- rows$estimate + critical * rows$std_error
  rows
}

by_bonferroni <- function(rows, level) {
  with_limits(with_adjusted_p(rows, "bonferroni"), qt((1 - level) / (2 * nrow(rows)), rows$df, lower.tail = FALSE))
}

by_largest_t <- function(rows, level, excess) {
  rows$p_value <- pmin(rows$p_value * mapply(t_excess, abs(rows$statistic), rows$df, MoreArgs = list(excess)), 1)
  distinct <- unique(rows$df)
  with_limits(rows, vapply(distinct, critical_value, 0, level, excess)[match(rows$df, distinct)])
}

# Beyond this a normal tail is below the least double, and the excess is taken to grow no more.
largest_z <- 40

# By the trapezium rule in log s, about the peak of the weight. It converges geometrically for so smooth a function.
t_excess <- function(t, df, excess) {
  t <- min(t, 1e150)
  if (df > 1e9) return(excess(min(t, largest_z)))
  log_s <- log((df + 1) / (df + t^2)) / 2 + seq(-45, 12, by = 0.1) / sqrt(2 * (df + 1))
  z <- t * exp(log_s)
  # One statistic's chance, times the density of log s. Near s = 0 the excess is 1, so that slow tail adds nothing.
  chi_square <- log(df) + 2 * log_s
  log_density <- log(2) + df / 2 * (chi_square - log(2)) - exp(chi_square) / 2 - lgamma(df / 2)
  weight <- exp(pnorm(-z, log.p = TRUE) + log_density - pt(-t, df, log.p = TRUE)) * 0.1 / sqrt(2 * (df + 1))
  1 + sum(weight * (excess(pmin(z, largest_z)) - 1))
}

critical_value <- function(df, level, excess) {
  gap <- function(log_t) {
    log(2 * t_excess(exp(log_t), df, excess)) + pt(-exp(log_t), df, log.p = TRUE) - log1p(-level)
  }
  unadjusted <- qt((1 - level) / 2, df, lower.tail = FALSE)
  if (unadjusted > 1e100) return(Inf)
  exp(uniroot(gap, log(unadjusted) + c(0, 0.5), extendInt = "downX", tol = 1e-9)$root)
}

# A spline through `f` from 0 to largest_z. An interval is halved until its middle is foreseen to within `tolerance`.
interpolated <- function(f, tolerance) {
  # This scale is even near 0, and logarithmic beyond.
  unit <- 0.1
  at <- function(x) vapply(unit * sinh(x), f, 0)
  x <- seq(0, asinh(largest_z / unit), length.out = 13)
  y <- at(x)
  width <- x[2]
  middles <- x[-1] - width / 2
  while (length(middles) > 0 && width > 0.004) {
    found <- at(middles)
    missed <- middles[abs(splinefun(x, y)(middles) - found) > tolerance]
    x <- c(x, middles)
    y <- c(y, found)
    width <- width / 2
    middles <- c(missed - width / 2, missed + width / 2)
  }
  spline <- splinefun(x, y)
  function(z) spline(asinh(z / unit))
}

# For all the differences of k independent means. Given that the largest mean is x, the range exceeds w unless all the
# others lie above x - w.
range_excess <- function(k) {
  log_excess <- interpolated(tolerance = 1e-7, function(z) {
    w <- sqrt(2) * z
    x <- w / 2 + seq(-9, 9, by = 0.05)
    log_below <- pnorm(x, log.p = TRUE)
    log_share <- pnorm(x - w, log.p = TRUE) - log_below
    log_exceeds <- log_of_any(log(k - 1) + log_share, (k - 1) * log1p(-exp(log_share)))
    log(0.05 * k / 2 * sum(exp(dnorm(x, log = TRUE) + (k - 1) * log_below + log_exceeds - pnorm(-z, log.p = TRUE))))
  })
  function(z) exp(log_excess(z))
}

# The log of the chance of any of some independent events, from the logs of the sum of their chances and of the chance
# of none. The first serves where the chances are too small for the second.
log_of_any <- function(log_sum, log_none) ifelse(log_sum < -30, log_sum, log(-expm1(log_none)))

# ---- dunnett.R ----

# The excess (adjustments.R) of the largest of m normal statistics with any correlations.
#
# Independent means compared with one control have correlations a[i] a[j], and then the excess is one integral.
# Otherwise it is the sum over i of the chance that no earlier statistic exceeds z, given that statistic i does. Each
# chance is integrated by separation of variables (Genz, J. Comput. Graph. Statist. 1, 1992) on a fixed lattice. The
# lattice's error is nearly the same for the nearest correlations a[i] a[j], where it is known, and so is taken off.

dunnett_excess <- function(L, covariance) {
  if (nrow(L) > 20) refuse("Dunnett's method takes at most 20 comparisons in a family, and there are ", nrow(L))
  correlation <- cov2cor(L %*% covariance %*% t(L))
  loadings <- nearest_loadings(correlation)
  misfit <- max(abs(correlation - correlation_of(loadings)))
  if (misfit > 0.2) loadings <- 0 * loadings
  log_nearest <- interpolated(function(z) log(one_factor_excess(z, loadings)), tolerance = 1e-7)
  if (misfit < 1e-7) return(function(z) exp(log_nearest(z)))

  roots <- lapply(list(actual = correlation, nearest = correlation_of(loadings)), exceedance_roots)
  lattices <- lattice_store(nrow(L) - 1)
  worst <- 0
  log_ratio <- interpolated(tolerance = 1e-4, function(z) {
    found <- relative_gap(z, exp(log_nearest(z)), roots, lattices)
    worst <<- max(worst, found$std_error)
    log1p(found$gap)
  })
  if (worst > 5e-5) note("Dunnett's p-values have a relative error of up to about ", signif(2 * worst, 1), ".")
  function(z) exp(log_nearest(z) + log_ratio(z))
}

correlation_of <- function(loadings) tcrossprod(loadings) + diag(1 - loadings^2)

# By least squares, one loading at a time. They are kept from 1, where the integrand would have a step.
nearest_loadings <- function(correlation) {
  first <- eigen(correlation, symmetric = TRUE)
  a <- first$vectors[, 1] * sqrt(first$values[1])
  for (pass in 1:500) {
    for (i in seq_along(a)) {
      best <- sum(correlation[i, -i] * a[-i]) / max(sum(a[-i]^2), 1e-12)
      a[i] <- sign(best) * min(abs(best), 0.9999)
    }
  }
  a
}

# Given their common part x, the statistics are independent. The integrand is even in x.
one_factor_excess <- function(z, loadings) {
  spread <- sqrt(1 - loadings^2)
  step <- min(spread) / 4
  x <- seq(step / 2, z + 9, by = step)
  beyond <- function(sign) pnorm(sweep(sign * outer(x, abs(loadings)) - z, 2, spread, "/"), log.p = TRUE)
  above <- beyond(1)
  log_each <- pmin(above + log1p(exp(beyond(-1) - above)), 0)
  largest <- log_each[cbind(seq_along(x), max.col(log_each, "first"))]
  log_any <- log_of_any(largest + log(rowSums(exp(log_each - largest))), rowSums(log1p(-exp(log_each))))
  step * sum(exp(dnorm(x, log = TRUE) + log_any - pnorm(-z, log.p = TRUE)))
}

# For each statistic but the first, a Cholesky factor of it and then those before it. One that the others determine
# has no column, as when the cells of an additive model are compared.
exceedance_roots <- function(correlation) {
  lapply(seq_len(nrow(correlation))[-1], function(i) {
    own <- c(i, seq_len(i - 1))
    root <- matrix(0, i, 0)
    for (j in seq_len(i)) {
      left <- correlation[own, own[j]] - root %*% root[j, ]
      if (left[j] > 1e-10) root <- cbind(root, replace(left, seq_len(j - 1), 0) / sqrt(left[j]))
    }
    root
  })
}

# The mean, over `points` in the unit cube, of the chance that the other statistics lie within z while the first is
# above it. Each normal variable in turn is confined by the statistics in which it is the last.
chance_within <- function(root, z, points) {
  last <- max.col(abs(root) > 1e-7, "last")
  if (any(last[-1] == 1)) return(0)
  normals <- matrix(0, nrow(points), ncol(root))
  normals[, 1] <- qnorm(log(points[, 1]) + pnorm(-z, log.p = TRUE), lower.tail = FALSE, log.p = TRUE)
  chance <- 1
  for (j in seq_len(ncol(root))[-1]) {
    low <- -Inf
    high <- Inf
    for (row in which(last == j)) {
      centre <- -drop(normals %*% root[row, ]) / root[row, j]
      low <- pmax(centre - z / abs(root[row, j]), low)
      high <- pmin(centre + z / abs(root[row, j]), high)
    }
    below <- pnorm(low)
    within <- pmax(pnorm(high) - below, 0)
    chance <- chance * within
    if (j < ncol(root)) normals[, j] <- qnorm(pmin(pmax(below + points[, j] * within, 1e-16), 1 - 1e-16))
  }
  mean(chance)
}

# How far the actual excess is above the `nearest`, as a share of it. The spread among shifted copies of a lattice
# measures the error, and a larger one is taken until that is small.
relative_gap <- function(z, nearest, roots, lattices) {
  if (z == 0) return(list(gap = 0, std_error = 0))
  for (size in lattice_sizes) {
    gaps <- vapply(1:6, function(copy) {
      points <- lattices(size, copy)
      total <- function(each) sum(vapply(each, chance_within, 0, z, points))
      (total(roots$actual) - total(roots$nearest)) / nearest
    }, 0)
    std_error <- sd(gaps) / sqrt(length(gaps))
    if (std_error < 2e-5) break
  }
  list(gap = mean(gaps), std_error = std_error)
}

# Primes, each with a primitive root. Each is one more than a number that fft() takes quickly.
lattice_sizes <- list(c(257, 3), c(1153, 5), c(3457, 7), c(12289, 11), c(40961, 3))

# Returns a function that gives a shifted copy of a lattice, folded so that the integrand is periodic.
lattice_store <- function(dimension) {
  generators <- list()
  primes <- c(2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53, 59, 61, 67)[seq_len(dimension)]
  function(size, copy) {
    n <- size[1]
    key <- as.character(n)
    if (is.null(generators[[key]])) generators[[key]] <<- lattice_generator(n, size[2], dimension)
    points <- (outer(seq_len(n), generators[[key]]) / n + rep(copy^2 * sqrt(primes), each = n)) %% 1
    pmax(abs(2 * points - 1), 1e-16)
  }
}

# Each component in turn is the one of least worst-case error. In the order of the powers of a primitive root, the
# errors of all the candidates are one circular correlation (Nuyens and Cools, Math. Comp. 75, 2006).
lattice_generator <- function(n, primitive_root, dimension) {
  powers <- Reduce(function(power, i) (power * primitive_root) %% n, seq_len(n - 2), 1, accumulate = TRUE)
  kernel <- function(multiples) 2 * pi^2 * ((multiples / n)^2 - multiples / n + 1 / 6)
  transformed <- fft(kernel(powers))
  generator <- numeric(dimension)
  product <- rep(1, n - 1)
  for (j in seq_len(dimension)) {
    errors <- Re(fft(transformed * Conj(fft(product)), inverse = TRUE)) / n^2
    # Candidates tie in pairs, and rounding must not choose between them.
    generator[j] <- powers[which(errors <= min(errors) + 1e-13)[1]]
    product <- product * (1 + 0.3 / j * kernel((generator[j] * powers) %% n))
  }
  generator
}

# ---- random_terms.R ----

# The random terms of an lmer or a glmer, as lme4 builds them, and a glmer's tables of them. An lm or a glm has none.
#
# model$random is lme4's list: Zt is Z', and Lambdat is the transposed root of G, whose entries are theta[Lind].
# The random effects are b = Lambda u, where u is standard normal. model$modes is the mode of u, given the outcome.

# For each term: its group, the group's levels, its effects, and the positions of its entries in theta and of its
# effects in b, the latter with a row for each level.
each_random_term <- function(model) {
  random <- model$random
  sizes <- lengths(random$cnms)
  owner <- rep(seq_along(sizes), sizes * (sizes + 1) / 2)
  # lme4's VarCorr tells apart the terms of one group in this way.
  titles <- if (anyDuplicated(names(sizes))) make.names(names(sizes), unique = TRUE) else names(sizes)
  lapply(seq_along(sizes), function(k) {
    group <- names(sizes)[k]
    list(
      group = group, title = titles[k], levels = levels(random$flist[[group]]), effects = random$cnms[[k]],
      in_theta = which(owner == k),
      in_b = matrix(seq(random$Gp[k] + 1, random$Gp[k + 1]), ncol = sizes[k], byrow = TRUE)
    )
  })
}

lower_triangle <- function(square) square[lower.tri(square, diag = TRUE)]

# The lower Cholesky factor of one term's covariance matrix.
root_of_term <- function(term, theta) {
  root <- diag(0, length(term$effects))
  root[lower.tri(root, diag = TRUE)] <- theta[term$in_theta]
  root
}

transposed_root <- function(random, theta) {
  Lambdat <- random$Lambdat
  Lambdat@x <- theta[random$Lind]
  Lambdat
}

# Later versions of lme4 warn that findbars has moved to another package.
random_bars <- function(model) suppressWarnings(findbars(model$call[[2]]))

# For each row of `data`, the number of its level of the term's group, or NA if the fit did not have it.
level_numbers <- function(term, data) match(group_labels(term, data), term$levels)

group_labels <- function(term, data) {
  do.call(paste, c(unname(data[all.vars(str2lang(term$group), unique = FALSE)]), sep = ":"))
}

# A column for each effect of any random term, under lme4's name for it.
effect_columns <- function(model, data) {
  do.call(cbind, lapply(random_bars(model), function(bar) {
    frame <- model.frame(eval(call("~", bar[[2]]), model), data, na.action = na.pass)
    model.matrix(terms(frame), frame)
  }))
}

# X %*% basis has orthogonal columns with mean square 1. A column of X that earlier ones determine has a row of zeros.
standardising_basis <- function(X) {
  decomposition <- qr(X)
  kept <- seq_len(decomposition$rank)
  basis <- matrix(0, ncol(X), length(kept))
  if (length(kept) == 0) return(basis)
  R <- qr.R(decomposition)[kept, kept, drop = FALSE]
  basis[decomposition$pivot[kept], ] <- backsolve(R * sign(diag(R)), diag(sqrt(nrow(X)), length(kept)))
  basis
}

# theta = scaling %*% sizes, where the sizes are what theta would be if each term's effects were orthogonal with mean
# square 1. Taking the effects from last to first keeps the factors lower triangular.
theta_scaling <- function(model) {
  columns <- effect_columns(model, model$data)
  as.matrix(bdiag(lapply(each_random_term(model), function(term) {
    z <- columns[, term$effects, drop = FALSE]
    backwards <- rev(seq_len(ncol(z)))
    basis <- standardising_basis(z[, backwards, drop = FALSE])
    size <- sqrt(colMeans(z^2))
    basis <- if (ncol(basis) == ncol(z)) basis[backwards, backwards] else diag(1 / ifelse(size > 0, size, 1))
    in_triangle <- which(lower.tri(diag(ncol(z)), diag = TRUE))
    kronecker(diag(ncol(z)), basis)[in_triangle, in_triangle, drop = FALSE]
  })))
}

# Which entries of theta lie on a diagonal. theta holds each factor column by column, and a column starts there.
on_diagonal <- function(model) {
  unlist(lapply(each_random_term(model), function(term) lower_triangle(diag(length(term$effects))) == 1))
}

# For each effect, whether the earlier ones in its term leave it no variance: lme4's threshold, but free of units.
is_boundary_effect <- function(model) (abs(model$theta / diag(model$scaling)) < 1e-4)[on_diagonal(model)]

generalised_variance_components <- function(model) {
  terms <- each_random_term(model)
  variance <- as.numeric(unlist(lapply(terms, function(term) rowSums(root_of_term(term, model$theta)^2))))
  new_table(
    group = restore(unlist(lapply(terms, function(term) rep(term$title, length(term$effects)))), model$glossary),
    term = restore(unlist(lapply(terms, `[[`, "effects")), model$glossary), variance = variance,
    std_dev = sqrt(variance), at_boundary = if (length(terms) > 0) is_boundary_effect(model) else logical()
  )
}

generalised_correlations <- function(model) {
  none <- new_table(
    group = character(), term = character(), other = character(), covariance = numeric(), correlation = numeric()
  )
  do.call(rbind, c(list(none), lapply(each_random_term(model), function(term) {
    G <- tcrossprod(root_of_term(term, model$theta))
    below <- lower.tri(G)
    effects <- restore(term$effects, model$glossary)
    new_table(
      group = rep(restore(term$title, model$glossary), sum(below)), term = effects[col(G)[below]],
      other = effects[row(G)[below]], covariance = G[below], correlation = (G / sqrt(tcrossprod(diag(G))))[below]
    )
  })))
}

predicted_effects <- function(model) as.vector(crossprod(transposed_root(model$random, model$theta), model$modes))

# In the order of lme4's ranef: by group, then by effect, then by level.
generalised_random_effects <- function(model) {
  if (is.null(model$random)) {
    return(new_table(
      group = character(), level = character(), term = character(), estimate = numeric(), std_error = numeric()
    ))
  }
  b <- predicted_effects(model)
  spread <- conditional_deviations(model)
  terms <- each_random_term(model)
  by_group <- order(match(vapply(terms, `[[`, "", "group"), names(model$random$flist)))
  do.call(rbind, lapply(terms[by_group], function(term) {
    places <- as.vector(term$in_b)
    new_table(
      group = rep(restore(term$group, model$glossary), length(places)),
      level = rep(restore(term$levels, model$glossary), length(term$effects)),
      term = rep(restore(term$effects, model$glossary), each = length(term$levels)),
      estimate = b[places], std_error = spread[places]
    )
  }))
}

# ---- estimates.R ----

# What the fits of lm, lmer, glm and glmer have in common, and what follows from it alone.
#
# A kind's `estimates` are
#   X, beta   the fixed columns of the rows used that are not aliased, and their coefficients
#   theta     the Cholesky factors of the random terms' covariance matrices, in the linear predictor's own units
# and model$random has the random terms (random_terms.R), if there are any.

lmer_estimates <- function(model) {
  beta <- fixef(model$tested)
  theta <- if (has_random_terms(model)) unname(getME(model$fit, "theta")) * attr(term_covariances(model), "sc")
  list(X = fixed_matrix(model, model$data)[, names(beta), drop = FALSE], beta = beta, theta = theta)
}

lm_estimates <- function(model) {
  kept <- is_estimated(model$fit)
  list(X = model.matrix(model$fit)[, kept, drop = FALSE], beta = coef(model$fit)[kept])
}

generalised_estimates <- function(model) list(X = model$X, beta = model$beta, theta = model$theta)

is_generalised <- function(model) !is.null(model$specification$family)

prior_weights <- function(model) {
  if (is.null(model$specification$weights)) return(rep(1, nrow(model$data)))
  model$data[[model$specification$weights]]
}

offset_of <- function(model, data) {
  frame <- model.frame(fixed_terms_of(if (is_generalised(model)) model$fixed else model), data, na.action = na.pass)
  named <- model$specification$offset
  parts <- list(model.offset(frame), if (!is.null(named)) data[[named]])
  as.vector(Reduce(`+`, Filter(Negate(is.null), parts), numeric(nrow(data))))
}

# For weight 1: that of the row's level or visit.
residual_variance_of_rows <- function(model) {
  level <- if (is_unequal(model)) as.integer(model$residual_level) else rep(1, nrow(model$data))
  unname(residual_variances(model))[level]
}

# A matrix of z'Gz, with a row for each row of `data` and a column for each random term.
variance_from_terms <- function(model, data, theta) {
  columns <- effect_columns(model, data)
  of_term <- function(term) rowSums((columns[, term$effects, drop = FALSE] %*% root_of_term(term, theta))^2)
  matrix(vapply(each_random_term(model), of_term, numeric(nrow(data))), nrow(data))
}

# The variance of the outcome, or of a binomial one's latent variable, in its three parts.
variance_parts <- function(model) {
  settings <- model$specification
  counts <- rep(1, nrow(model$data))
  if (is_generalised(model)) {
    if (settings$family != "binomial") refuse("there is no ICC or R squared for counts")
    if (any(model$limit != 0)) refuse("there is no ICC or R squared for a separated fit")
    counts <- model$outcome$total
    residual <- c(logit = pi^2 / 3, probit = 1, cloglog = pi^2 / 6)[[settings$link]]
  } else {
    residual <- mean(residual_variance_of_rows(model))
  }
  estimates <- ask(model, "estimates")
  fixed <- as.vector(estimates$X %*% estimates$beta)
  list(
    fixed = sum(counts * (fixed - weighted.mean(fixed, counts))^2) / (sum(counts) - 1), residual = residual,
    random = weighted.mean(rowSums(variance_from_terms(model, model$data, estimates$theta)), counts)
  )
}

mixed_icc <- function(model) {
  parts <- variance_parts(model)
  new_table(term = "model", icc = parts$random / (parts$random + parts$residual))
}

mixed_r2 <- function(model) {
  parts <- variance_parts(model)
  new_table(term = c("marginal", "conditional"), r2 = cumsum(c(parts$fixed, parts$random)) / sum(unlist(parts)))
}

# Each level's fixed coefficients plus its own effects. As in lme4's coef, every group has a column for every effect.
mixed_coef <- function(model) {
  effects <- ask(model, "random_effects")
  estimates <- ask(model, "estimates")
  beta <- estimates$beta
  if (is_generalised(model)) beta[!can_estimate(model, diag(length(beta)))] <- NA
  fixed <- restore(colnames(estimates$X), model$glossary)
  only_random <- setdiff(effects$term, fixed)
  terms <- c(only_random, fixed)
  of_group <- function(group) {
    own <- effects[effects$group == group, ]
    levels <- unique(own$level)
    sums <- tapply(own$estimate, list(factor(own$level, levels), factor(match(own$term, terms), seq_along(terms))), sum,
                   default = 0)
    new_table(
      group = rep(group, length(sums)), level = rep(levels, length(terms)), term = rep(terms, each = length(levels)),
      coefficient = sums + rep(c(numeric(length(only_random)), beta), each = length(levels))
    )
  }
  none <- new_table(group = character(), level = character(), term = character(), coefficient = numeric())
  do.call(rbind, c(list(none), lapply(unique(effects$group), of_group)))
}

lmer_icc <- mixed_icc
lmer_r2 <- mixed_r2
lmer_coef <- mixed_coef

# ---- simulation.R ----

# New outcomes from a fit, and fits to new outcomes. A binomial outcome is a number of events.
#
# lme4's simulate() knows of neither a residual that has a structure, nor a separated fit.

# The values of each run in turn.
simulated_outcomes <- function(model, runs, seed) {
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

lm_simulate <- simulated_outcomes
lmer_simulate <- simulated_outcomes
glm_simulate <- simulated_outcomes
glmer_simulate <- simulated_outcomes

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
refit_coefficients <- function(model, outcomes) {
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

lm_refit <- refit_coefficients
lmer_refit <- refit_coefficients
glm_refit <- refit_coefficients
glmer_refit <- refit_coefficients

# ---- given.R ----

# A model at variances that were found elsewhere. Nothing here is optimised, and nothing feeds a search.
#
# `given` is a list of the tables `variances` and, if there are any, `covariances`.

lmer_criterion_at <- function(model, variances, covariances = NULL) {
  criterion_of(model, given_optimum(model, list(variances = variances, covariances = covariances)))
}

criterion_of <- function(model, optimum) {
  if (has_visits(model)) return(visits_criterion(model, optimum))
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
  matrices <- if (has_visits(model)) given_matrices(model, given, typical)
  list(variance = residual / typical, matrices = matrices, theta = theta, converged = TRUE)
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

lmer_standardised <- function(model, term, level, ddf, within = term, reference = NULL, at = NULL) {
  std_dev <- plain_std_dev(model, within, reference, at)
  rows <- ask(model, "ls_means", list(term = term, pairwise = TRUE, level = level, ddf = ddf, at = at))
  new_table(
    term = rows$term, estimate = rows$estimate / std_dev, std_error = rows$std_error / std_dev,
    conf_low = rows$conf_low / std_dev, conf_high = rows$conf_high / std_dev, std_dev = rep(std_dev, nrow(rows))
  )
}

lm_standardised <- lmer_standardised

# Pooled within the levels of the term `within`, or in its level `reference` alone. Any levels in `at` choose the rows.
plain_std_dev <- function(model, within, reference, at) {
  cells <- cells_of_term(model, within)
  chosen <- rows_at(model, at)
  samples <- split(response_of(model)[chosen], cells[chosen])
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
  sqrt(sum_sq / sum(pmax(lengths(samples) - 1, 0)))
}

# ---- predictions.R ----

# Predictions of a linear model, and their intervals.

# `columns` are as for new_rows. Without them the rows are those used.
lmer_predict <- function(model, random, interval = "none", level = NULL, ddf = NULL, allow_new_levels = FALSE,
                         columns = NULL, rows = NULL) {
  data <- if (is.null(rows)) model$data else new_rows(model, columns, rows, random, allow_new_levels)
  estimate <- as.vector(linear_predictions(model, data, random, allow_new_levels))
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

lm_predict <- lmer_predict

linear_predictions <- function(model, data, random, allow_new_levels = FALSE) {
  fit <- model$fit
  if (has_visits(model)) {
    fit <- model$tested
    data <- without_patient_effects(model, data)
  }
  if (!inherits(fit, "merMod")) return(predict(fit, newdata = data))

  if (random) refuse_repeated_effects(model)
  # lme4 ignores an offset argument when it is given new data, so it is added here.
  fit@call$offset <- NULL
  offset <- if (is.null(model$specification$offset)) 0 else data[[model$specification$offset]]
  offset + predict(fit, newdata = data, re.form = if (random) NULL else NA,
                   allow.new.levels = allow_new_levels, na.action = na.pass)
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

# ---- lm.R ----

# R's lm, with the tables of an lmer fit. The df are the residual df, whichever `ddf` is named.

lm_fit <- function(model) {
  add_contrasts(model)
  add_weights_and_offset(model)
  fit <- model$fit <- eval(model$call, model)
  if (df.residual(fit) == 0) refuse("the model has as many coefficients as rows, so there is no residual variance")
  aliased <- restore(names(coef(fit))[!is_estimated(fit)], model$glossary)
  if (length(aliased) > 0) note("These columns are aliased, and were dropped: ", paste(aliased, collapse = ", "))
  list(
    criterion = least_squares_criterion(fit, reml = TRUE), log_likelihood = as.numeric(logLik(fit)),
    aic = AIC(fit), bic = BIC(fit), converged = TRUE, singular = FALSE, reml = TRUE
  )
}

is_estimated <- function(fit) !is.na(coef(fit))

lm_criterion <- function(model) new_table(term = "model", criterion = least_squares_criterion(model$fit, reml = TRUE))

# The criterion is profiled, so it is the same whatever the one variance is said to be.
lm_criterion_at <- function(model, variances, covariances = NULL) {
  given_residual_variances(variances, "")
  least_squares_criterion(model$fit, reml = TRUE)
}

lm_maximum_likelihood <- function(model) logLik(model$fit)

lm_vcov <- function(model) {
  if (model$fit$rank == 0) return(list())
  unname(asplit(vcov(model$fit, complete = FALSE), 1))
}

lm_ranova <- function(model, reduce_terms) likelihood_ratio_tests(character(), numeric(), numeric())

# Names are restored before printing, so that R lines the columns up.
lm_summary <- function(model) {
  report <- summary(model$fit)
  report$call <- call_in_users_names(report$call, model)
  report$coefficients <- restore_dimnames(report$coefficients, model$glossary)
  names(report$aliased) <- restore(names(report$aliased), model$glossary)
  without_added_backticks(printed(report), model)
}

# lmer's functions allow for a fit without random terms.
lm_variance_components <- lmer_variance_components
lm_correlations <- lmer_correlations
lm_random_effects <- lmer_random_effects
lm_fitted <- lmer_fitted
lm_residuals <- lmer_residuals
lm_compare <- lmer_compare

# ---- lm_tests.R ----

# t and F tests of an lm. lm_hypotheses.R says what is tested.
#
# L has a row for each linear function, and a column for each coefficient that is not aliased.

lm_coefficients <- function(model, level, ddf) {
  estimates <- coef(model$fit)[is_estimated(model$fit)]
  lm_t_tests(model$fit, restore(names(estimates), model$glossary), diag(length(estimates)), 0, level)
}

lm_confint <- function(model, level) {
  lm_coefficients(model, level, "Satterthwaite")[c("term", "estimate", "conf_low", "conf_high")]
}

lm_contest <- function(model, L, joint, rhs, level, ddf) {
  L <- as_rows(L, restore(names(coef(model$fit))[is_estimated(model$fit)], model$glossary), "coefficient")
  rhs <- right_hand_side(rhs, L, joint)
  if (joint) return(f_tests("joint", lm_f_test(L$weights, model$fit, rhs)))
  lm_t_tests(model$fit, L$names, L$weights, rhs, level)
}

lm_anova <- function(model, type, ddf) {
  term <- labels(terms(model$fit))
  if (length(term) == 0) return(f_tests(character(), NULL))
  hypotheses <- switch(type, I = type_1_hypotheses, II = type_2_hypotheses, III = type_3_hypotheses)(model)
  rows <- do.call(rbind, lapply(hypotheses, lm_f_test, model$fit))
  # As in lmerTest, a wholly aliased term comes last.
  shown <- order(is.na(rows$NumDF))
  f_tests(restore(term[shown], model$glossary), rows[shown, ])
}

# `...` is the rest of what grid_functions takes.
lm_ls_means <- function(model, pairwise, level, ddf, adjust = "none", ...) {
  functions <- grid_functions(model, pairwise, ...)
  estimable <- is_estimable(functions$L, model.matrix(model$fit), is_estimated(model$fit))
  L <- functions$L[, is_estimated(model$fit), drop = FALSE]
  rows <- lm_t_tests(model$fit, row_names(functions), L, 0, level)
  means_table(rows, estimable, functions, adjust, level, L, function() vcov(model$fit, complete = FALSE))
}

lm_trends <- lm_ls_means

# With X = QR, this is A = t(L R^-1). The covariance of L beta is sigma^2 A'A.
whitened <- function(L, fit) {
  kept <- seq_len(fit$rank)
  backsolve(qr.R(fit$qr)[kept, kept, drop = FALSE], t(L), transpose = TRUE)
}

lm_t_tests <- function(fit, term, L, rhs, level) {
  if (nrow(L) == 0) return(t_tests(character(), numeric(), numeric(), numeric(), level))
  estimate <- L %*% coef(fit)[is_estimated(fit)]
  std_error <- sigma(fit) * sqrt(colSums(whitened(L, fit)^2))
  t_tests(term, estimate, std_error, rep(df.residual(fit), nrow(L)), level, rhs)
}

# A row under lmerTest's names. It is NA if there is nothing to test.
lm_f_test <- function(L, fit, rhs = 0) {
  if (all(L == 0)) return(new_table(NumDF = NA, DenDF = NA, `F value` = NA, `Pr(>F)` = NA))
  decomposition <- qr(whitened(L, fit))
  rank <- decomposition$rank
  # Rows that depend on earlier ones add nothing, and qr() puts them last.
  independent <- seq_len(rank)
  departure <- (L %*% coef(fit)[is_estimated(fit)] - rhs)[decomposition$pivot[independent]]
  effects <- backsolve(qr.R(decomposition)[independent, independent, drop = FALSE], departure, transpose = TRUE)
  statistic <- mean(effects^2) / sigma(fit)^2
  new_table(
    NumDF = rank, DenDF = df.residual(fit), `F value` = statistic,
    `Pr(>F)` = pf(statistic, rank, df.residual(fit), lower.tail = FALSE)
  )
}

# ---- lm_hypotheses.R ----

# The hypotheses of each type for an lm, as lmerTest means them.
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

# To lmerTest, the matrix that scale(), poly() or ns() gives is not a covariate. The model frame starts with the
# formula's variables, in their order.
is_numeric_variable <- function(fit) {
  variables <- model.frame(fit)[seq_len(nrow(attr(terms(fit), "factors")))]
  vapply(variables, function(x) is.numeric(x) && !is.matrix(x), NA)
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
  data <- model$data
  for (name in names(Filter(is.numeric, data))) {
    size <- sqrt(colMeans(as.matrix(data[[name]])^2))
    data[[name]] <- data[[name]] / rep(ifelse(size > 0, size, 1), each = nrow(data))
  }
  scaled <- stand_in(model, model$call[[2]][[3]], data)
  if (kappa(getME(scaled, "X"), exact = TRUE) > 1e7) {
    refuse("the fixed terms are too nearly aliased for type III tests: centre the covariates")
  }
  X <- model.matrix(model$fit)[, is_estimated(model$fit), drop = FALSE]
  column_size <- sqrt(colSums(X^2) / colSums(getME(scaled, "X")^2))
  lapply(type_3_of(scaled), function(L) sweep(L, 2, column_size, "*"))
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

# The column's value in every row of the file. An empty cell is missing, unless that is a label.
values_in <- function(column, cells) {
  place <- match(header_of(column), cells$header)
  if (is.na(place)) stop("the data file has no column '", header_of(column), "'", call. = FALSE)
  text <- cells$body[, place]
  levels <- c(column$levels, column$other_levels)
  values <- if (is.null(levels)) as_number(text) else level_positions(text, levels)
  list(text = text, values = values, is_missing = is.na(values) & text == "")
}

with_values <- function(columns, cells) {
  read <- lapply(columns, values_in, cells)
  is_complete <- !Reduce(`|`, lapply(read, `[[`, "is_missing"))
  Map(columns, read, f = function(column, found) {
    stray <- found$text[is_complete & is.na(found$values)]
    if (length(stray) > 0) stop("column '", column$name, "' has the unexpected value '", stray[1], "'", call. = FALSE)
    c(column, list(values = found$values[is_complete], left_out = found$values[!is_complete]))
  })
}

announced <- function(outcome, subject) {
  for (text in outcome$notes) message(subject, ": ", text)
  if (!is.null(outcome$error)) stop(subject, ": ", outcome$error, call. = FALSE)
  outcome$value
}

fit_to_cells <- function(specification, cells) {
  specification$columns <- with_values(specification$columns, cells)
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
    title = "score ~ arm",
    engine = "lm",
    formula = "v1_ ~ v2_",
    columns = list(
      list(name = "score"),
      list(name = "arm", levels = c("CBT", "Counselling"), contrast = "sum")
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
    arguments = list(term = c("arm"), pairwise = FALSE, adjust = "none", level = 0.95, ddf = "Satterthwaite"),
    keys = c("term")
  ),
  list(
    table = "pairwise",
    model = 1,
    method = "ls_means",
    arguments = list(term = c("arm"), pairwise = TRUE, adjust = "none", level = 0.95, ddf = "Satterthwaite"),
    keys = c("term")
  ),
  list(
    table = "standardised",
    model = 1,
    method = "standardised",
    arguments = list(term = "arm", level = 0.95, ddf = "Satterthwaite", within = "arm"),
    keys = c("term")
  )
)

reproduce(specifications, requests, "data.csv", "r-results.csv")
