"""The numbers behind a fit, for one outcome or for a stack of them.

Every public name on a fit is promised to users. Results are internal, so they can offer what the engine's parts need.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from pure.arrays import Booleans, Floats, Integers
from pure.blocked import stored
from pure.errors import ModelError, choice
from pure.glmm.family import Counts, NegativeBinomial
from pure.glmm.regression import Regression, regression, separated_rows
from pure.glmm.search import best_dispersion
from pure.inference.design_df import DesignDf, denominator_df
from pure.inference.multiplicity import Means
from pure.inference.random_effects import GeneralisedRandomEffects, LinearRandomEffects, RandomEffects
from pure.inference.satterthwaite import independent_count
from pure.inference.solution import DF_METHODS, Estimates, GeneralisedSolution, Solution
from pure.inference.tables import JointTest, t_table
from pure.models.generalised import Basis, GeneralisedModel, arranged
from pure.models.linear import MixedModel
from pure.models.predictor import Predictor
from pure.reml.criterion import ENTRIES_AT_ONCE, Criterion


class Results(ABC):
    """Arrays lead with an axis of runs. The `rows` of a test are linear functions of the coefficients."""

    usual_ddf: ClassVar[str]
    model: Predictor
    random: RandomEffects
    value: Floats  # the criterion, in the data's units
    converged: Booleans

    @abstractmethod
    def estimates(self, rows: Floats, ddf: Any) -> Estimates: ...

    @abstractmethod
    def covariance_of(self, rows: Floats, ddf: Any) -> Floats:
        """Of the first run's estimates."""

    @abstractmethod
    def f_test(self, rows: Floats, rhs: Any, ddf: Any) -> JointTest: ...

    @abstractmethod
    def refitted(self, outcome: Floats) -> Results: ...

    @abstractmethod
    def stacks(self, outcomes: Floats) -> Iterator[Stack]:
        """The fits to `outcomes` (runs, rows). A run that needs special care is left out, to be fitted alone."""

    def notes_on(self, tests: Sequence[JointTest]) -> list[str]:
        return []

    def t_tests(self, names: Sequence[str], rows: Floats, level: float, ddf: Any, rhs: Any = 0) -> pd.DataFrame:
        """Every run's rows in turn."""
        estimates, errors, df = self.estimates(rows, ddf)
        return t_table(list(names) * len(estimates), estimates.ravel(), errors.ravel(), df.ravel(), level, rhs)

    def coefficient_table(self, level: float, ddf: Any) -> pd.DataFrame:
        names = self.model.fixed.names
        return self.t_tests(names, np.eye(len(names)), level, ddf)

    def means_table(self, means: Means, level: float, ddf: Any, sign: str = " - ") -> pd.DataFrame:
        table = self.t_tests(means.rows.names(sign), means.rows.testable, level, ddf)
        return means.finished(table, level, lambda rows: self.covariance_of(rows, ddf))


# The runs that were fitted together, and their results.
Stack = tuple[Integers, Results]


def in_stacks(runs: int, entries: int) -> list[Integers]:
    """The runs' numbers, in stacks that fit in the processor's cache if each run works on `entries` numbers."""
    needed = math.ceil(runs * entries / ENTRIES_AT_ONCE)
    return np.array_split(np.arange(runs), min(runs, needed))


