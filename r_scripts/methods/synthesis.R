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
