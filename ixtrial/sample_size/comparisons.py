"""What another design would give: crossed therapists, even caseloads, or another allocation ratio."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ixtrial.designs.design import Design, has_roster, is_even
from ixtrial.designs.roster import has_therapist, treated_arms
from ixtrial.errors import InputError
from ixtrial.model.model import Term
from ixtrial.sample_size.assumptions import Assumptions
from ixtrial.sample_size.estimate import Estimate, Estimator, has_mean_squares, sampler
from ixtrial.sample_size.noncentral import even_formula, formula
from ixtrial.sample_size.search import Found, probit, smallest
from ixtrial.sample_size.sizes import choices, resized

# The Monte Carlo standard error that will do for a design that was not asked about.
ASIDE = 0.006


class Crossing(NamedTuple):
    """A nested trial cannot tell T from I:T, and only I:T stays in a crossed trial's error."""

    as_given: Design | None  # the least crossed design that will do, if any will
    at_best: Design | None  # if none of the therapists' variance is I:T
    at_worst: Design | None  # if all of it is
    worst: Estimate | None  # the power of `as_given`, in that case
    share: float  # of the therapists' variance that was given as I:T
    is_checked: bool  # whether simulation has checked the formula


def crossing(estimator: Estimator, nested: Assumptions, target: float) -> Crossing | None:
    """With the same therapists, each delivering every intervention."""
    if not nested.scenario.shape.nested or has_roster(nested.design):
        return None
    crossed, variances = nested.changed(design=replace(nested.design, nested=False)), nested.scenario.variances

    def with_all_in(factors: Term) -> Assumptions:
        def moved(terms: dict[Term, float]) -> dict[Term, float]:
            totals: dict[Term, float] = {}
            for term, variance in terms.items():
                own = (*factors, *(name for name in term if name not in nested.design.factors)) if "T" in term else term
                totals[own] = totals.get(own, 0) + variance
            return totals

        return crossed.changed(
            variances=replace(variances, lasting=moved(variances.lasting), passing=moved(variances.passing))
        )

    worst = with_all_in(nested.scenario.effect)
    as_given, at_best, at_worst = (_least(estimator, each, target) for each in (crossed, with_all_in(()), worst))
    estimate = None
    if as_given:
        worst = worst.changed(design=as_given)
        estimate = (
            estimator.estimate(worst)
            if has_mean_squares(worst.scenario)
            else Estimate(float(formula(worst).power), None)
        )
    of_therapists = {term: variance for term, variance in variances.at_one_visit.items() if "T" in term}
    with_arms = sum(
        variance for term, variance in of_therapists.items() if not set(term).isdisjoint(nested.design.factors)
    )
    share = with_arms / (sum(of_therapists.values()) or 1)
    return Crossing(as_given, at_best, at_worst, estimate, share, has_mean_squares(crossed.scenario))


def _least(estimator: Estimator, assumptions: Assumptions, target: float) -> Design | None:
    """Three searches that simulated patients would be slow for an aside, so such trials go by the formula."""
    if not has_mean_squares(assumptions.scenario):
        counts = choices(assumptions.design, "replicates")
        enough = counts[even_formula(assumptions, replicates=counts).power >= target]
        return resized(assumptions.design, replicates=enough[0]) if len(enough) else None
    try:
        return smallest(estimator, assumptions, "replicates", target, ASIDE).assumptions.design
    except InputError:
        return None


class Unevenness(NamedTuple):
    efficiency: float  # the difference's variance if these therapists shared these patients evenly, over its own
    power: float  # that this design would have with that smaller variance


def unevenness(estimator: Estimator, found: Found) -> Unevenness | None:
    assumptions, estimate = found
    if is_even(assumptions.design):
        return None
    even = even_formula(assumptions)
    gain = float(formula(assumptions).std_error / even.std_error)
    if sampler(assumptions.scenario).serves_every_difference and estimate.is_simulated:
        return Unevenness(gain**-2, estimator.sample(assumptions).so_far(gain * assumptions.distance).power)
    return Unevenness(
        gain**-2, float(special.ndtr(probit(estimate.power) + probit(even.power) - probit(estimate.formula)))
    )


def best_ratio(assumptions: Assumptions, costs: Mapping[str, float] | None) -> float | None:
    """For the least variance of a difference from the untreated arm, at these caseloads, for a given outlay.

    With no costs, the outlay is the number of patients.
    """
    design, signs = assumptions.design, assumptions.scenario.signs
    if not design.untreated or len(set(has_therapist(design)[signs != 0])) < 2:
        return None
    # The variance is a + b / ratio, but for the blocks' part, which neither arm's size changes.
    within = {term: v * ("T" in term or not term) for term, v in assumptions.scenario.variances.lasting.items()}
    passing = {term: v for term, v in assumptions.scenario.variances.passing.items() if "T" in term}
    assumptions = assumptions.changed(
        variances=replace(assumptions.scenario.variances, lasting=within, passing=passing)
    )
    at_one, at_two = (float(even_formula(assumptions, ratio=ratio).std_error) ** 2 for ratio in (1, 2))
    untreated, treated = 2 * (at_one - at_two), 2 * at_two - at_one
    sizes, prices = assumptions.scenario.shape.sizes, costs or {"patient": 1}
    caseload = sizes["replicates"] * sizes["batches"] * (1 if design.nested else treated_arms(design))
    dearer = 1 + prices.get("therapist", 0) / caseload / prices["patient"]
    return float(np.sqrt(untreated / treated * dearer * treated_arms(design) / len(design.untreated)))