class LinearResults(Results):
    """From a linear model to its estimates, and their tests on small-sample df."""

    usual_ddf = "satterthwaite"
    model: MixedModel
    random: LinearRandomEffects

    def __init__(self, model: MixedModel, reml: bool, criterion: Criterion, solution: Solution) -> None:
        self.model, self.reml, self.criterion, self.solution = model, reml, criterion, solution
        self.random = LinearRandomEffects(model, solution.optimum.variances, reml)
        self.value = solution.optimum.point.value + model.constant(reml)
        self.converged = solution.optimum.converged

    @classmethod
    def of(cls, model: MixedModel, reml: bool) -> Self:
        criterion = model.criterion(reml)
        try:
            solution = Solution(criterion, model.fixed.to_coefficients, model.fixed.least_squares)
        except np.linalg.LinAlgError:
            cause = "The fit met a singular matrix, as when the model fits the outcome almost exactly."
            raise ModelError(cause + model.residual.advice) from None
        return cls(model, reml, criterion, solution)

    def checked_ddf(self, ddf: object) -> str:
        method = choice("ddf", str(ddf).lower(), DF_METHODS)
        if method != "satterthwaite" and not self.reml:
            raise ModelError("Kenward-Roger tests need a fit by REML.")
        return method

    def estimates(self, rows: Floats, ddf: str) -> Estimates:
        return self.solution.estimates(rows, self.checked_ddf(ddf))

    def covariance_of(self, rows: Floats, ddf: str) -> Floats:
        return self.solution.covariance_of(rows, self.checked_ddf(ddf))[0]

    def f_test(self, rows: Floats, rhs: Any, ddf: str) -> JointTest:
        ddf = self.checked_ddf(ddf)
        return self.solution.f_test(rows, rhs, ddf) if len(rows) else JointTest.missing(0)

    def notes_on(self, tests: Sequence[JointTest]) -> list[str]:
        if any(test.num_df and np.isnan(test.den_df[0]) for test in tests):
            return ["An F test is missing because there are too few groups for its approximation."]
        return []

    def refitted(self, outcome: Floats) -> Self:
        return self.of(self.model.with_outcome(outcome), self.reml)

    def stacks(self, outcomes: Floats) -> Iterator[Stack]:
        model, reml = self.model, self.reml
        fixed, offset = model.fixed, model.frame.total(model.offsets)
        entries = model.criterion(reml).entries + fixed.basis.size + len(fixed.basis)
        for runs in in_stacks(len(outcomes), entries):
            own = outcomes[runs]
            centres = own.mean(axis=1, keepdims=True) * model.formula.fixed.intercept
            centred = (own - centres - offset) / fixed.scale
            projections = (centred * model.weights) @ fixed.basis
            residuals = centred - projections @ fixed.basis.T
            origins = projections @ fixed.to_coefficients.T
            origins[:, :1] += centres
            # These are on a scale like the model's own, and are neither constant nor fitted exactly.
            usual = (np.abs(np.log10(np.abs(residuals).max(axis=1) + 1e-300)) < 4) & (np.ptp(own, axis=1) > 0)
            if not usual.any():
                continue
            try:
                criterion = model.criterion(reml, residuals[usual])
                solution = Solution(criterion, fixed.to_coefficients, origins[usual])
            except np.linalg.LinAlgError:
                continue
            yield runs[usual], LinearResults(model, reml, criterion, solution)


