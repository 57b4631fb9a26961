"""Kenward and Roger (Biometrics, 1997): an inflated covariance matrix and a scaled F test."""

from __future__ import annotations

import numpy as np

from pure.arrays import Floats
from pure.inference.satterthwaite import independent_count, satterthwaite_df
from pure.inference.tables import JointTest
from pure.reml.criterion import FixedEffects
from pure.reml.optimiser import Optimum


class KenwardRoger:
    """As pbkrtest has it: the expected information, with no variance held fixed and no second derivatives of V."""

    def __init__(self, optimum: Optimum, effects: FixedEffects) -> None:
        self.effects = effects
        self.variance_covariance = self._variance_covariance(optimum)
        self.covariance = effects.covariance + self._adjustment(optimum)

    def _variance_covariance(self, optimum: Optimum) -> Floats:
        return optimum.expected_covariance()

    def _adjustment(self, optimum: Optimum) -> Floats:
        return 2 * optimum.point.inflation(self.variance_covariance)

    def df(self, rows: Floats) -> Floats:
        # On one df the scale is 1, and the df reduce to Satterthwaite's with this information.
        return satterthwaite_df(rows, self.effects, self.variance_covariance)

    def joint(self, rows: Floats, estimates: Floats) -> JointTest:
        q = independent_count(rows)
        # The test depends only on the span of the rows, so take an orthonormal basis of it.
        vectors, lengths, rows = np.linalg.svd(rows, full_matrices=False)
        rows, estimates = rows[:q], (estimates @ vectors[:, :q] / lengths[:q])[..., None]
        wald = (estimates.mT @ np.linalg.solve(rows @ self.covariance @ rows.T, estimates))[:, 0, 0] / q

        precision = np.linalg.inv(rows @ self.effects.covariance @ rows.T)
        changes = precision[:, None] @ rows @ self.effects.jacobian @ rows.T
        traces = np.einsum("riaa->ri", changes)
        a1 = np.einsum("rij,ri,rj->r", self.variance_covariance, traces, traces)
        a2 = np.einsum("rij,riab,rjba->r", self.variance_covariance, changes, changes)

        b = (a1 + 6 * a2) / (2 * q)
        g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        with np.errstate(divide="ignore", invalid="ignore"):
            rho = (1 - a2 / q) ** 2 * (1 + c1 * b) / (q * (1 - c2 * b) ** 2 * (1 - c3 * b))
            df = 4 + (q + 2) / (q * rho - 1)
            scale = df * (1 - a2 / q) / (df - 2)
        # Where every direction has the same error term the formulas reduce to this, but are 0 / 0 on 2 df.
        one_error_term = np.abs(a1 - q * a2) <= 1e-10 * a1
        df, scale = np.where(one_error_term, 2 * q / a2, df), np.where(one_error_term, 1, scale)
        # With very few groups the moments match no F distribution.
        valid = (df > 0) & (scale > 0)
        return JointTest(q, np.where(valid, df, np.nan), np.where(valid, scale * wald, np.nan))


class LinearSasKenwardRoger(KenwardRoger):
    """SAS's DDFM=KR(LINEAR): the observed information, with variances at zero held fixed."""

    def _variance_covariance(self, optimum: Optimum) -> Floats:
        return optimum.observed_covariance()


class SasKenwardRoger(LinearSasKenwardRoger):
    """SAS's DDFM=KR, which adds the term in V's second derivatives. That depends on the choice of parameters."""

    def _adjustment(self, optimum: Optimum) -> Floats:
        return super()._adjustment(optimum) - optimum.point.curvature(self.variance_covariance) / 2
