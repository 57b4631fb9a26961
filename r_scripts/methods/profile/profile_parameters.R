# confint: which parameters have limits, and how each is held at a value while the others are free.
#
# A kind of model gives its deviance as a `surface`, for a given order of each random term's effects:
#
#   value, gradient  functions of the parameters, which are the sizes (random_terms.R) and then any others
#   par              the optimum
#   scaling          theta = scaling %*% sizes
#
# Whichever effect is to be held is put first in its term, where its standard deviation is one entry of theta.

# The model's own fit if that is by ML and tight, and otherwise a new one that is.
tight_maximum <- function(model) {
  settings <- model$specification
  if (!model$converged) refuse("there are no profile limits for a fit that has not converged; its notes say why")
  if (!isTRUE(settings$reml) && !identical(settings$optimiser, "default") && is.null(settings$given)) return(model)
  if (is.null(model$maximum)) {
    refit <- new_model(modifyList(settings, list(reml = FALSE, optimiser = "tight", given = NULL)))
    # Its remarks are about another fit than the user's.
    suppressMessages(suppressWarnings(fit_model(refit)))
    if (!refit$converged) refuse("there are no profile limits: the fit by maximum likelihood has not converged")
    model$maximum <- refit
  }
  model$maximum
}

# `others` are the profiles of what is not a random term's. A standard deviation under 1e-4 of `unit` is zero.
limits_table <- function(model, surface_of, others, unit, level) {
  surface <- surface_of(model)
  least <- surface$value(surface$par)
  row_of <- function(profile, limits = profile_limits(profile, least, level)) {
    new_table(term = profile$term, estimate = profile$estimate, conf_low = limits[1], conf_high = limits[2])
  }
  rows <- list(new_table(term = character(), estimate = numeric(), conf_low = numeric(), conf_high = numeric()))
  for (k in seq_along(each_random_term(model))) rows <- c(rows, term_limits(model, k, surface_of, unit, row_of))
  for (profile in others(surface)) {
    rows <- c(rows, list(if (is.na(profile$estimate)) row_of(profile, c(NA_real_, NA_real_)) else row_of(profile)))
  }
  do.call(rbind, rows)
}

# The rows of term k, by the columns of its lower triangle.
term_limits <- function(model, k, surface_of, unit, row_of) {
  term <- each_random_term(model)[[k]]
  G <- tcrossprod(root_of_term(term, ask(model, "estimates")$theta))
  named <- function(kind, effects) {
    restore(paste0(kind, "_", paste(term$effects[effects], collapse = "."), "|", term$group), model$glossary)
  }
  with_first <- function(effects) surface_of(reordered(model, k, union(effects, seq_len(nrow(G)))))
  deviations <- lapply(seq_len(nrow(G)), function(i) {
    row_of(c(list(term = named("sd", i), estimate = sqrt(G[i, i])), deviation_profile(with_first(i), term)))
  })
  Map(lower_triangle(row(G)), lower_triangle(col(G)), f = function(i, j) {
    if (i == j) return(deviations[[i]])
    both <- rbind(deviations[[i]], deviations[[j]])
    estimate <- G[i, j] / prod(both$estimate)
    # A correlation that is 1 but for rounding has no way to go on that side.
    if (isTRUE(abs(estimate) > 1 - 1e-10)) estimate <- sign(estimate)
    profile <- list(term = named("cor", c(i, j)), estimate = estimate)
    if (any(both$conf_low %in% 0)) {
      # Where a standard deviation is zero, every correlation gives the same model.
      found <- row_of(profile, c(-1, 1))
    } else {
      found <- row_of(c(profile, correlation_profile(with_first(c(j, i)), term)))
    }
    if (min(both$estimate) < 1e-4 * unit) found$estimate <- NA_real_
    found
  })
}

copy_of <- function(model) list2env(as.list(model), parent = parent.env(model))

# A copy of the model, with the effects of term k in this order. `moved` says where each row of Z' came from.
reordered <- function(model, k, order) {
  term <- each_random_term(model)[[k]]
  copy <- copy_of(model)
  copy$moved <- replace(seq_len(nrow(model$random$Zt)), term$in_b, term$in_b[, order])
  copy$random$Zt <- model$random$Zt[copy$moved, , drop = FALSE]
  copy$random$cnms[[k]] <- term$effects[order]
  copy$theta <- ask(model, "estimates")$theta
  G <- tcrossprod(root_of_term(term, copy$theta))
  copy$theta[term$in_theta] <- lower_triangle(semidefinite_root(G[order, order, drop = FALSE], term$group))
  copy
}

# The parts of a profile, where `whole(value, free)` gives the surface's parameters, and `free` starts as the
# surface's own, less those at `taken`.
held_by <- function(surface, whole, taken, start = surface$par[-taken]) {
  held <- function(value) {
    at <- function(free) whole(value, free)
    list(
      value = function(free) surface$value(at(free)),
      gradient = function(free) as.vector(surface$gradient(at(free)) %*% central_differences(at, free, 1e-6))
    )
  }
  list(held = held, start = start, is_size = surface$is_size[-taken], is_diagonal = surface$is_diagonal[-taken])
}

# A column for each parameter.
central_differences <- function(f, par, step) {
  along <- function(i) (f(replace(par, i, par[i] + step)) - f(replace(par, i, par[i] - step))) / (2 * step)
  do.call(cbind, lapply(seq_along(par), along))
}

deviation_profile <- function(surface, term) {
  first <- term$in_theta[1]
  unit <- surface$scaling[first, first]
  whole <- function(value, free) append(free, value / unit, first - 1)
  step <- unit * (0.1 + abs(surface$par[first]) / sqrt(2 * length(term$levels)))
  c(held_by(surface, whole, first), list(range = c(0, Inf), step = step, try_ends = TRUE))
}

# The factor's first two rows are (a, 0) and b (r, sqrt(1 - r^2)). The logs of a and b are free, so neither can change
# its sign, and with it that of the correlation r.
correlation_profile <- function(surface, term) {
  places <- term$in_theta[c(1, 2, length(term$effects) + 1)]
  # Each row of the factor depends only on the sizes in that row and those above it.
  scaling <- surface$scaling[places, places]
  entries <- as.vector(scaling %*% surface$par[places])
  whole <- function(value, free) {
    a <- entries[1] * exp(free[places[1]])
    b <- sqrt(sum(entries[2:3]^2)) * exp(free[places[2]])
    replace(append(free, 0, places[3] - 1), places, forwardsolve(scaling, c(a, b * value, b * sqrt(1 - value^2))))
  }
  profile <- held_by(surface, whole, places[3], start = replace(surface$par, places, 0)[-places[3]])
  profile$is_size[places[1:2]] <- profile$is_diagonal[places[1:2]] <- FALSE
  c(profile, list(range = c(-1, 1), step = 0.5 / sqrt(length(term$levels)), try_ends = TRUE))
}
