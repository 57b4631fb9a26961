"""From a criterion, or from counts, to estimates and their tests: where fitting and inference are put together."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pure.arrays import Floats
from pure.blocked import Matrix, weighted_grams
from pure.glmm import search
from pure.glmm.equations import Effects
from pure.glmm.family import Counts, Family
from pure.glmm.likelihood import Likelihood
from pure.glmm.regression import Regression
from pure.inference.kenward_roger import KenwardRoger, LinearSasKenwardRoger, SasKenwardRoger
from pure.inference.satterthwaite import Exact, Satterthwaite, independent_count
from pure.inference.tables import JointTest
from pure.reml.criterion import Criterion, FixedEffects, Point
from pure.reml.optimiser import TOLERANCE, Optimum
from pure.reml.restarts import best_optimum

DF_METHODS: dict[str, type[Satterthwaite | KenwardRoger]] = {
    "satterthwaite": Satterthwaite,
    "kenward-roger": KenwardRoger,
    "kenward-roger-sas": SasKenwardRoger,
    "kenward-roger-sas-linear": LinearSasKenwardRoger,
}


class Estimates(NamedTuple):
    """Of q linear functions of the coefficients. Each is (runs, q)."""

    estimate: Floats
    std_error: Floats
    df: Floats


class Solution:
    """The best optimum of each run. The coefficients are `origin` plus `to_coefficients` times the criterion's own."""

    def __init__(
        self, criterion: Criterion, to_coefficients: Floats, origin: ArrayLike = 0, tolerance: float = TOLERANCE
    ) -> None:
        self.optimum = best_optimum(criterion, tolerance)
        self._effects, self._to_coefficients = self.optimum.point.fixed_effects(), to_coefficients
        self._methods: dict[str, Satterthwaite | KenwardRoger] = {}
        self.coefficients: Floats = np.asarray(origin) + self._effects.estimates @ to_coefficients.T  # (runs, p)

    @property
    def covariance(self) -> Floats:
        """Of the coefficients, with the variances taken as known: (runs, p, p)."""
        return self._to_coefficients @ self._effects.covariance @ self._to_coefficients.T

    def estimates(self, rows: Floats, ddf: str) -> Estimates:
        """Each of `rows` (q, p) times the coefficients."""
        method, local = self._method(ddf), rows @ self._to_coefficients
        std_error = np.sqrt((local @ method.covariance * local).sum(axis=-1))
        return Estimates(self.coefficients @ rows.T, std_error, method.df(local))

    def covariance_of(self, rows: Floats, ddf: str) -> Floats:
        """Of those estimates, as the method has it: (runs, q, q)."""
        local = rows @ self._to_coefficients
        return local @ self._method(ddf).covariance @ local.T

    def f_test(self, rows: Floats, rhs: ArrayLike, ddf: str) -> JointTest:
        """The test that `rows` times the coefficients is `rhs`."""
        return self._method(ddf).joint(rows @ self._to_coefficients, self.coefficients @ rows.T - np.asarray(rhs))

    def hold_at(self, variances: Floats, point: Point) -> None:
        """Put these variances, at which the criterion is `point`, in place of the optimum's."""
        effects = point.fixed_effects()
        change = (effects.estimates - self._effects.estimates) @ self._to_coefficients.T
        self.optimum = replace(self.optimum, variances=variances, point=point, derivatives=point.derivatives())
        self.coefficients = self.coefficients + change
        self._effects, self._methods = effects, {}

    def substitute(self, ddf: str, method: Callable[[Optimum, FixedEffects], KenwardRoger]) -> None:
        """Have another program's version of a method answer to its name."""
        self._methods = {ddf: method(self.optimum, self._effects)}

    def _method(self, ddf: str) -> Satterthwaite | KenwardRoger:
        if ddf not in self._methods:
            method = Exact if self.optimum.variances.shape[1] == 1 else DF_METHODS[ddf]
            self._methods[ddf] = method(self.optimum, self._effects)
        return self._methods[ddf]


class GeneralisedSolution:
    """The best optimum of each run, from the fit with no random term. Its parameters are the variances, and then the
    coefficients of `basis`, over which the rows of every test are given.
    """

    def __init__(
        self,
        family: Family,
        counts: Counts,
        basis: Matrix,
        offset: Floats,
        start: Regression,
        effects: Effects | None = None,
        doubtful: Sequence[int] = (),
        nodes: int = 1,
        tolerance: float = search.TOLERANCE,
    ) -> None:
        self._family, self._counts, self._basis = family, counts, basis
        self.optimum: search.GeneralisedOptimum | None = None
        if effects is None:
            self.coefficients, self.converged = start.coefficients, start.converged
            self.variances, self.eta = np.empty((len(start.converged), 0)), offset + start.coefficients @ basis.T
            self.value = -2 * family.log_likelihood(self.eta, counts).sum(axis=1)
            return
        likelihood = Likelihood(family, counts, basis, offset, effects, nodes)
        self.optimum = search.best_optimum(likelihood, start.coefficients, doubtful, tolerance)
        point, self.converged = self.optimum.point, self.optimum.converged
        self.variances, self.coefficients = np.split(point.parameters, [effects.variances], axis=1)
        self.eta, self.value = point.mode.eta, point.value

    @cached_property
    def whole_covariance(self) -> Floats:
        """As in R, from the whole Hessian with random terms, and from the expected information without."""
        if self.optimum:
            return self.optimum.covariance
        weights = self._family.slopes(self.eta, self._counts).weight
        return np.asarray(np.linalg.inv(weighted_grams(self._basis, weights)), float)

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
