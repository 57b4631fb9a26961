"""Simulated trials, by the rules that the paper's authors used (docs/simulation.md)."""

from __future__ import annotations

import hashlib
from typing import NamedTuple

import numpy as np
import pandas as pd

from ixtrial import limits
from ixtrial.arrays import Booleans, Floats, Integers
from ixtrial.designs.systematic import TREATED, arm_numbers, holders, planned_cells
from ixtrial.designs.variances import RESIDUAL, by_component
from ixtrial.families.truth import by_cell
from ixtrial.simulation.scenario import Scenario

# Allocating a block patient by patient takes a time that grows with the square of its size.
LARGEST_BLOCK = 2_000


class Trials(NamedTuple):
    """Each array is (runs, patients). With visits, the outcomes and whether they are observed have a third axis."""

    cells: Integers  # the row of `Generator.cells` to which each patient was allocated
    outcomes: Floats  # the latent ones, from which the family makes those that are seen
    residuals: Floats  # as the family drew them
    observed: Booleans
    baseline: Floats | Booleans  # zeros, if there is none

    def of_runs(self, runs: Integers | slice) -> Trials:
        return Trials._make(each[runs] for each in self)

    def at_visit(self, visit: int) -> Trials:
        if self.outcomes.ndim == 2:
            return self
        return self._replace(outcomes=self.outcomes[..., visit], observed=self.observed[..., visit])


class RandomSource(NamedTuple):
    """A random term, as it acts on the cells."""

    levels: Integers
    acts: Floats  # 0 where it is a therapist's and the arm has none, and otherwise 1
    lasting: float  # the standard deviation of its effects
    passing: float  # and of those that are drawn again at each visit


def random_stream(name: str) -> np.random.Generator:
    return np.random.default_rng(int.from_bytes(hashlib.sha256(name.encode(errors="replace")).digest()))


def sources(scenario: Scenario, cells: pd.DataFrame) -> list[RandomSource]:
    shape, variances = scenario.shape, scenario.variances
    lasting, passing = (np.sqrt(by_component(shape, part).values) for part in (variances.lasting, variances.passing))
    treated = cells[TREATED].to_numpy(float) if scenario.design.untreated else np.ones(len(cells))
    return [
        RandomSource(cells.groupby(list(term)).ngroup().to_numpy(), treated ** ("T" in term), lasting[at], passing[at])
        for at, term in enumerate(shape.model.groups)
    ]


