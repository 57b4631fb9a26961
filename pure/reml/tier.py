"""The columns that are eliminated together, and the algebra of their covariance matrices."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pure.arrays import Floats, Integers
from pure.blocked import Blocked


@dataclass(frozen=True, eq=False)
class Bundles:
    """Which block of the next tier each block lies in, arranged so that one product serves many blocks.

    Blocks come in bundles of one size that share a parent. A parent with many blocks has several bundles.
    """

    size: int
    counts: Integers  # of bundles, for each parent

    @classmethod
    def of(cls, children: Integers) -> Bundles:
        """For parents with these numbers of blocks. Empty blocks fill the bundles, and at most double the number."""
        most, mean = int(children.max()), int(children.sum() // np.count_nonzero(children))
        size = most if most <= 2 * mean else mean
        return cls(size, -(-children // size))

    @cached_property
    def blocks(self) -> int:
        return self.size * int(self.counts.sum())

    @cached_property
    def first(self) -> Integers:
        """Each parent's first bundle."""
        return self.counts.cumsum() - self.counts

    @cached_property
    def _one_each(self) -> bool:
        return bool((self.counts == 1).all())

    def times(self, matrices: Floats, of_parents: Floats) -> Floats:
        """Each block's matrix times its parent's."""
        of_bundles = of_parents if self._one_each else np.repeat(of_parents, self.counts, axis=1)
        return (self._stacked(matrices) @ of_bundles).reshape(*matrices.shape[:-1], of_parents.shape[-1])

    def of_blocks(self, of_parents: Floats) -> Floats:
        """Each block's parent's."""
        return np.repeat(of_parents, self.size * self.counts, axis=1)

    def gram(self, left: Floats, right: Floats) -> Floats:
        """The sum of left' right over each parent's blocks."""
        return self._by_parent(self._stacked(left).mT @ self._stacked(right))

    def total(self, matrices: Floats) -> Floats:
        """The sum over each parent's blocks."""
        runs, blocks, *shape = matrices.shape
        return self._by_parent(matrices.reshape(runs, blocks // self.size, self.size, *shape).sum(axis=2))

    def _stacked(self, matrices: Floats) -> Floats:
        runs, blocks, rows, columns = matrices.shape
        return matrices.reshape(runs, blocks // self.size, self.size * rows, columns)

    def _by_parent(self, of_bundles: Floats) -> Floats:
        if self._one_each:
            return of_bundles
        totals, filled = np.zeros((len(of_bundles), len(self.counts), *of_bundles.shape[2:])), self.counts > 0
        totals[:, filled] = np.add.reduceat(of_bundles, self.first[filled], axis=1)
        return totals


class Entry(NamedTuple):
    """One element of a covariance matrix, with the columns of the two effects that it links."""

    variance: int
    left: slice
    right: slice


@dataclass(frozen=True, eq=False)
class Tier:
    """A stack of blocks that share no column. In a block, each effect of a term has a run of columns, one a level.

    E_i is the derivative of the effects' covariance matrix with respect to the i-th of `entries`. A tier of
    fixed effects has no entries.
    """

    bundles: Bundles
    block: Integers  # each row's
    width: int
    entries: tuple[Entry, ...]
    columns: dict[int, Integers]  # term -> (levels, k)
    fixed: Blocked | None = None  # if the tier holds each block's own fixed effects

    @property
    def blocks(self) -> int:
        return self.bundles.blocks

    @cached_property
    def pairs(self) -> tuple[Integers, Integers, Integers]:
        """For each pair of linked columns: its entry, and the two columns."""
        starts = np.array([(e.left.start, e.right.start, e.left.stop) for e in self.entries], np.intp)
        left, right, stop = starts.reshape(-1, 3).T
        entry = np.repeat(np.arange(len(left)), stop - left)
        level = np.arange(len(entry)) - np.searchsorted(entry, entry)
        return entry, left[entry] + level, right[entry] + level

    @cached_property
    def _linked(self) -> tuple[Integers | slice, Integers | slice]:
        _, left, right = self.pairs
        return (slice(None), slice(None)) if len(left) == self.width else (left, right)

    @cached_property
    def _by_entry(self) -> Floats:
        """Adds up over the pairs of each entry: (pairs, entries)."""
        return np.eye(len(self.entries))[self.pairs[0]]

    @cached_property
    def _diagonal(self) -> Integers:
        """Each column's own variance."""
        entry, left, right = self.pairs
        return np.array([e.variance for e in self.entries])[entry[left == right]]

    def padded(self, information: Floats) -> Floats:
        """Of fixed effects, with a 1 on the diagonal for each that a block lacks, so that it can be inverted."""
        if self.fixed is None:
            return information
        return information + (self.fixed.own_places < 0)[..., None] * np.eye(self.width)

    def prior(self, roots: Floats) -> Floats:
        """Each column's variance, where the effects are independent: (runs, width)."""
        return roots[:, self._diagonal] ** 2

    def root_times(self, roots: Floats, matrix: Floats, transposed: bool = True) -> Floats:
        """Lambda' @ matrix, or Lambda @ matrix, for (runs, blocks, width, n). For fixed effects Lambda is I."""
        if not self.entries:
            return matrix
        product = roots[:, None, self._diagonal, None] * matrix
        for variance, source, target in self.entries:
            if source != target:
                source, target = (source, target) if transposed else (target, source)
                product[..., target, :] += roots[:, variance, None, None, None] * matrix[..., source, :]
        return product

    def traces(self, matrix: Floats) -> Floats:
        """tr(M E_i), summed over blocks: (runs, blocks, width, width) -> (runs, entries)."""
        _, left, right = self.pairs
        return matrix[..., left, right].sum(axis=1) @ self._by_entry

    def forms(self, first: Floats, second: Floats) -> Floats:
        """tr(A_k' E_i B), summed over blocks, for A (runs, blocks, k, width, n) and B without the k."""
        left, right = self._linked
        return np.einsum("rbkin,rbin->rki", first[..., left, :], second[..., right, :]) @ self._by_entry

    def double_traces(self, first: Floats, second: Floats) -> Floats:
        """tr(A' E_i B E_j), summed over blocks: (runs, entries, entries)."""
        left, right = self._linked
        first, second = first[..., left, :][..., right], second[..., right, :][..., left]
        return self._by_entry.T @ np.einsum("rbij,rbij->rij", first, second) @ self._by_entry

    def spread(self, vectors: Floats) -> Floats:
        """E_i @ vectors, side by side: (..., width, n) -> (..., width, entries * n)."""
        entry, left, right = self.pairs
        *leading, n = vectors.shape
        spread = np.zeros((*leading, len(self.entries), n))
        spread[..., left, entry, :] = vectors[..., right, :]
        return spread.reshape(*leading, len(self.entries) * n)
