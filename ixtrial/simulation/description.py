"""A scenario in words: every assumption on which a power or a simulation rests."""

from __future__ import annotations

import numpy as np

from ixtrial.designs.outline import labels
from ixtrial.designs.variances import RESIDUAL, by_component
from ixtrial.errors import listed
from ixtrial.output import numbers
from ixtrial.simulation.scenario import Scenario
from ixtrial.simulation.service import Service


def described(scenario: Scenario) -> list[tuple[str, str]]:
    variances = ", ".join(f"{name} = {value:.4g}" for name, value in scenario.variances.named().items())
    first, second, *_ = _levels(scenario)
    outcome = scenario.truth.in_words(scenario.difference, first, second)
    facts = [("Outcome", outcome), ("Variances", variances or "none")]
    if scenario.margin:
        better = "higher" if scenario.margin < 0 else "lower"
        margin = f"{scenario.margin:g} for {first} less {second}, so {better} is better"
        facts.append(("Margin", margin + scenario.truth.margin_in_words(scenario.margin)))
    if scenario.visits:
        facts.append(("Visits", _visits(scenario)))
    if scenario.baseline is not None:
        when = " at the first visit" if scenario.visits else ""
        facts.append(("Baseline", f"a correlation of {scenario.baseline:g} with the residual{when}"))
    facts.append(("Dropout", _dropout(scenario)))
    if flags := analysis_flags(scenario):
        facts.append(("Analyse with", " ".join(flags)))
    return facts


def variance_notes(scenario: Scenario) -> list[str]:
    """On the variances that had to be assumed, moved or left unused."""
    # A family that has no residual variance is not to be told that it lacks one.
    return by_component(scenario.analysed_shape, {RESIDUAL: 1.0} | scenario.variances.at_one_visit).notes


def analysis_flags(scenario: Scenario) -> list[str]:
    """What `analyse` must be told, to make the analysis that is assumed."""
    roles, design = scenario.roles, scenario.design
    flags = ["--therapist none"] if design.therapists is False else []
    flags += [f"--fixed {'centre' if name == 'C' else 'batch'}" for name in roles.fixed]
    if scenario.family.has_residual and scenario.has_arm_variances != bool(design.untreated):
        flags.append("--unequal-variances" if scenario.has_arm_variances else "--equal-variances")
    if scenario.visits:
        flags.append(f"--visit COLUMN --at {scenario.visits.labels[scenario.primary]}")
    if scenario.baseline is not None:
        flags.append("--baseline COLUMN" if scenario.visits else "--covariate COLUMN")
    return flags


def in_words(service: Service) -> str:
    least, most = (numbers.percent(bound(service.availability)) for bound in (min, max))
    share = most if least == most else f"{least} to {most}"
    return (
        f"each therapist is available for {share} of patients; {numbers.percent(service.filled)} of each block is "
        f"filled; the known prognosis has a correlation of {service.prognosis:g} with the residual"
    )


def _levels(scenario: Scenario) -> list[str]:
    levels = scenario.design.factors[scenario.effect[0]]
    return [f"intervention {name}" if isinstance(levels, int) else name for name in labels(levels)]


def _visits(scenario: Scenario) -> str:
    assert scenario.visits
    visits, matrix = scenario.visits.labels, scenario.correlations
    lags = np.abs(np.subtract.outer(np.arange(len(visits)), np.arange(len(visits))))
    if np.allclose(matrix, matrix[0, 1] ** lags):
        correlation = f"a correlation of {matrix[0, 1]:g} at neighbouring visits, falling off as its powers"
    else:
        correlation = f"the correlations {', '.join(f'{value:g}' for value in matrix[np.triu_indices_from(matrix, 1)])}"
    return (
        f"{listed(visits, most=20)}, of which {visits[scenario.primary]} is primary; residuals have one variance, and "
        f"{correlation}; the matrix is fitted as unstructured"
    )


def _dropout(scenario: Scenario) -> str:
    if not scenario.dropout:
        return "none"
    share = numbers.percent(scenario.dropout)
    when = " by the last visit, in equal shares before each visit but the first" if scenario.visits else ""
    return f"{share}{when}, completely at random"