class Generator:
    """Patients start in the systematic design, which gives each an original therapist."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, design = scenario, scenario.design
        limits.check("patients", design.patients, limits.ROWS)
        self.cells, self.sizes = planned_cells(design)
        self.planned = np.arange(len(self.cells)).repeat(self.sizes)
        self.rows = self.cells.iloc[self.planned].reset_index(drop=True)
        self.sources = sources(scenario, self.cells)
        self.arms = self.cells[scenario.effect[0]].to_numpy()
        self.treatments = arm_numbers(design, self.cells)
        # Each cell's mean, for a difference of 1.
        self.pattern = scenario.signs[self.treatments] / 2 ** len(scenario.effect)
        self.means = scenario.difference * self.pattern
        self.allocator = Allocator(scenario, self.rows, self.planned)
        # Each block of runs has a random stream of its own, so no trial depends on how the work is shared out.
        self.block = max(1, min(20, 100_000 // len(self.rows)))

    def trials(self, seed: str, first: int, runs: int) -> Trials:
        blocks = range(first // self.block, (first + runs - 1) // self.block + 1)
        whole = Trials._make(map(np.concatenate, zip(*(self._block(seed, block) for block in blocks), strict=True)))
        return whole.of_runs(slice(first % self.block, first % self.block + runs))

    def table(self, trials: Trials, run: int) -> pd.DataFrame:
        """A row for each patient recruited, and for each visit. Levels are counted from 0, and y may be missing."""
        trial = Trials._make(each[run][self.allocator.recruited] for each in trials)
        table = self.cells.iloc[trial.cells].reset_index(drop=True)
        if self.scenario.baseline is not None:
            table["baseline"] = trial.baseline
        if self.scenario.visits:
            patients, visits = np.indices(trial.outcomes.shape).reshape(2, -1)
            table = table.iloc[patients].reset_index(drop=True).assign(patient=patients, visit=visits)
        return table.assign(y=np.where(trial.observed, self.seen(trial), np.nan).ravel())

    def by_cell(self, trials: Trials, values: Floats | Booleans) -> Floats:
        return by_cell(trials.cells, values, len(self.cells))

    def seen(self, trials: Trials) -> Floats | Booleans:
        """The outcomes that an analysis is given."""
        second = self.scenario.difference * self.pattern.min()
        return self.scenario.truth.outcomes(trials.outcomes, trials.residuals, second)

    def with_difference(self, trials: Trials, difference: float) -> Trials:
        """The same patients, had the other interventions lain so far from the second."""
        change = (difference - self.scenario.difference) * (self.pattern - self.pattern.min())
        return trials._replace(outcomes=trials.outcomes + change[trials.cells])

    def _block(self, seed: str, block: int) -> Trials:
        scenario, shape = self.scenario, (self.block, len(self.rows))
        rng = random_stream(f"{seed}/{scenario.method}/{scenario.delta2!r}/{scenario.delta3!r}/{block}")
        prognoses = rng.standard_normal(shape) if scenario.service else np.broadcast_to(0.0, shape)
        if scenario.service:
            cells = self.allocator.in_a_service(rng, prognoses)
        else:
            cells = self.allocator.by_the_paper(rng, self.block)
        # With visits the difference may change, so it is added at each.
        means = np.tile(self.means * (scenario.visits is None), (self.block, 1))
        for levels, acts, deviation, _ in self.sources:
            means += rng.normal(0, deviation, (self.block, levels.max() + 1)).take(levels, axis=1) * acts
        baseline: Floats | Booleans
        outcomes, baseline = np.take_along_axis(means, cells, axis=1), np.zeros(shape, bool)
        if scenario.service:
            residuals = scenario.truth.residuals_from(self._with_prognoses(rng.standard_normal(shape), prognoses))
        else:
            residuals = scenario.truth.residuals(rng, shape)
        if scenario.visits is None:
            outcomes += self._residual_sd(cells) * residuals if scenario.family.has_residual else residuals
        self._add_covariates(rng, cells, outcomes)
        recruited = np.broadcast_to(self.allocator.recruited, shape)
        if scenario.visits:
            streams = (random_stream(f"{seed}/visits/{block * self.block + run}") for run in range(self.block))
            each = map(self._over_visits, streams, cells, outcomes, prognoses)
            outcomes, observed, baseline = map(np.array, zip(*each, strict=True))
            return Trials(cells, outcomes, residuals, observed & recruited[..., None], baseline)
        observed = recruited & (rng.random(shape) >= scenario.dropout) if scenario.dropout else recruited
        if scenario.baseline is not None:
            baseline = self._baseline(rng, cells, residuals)
        return Trials(cells, outcomes, residuals, observed, baseline)

    def _residual_sd(self, cells: Integers) -> Floats:
        by_arm = np.sqrt(self.scenario.variances.residuals(self.scenario.design))
        if self.scenario.variances.by_arm:
            return by_arm[self.treatments][cells]
        return np.broadcast_to(by_arm[0], cells.shape)

    def _with_prognoses(self, residuals: Floats, prognoses: Floats) -> Floats:
        """Standard normal residuals, of which the recruiter could foresee a part."""
        if self.scenario.service is None:
            return residuals
        known = self.scenario.service.prognosis
        return known * prognoses + np.sqrt(1 - known**2) * residuals

    def _add_covariates(self, rng: np.random.Generator, cells: Integers, outcomes: Floats) -> None:
        """A delta switches its covariate on and is its mean; the coefficient is always 1."""
        scenario, runs = self.scenario, self.block
        therapists, treatments = self.rows["T"].to_numpy(), scenario.design.treatments
        if scenario.delta2:
            outcomes += rng.normal(scenario.delta2, 1, (runs, therapists.max() + 1)).take(therapists, axis=1)
            outcomes += rng.standard_normal(cells.shape)
        if scenario.delta3:
            shared = rng.normal(scenario.delta3, 1, (runs, (therapists.max() + 1) * treatments))
            outcomes += np.take_along_axis(shared, therapists * treatments + cells % treatments, axis=1)
            outcomes += rng.standard_normal(cells.shape)

    def _baseline(self, rng: np.random.Generator, cells: Integers, residuals: Floats) -> Floats:
        """It comes before randomisation, so it has one distribution, and one slope, whatever an arm's variance."""
        sd = np.sqrt(self.scenario.variances.lasting[RESIDUAL])
        correlation = (self.scenario.baseline or 0) * sd / self._residual_sd(cells)
        return sd * (correlation * residuals + np.sqrt(1 - correlation**2) * rng.standard_normal(cells.shape))

    def _over_visits(
        self, rng: np.random.Generator, cells: Integers, lasting: Floats, prognoses: Floats
    ) -> tuple[Floats, Booleans, Floats]:
        """One run's outcomes, which of them are observed, and its baselines."""
        scenario, course = self.scenario, self.scenario.visits
        assert course
        visits = len(course.labels)
        outcomes = lasting[:, None] + np.outer(
            self.pattern[cells], course.differences or [scenario.difference] * visits
        )
        for levels, acts, _, deviation in self.sources:
            outcomes += rng.normal(0, deviation, (levels.max() + 1, visits))[levels[cells]] * acts[cells, None]
        innovations = rng.standard_normal(outcomes.shape)
        innovations[:, 0] = self._with_prognoses(innovations[:, 0], prognoses)
        residuals = innovations @ np.linalg.cholesky(scenario.correlations).T
        outcomes += self._residual_sd(cells)[:, None] * residuals
        observed = rng.random((len(cells), 1)) >= np.linspace(0, scenario.dropout, visits)
        has_baseline = scenario.baseline is not None
        return outcomes, observed, self._baseline(rng, cells, residuals[:, 0]) if has_baseline else np.zeros(len(cells))


