"""The criterion on balanced data: a sum over strata of df * log(xi) + SS / xi."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pure.anova.strata import Strata
from pure.arrays import Floats, Integers
from pure.reml.criterion import Derivatives, FixedEffects, Point
from pure.reml.restarts import FEW_ROWS


@dataclass(frozen=True, eq=False)
class OrthogonalCriterion:
    coefficients: Floats  # (strata, variances): xi = coefficients @ variances
    df: Floats  # (strata,): those that the criterion counts
    residual_df: Floats  # (strata,): zero where the fixed effects take the stratum
    sums_of_squares: Floats  # (runs, strata), of the least-squares residuals
    estimates: Floats  # (runs, p): least squares, which here is also generalised least squares
    shares: Floats  # (strata, p, p): X' (projector) X

    correlations = 0
    residuals = 1
    uneven = ()

    @classmethod
    def of(cls, strata: Strata, basis: Floats, outcomes: Floats, reml: bool) -> Self:
        """`basis` (rows, p) is orthonormal and spans the fixed factors; `outcomes` is (runs, rows)."""
        structure = strata.structure
        residual_df = structure.residual_df
        return cls(
            coefficients=structure.expected_mean_squares,
            df=(residual_df if reml else structure.df).astype(float),
            residual_df=residual_df.astype(float),
            sums_of_squares=strata.sums_of_squares(outcomes) * (residual_df > 0),
            estimates=outcomes @ basis,
            shares=np.array([(effects * factor.sizes) @ effects.T for factor, effects in strata.sweep(basis.T)]),
        )

    @property
    def sizes(self) -> tuple[int, ...]:
        return (1,) * (self.coefficients.shape[1] - 1)

    @property
    def rivals(self) -> tuple[int, ...]:
        # A stratum for each variance means that every supremum is in the model.
        complete = np.count_nonzero(self.residual_df) <= self.coefficients.shape[1]
        return () if complete and self.df.sum() > FEW_ROWS else tuple(range(len(self.sizes)))

    @property
    def entries(self) -> int:
        return self.coefficients.size

    def without(self, term: int) -> Self:
        return replace(self, coefficients=np.delete(self.coefficients, term, axis=1))

    def start(self) -> Floats:
        """The ANOVA estimates, which are the REML answer unless one is negative."""
        used = self.residual_df > 0
        weights = np.sqrt(self.residual_df[used])
        solver = np.linalg.pinv(self.coefficients[used] * weights[:, None])
        start = np.maximum(self.sums_of_squares[:, used] / weights @ solver.T, 0)
        # With fewer variances than strata, the residual's can come out negative too.
        smallest = (self.sums_of_squares[:, used] / self.residual_df[used]).min(axis=1)
        start[:, -1] = np.maximum(start[:, -1], smallest)
        return start

    def at(self, variances: Floats, runs: Integers | slice = slice(None)) -> OrthogonalPoint:
        return OrthogonalPoint(self, variances, runs)


class OrthogonalPoint(Point):
    def __init__(self, criterion: OrthogonalCriterion, variances: Floats, runs: Integers | slice) -> None:
        self.criterion, self.runs = criterion, runs
        self.xi = variances @ criterion.coefficients.T
        self.ratio = criterion.sums_of_squares[runs] / self.xi
        self.value = np.log(2 * np.pi * self.xi) @ criterion.df + self.ratio.sum(axis=1)

    def derivatives(self) -> Derivatives:
        coefficients, df = self.criterion.coefficients, self.criterion.df
        outer = coefficients[:, :, None] * coefficients[:, None, :]
        return Derivatives(
            gradient=(df - self.ratio) / self.xi @ coefficients,
            expected=np.tensordot(df / self.xi**2, outer, 1),
            observed=np.tensordot((2 * self.ratio - df) / self.xi**2, outer, 1),
        )

    def fixed_effects(self) -> FixedEffects:
        shares = self.criterion.shares
        jacobian = np.tensordot(self.criterion.coefficients.T, shares, 1)
        return FixedEffects(
            estimates=self.criterion.estimates[self.runs],
            covariance=np.tensordot(self.xi, shares, 1),
            jacobian=np.broadcast_to(jacobian, (len(self.xi), *jacobian.shape)),
        )

    def inflation(self, weights: Floats) -> Floats:
        # The estimates do not depend on the variances, so estimating those adds nothing to their error.
        return np.zeros((len(self.xi), *self.criterion.shares.shape[1:]))
