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

# For multistratum.R: from the paper's aov call, where the formula is one of its three. NULL
# otherwise, and when the factors are nested in a way that call does not expect.
paper_sums_of_squares <- function(model, outcome, members, df) {
  if (is.null(model$paper)) return(NULL)
  call <- paper_models[[sub("reg", "aov", model$paper)]]
  data <- list2DF(lapply(model$data[names(model$data) != "y"], factor))
  data$y <- outcome
  assign(as.character(call$data), data, envir = model)
  model$fit <- eval(call, model)

  strata <- aov_strata(model)
  rows <- do.call(rbind, lapply(names(strata), function(stratum) {
    source <- trimws(rownames(strata[[stratum]]))
    cbind(strata[[stratum]][c("Df", "Sum Sq")], term = ifelse(source == "Residuals", stratum, source))
  }))
  # aov writes B:I for the regression's I:B.
  sorted <- function(terms) vapply(terms, function(variables) paste(sort(variables), collapse = ":"), "")
  rows <- rows[match(sorted(c(members, "Within")), sorted(strsplit(rows$term, ":"))), ]
  if (isTRUE(all(rows[["Df"]] == df))) rows[["Sum Sq"]]
}