class Allocator:
    """`planned` has the cell of each of the systematic design's `rows`."""

    def __init__(self, scenario: Scenario, rows: pd.DataFrame, planned: Integers) -> None:
        self._scenario, self._planned = scenario, planned
        self._blocks = list(rows.groupby(["C", "B"]).indices.values())
        # Those who come before their batch closes.
        self.recruited: Booleans = np.ones(len(rows), bool)
        if scenario.service:
            limits.check("patients in a block", max(map(len, self._blocks)), LARGEST_BLOCK, "Give more batches.")
            self._holders, self._signs = (
                holders(scenario.design, rows),
                scenario.signs[arm_numbers(scenario.design, rows)],
            )
            for block in self._blocks:
                self.recruited[block[scenario.service.recruited(len(block)) :]] = False

    def in_a_service(self, rng: np.random.Generator, prognoses: Floats) -> Integers:
        service, method = self._scenario.service, self._scenario.method
        assert service
        cells = np.empty(prognoses.shape, int)
        for block in self._blocks:
            order = service.allocated(method, rng, self._holders[block], self._signs[block], prognoses[:, block])
            cells[:, block] = self._planned[block][order]
        return cells

    def by_the_paper(self, rng: np.random.Generator, runs: int) -> Integers:
        """But for method 4, a cell's treatment is its number modulo theirs, as the treatment changes fastest."""
        method, design, planned = self._scenario.method, self._scenario.design, self._planned
        blocks, treatments = len(self._blocks), design.treatments

        def permuted(values: Integers, groups: int) -> Integers:
            return rng.permuted(np.tile(values, (runs, 1)).reshape(runs, groups, -1), axis=2).reshape(runs, -1)

        if method == 4 and len(set(map(len, self._blocks))) > 1:
            return np.hstack([permuted(planned[block], 1) for block in self._blocks])
        if method == 4:
            return permuted(planned, blocks)
        if method == 3:
            return permuted(planned, blocks * design.sizes["therapists"])
        treatment = planned % treatments
        given = permuted(treatment, blocks)
        if method < 3:
            return planned - treatment + given
        # In random order within each treatment, a block's patients take that treatment's planned cells.
        order = (given + rng.random(given.shape)).reshape(runs, blocks, -1).argsort(axis=2)
        by_treatment = np.argsort(treatment.reshape(blocks, -1), axis=1, kind="stable")
        cells = np.empty_like(order)
        np.put_along_axis(cells, order, np.take_along_axis(planned.reshape(blocks, -1), by_treatment, 1), axis=2)
        return cells.reshape(runs, -1)
