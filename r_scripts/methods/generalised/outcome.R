# A binomial or Poisson outcome, however it was written, as one table with a row for each row of the data:
#
#   events, total  whole numbers. A Poisson row's total is 1
#   weight         what multiplies the row's log likelihood
#   y, prior       events / total and weight * total, which R calls the response and the prior weights
#   perfect        the part of the log likelihood that depends on the mean, where the mean is y
#   saturated      -2 log likelihood there, with every constant
#   dispersion     for the negative binomial (dispersion.R)

read_outcome <- function(model) {
  settings <- model$specification
  written <- model$call[[2]][[2]]
  response <- eval(written, model$data, model)
  weights <- prior_weights(model)
  name <- restore(deparse1(written), model$glossary)
  if (settings$family != "binomial") return(poisson_outcome(response, weights, name))
  if (is.matrix(response)) {
    if (!are_counts(response)) refuse("the events and failures in ", name, " must be whole numbers, none negative")
    return(binomial_outcome(round(response[, 1]), rowSums(round(response)), weights, name))
  }
  if (is.factor(response)) response <- is_second_label(response, name, model$glossary)
  if (any(response < 0 | response > 1) || (is.null(settings$weights) && !are_counts(response))) {
    refuse("the binomial outcome ", name, " must be 0 or 1, two labels, cbind(events, failures), ",
           "or a proportion with its totals as weights")
  }
  if (!are_counts(weights) || !are_counts(response * weights)) {
    refuse("the weights of ", name, " are its totals, so they and the events that they imply must be whole numbers")
  }
  binomial_outcome(round(response * weights), round(weights), rep(1, length(weights)), name)
}

are_counts <- function(x) all(abs(x - round(x)) <= 1e-6 & round(x) >= 0)

is_second_label <- function(response, name, glossary) {
  labels <- restore(levels(response), glossary)
  if (length(labels) == 1) {
    refuse("the outcome ", name, " is '", labels, "' in every row used, so it has no events or nothing but events")
  }
  if (length(labels) > 2) {
    refuse("a binomial outcome needs exactly two labels, but ", name, " has ", length(labels), ": ",
           paste(head(labels, 10), collapse = ", "))
  }
  as.numeric(response) - 1
}

binomial_outcome <- function(events, total, weight, name) {
  if (all(events == 0)) refuse("the outcome ", name, " has no events")
  if (all(events == total)) refuse("the outcome ", name, " has nothing but events")
  y <- events / pmax(total, 1)
  new_table(
    events = events, total = total, weight = weight, y = y, prior = weight * total,
    perfect = weight * (times_log(events, y) + times_log(total - events, 1 - y)),
    saturated = -2 * weight * dbinom(events, total, y, log = TRUE)
  )
}

poisson_outcome <- function(response, weight, name) {
  if (is.matrix(response)) refuse("cbind() is only for the response of a binomial model")
  if (!is.numeric(response) || !are_counts(response)) {
    refuse("the Poisson outcome ", name, " must be whole numbers, none negative")
  }
  y <- round(as.vector(response))
  if (all(y == 0)) refuse("the outcome ", name, " has no events")
  new_table(
    events = y, total = rep(1, length(y)), weight = weight, y = y, prior = weight,
    perfect = weight * (times_log(y, y) - y), saturated = -2 * weight * dpois(y, y, log = TRUE)
  )
}

times_log <- function(count, x) ifelse(count == 0, 0, count * log(x))
