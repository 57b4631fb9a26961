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
