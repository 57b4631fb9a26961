# The hypotheses of types I and II for an lm, as lmerTest means them. type_3.R has those of type III.
#
# A hypothesis is L beta = 0, where L has a column for each coefficient that is
# not aliased. As in lmerTest, the weights play no part in L.

# The table of `f_test(L, ...)` for each term's hypothesis.
tests_of_terms <- function(model, type, f_test, ...) {
  term <- labels(terms(model$fit))
  if (length(term) == 0) return(f_tests(character(), NULL))
  hypotheses <- switch(type, I = type_1_hypotheses, II = type_2_hypotheses, III = type_3_hypotheses)(model)
  rows <- do.call(rbind, lapply(hypotheses, f_test, ...))
  # As in lmerTest, a wholly aliased term comes last.
  shown <- order(is.na(rows$NumDF))
  f_tests(restore(term[shown], model$glossary), rows[shown, ])
}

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
