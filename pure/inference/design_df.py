"""The df that the design gives a test in a generalised model. They owe nothing to the estimates.

A random effect bears on a contrast if the contrast could not be estimated were that effect fixed, as arm:therapist
bears on the difference between arms and therapist does not. Each of the coarsest such effects has the df that it adds
to X and to the effects coarser than it. The test has the fewest of these, or infinitely many if there are none.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, cached_property
from numbers import Real

import numpy as np

from pure.arrays import Booleans, Floats
from pure.blocked import Blocked, Matrix, condensed, like, scaled, stored, with_rows
from pure.errors import ModelError
from pure.factors import Factor
from pure.models.predictor import Predictor
from pure.reml.layout import position_within

# Relative to columns of unit length.
NEGLIGIBLE = 1e-7


class RandomColumn:
    """One column of a random term, repeated for each level of its group."""

    def __init__(self, group: Factor, values: Floats, basis: Matrix) -> None:
        self.group, self.values, self._basis = group, values, basis
        self._squares = group.totals(values**2)
        self.rank = int(np.count_nonzero(self._squares))

    def is_coarser_than(self, other: RandomColumn) -> bool:
        """Whether its span is a part of the other's."""
        if self.rank >= other.rank:
            return False
        # One combination of its columns stands for them all, if the weights follow no pattern that a design could
        # share. The sines of whole numbers never repeat and need no seed, and adding 2 keeps them away from zero.
        arbitrary_weights = 2 + np.sin(self.group.codes)
        combination = (self.values * arbitrary_weights)[:, None]
        return bool(np.linalg.norm(other.swept_from(combination)) <= NEGLIGIBLE * np.linalg.norm(combination))

    def beside(self, matrix: Matrix) -> Matrix:
        """The matrix with its columns added, each of unit length."""
        group, lengths = self.group, np.sqrt(np.where(self._squares > 0, self._squares, 1))
        position = (
            position_within(group, matrix.blocks.codes) if isinstance(matrix, Blocked) else np.arange(group.levels)
        )
        columns = np.zeros((len(matrix), position.max() + 1))
        columns[np.arange(len(matrix)), position[group.codes]] = self.values / lengths[group.codes]
        if not isinstance(matrix, Blocked):
            return np.hstack([matrix, columns])
        places = np.full((matrix.blocks.levels, columns.shape[1]), -1)
        places[matrix.blocks.codes[group.representatives], position] = matrix.shape[1] + np.arange(group.levels)
        values = np.hstack([columns, matrix.values])
        return Blocked(matrix.blocks, values, np.hstack([places, matrix.own_places]), matrix.shared_places)

    def left_of(self, matrix: Matrix) -> Floats:
        """What its columns leave of the matrix, condensed. If that has blocks, each of its levels lies within one."""
        return condensed(like(matrix, self.swept_from(stored(matrix))))

    def swept_from(self, columns: Floats) -> Floats:
        slopes = self.group.totals(columns.T * self.values) / np.where(self._squares > 0, self._squares, 1)
        return columns - (slopes[:, self.group.codes] * self.values).T

    @cached_property
    def absorbed(self) -> Floats:
        """The directions of the coefficients that its columns can stand in for: (p, directions)."""
        _, lengths, directions = np.linalg.svd(self.left_of(self._basis), full_matrices=False)
        return directions[lengths < NEGLIGIBLE].T


class DesignDf:
    def __init__(self, model: Predictor, basis: Matrix, in_use: Booleans) -> None:
        """`basis` has orthogonal columns of one length on the rows in use, and contrasts are over its coefficients."""
        self._model, self._columns, self._in_use = model, basis, in_use
        self._df: dict[RandomColumn, int] = {}
        self._is_coarser = cache(RandomColumn.is_coarser_than)

    @cached_property
    def _effects(self) -> list[RandomColumn]:
        in_use = self._in_use
        return [
            RandomColumn(Factor.of(design.group.codes[in_use], design.group.levels), values, self._basis)
            for part, design in zip(self._model.random, self._model.designs_by_blocks, strict=True)
            for values in part.encoding.matrix(self._model.frame)[in_use].T
        ]

    @cached_property
    def _basis(self) -> Matrix:
        used = with_rows(self._columns, self._in_use)
        return scaled(used, np.sqrt(used.shape[1]) / (np.linalg.norm(stored(used)) or 1))

    def of(self, rows: Floats) -> float:
        """For a test of all the `rows` (q, p) together."""
        lengths, found = np.linalg.norm(rows, axis=1, keepdims=True), list[RandomColumn]()
        for effect in sorted(self._effects, key=lambda effect: effect.rank):
            is_coarsest = not any(self._is_coarser(other, effect) for other in found)
            if is_coarsest and (np.abs(rows @ effect.absorbed) > NEGLIGIBLE * lengths).any() and self._own(effect) > 0:
                found.append(effect)
        return float(min(map(self._own, found), default=np.inf))

    def _own(self, effect: RandomColumn) -> int:
        if effect not in self._df:
            with_it = effect.rank + self._basis.shape[1] - effect.absorbed.shape[1]
            self._df[effect] = with_it - self._rank_with([e for e in self._effects if e.is_coarser_than(effect)])
        return self._df[effect]

    def _rank_with(self, effects: Sequence[RandomColumn]) -> int:
        """Of X beside these. The largest is swept out, so that its columns are never formed."""
        finest = [effect for effect in effects if not any(effect.is_coarser_than(other) for other in effects)]
        if not finest:
            return self._basis.shape[1]
        *others, largest = sorted(finest, key=lambda effect: effect.rank)
        columns = self._basis
        for effect in others:
            columns = effect.beside(columns)
        return int(largest.rank + np.linalg.matrix_rank(largest.left_of(columns), tol=NEGLIGIBLE))


def denominator_df(hypotheses: Floats, ddf: object, design: DesignDf) -> Floats:
    """As a generalised model's `ddf` asks, for each of (hypotheses, rows, p)."""
    known, df = ~np.isnan(hypotheses).any(axis=(1, 2)), np.full(len(hypotheses), np.nan)
    if isinstance(ddf, Real) and not isinstance(ddf, bool) and float(ddf) > 0:
        df[known] = float(ddf)
    elif str(ddf).lower() == "asymptotic":
        df[known] = np.inf
    elif str(ddf).lower() == "design":
        df[known] = [design.of(rows) for rows in hypotheses[known]]
    else:
        raise ModelError(f"ddf must be 'asymptotic', 'design' or a positive number, not {ddf!r}.")
    return df
