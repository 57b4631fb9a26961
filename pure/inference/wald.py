"""From counts to estimates and Wald tests: where a generalised model's fitting and inference are put together."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pure.arrays import Floats
from pure.glmm.effects import Effects
from pure.glmm.family import Counts, Family
from pure.glmm.likelihood import Likelihood
from pure.glmm.regression import Regression
from pure.glmm.search import TOLERANCE, GeneralisedOptimum, best_optimum
from pure.inference.satterthwaite import independent_count


class GeneralisedSolution:
    """The best optimum of each run, from the fit with no random term. Its parameters are the variances, and then the
    coefficients of `basis`, over which the rows of every test are given.
    """

    def __init__(
        self,
        family: Family,
        counts: Counts,
        basis: Floats,
        offset: Floats,
        start: Regression,
        effects: Effects | None = None,
        doubtful: Sequence[int] = (),
        nodes: int = 1,
        tolerance: float = TOLERANCE,
    ) -> None:
        self._family, self._counts, self._basis = family, counts, basis
        self.optimum: GeneralisedOptimum | None = None
        if effects is None:
            self.coefficients, self.converged = start.coefficients, start.converged
            self.variances, self.eta = np.empty((len(start.converged), 0)), offset + start.coefficients @ basis.T
            self.value = -2 * family.log_likelihood(self.eta, counts).sum(axis=1)
            return
        likelihood = Likelihood(family, counts, basis, offset, effects, nodes)
        self.optimum = best_optimum(likelihood, start.coefficients, doubtful, tolerance)
        point, self.converged = self.optimum.point, self.optimum.converged
        self.variances, self.coefficients = np.split(point.parameters, [effects.variances], axis=1)
        self.eta, self.value = point.mode.eta, point.value

    @cached_property
    def whole_covariance(self) -> Floats:
        """As in R, from the whole Hessian with random terms, and from the expected information without."""
        if self.optimum:
            return self.optimum.covariance
        weights = self._family.slopes(self.eta, self._counts).weight
        return np.asarray(np.linalg.inv(self._basis.T @ (weights[..., None] * self._basis)), float)

    @property
    def covariance(self) -> Floats:
        """Of the coefficients: (runs, p, p)."""
        return self.whole_covariance[:, self.variances.shape[1] :, self.variances.shape[1] :]

    def estimates(self, rows: Floats) -> tuple[Floats, Floats]:
        """Each of `rows` (q, p) times the coefficients, and its standard error: (runs, q)."""
        return self.coefficients @ rows.T, np.sqrt((rows @ self.covariance * rows).sum(axis=-1))

    def f_statistic(self, rows: Floats, rhs: ArrayLike) -> tuple[int, Floats]:
        """Wald's chi-square over its df, for the hypothesis that `rows` times the coefficients is `rhs`."""
        lengths = np.linalg.norm(rows, axis=1)
        q, unit = independent_count(rows), np.where(lengths > 0, lengths, 1)
        combinations = np.linalg.svd(rows / unit[:, None], full_matrices=False)[0][:, :q].T / unit
        gaps, independent = (self.coefficients @ rows.T - np.asarray(rhs)) @ combinations.T, combinations @ rows
        weighed = np.linalg.solve(independent @ self.covariance @ independent.T, gaps[..., None])[..., 0]
        return q, (gaps * weighed).sum(axis=1) / q
