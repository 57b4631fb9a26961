# The search for the variances of a model that has a residual variance for each level.
#
# The criterion is lme4's, for the form in which every level has row effects
# (row_effects.R). That form has one parameter too many, so the optimiser is not
# given lme4's theta. It is given
#
#   ratios  for each level but the first, the log of its residual standard
#           deviation over the first's, less the same from least squares
#   sizes   the theta of the formula's terms, each in units of the residual
#           standard deviation of the rows that it acts on
#
# The ratios have no boundary, so it does not matter which level's variance is
# the largest, and all the parameters are on one scale however unequal they are.

# Keeps lme4's arithmetic sound when a level's share of the variance heads for zero.
least_share <- 1e-8

# Returns the optimum (see row_effects.R), with its `log_likelihood` and whether it `converged`.
find_optimum <- function(model, call) {
  if (has_visits(model)) return(find_visits_optimum(model, call))
  problem <- search_problem(model, call)
  search <- if (model$specification$optimiser == "tight") tight_search else default_search
  found <- search(problem)
  par <- with_exact_zeros(found$par, problem)
  stopped_short <- found$feval >= most_evaluations || can_be_bettered(par, problem$criterion)
  if (stopped_short) note("Model failed to converge: the optimiser stopped short of the least criterion.")
  point <- problem$point(par)
  vanished <- point$share < 100 * least_share
  if (any(vanished)) {
    note("The residual variance of level '", residual_labels(model)[vanished][1], "' is estimated as zero, or ",
         "nearly so, and the tests cannot be trusted.")
  }
  optimum <- list(
    variance = problem$pilot * point$share, theta = point$theta, converged = !stopped_short && !any(vanished),
    log_likelihood = structure(-problem$criterion(par) / 2, df = problem$n_parameters, nobs = nrow(model$data),
                               class = "logLik")
  )
  rescaled(optimum, geometric_mean(optimum$variance))
}

# Whether a small step in some parameter lowers the criterion by more than lme4's
# check of the gradient allows. That check is not used, because it is made in
# theta, where very unequal variances spoil its differences.
can_be_bettered <- function(par, criterion) {
  here <- criterion(par)
  for (i in seq_along(par)) {
    for (step in c(-1e-2, -1e-3, -1e-4, 1e-4, 1e-3, 1e-2)) {
      if (criterion(replace(par, i, par[i] + step)) < here - 2e-6) return(TRUE)
    }
  }
  FALSE
}

geometric_mean <- function(x) exp(mean(log(x)))

search_problem <- function(model, call) {
  every_level <- seq_len(nlevels(model$residual_level))
  pilot <- pilot_variances(model, call)
  parts <- form_parts(new_form(model, call, pilot, every_level))
  row_criterion <- do.call(mkLmerDevfun, parts)
  keys <- term_keys(parts$reTrms$cnms)
  own <- !keys %in% row_keys(every_level)
  scales <- Map(theta_scales, parts$reTrms$Ztlist[own], lengths(parts$reTrms$cnms[own]), list(model.weights(parts$fr)))
  names(scales) <- keys[own]

  # Each is a lower triangle of scales, with one size for each of its entries.
  entries <- lapply(scales, lower.tri, diag = TRUE)
  owner <- factor(rep(names(scales), vapply(entries, sum, 0)), names(scales))
  on_diagonal <- lapply(entries, function(entry) (row(entry) == col(entry))[entry])
  is_size <- c(rep(FALSE, length(every_level) - 1), rep(TRUE, length(owner)))

  # A level's variance is its pilot variance times its share.
  point <- function(par) {
    ratios <- c(0, par[!is_size])
    share <- exp(2 * (ratios - max(ratios)))
    list(share = share / mean(share) + least_share, theta = Map(term_theta, split(par[is_size], owner), scales))
  }
  # lme4's sigma^2 is the smallest share, and row effects make up the others.
  criterion <- function(par) {
    at <- point(par)
    smallest <- min(at$share)
    theta <- c(lapply(at$theta, `/`, sqrt(smallest)), row_theta(every_level, sqrt(at$share / smallest - 1)))
    row_criterion(unlist(theta[keys], use.names = FALSE))
  }
  list(
    pilot = pilot, point = point, criterion = criterion, is_size = is_size,
    is_diagonal = replace(is_size, is_size, as.logical(unlist(on_diagonal))),
    n_parameters = ncol(parts$X) + length(owner) + length(every_level)
  )
}

# Each level's mean squared residual from the fixed terms alone, relative to the others'.
pilot_variances <- function(model, call) {
  count <- nlevels(model$residual_level)
  parts <- form_parts(new_form(model, call, rep(1, count), 1))
  outcome <- model.response(parts$fr)
  if (!is.null(model.offset(parts$fr))) outcome <- outcome - model.offset(parts$fr)
  weights <- prior_weights(model)
  by_level <- function(x) as.vector(tapply(weights * x^2, model$residual_level, mean))
  variance <- by_level(lm.wfit(parts$X, outcome, weights)$residuals)
  exact <- variance <= 1e-26 * max(by_level(outcome))
  if (any(exact)) {
    refuse("level '", residual_labels(model)[exact][1], "' has no residual variance: the fixed terms fit it exactly")
  }
  variance / geometric_mean(variance)
}

# A square matrix whose row i is the theta that would give effect i of a term as
# much variance as the residual has. `Zt` has the `width` effects of each level in turn.
theta_scales <- function(Zt, width, weights) {
  scale_of <- function(effect) {
    loadings <- Matrix::colSums(Zt[seq(effect, nrow(Zt), by = width), , drop = FALSE])
    if (all(loadings == 0)) return(1)
    1 / sqrt(mean((weights * loadings^2)[loadings != 0]))
  }
  matrix(vapply(seq_len(width), scale_of, 0), width, width)
}

# A term's theta is a lower Cholesky factor. Negating a column changes no
# variance, and gives the diagonal the sign that lme4 expects.
term_theta <- function(sizes, scales) {
  if (length(sizes) == 1) return(abs(sizes) * scales[1])
  entries <- lower.tri(scales, diag = TRUE)
  root <- replace(0 * scales, entries, sizes) * scales
  negative <- diag(root) < 0
  root[, negative] <- -root[, negative]
  root[entries]
}

# lme4's default optimiser, within lme4's bounds, from least squares' ratios and uncorrelated effects.
default_search <- function(problem) {
  lower <- ifelse(problem$is_diagonal, 0, -Inf)
  nloptwrap(as.numeric(problem$is_diagonal), problem$criterion, lower, upper = rep(Inf, length(lower)))
}
