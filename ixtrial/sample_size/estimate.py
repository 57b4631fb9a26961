"""A design's power: the formula's where simulation bears that out, and otherwise the simulated one."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from ixtrial.sample_size.assumptions import Assumptions
from ixtrial.sample_size.mean_squares import MeanSquares
from ixtrial.sample_size.noncentral import formula
from ixtrial.sample_size.patients import Patients
from ixtrial.sample_size.sample import OVERRUN, OVERRUN_IN_A_SEARCH, Effort, Refitted, Sample, Simulated
from ixtrial.simulation.scenario import Scenario

# The formula stands if the simulated power is this near it, with one Monte Carlo standard error to spare.
NEAR = 0.015
# Of patients, times any visits. A trial whose mean squares can be sampled has no such limit.
MOST_ROWS = 20_000


class Estimate(NamedTuple):
    formula: float
    simulated: Simulated | None  # None where the formula is exact, or the trial is too large and has no stand-in

    @property
    def is_simulated(self) -> bool:
        return self.simulated is not None and abs(self.simulated.power - self.formula) + self.simulated.mcse > NEAR

    @property
    def power(self) -> float:
        return self.simulated.power if self.simulated and self.is_simulated else self.formula


def has_mean_squares(scenario: Scenario) -> bool:
    return scenario.is_orthogonal and not scenario.variances.by_arm


def is_exact(assumptions: Assumptions) -> bool:
    """Whether the test is an F test on one mean square."""
    scenario = assumptions.scenario
    if not has_mean_squares(scenario):
        return False
    structure = scenario.analysed_shape.miniature
    error = structure.error_term(structure.names.index(":".join(scenario.effect)))
    return not structure.random or (assumptions.analysis == "anova" and abs(error).sum() == 1)


def is_too_large(scenario: Scenario) -> bool:
    return not has_mean_squares(scenario) and scenario.design.patients * len(scenario.attendance) > MOST_ROWS


def sampler(scenario: Scenario) -> type[Sample]:
    """What simulates its patients."""
    return Patients if scenario.family.has_residual else Refitted


def can_be_sampled(scenario: Scenario) -> bool:
    return sampler(scenario).has_stand_in or not is_too_large(scenario)


class Estimator:
    """It keeps its simulated trials, which serve for every difference."""

    def __init__(self, is_searching: bool) -> None:
        self._overrun = OVERRUN_IN_A_SEARCH if is_searching else OVERRUN
        self._samples: dict[str, Sample] = {}
        self._latest = 0

    def progress(self) -> str:
        return f"Simulating design {max(len(self._samples), 1)}, of {self._latest:,} patients"

    def estimate(self, assumptions: Assumptions, target: float | None = None, precision: float = 0) -> Estimate:
        """With a `target`, it may be known only well enough to say which side of that it lies."""
        simulated, effort = None, Effort(target, precision, 1 if precision else self._overrun)
        if not is_exact(assumptions) and can_be_sampled(assumptions.scenario):
            simulated = self.sample(assumptions).power(assumptions.distance, effort)
        return Estimate(float(formula(assumptions).power), simulated)

    def sample(self, assumptions: Assumptions) -> Sample:
        scenario, self._latest = assumptions.scenario, assumptions.design.patients
        if (key := repr(assumptions.at_distance(1))) not in self._samples:
            kind = MeanSquares if has_mean_squares(scenario) or is_too_large(scenario) else sampler(scenario)
            self._samples[key] = kind(assumptions)
        return self._samples[key]

    def type1(self, assumptions: Assumptions, estimate: Estimate) -> Simulated | None:
        """Where it needs fits of its own, it is found only if the power looks too good."""
        if estimate.simulated is None:
            return None
        if sampler(assumptions.scenario).serves_every_difference:
            return self.sample(assumptions).so_far(0)
        is_suspect = estimate.power > estimate.formula + 2 * NEAR
        return self.sample(assumptions).power(0, Effort(precision=1, overrun=1)) if is_suspect else None

    def by_analysis(self, assumptions: Assumptions) -> dict[str, float]:
        """The simulated power of the chosen analysis, and of the others that the trial could have."""
        scenario, powers = assumptions.scenario, {}
        if has_mean_squares(complete := replace(scenario, dropout=0)) and complete.has_strata:
            # No ANOVA can be run after dropout, so its figure is for cells that are thinned alike.
            powers["anova"] = (
                MeanSquares(replace(assumptions, analysis="anova")).power(assumptions.distance, Effort()).power
            )
        analyses = ["reml", assumptions.analysis] if powers else [assumptions.analysis]
        for name in (name for name in analyses if name not in powers and can_be_sampled(scenario)):
            effort = Effort(overrun=self._overrun)
            powers[name] = self.sample(replace(assumptions, analysis=name)).power(assumptions.distance, effort).power
        return powers
