"""The sufficient statistics of a mixed model, formed once at a cost linear in the rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pure.arrays import Floats, Integers
from pure.reml.chart import eigen
from pure.reml.layout import Layout, position_within
from pure.reml.sparse_rows import SparseRows
from pure.reml.tier import Tier


class CrossProducts(NamedTuple):
    """A few rows for each block of the first tier, with the same cross-products as its patients, weights included.

    Z is the block's own columns, and F the columns of the blocks above it, then X, then the outcome.
    """

    nested: Floats  # Z: (runs, blocks, rows, width)
    rest: Floats  # F: (runs, blocks, rows, columns of F)
    remainder: Floats  # the part of F'F that those rows leave out: (runs, parent blocks, columns of F, columns of F)
    sparse: SparseRows | None  # `rest` again, where it is sparse

    def of_runs(self, runs: Integers | slice) -> CrossProducts:
        return CrossProducts(self.nested[runs], self.rest[runs], self.remainder[runs], self.sparse)

    @property
    def spread(self) -> Floats:
        """The outcome's sum of squares: (runs, 1)."""
        return (self.remainder[..., -1, -1].sum(axis=1) + (self.rest[..., -1] ** 2).sum(axis=(1, 2)))[:, None]


def cross_products(layout: Layout, fixed: Floats, outcomes: Floats, weights: Floats) -> CrossProducts:
    """`fixed` is (rows, p); `outcomes` and `weights` are (runs, rows)."""
    # glibc gives freed memory back to the system, and faults it in again at each evaluation of the criterion, until
    # it has seen one large array freed. This one is never written to, so it costs nothing.
    np.empty(3_000_000)
    runs, rows = outcomes.shape
    dense = np.concatenate([np.broadcast_to(fixed, (runs, *fixed.shape)), outcomes[:, :, None]], axis=2)
    parent, crossed = layout.tiers[1], sum(tier.width for tier in layout.tiers[1:-1])
    columns = crossed + dense.shape[2]
    crossed_index, crossed_values = sparse_entries(layout, layout.tiers[1:-1])
    index = np.hstack([crossed_index, np.tile(np.arange(crossed, columns), (rows, 1))])
    values = np.concatenate([np.broadcast_to(crossed_values, (runs, *crossed_values.shape)), dense], axis=2)
    values *= weights[:, :, None]

    compress = _by_eigenvectors if layout.cells is None else _by_cells
    nested, rest = compress(layout, weights, index, values, columns)
    by_parent = crossed_index + columns * parent.block[:, None]
    whole = accumulate(by_parent, crossed_values, index, values, (parent.blocks * columns, columns))
    whole = whole.reshape(runs, parent.blocks, columns, columns)
    whole[..., crossed:, :crossed] = whole[..., :crossed, crossed:].mT
    sparse = SparseRows.of(rest, parent.blocks)
    remainder = whole - (sparse.gram() if sparse else layout.tiers[0].bundles.gram(rest, rest))
    # X and the outcome outlast every block, so only their total over the blocks matters.
    total = dense.mT @ values[:, :, crossed_index.shape[1] :] + remainder[..., crossed:, crossed:].sum(axis=1)
    remainder[..., crossed:, crossed:] = total[:, None] / parent.blocks
    return CrossProducts(nested, rest, remainder, sparse)


def _by_cells(layout: Layout, weights: Floats, index: Integers, values: Floats, columns: int) -> tuple[Floats, Floats]:
    """Z is constant within a cell, so each cell is one row: its mean, times the root of its size."""
    assert layout.cells
    tier = layout.tiers[0]
    blocks, position = tier.blocks, position_within(layout.cells, tier.block)
    height = int(position.max()) + 1
    slots, ones = (height * tier.block + position[layout.cells.codes])[:, None], np.ones((len(index), 1))
    pattern = np.zeros((blocks * height, tier.width))
    own_index, _ = sparse_entries(layout, [tier])
    pattern[slots, own_index] = 1
    roots = np.sqrt(accumulate(slots, ones, 0 * slots, weights[:, :, None], (blocks * height, 1)))
    rest = accumulate(slots, ones, index, values, (blocks * height, columns))
    rest /= np.where(roots > 0, roots, 1)
    return (roots * pattern).reshape(len(weights), blocks, height, -1), rest.reshape(len(weights), blocks, height, -1)


def _by_eigenvectors(
    layout: Layout, weights: Floats, index: Integers, values: Floats, columns: int
) -> tuple[Floats, Floats]:
    """With Z'Z = U D U' in each block, the rows are those of sqrt(D) U'."""
    tier = layout.tiers[0]
    blocks, width = tier.blocks, tier.width
    own_index, own_values = sparse_entries(layout, [tier])
    stacked = own_index + width * tier.block[:, None]
    within = accumulate(stacked, own_values, own_index, own_values * weights[:, :, None], (blocks * width, width))
    between = accumulate(stacked, own_values, index, values, (blocks * width, columns))
    squares, vectors = eigen(within.reshape(-1, blocks, width, width))
    roots = np.sqrt(squares)[..., None]
    inverse = vectors.mT / np.where(roots > 0, roots, np.inf)
    return roots * vectors.mT, inverse @ between.reshape(-1, blocks, width, columns)


def sparse_entries(layout: Layout, tiers: Sequence[Tier]) -> tuple[Integers, Floats]:
    """The column and value of each row's non-zero entries, with the tiers' columns side by side."""
    rows, start = len(layout.tiers[0].block), 0
    index, values = [np.empty((rows, 0), np.intp)], [np.empty((rows, 0))]
    for tier in tiers:
        index += [start + columns[layout.terms[at].group.codes] for at, columns in tier.columns.items()]
        values += [layout.terms[at].values for at in tier.columns]
        if tier.fixed:
            index.append(np.tile(start + np.arange(tier.width), (rows, 1)))
            values.append(tier.fixed.own)
        start += tier.width
    return np.hstack(index), np.hstack(values)


def accumulate(
    left_index: Integers, left_values: Floats, right_index: Integers, right_values: Floats, shape: tuple[int, int]
) -> Floats:
    """The sum over rows of the outer product of two sparse rows: (runs, *shape)."""
    runs, size = len(right_values), shape[0] * shape[1]
    index = right_index + size * np.arange(runs)[:, None, None]
    total = np.zeros(runs * size)
    for position, value in zip(left_index.T, left_values.T, strict=True):
        np.add.at(total, (index + shape[1] * position[:, None]).ravel(), (right_values * value[:, None]).ravel())
    return total.reshape(runs, *shape)
