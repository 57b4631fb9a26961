"""From a criterion to estimates and their tests: the one place where fitting and inference are put together."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pure.arrays import Floats
from pure.inference.kenward_roger import KenwardRoger, LinearSasKenwardRoger, SasKenwardRoger
from pure.inference.satterthwaite import Exact, Satterthwaite
from pure.inference.tables import JointTest
from pure.reml.criterion import Criterion, Point
from pure.reml.optimiser import TOLERANCE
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

    def _method(self, ddf: str) -> Satterthwaite | KenwardRoger:
        if ddf not in self._methods:
            method = Exact if self.optimum.variances.shape[1] == 1 else DF_METHODS[ddf]
            self._methods[ddf] = method(self.optimum, self._effects)
        return self._methods[ddf]
