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
