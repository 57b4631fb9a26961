"""The power of any trial that has a linear model, by simulating its patients and fitting `analyse`'s model.

REML's estimate is the one that knows the variances, plus a function of the residuals; so are its standard error and
df. That first part is normal, and independent of the residuals. It is integrated out, and each trial gives its chance
of significance, at any difference, in place of a yes or a no.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ixtrial.arrays import Booleans, Floats, Integers
from ixtrial.sample_size.assumptions import Assumptions
from ixtrial.sample_size.least_squares import Covariance, loadings
from ixtrial.sample_size.sample import SEED, Block, Sample, chance_beyond, critical_f
from ixtrial.simulation.layouts import Layouts, OneLayout
from ixtrial.simulation.trials import Generator, random_stream
from pure import ModelError

# The entries that one power may work on, summed over its trials: a few seconds' worth.
BUDGET, WORK_OF_ANY_FIT = 16_000_000, 1_500
LEAST_LAYOUTS = 10
MOST_RUNS, LEAST_IN_A_BLOCK, MOST_IN_A_BLOCK = 8_000, 4, 100
# An F test's chance has no closed form, so each trial gets this many draws of the normal part.
DRAWS = 32


class BestTest(NamedTuple):
    layout: OneLayout
    covariance: Covariance
    tested: Floats  # the rows of the test
    weights: Floats  # of their best estimates
    root: Floats  # of the covariance of those


class Patients(Sample):
    precision = 0.004

    def __init__(self, assumptions: Assumptions) -> None:
        super().__init__(assumptions)
        scenario = assumptions.scenario
        self._generator = generator = Generator(scenario)
        self._layouts = Layouts(generator)
        # Who drops out, and the baselines, are drawn once for each block, whose trials can then be fitted together.
        self.shares_layouts = bool(scenario.dropout) or scenario.baseline is not None
        self._trials = generator.trials(SEED, 0, generator.block)
        self._first = self._prepared(0)
        layout = self._first.layout if self._first else None
        work = layout.fits.searches * (layout.fits.entries + WORK_OF_ANY_FIT) if layout else BUDGET
        self._runs = int(
            np.clip(min(layout.runs_at_once if layout else 1, BUDGET // work // 16), LEAST_IN_A_BLOCK, MOST_IN_A_BLOCK)
        )
        self.least = LEAST_LAYOUTS if self.shares_layouts else -(-120 // self._runs)
        self.most = max(min(BUDGET // work, MOST_RUNS) // self._runs, self.least // 2)

    def _prepared(self, index: int) -> BestTest | None:
        """None for a trial that `analyse` would refuse."""
        generator, run = self._generator, index % self._generator.block
        if index and not run:
            self._trials = generator.trials(SEED, index, generator.block)
        trial = self._trials.of_runs(slice(run, run + 1))
        trial = trial._replace(observed=self._observed(index, trial.cells[0]).reshape(trial.observed.shape))
        (model,) = self._layouts.models(generator.by_cell(trial, trial.at_visit(0).observed))
        if model is None:
            self.refusal = self._layouts.refusal
            return None
        table, visits = generator.table(trial, 0), len(generator.scenario.attendance)
        try:
            layout = OneLayout(generator.scenario, model, table)
        except ModelError as error:
            self.refusal = str(error)
            return None
        covariance = self._covariance(trial.cells[0].repeat(visits)[layout.rows.index], layout.rows)
        tested = layout.pair if self.assumptions.pairwise or len(layout.hypothesis) == 1 else layout.hypothesis
        weights, variances = covariance.best_estimator(layout.fits.matrix, tested)
        return BestTest(layout, covariance, tested, weights, np.linalg.cholesky(variances).astype(float))

    def _observed(self, index: int, cells: Integers) -> Booleans:
        """(patients, visits). Each arm loses the number that is expected, so that layouts differ little in power."""
        rng, arms = random_stream(f"{SEED}/dropout/{index}"), self._generator.treatments[cells]
        ranks = np.empty(len(cells))
        for arm in np.unique(arms):
            own = arms == arm
            ranks[own] = (rng.permutation(own.sum()) + rng.random()) / own.sum()
        return ranks[:, None] < self._generator.scenario.attendance

    def _covariance(self, cells: Integers, rows: pd.DataFrame) -> Covariance:
        """Given the baselines. Those who drop out never return, so a patient's root is a corner of the arm's."""
        generator = self._generator
        visit = rows["visit"].to_numpy(int) if generator.scenario.visits else np.zeros(len(rows), int)
        row, earlier = np.nonzero(np.arange(visit.max() + 1) <= visit[:, None])
        roots = np.linalg.cholesky(generator.scenario.unexplained())
        root, whitener = (
            sparse.csr_array(
                (each[generator.treatments[cells[row]], visit[row], earlier], (row, row - visit[row] + earlier))
            )
            for each in (roots, np.linalg.inv(roots))
        )
        return Covariance(loadings(generator.sources, cells, visit), root, whitener)

    def _block(self, index: int) -> Block:
        prepared = self._prepared(index) if index and self.shares_layouts else self._first
        if prepared is None:
            return lambda _: np.zeros(self._runs)
        rng = random_stream(f"{SEED}/outcomes/{index}")
        return self._fitted(prepared, prepared.covariance.draw(rng, self._runs), rng)

    def _fitted(self, prepared: BestTest, outcomes: Floats, rng: np.random.Generator) -> Block:
        """A trial that cannot be fitted is found by halving, and has no chance."""
        try:
            with np.errstate(invalid="raise", divide="raise"):
                return self._chances(prepared, outcomes, rng)
        except (np.linalg.LinAlgError, FloatingPointError, ModelError):
            if len(outcomes) == 1:
                return lambda _: np.zeros(1)
        halves = [self._fitted(prepared, half, rng) for half in np.array_split(outcomes, 2)]
        return lambda distance: np.concatenate([half(distance) for half in halves])

    def _chances(self, prepared: BestTest, outcomes: Floats, rng: np.random.Generator) -> Callable[[float], Floats]:
        layout, _, tested, weights, root = prepared
        solution, ddf, q = layout.fits.fit(outcomes), self.assumptions.procedure.ddf, len(tested)
        estimates, converged = solution.coefficients @ tested.T, solution.optimum.converged
        shifts = estimates - outcomes @ weights.T
        if q == 1:
            _, std_error, df = (each[:, 0] for each in solution.estimates(tested, ddf))
            bounds = np.where(converged, np.sqrt(critical_f(self.assumptions, 1, df)) * std_error / root[0, 0], np.inf)
            return lambda distance: chance_beyond(self.assumptions, (distance + shifts[:, 0]) / root[0, 0], bounds)
        # The statistic is a multiple of Wald's quadratic form; Kenward and Roger's scale shows in the ratio.
        test, precision = solution.f_test(tested, 0, ddf), np.linalg.inv(solution.covariance_of(tested, ddf))
        scale = test.statistic / np.einsum("ra,rab,rb->r", estimates, precision, estimates)
        critical = np.where(converged, critical_f(self.assumptions, q, test.den_df), np.inf)
        errors = shifts[:, None] + rng.standard_normal((len(outcomes), DRAWS, q)) @ root.T

        def chances(distance: float) -> Floats:
            drawn = errors + min(distance, 1e30) * tested @ layout.per_difference
            return (scale[:, None] * (drawn @ precision * drawn).sum(axis=2) > critical[:, None]).mean(axis=1)

        return chances
