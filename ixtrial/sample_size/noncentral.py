"""The formula: power from expected mean squares and the non-central F distribution.

A baseline, dropout, visits and the family each change only the residual variance that it works with.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ixtrial.arrays import Floats
from ixtrial.designs.design import is_even
from ixtrial.designs.outline import size
from ixtrial.designs.roster import has_therapist, treated_arms
from ixtrial.designs.shape import Shape
from ixtrial.designs.variances import RESIDUAL, by_component
from ixtrial.families.truth import GeneralisedTruth
from ixtrial.model.model import Term
from ixtrial.sample_size.assumptions import Assumptions
from ixtrial.sample_size.design_df import design_df
from ixtrial.sample_size.least_squares import variance_of_difference
from ixtrial.simulation.scenario import Scenario
from pure.entrances.structure import Structure

# Past this the power is 1 on any df, and the series for it no longer converges.
LARGEST_NONCENTRALITY = 1e6
AS_GOOD_AS_INFINITE = 1e8


class Test(NamedTuple):
    num_df: Any
    den_df: Any
    std_error: Any  # of the difference
    power: Any


def effective_residuals(scenario: Scenario) -> Floats:
    """For each arm, the residual variance that would give its mean the same precision with every outcome known."""
    attendance = scenario.attendance
    if isinstance(scenario.truth, GeneralisedTruth):
        differences = scenario.difference * (scenario.signs + 1) / 2 ** len(scenario.effect)
        return 1 / (scenario.truth.information(differences) * attendance)
    matrices = scenario.unexplained()
    information = np.zeros_like(matrices)
    for visits, share in enumerate(-np.diff(attendance, append=0), start=1):
        information[:, :visits, :visits] += share * np.linalg.inv(matrices[:, :visits, :visits])
    return np.linalg.inv(information)[:, scenario.primary, scenario.primary].astype(float)


def formula(assumptions: Assumptions) -> Test:
    """For the design as it is. An uneven one has its own standard error, and the even one's df."""
    test, scenario = even_formula(assumptions), assumptions.scenario
    if is_even(scenario.design):
        return test
    std_error = np.sqrt(variance_of_difference(scenario, effective_residuals(scenario)))
    return test._replace(std_error=std_error, power=_power(assumptions, test.num_df, test.den_df, std_error))


def even_formula(assumptions: Assumptions, **sizes: Any) -> Test:
    """With even caseloads, and with any sizes or the ratio changed; they may be arrays.

    Two means lie the difference apart and the rest midway, which is the hardest such case to detect. For an
    interaction it is a difference of differences.
    """
    scenario = assumptions.scenario
    shape, ratio = scenario.shape, sizes.pop("ratio", _ratio(scenario))
    structure, at = shape.structure(**sizes), shape.miniature.names.index(":".join(scenario.effect))
    terms, treated, untreated = _as_if_crossed(scenario, shape)
    xi = structure.expected_mean_squares @ by_component(shape, terms | {RESIDUAL: treated}).values
    error, den_df = structure.error_mean_square(at, xi + np.asarray(untreated / ratio)[..., None])
    patients_in_a_level = structure.levels[..., -1] / structure.levels[..., at]
    if untreated and not any("T" not in term for term in shape.model.groups):
        # With no random blocks, the untreated arm's variance is estimated apart, from its own patients.
        share, own_df = untreated / ratio / error, np.maximum(ratio * patients_in_a_level - 1, 1)
        den_df = 1 / ((1 - share) ** 2 / den_df + share**2 / own_df)
    if not shape.model.random:
        den_df = _residual_df(scenario, structure)
    if assumptions.procedure.ddf == "asymptotic":
        den_df = np.full_like(den_df, np.inf)
    elif assumptions.procedure.ddf == "design" and shape.model.random:
        den_df = design_df(assumptions, structure, at, sizes) + np.zeros_like(den_df)
    std_error = np.sqrt(2 ** len(scenario.effect) * error / patients_in_a_level)
    num_df = 1 if assumptions.pairwise else structure.df[..., at]
    return Test(num_df, den_df, std_error, _power(assumptions, num_df, den_df, std_error))