@dataclass(eq=False)
class GeneralisedResults(Results):
    """From a generalised model to its estimates: any separation first, then any dispersion, then the rest."""

    usual_ddf = "asymptotic"
    model: GeneralisedModel  # with any dispersion at its estimate
    basis: Basis
    separated: Booleans  # (rows,)
    nodes: int
    design_df: DesignDf
    solution: GeneralisedSolution
    constant: Floats | float  # what the family's log-likelihood leaves out

    def __post_init__(self) -> None:
        self.random = GeneralisedRandomEffects(self.model, self.solution.variances, self.solution.optimum)
        self.value = self.solution.value - 2 * self.constant
        self.converged = self.solution.converged

    @classmethod
    def of(cls, model: GeneralisedModel, nodes: int = 1) -> GeneralisedResults:
        try:
            return _estimate(model, nodes)
        except np.linalg.LinAlgError:
            cause = "The fit met a singular matrix, as when the random effects fit the outcome almost exactly."
            raise ModelError(cause) from None

    def estimates(self, rows: Floats, ddf: Any) -> Estimates:
        local = self._in_the_basis(rows)
        estimates, errors = self.solution.estimates(local)
        df = denominator_df(local[:, None], ddf, self.design_df)
        return Estimates(estimates, errors, np.broadcast_to(df, errors.shape))

    def covariance_of(self, rows: Floats, ddf: Any) -> Floats:
        local = self._in_the_basis(rows)
        return local @ self.solution.covariance[0] @ local.T

    def f_test(self, rows: Floats, rhs: Any, ddf: Any) -> JointTest:
        if not len(rows):
            return JointTest.missing(0)
        local = self._in_the_basis(rows)
        if np.isnan(local).any():
            return JointTest.missing(independent_count(rows))
        q, statistic = self.solution.f_statistic(local, rhs)
        return JointTest(q, denominator_df(local[None], ddf, self.design_df), statistic)

    def refitted(self, outcome: Floats) -> GeneralisedResults:
        return self.of(self.model.with_events(outcome), self.nodes)

    def stacks(self, outcomes: Floats) -> Iterator[Stack]:
        model, family, columns = self.model, self.model.family, self.basis.columns
        if self.separated.any() or isinstance(family, NegativeBinomial):
            return
        offset = model.frame.total(model.offsets)
        effects, doubtful = arranged(model, self.basis, model.counts)
        entries = stored(columns).size + 4 * self.nodes * len(columns) + (effects.entries if effects else 0)
        for runs in in_stacks(len(outcomes), entries):
            counts = Counts(outcomes[runs], np.tile(model.counts.sizes, (len(runs), 1)))
            try:
                start = regression(family, counts, columns, offset)
                if not len(finite := np.flatnonzero(~start.may_be_separated)):
                    continue
                start, counts = start.of_runs(finite), counts.of_runs(finite)
                solution = GeneralisedSolution(family, counts, columns, offset, start, effects, doubtful, self.nodes)
            except np.linalg.LinAlgError:
                continue
            yield runs[finite], replace(self, solution=solution, constant=family.constant(counts).sum(axis=1))

    def _in_the_basis(self, rows: Floats) -> Floats:
        return np.where(self.basis.can_estimate(rows)[:, None], rows @ self.basis.to_coefficients, np.nan)


def _estimate(model: GeneralisedModel, nodes: int) -> GeneralisedResults:
    offset = model.frame.total(model.offsets)
    family, counts, in_use = model.family, model.counts, model.counts.sizes[0] > 0
    basis, separated = Basis.for_fitting(model, in_use), np.zeros(len(in_use), bool)
    start = regression(family, counts, basis.columns, offset)
    if start.may_be_separated[0]:
        separated = separated_rows(basis.columns, family.sides(counts)[0], in_use)
        in_use = in_use & ~separated
        if not in_use.any():
            raise ModelError(
                f"There is complete separation: the fixed terms ({', '.join(model.formula.fixed.labels)}) predict "
                "every row's outcome exactly, so no coefficient has a finite estimate. Leave out the one that does."
            )
        basis, counts = Basis.for_fitting(model, in_use), Counts(*(each * in_use for each in counts))
        start = regression(family, counts, basis.columns, offset, is_finite=True)

    effects, doubtful = arranged(model, basis, counts)
    design_df = DesignDf(model, basis.columns, in_use)

    def solved(model: GeneralisedModel, start: Regression) -> GeneralisedResults:
        solution = GeneralisedSolution(model.family, counts, basis.columns, offset, start, effects, doubtful, nodes)
        return GeneralisedResults(model, basis, separated, nodes, design_df, solution, model.constant)

    if not isinstance(family, NegativeBinomial):
        return solved(model, start)

    def at(dispersion: float) -> GeneralisedResults:
        dispersed = model.with_dispersion(dispersion)
        return solved(dispersed, regression(dispersed.family, counts, basis.columns, offset, is_finite=True))

    mean_count = counts.events.sum() / counts.sizes.sum()
    return at(best_dispersion(lambda dispersion: float(at(dispersion).value[0]), mean_count))
