"""A residual variance for each group of rows, as a stage below the first tier. docs/method.md has the notation.

Everything is in units of the last group's variance, whichever is the largest. The other groups' variances enter the
derivatives as a tier's own do, with V_i picking out the group's rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pure.arrays import Floats, Integers
from pure.factors import Factor
from pure.reml.cross_products import accumulate, sparse_entries
from pure.reml.layout import Layout


class GroupProducts(NamedTuple):
    """F'F over each group's rows in each block of the first tier, weights included.

    F is the block's own columns, those of the blocks above it, X, and then the outcome.
    """

    squares: Floats  # (runs, blocks, groups, columns, columns)
    sizes: Integers  # (groups,)

    def of_runs(self, runs: Integers | slice) -> GroupProducts:
        return self._replace(squares=self.squares[runs])

    @property
    def spread(self) -> Floats:
        """Each group's share of the outcome's sum of squares, were all the rows like its own: (runs, groups)."""
        return self.squares[..., -1, -1].sum(axis=1) * self.sizes.sum() / self.sizes


def group_products(layout: Layout, groups: Factor, fixed: Floats, outcomes: Floats, weights: Floats) -> GroupProducts:
    """`fixed` is (rows, p), `outcomes` is (runs, rows) and `weights` is (rows,)."""
    runs, rows = outcomes.shape
    first, random = layout.tiers[0], sum(tier.width for tier in layout.tiers[:-1])
    dense = np.concatenate([np.broadcast_to(fixed, (runs, *fixed.shape)), outcomes[:, :, None]], axis=2)
    columns = random + dense.shape[2]
    random_index, random_values = sparse_entries(layout, layout.tiers[:-1])
    index = np.hstack([random_index, np.tile(np.arange(random, columns), (rows, 1))])
    values = np.concatenate([np.broadcast_to(random_values, (runs, *random_values.shape)), dense], axis=2)

    stacked = random_index + columns * (groups.levels * first.block + groups.codes)[:, None]
    shape = first.blocks * groups.levels * columns, columns
    squares = accumulate(stacked, random_values, index, values * weights[:, None], shape)
    squares = squares.reshape(runs, first.blocks, groups.levels, columns, columns)
    squares[..., random:, :random] = squares[..., :random, random:].mT
    # X and the outcome outlast every block, so only their total over the blocks matters.
    for group in range(groups.levels):
        own = groups.codes == group
        total = dense[:, own].mT @ (dense[:, own] * weights[own, None])
        squares[:, :, group, random:, random:] = total[:, None] / first.blocks
    return GroupProducts(squares, groups.sizes)


class ResidualStage:
    """W is diagonal here: each row's weight over its group's ratio."""

    def __init__(self, products: GroupProducts, ratios: Floats) -> None:
        self.schur = np.einsum("rbgij,rg->rbij", products.squares, 1 / ratios)
        self.log_determinant = np.log(ratios) @ products.sizes[:, None]
        self._squares, self._sizes, self._ratios = products.squares[:, :, :-1], products.sizes[:-1], ratios[:, :-1]

    def tangents(self) -> Floats:
        return self._squares / self._ratios[:, None, :, None, None] ** 2

    def traces(self, root: Floats) -> tuple[Floats, Floats]:
        explained = np.einsum("rbgij,rbij->rg", self._squares, root @ root.mT)
        squares = self._sizes / self._ratios**2 - 2 * explained / self._ratios**3
        # No row is in two groups.
        return self._sizes / self._ratios, squares[..., None] * np.eye(len(self._sizes))

    def sandwiches(self, coefficients: Floats) -> Floats:
        (runs, groups), n = self._ratios.shape, coefficients.shape[-1]
        each = coefficients[:, :, None]
        own = (each.mT @ self._squares @ each).sum(axis=1) / self._ratios[..., None, None] ** 3
        return np.einsum("rgab,gh->rgahb", own, np.eye(groups)).reshape(runs, groups * n, groups * n)
