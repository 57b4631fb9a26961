"""What the optimiser and the small-sample tests need from a likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple, Protocol

import numpy as np

from pure.arrays import Floats, Integers

# Stacks of runs much larger than this fall out of the processor's cache.
ENTRIES_AT_ONCE = 400_000


class Derivatives(NamedTuple):
    """Of the criterion, with respect to the variances."""

    gradient: Floats  # (runs, variances)
    expected: Floats  # (runs, variances, variances): the Hessian's expectation
    observed: Floats  # (runs, variances, variances): the Hessian


class FixedEffects(NamedTuple):
    estimates: Floats  # (runs, p)
    covariance: Floats  # (runs, p, p)
    jacobian: Floats  # (runs, variances, p, p): the derivative of `covariance`


class Point(Protocol):
    """The criterion, -2 log likelihood, at given variances."""

    value: Floats  # (runs,)

    def derivatives(self) -> Derivatives: ...

    def fixed_effects(self) -> FixedEffects: ...

    def inflation(self, weights: Floats) -> Floats:
        """Kenward and Roger's sum of W_ij C (Q_ij - P_i C P_j) C, for `weights` W: (runs, p, p)."""

    def curvature(self, weights: Floats) -> Floats | float:
        """Their sum of W_ij C R_ij C, in the parameters that SAS uses. It is zero where V is linear in those."""
        return 0


class Criterion(Protocol):
    """`variances` holds each random term's k x k covariance matrix, flattened; then any correlations between visits;
    and then the residual variances.
    """

    @property
    def sizes(self) -> tuple[int, ...]:
        """k for each random term."""

    @property
    def correlations(self) -> int:
        """How many correlations there are."""

    @property
    def residuals(self) -> int:
        """How many residual variances there are."""

    @property
    def rivals(self) -> tuple[int, ...]:
        """The terms that may each have an optimum of their own; see `restarts`."""

    @property
    def uneven(self) -> tuple[int, ...]:
        """The terms that may have several optima by themselves."""

    @property
    def entries(self) -> int:
        """Roughly how many numbers one run's evaluation works on."""

    def start(self) -> Floats: ...

    def at(self, variances: Floats, runs: Integers | slice = slice(None)) -> Point: ...


def spans(sizes: Sequence[int]) -> list[slice]:
    """Where each term's covariance matrix lies in the variances."""
    ends = accumulate(size * size for size in sizes)
    return [slice(end - size * size, end) for size, end in zip(sizes, ends, strict=True)]


def equal_shares(sizes: Sequence[int]) -> Floats:
    """The terms' flattened matrices, with a variance of 1 shared equally among uncorrelated effects."""
    return np.concatenate([[], *(np.eye(size).ravel() / sum(sizes) for size in sizes)])
