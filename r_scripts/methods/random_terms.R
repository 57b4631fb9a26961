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
