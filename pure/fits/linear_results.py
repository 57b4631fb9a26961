"""From a linear model to its estimates, and their tests on small-sample df."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from pure.arrays import Floats
from pure.errors import ModelError, choice
from pure.fits.results import Results, Stack, in_stacks
from pure.inference.random_effects import LinearRandomEffects
from pure.inference.solution import DF_METHODS, Estimates, Solution
from pure.inference.tables import JointTest
from pure.models.linear import MixedModel
from pure.reml.criterion import Criterion


class LinearResults(Results):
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
            cause = "The model fits the outcome almost exactly, so it has no residual variance."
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
