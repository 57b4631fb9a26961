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
