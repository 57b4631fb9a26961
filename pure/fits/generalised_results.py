"""From a generalised model to its estimates: any separation first, then any dispersion, then the rest."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pure.arrays import Booleans, Floats
from pure.errors import ModelError
from pure.fits.results import Results, Stack, in_stacks
from pure.glmm.dispersion import best_dispersion
from pure.glmm.family import Counts, NegativeBinomial
from pure.glmm.regression import Regression, regression
from pure.glmm.separation import separated_rows
from pure.inference.design_df import DesignDf, denominator_df
from pure.inference.random_effects import GeneralisedRandomEffects
from pure.inference.satterthwaite import independent_count
from pure.inference.solution import Estimates
from pure.inference.tables import JointTest
from pure.inference.wald import GeneralisedSolution
from pure.models.generalised import Basis, GeneralisedModel, arranged


@dataclass(eq=False)
class GeneralisedResults(Results):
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
            raise ModelError("The random effects fit the outcome almost exactly, so there is no estimate.") from None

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
        entries = columns.size + 4 * self.nodes * len(columns) + (effects.entries if effects else 0)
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
    matrix, offset = model.fixed.columns, model.frame.total(model.offsets)
    family, counts, in_use = model.family, model.counts, model.counts.sizes[0] > 0
    basis, separated = Basis.of(matrix, in_use), np.zeros(len(in_use), bool)
    start = regression(family, counts, basis.columns, offset)
    if start.may_be_separated[0]:
        separated = separated_rows(basis.columns, family.sides(counts)[0], in_use)
        in_use = in_use & ~separated
        if not in_use.any():
            raise ModelError(
                f"There is complete separation: the fixed terms ({', '.join(model.formula.fixed.labels)}) predict "
                "every row's outcome exactly, so no coefficient has a finite estimate. Leave out the one that does."
            )
        basis, counts = Basis.of(matrix, in_use), Counts(*(each * in_use for each in counts))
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
