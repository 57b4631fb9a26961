"""Satterthwaite's df: match the first two moments of an estimated variance to those of a chi-square."""

from __future__ import annotations

import numpy as np

from pure.arrays import Floats
from pure.inference.tables import JointTest
from pure.reml.criterion import FixedEffects
from pure.reml.optimiser import Optimum


class Satterthwaite:
    """The covariance of the variances and the Jacobian are formed once, so each df is a quadratic form."""

    def __init__(self, optimum: Optimum, effects: FixedEffects) -> None:
        self.effects = effects
        self.covariance = effects.covariance
        self.variance_covariance = optimum.observed_covariance()

    def df(self, rows: Floats) -> Floats:
        """For each of the linear functions in `rows`, (q, p) or (runs, q, p): (runs, q)."""
        return satterthwaite_df(rows, self.effects, self.variance_covariance)

    def joint(self, rows: Floats, estimates: Floats) -> JointTest:
        """Split the hypothesis into q uncorrelated t tests, then match the mean of F (Fai and Cornelius)."""
        q = independent_count(rows)
        # The singular vectors of L chol(C) are the eigenvectors of L C L', found to twice as many digits.
        vectors, errors, _ = np.linalg.svd(rows @ np.linalg.cholesky(self.covariance), full_matrices=False)
        vectors, errors = vectors[..., :q], errors[:, :q]
        statistic = (((estimates[:, None] @ vectors)[:, 0] / errors) ** 2).mean(axis=1)
        df = self.df(vectors.mT @ rows)
        excess = (2 / np.where(df > 2, df - 2, np.nan)).mean(axis=1)
        matched = np.nan_to_num(2 + 2 / excess, nan=2)
        alike = np.ptp(df, axis=1) <= 1e-8 * df.max(axis=1)
        return JointTest(q, np.where(alike, df.mean(axis=1), matched), statistic)


class Exact(Satterthwaite):
    """With one variance, the approximation is exact: every test has the residual df, a whole number."""

    def df(self, rows: Floats) -> Floats:
        return np.rint(super().df(rows))


def satterthwaite_df(rows: Floats, effects: FixedEffects, variance_covariance: Floats) -> Floats:
    variance = (rows @ effects.covariance * rows).sum(axis=-1)
    stacked = rows[..., None, :, :]
    gradient = (stacked @ effects.jacobian * stacked).sum(axis=-1)
    return 2 * variance**2 / (variance_covariance @ gradient * gradient).sum(axis=1)


def independent_count(rows: Floats) -> int:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return int(np.linalg.matrix_rank(rows / np.where(lengths > 0, lengths, 1), tol=1e-9))
