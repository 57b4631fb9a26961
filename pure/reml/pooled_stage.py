"""The blocks' own fixed effects, put beside the shared ones in one set of equations, and not eliminated.

That is for what needs every fixed effect at once: their covariance matrix, and the criterion of ML.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from pure.arrays import Floats
from pure.blocked import Blocked


class Below(Protocol):
    schur: Floats

    def tangents(self) -> Floats: ...

    def traces(self, root: Floats) -> tuple[Floats, Floats]: ...

    def sandwiches(self, coefficients: Floats) -> Floats: ...


class PooledStage:
    """A block comes with its own fixed columns, any random ones that cross the blocks, the shared fixed ones and the
    outcome. The whole has those random columns, all of X and the outcome.
    """

    def __init__(self, fixed: Blocked, below: Below) -> None:
        self._below, levels = below, fixed.blocks.levels
        crossing = below.schur.shape[-1] - fixed.values.shape[1] - 1
        self._columns = columns = crossing + fixed.shape[1] + 1
        # A column that a block lacks goes one past the last.
        own = np.where(fixed.own_places >= 0, crossing + fixed.own_places, columns)
        shared = np.concatenate([np.arange(crossing), crossing + fixed.shared_places, [columns - 1]])
        self._places = np.hstack([own, np.tile(shared, (levels, 1))])
        self.schur = self._pooled(below.schur[:, :, None])[:, :, 0]
        self.log_determinant = np.zeros((len(self.schur), 1))

    def tangents(self) -> Floats:
        return self._pooled(self._below.tangents())

    def traces(self, root: Floats) -> tuple[Floats, Floats]:
        return self._below.traces(self.coefficients_below(root))

    def sandwiches(self, coefficients: Floats) -> Floats:
        return self._below.sandwiches(self.coefficients_below(coefficients))

    def coefficients_below(self, coefficients: Floats) -> Floats:
        return np.pad(coefficients[:, 0], ((0, 0), (0, 1), (0, 0)))[:, self._places]

    def _pooled(self, matrices: Floats) -> Floats:
        """(runs, blocks, n, a block's columns, the same) -> (runs, 1, n, columns, columns)."""
        runs, _, count, _, _ = matrices.shape
        size = self._columns + 1
        index = (size * self._places[:, :, None] + self._places[:, None]).ravel()
        whole = np.empty((runs, 1, count, self._columns, self._columns))
        for run, at in np.ndindex(runs, count):
            totals = np.bincount(index, matrices[run, :, at].ravel(), size * size)
            whole[run, 0, at] = totals.reshape(size, size)[:-1, :-1]
        return whole