def _residual_df(scenario: Scenario, structure: Structure) -> Floats:
    """With no random term: those of the patients who have the outcome, and Welch's if each arm has its variance."""
    patients = structure.levels[..., -1] * scenario.attendance[scenario.primary]
    if not scenario.family.has_residual:
        return np.full(patients.shape, np.inf)
    coefficients = structure.levels[..., -1] - structure.df[..., -1] + (scenario.baseline is not None)
    df = patients - coefficients
    if scenario.has_arm_variances:
        parts = scenario.signs**2 * effective_residuals(scenario)
        df = df / len(parts) * parts.sum() ** 2 / (parts**2).sum()
    return np.maximum(df, 0.5)


def eigenvalues(scenario: Scenario, **sizes: Any) -> tuple[Structure, Floats]:
    """The even design's structure, as it would be analysed, and each stratum's xi."""
    shape = Shape.of(scenario.design, scenario.fixed or (), pooled="replicates" not in sizes)
    terms, treated, untreated = _as_if_crossed(scenario, shape)
    variances = by_component(shape, terms | {RESIDUAL: treated + untreated / _ratio(scenario)}).values
    return (structure := shape.structure(**sizes)), structure.expected_mean_squares @ variances


def _ratio(scenario: Scenario) -> float:
    """As it comes out once each block's untreated patients are rounded to a whole number."""
    design, sizes = scenario.design, scenario.shape.sizes
    if not design.untreated:
        return 1
    in_an_arm = np.prod(list(sizes.values())) / (treated_arms(design) if design.nested else 1)
    return float((design.patients / in_an_arm - treated_arms(design)) / len(design.untreated))


def _as_if_crossed(scenario: Scenario, shape: Shape) -> tuple[dict[Term, float], float, float]:
    """The variances that would give the difference the same error if every arm had therapists.

    The residual's is in two parts: that of the treated arms, and that of the others at a ratio of 1.
    """
    signs, is_treated = scenario.signs, has_therapist(scenario.design) if scenario.design.untreated else True
    weights, residuals = signs**2 / (signs**2).sum(), effective_residuals(scenario)
    terms = dict[Term, float]()
    for term, variance in scenario.variances.at_one_visit.items():
        if "T" in term and shape.nested:
            variance *= (weights * is_treated).sum()
        elif "T" in term and scenario.design.untreated:
            # A therapist's effect cancels from a difference only so far as the arms on both sides have it.
            factors = list(scenario.design.factors)
            contrast = (scenario.contrast * is_treated).reshape(
                [size(each) for each in scenario.design.factors.values()]
            )
            left = contrast.sum(axis=tuple(at for at, name in enumerate(factors) if name not in term))
            variance *= (left**2).sum() / 2 ** len(scenario.effect)
            term = (*scenario.effect, *(name for name in term if name not in factors))
        terms[term] = terms.get(term, 0) + variance
    return terms, weights * is_treated @ residuals, weights * np.logical_not(is_treated) @ residuals


def _power(assumptions: Assumptions, num_df: Any, den_df: Any, std_error: Any) -> Any:
    reach = np.sqrt(LARGEST_NONCENTRALITY)
    standardised = np.clip(assumptions.distance / std_error, -reach, reach)
    den_df = np.minimum(den_df, AS_GOOD_AS_INFINITE)
    # scipy gives NaN where a chance underflows.
    if assumptions.scenario.margin:
        missed = special.nctdtr(den_df, standardised, special.stdtrit(den_df, 1 - assumptions.size))
        return 1 - np.where(np.isnan(missed), standardised < 0, missed)
    critical = special.fdtri(num_df, den_df, 1 - assumptions.alpha)
    return 1 - np.nan_to_num(special.ncfdtr(num_df, den_df, standardised**2, critical))
