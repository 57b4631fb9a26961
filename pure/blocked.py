"""A matrix most of whose columns are zero outside one block of rows, as those of fixed centres are.

Its products and its QR decomposition cost in proportion to the rows. The functions here take a plain matrix too.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from pure.arrays import Booleans, Floats, Integers
from pure.errors import ModelError
from pure.factors import Factor

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MAX_ENTRIES = 100_000_000
# What is left of a column is rounding error if it is less than this share of its length.
ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Blocked:
    """A row holds k values for its block's own columns, and then g for the columns that all the blocks share."""

    blocks: Factor
    values: Floats  # (rows, k + g)
    own_places: Integers  # (blocks, k): which columns those are. A block that lacks one has -1, and values of zero
    shared_places: Integers  # (g,)

    # numpy then leaves `array @ blocked` to this class.
    __array_ufunc__ = None

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def shape(self) -> tuple[int, int]:
        return len(self), int(np.count_nonzero(self.own_places >= 0)) + len(self.shared_places)

    @property
    def own(self) -> Floats:
        return self.values[:, : self.own_places.shape[1]]

    @property
    def shared(self) -> Floats:
        return self.values[:, self.own_places.shape[1] :]

    @property
    def places(self) -> Integers:
        """The column of each of a block's values: (blocks, k + g)."""
        return np.hstack([self.own_places, np.tile(self.shared_places, (self.blocks.levels, 1))])

    @property
    def T(self) -> Transposed:
        return Transposed(self)

    @cached_property
    def sparse_own(self) -> csr_array:
        """The matrix with zeros in its shared columns."""
        return self._sparse(self.own, self.own_places)

    def sparse(self) -> csr_array:
        return self._sparse(self.values, self.places)

    def _sparse(self, values: Floats, places: Integers) -> csr_array:
        from scipy import sparse

        columns = places[self.blocks.codes]
        present = columns >= 0
        starts = np.concatenate([[0], present.sum(axis=1).cumsum()])
        return sparse.csr_array((values[present], columns[present], starts), self.shape)

    def holding(self, values: Floats) -> Blocked:
        return replace(self, values=values)

    def __matmul__(self, coefficients: Floats) -> Floats:
        return self.sparse_own @ coefficients + self.shared @ coefficients[self.shared_places]

    def __rmatmul__(self, vectors: Floats) -> Floats:
        product = vectors @ self.sparse_own
        product[..., self.shared_places] = vectors @ self.shared
        return product


@dataclass(frozen=True, eq=False)
class Transposed:
    matrix: Blocked

    __array_ufunc__ = None

    def __matmul__(self, other: Matrix) -> Floats:
        if not isinstance(other, Blocked):
            return (other.T @ self.matrix).T
        product = (self.matrix.sparse_own.T @ other.sparse_own).toarray()
        product[:, other.shared_places] = self.matrix.sparse_own.T @ other.shared
        product[self.matrix.shared_places] = self.matrix.shared.T @ other
        return product

    def __rmatmul__(self, coefficients: Floats) -> Floats:
        return (self.matrix @ coefficients.T).T


Matrix: TypeAlias = Floats | Blocked


def check_entries(rows: int, columns: int) -> None:
    if rows * columns > MAX_ENTRIES:
        raise ModelError(
            f"The model matrix needs {columns:,} columns for each of {rows:,} rows; the limit is {MAX_ENTRIES:,} "
            "entries. Is an identifier being used as a factor?"
        )


def dense(matrix: Matrix) -> Floats:
    if not isinstance(matrix, Blocked):
        return matrix
    check_entries(*matrix.shape)
    return matrix.sparse().toarray()


def stored(matrix: Matrix) -> Floats:
    return matrix.values if isinstance(matrix, Blocked) else matrix


def like(matrix: Matrix, values: Floats) -> Matrix:
    """With other `stored` values."""
    return matrix.holding(values) if isinstance(matrix, Blocked) else values


def scaled(matrix: Matrix, of_rows: Floats | float) -> Matrix:
    """`of_rows` is a number, or (rows, 1)."""
    return like(matrix, stored(matrix) * of_rows)


def largest(matrix: Matrix) -> Floats:
    """The greatest size in each column."""
    return abs(matrix.sparse()).max(axis=0).toarray() if isinstance(matrix, Blocked) else np.abs(matrix).max(axis=0)


def with_rows(matrix: Matrix, rows: Booleans | Integers) -> Matrix:
    if not isinstance(matrix, Blocked):
        return matrix[rows]
    return replace(matrix, blocks=Factor(matrix.blocks.codes[rows], matrix.blocks.levels), values=matrix.values[rows])


def with_columns(matrix: Matrix, kept: Integers) -> Matrix:
    if not isinstance(matrix, Blocked):
        return matrix[:, kept]
    if len(kept) == matrix.shape[1]:
        return matrix
    # The last is for the place -1.
    renumbered = np.full(matrix.shape[1] + 1, -1)
    renumbered[kept] = np.arange(len(kept))
    own, shared = renumbered[matrix.own_places], renumbered[matrix.shared_places]
    values = np.hstack([matrix.own * (own >= 0)[matrix.blocks.codes], matrix.shared[:, shared >= 0]])
    return Blocked(matrix.blocks, values, own, shared[shared >= 0])


def weighted_grams(matrix: Matrix, weights: Floats) -> Floats:
    """X'WX for each run's weights: (runs, rows) -> (runs, p, p)."""
    if isinstance(matrix, Blocked):
        return np.array([matrix.T @ scaled(matrix, each[:, None]) for each in weights])
    return matrix.T @ (weights[..., None] * matrix)


def orthonormalised(matrix: Matrix) -> tuple[Matrix, Floats]:
    """Q and R, of matrix = QR. A blocked Q has the matrix's pattern, and R is triangular with the own columns first."""
    if not isinstance(matrix, Blocked):
        return np.linalg.qr(matrix)
    blocks, (levels, k), p = matrix.blocks, matrix.own_places.shape, matrix.shape[1]
    columns, overlaps = matrix.values.T.copy(), np.zeros((levels, k, matrix.values.shape[1]))
    for at, column in enumerate(columns):
        squares = blocks.totals(column**2)
        # Gram and Schmidt's method in all the blocks at once. A second pass takes out the first's rounding error.
        for earlier in [*range(min(at, k))] * 2:
            overlap = blocks.totals(columns[earlier] * column)
            overlaps[:, earlier, at] += overlap
            column -= columns[earlier] * overlap[blocks.codes]
        if at < k:
            left = blocks.totals(column**2)
            overlaps[:, at, at] = lengths = np.sqrt(left) * (left > ROUNDING**2 * squares)
            column /= np.where(lengths > 0, lengths, np.inf)[blocks.codes]
    shared, triangle = np.linalg.qr(columns[k:].T)
    # The last row and column are for the place -1.
    factor = np.zeros((p + 1, p + 1))
    factor[matrix.own_places[:, :, None], matrix.places[:, None]] = overlaps
    factor[matrix.shared_places[: len(triangle), None], matrix.shared_places] = triangle
    return matrix.holding(np.hstack([columns[:k].T, shared])), factor[:p, :p]


def condensed(matrix: Matrix) -> Floats:
    """A plain matrix with the same cross-products, and so the same aliasing and the same singular values."""
    return orthonormalised(matrix)[1] if isinstance(matrix, Blocked) else matrix
