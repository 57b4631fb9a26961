# From a specification to a model that is ready to fit.
#
# A specification is a list of
#   kind     "aov", "lm", "lmer", "glm", "glmer" or "multistratum"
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
    model$call <- call(specification$kind, formula, data = quote(data))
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
  if (!sum_on_intervention && specification$kind != "multistratum") return(NULL)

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

# Kinds share methods. An lm's `predict` is the first that exists of lm_predict, linear_predict and regression_predict.
method_prefixes <- list(
  aov = c("aov"),
  multistratum = c("multistratum"),
  lm = c("lm", "linear", "regression"),
  lmer = c("lmer", "linear", "mixed", "regression"),
  glm = c("glm", "generalised", "regression"),
  glmer = c("glmer", "generalised", "mixed", "regression")
)

ask <- function(model, method, arguments = list()) {
  candidates <- paste0(method_prefixes[[model$specification$kind]], "_", method)
  do.call(intersect(candidates, names(environment(ask)))[1], c(list(model), arguments), envir = environment(ask))
}

paper_output <- function(model, name, ...) eval(paper_outputs[[name]], list(...), model)
