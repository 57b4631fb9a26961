"""The criterion where every random term lies within one grouping factor, and each of its levels has few effects.

V is then block diagonal, and a sum of fixed kernels K_i times the variances. In so small a model the time goes to
numpy's calls and not to arithmetic, and this takes a tenth of the calls that the elimination does.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pure.arrays import Floats, Integers
from pure.reml.chart import eigen
from pure.reml.cholesky import inverse_cholesky
from pure.reml.criterion import Criterion, Derivatives, FixedEffects, Point, equal_shares
from pure.reml.layout import RandomDesign, position_within

MOST_EFFECTS = 6
# Beyond this many products to form, the elimination's sparse sums are the quicker.
MOST_PRODUCTS = 2_000_000


@dataclass(frozen=True, eq=False)
class OneTierCriterion:
    """Each block has a few rows with the same cross-products as its patients. F is X and then the outcome."""

    sizes: tuple[int, ...]
    kernels: Floats  # (variances, blocks, rows, rows)
    rest: Floats  # F: (runs, blocks, rows, columns)
    remainder: Floats  # the part of F'F that those rows leave out: (runs, columns, columns)
    observations: int
    reml: bool
    rivals: tuple[int, ...]
    uneven: tuple[int, ...]
    general: Callable[[], Criterion]  # the same criterion by elimination, for Kenward and Roger's terms
    correlations = 0
    residuals = 1

    @property
    def entries(self) -> int:
        return self.kernels.size + len(self.kernels) * self.rest[0].size

    def start(self) -> Floats:
        """The residual variance from within the blocks, and what is left shared by the random terms."""
        within, between = self.remainder[:, -1, -1], (self.rest[..., -1] ** 2).sum(axis=(1, 2))
        total = (within + between) / self.observations
        residual = np.minimum(within / max(self.observations - self.rest[0, ..., 0].size, 1), 0.95 * total)
        residual = np.maximum(residual, total / 100)
        return np.concatenate([(total - residual)[:, None] * equal_shares(self.sizes), residual[:, None]], axis=1)

    def at(self, variances: Floats, runs: Integers | slice = slice(None)) -> OneTierPoint:
        return OneTierPoint(self, variances, runs)


def block_products(
    terms: Sequence[RandomDesign], fixed: Floats, outcomes: Floats, weights: Floats
) -> tuple[Floats, Floats, Floats] | None:
    """The kernels, the rest and the remainder; or None if the model is not of this kind."""
    block = min((term.group for term in terms), key=lambda group: group.levels)
    if not all(term.group is block or term.group.is_finer_than(block) for term in terms):
        return None
    (runs, rows), p = outcomes.shape, fixed.shape[1]
    own, columns, width = np.zeros((rows, MOST_EFFECTS)), [], 0
    for group, values, _ in terms:
        position = np.zeros(group.levels, np.intp) if group is block else position_within(group, block.codes)
        columns.append(width + np.arange((position.max() + 1) * values.shape[1]).reshape(-1, values.shape[1]))
        width += columns[-1].size
        if width > MOST_EFFECTS or rows * width * (width + p + runs) > MOST_PRODUCTS:
            return None
        own[np.arange(rows)[:, None], columns[-1][position[group.codes]]] = values

    every = np.concatenate([own[:, :width], fixed, outcomes.T], axis=1) * np.sqrt(weights)[:, None]
    ordered, starts = every[block.codes.argsort(kind="stable")], block.sizes.cumsum() - block.sizes
    products = np.add.reduceat(ordered[:, :width, None] * ordered[:, None], starts)
    # With Z'Z = U D U' in each block, the rows are those of sqrt(D) U'.
    squares, vectors = eigen(products[..., :width])
    used = squares.any(axis=0)
    roots, axes = np.sqrt(squares[:, used, None]), vectors.mT[:, used]
    nested, reduced = roots * axes, axes / np.where(roots > 0, roots, np.inf) @ products[..., width:]

    links = [
        nested[..., each[:, a]] @ nested[..., each[:, b]].mT
        for each in columns
        for a, b in np.ndindex((each.shape[1],) * 2)
    ]
    kernels = np.array([*links, links[0]])
    kernels[-1] = np.eye(nested.shape[1])
    rest, whole = _by_run(reduced, p), _by_run(every[:, width:], p)
    stacked = rest.reshape(runs, -1, p + 1)
    return (kernels + kernels.mT) / 2, rest, whole.mT @ whole - stacked.mT @ stacked


def _by_run(columns: Floats, p: int) -> Floats:
    """From X beside every outcome, to X beside each."""
    stack = np.empty((columns.shape[-1] - p, *columns.shape[:-1], p + 1))
    stack[..., :p], stack.T[p] = columns[..., :p], columns[..., p:].swapaxes(0, -2)
    return stack


class OneTierPoint(Point):
    def __init__(self, criterion: OneTierCriterion, variances: Floats, runs: Integers | slice) -> None:
        self._criterion, self._variances, self._runs = criterion, variances, runs
        kernels, rest = criterion.kernels, criterion.rest[runs]
        count, blocks, rows, columns = rest.shape
        self._precision = precision = 1 / variances[:, -1]
        # The dimensions outside the blocks' rows have the residual variance alone.
        self._outside = criterion.observations - blocks * rows
        self._remainder = criterion.remainder[runs] * precision[:, None, None]

        covariances = (variances @ kernels.reshape(len(kernels), -1)).reshape(count, blocks, rows, rows)
        self._whitener, log_determinants = inverse_cholesky(covariances)
        self._whitened = (self._whitener @ rest).reshape(count, blocks * rows, columns)
        squares = self._whitened.mT @ self._whitened + self._remainder
        self._root, of_fixed = inverse_cholesky(squares[:, :-1, :-1])
        explained = self._root @ squares[:, :-1, -1:]
        self._estimates = self._root.mT @ explained

        df = criterion.observations - (columns - 1) * criterion.reml
        self.value = log_determinants.sum(axis=1) - self._outside * np.log(precision) + df * np.log(2 * np.pi)
        self.value += squares[:, -1, -1] - (explained.mT @ explained)[:, 0, 0]
        if criterion.reml:
            self.value += of_fixed

    def derivatives(self) -> Derivatives:
        kernels, tangents, sandwiches = self._products
        flat = kernels.reshape(*kernels.shape[:2], -1)
        traces, expected = flat @ self._criterion.kernels[-1].ravel(), flat @ flat.mT
        traces[:, -1] += self._outside * self._precision
        expected[:, -1, -1] += self._outside * self._precision**2
        if self._criterion.reml:
            of_fixed = tangents[..., :-1, :-1]
            flat = of_fixed.reshape(*traces.shape, -1)
            traces -= of_fixed.trace(axis1=2, axis2=3)
            expected += flat @ flat.mT - 2 * sandwiches[:, :-1].sum(axis=1)
        across = tangents[..., -1, :-1]
        return Derivatives(
            traces - tangents[..., -1, -1], expected, 2 * (sandwiches[:, -1] - across @ across.mT) - expected
        )

    def fixed_effects(self) -> FixedEffects:
        root, (_, tangents, _) = self._root, self._products
        jacobian = root.mT[:, None] @ tangents[..., :-1, :-1] @ root[:, None]
        return FixedEffects(self._estimates[..., 0], root.mT @ root, jacobian)

    def inflation(self, weights: Floats) -> Floats:
        return self._criterion.general().at(self._variances, self._runs).inflation(weights)

    @cached_property
    def _products(self) -> tuple[Floats, Floats, Floats]:
        """The whitened K_i, then U'K_i U, and u'K_i K_j u for each column u of U.

        U is the whitened F, with X made orthonormal and the outcome replaced by its residuals.
        """
        (count, rows, columns), whitener = self._whitened.shape, self._whitener[:, None]
        change = np.zeros((count, columns, columns))
        change[:, :-1, :-1], change[:, :-1, -1:], change[:, -1, -1] = self._root.mT, -self._estimates, 1
        swept, outside = self._whitened @ change, change.mT @ self._remainder @ change
        kernels = whitener @ self._criterion.kernels @ whitener.mT
        pushed = (kernels @ swept.reshape(*whitener.shape[:-1], columns)).reshape(count, -1, rows, columns)
        tangents, by_column = swept.mT[:, None] @ pushed, pushed.transpose(0, 3, 1, 2)
        sandwiches, precision = by_column @ by_column.mT, self._precision[:, None]
        tangents[:, -1] += outside * precision[:, None]
        sandwiches[..., -1, -1] += outside.diagonal(0, 1, 2) * precision**2
        return kernels, tangents, sandwiches
