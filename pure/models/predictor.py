"""The linear predictor X beta + Z b + offset, which linear and generalised models share."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pure.arrays import Booleans, Floats, Integers
from pure.blocked import Blocked, Matrix, check_entries, condensed, dense, largest, with_columns
from pure.errors import FormulaError, ModelError
from pure.formula.terms import Formula, RandomTerm
from pure.formula.tree import Node, column_node
from pure.matrices.contrasts import Contrasts
from pure.matrices.encoding import Encoding, encode, has_full_rank, triangular_factor
from pure.matrices.frame import Frame, model_frame
from pure.reml.layout import RandomDesign


@dataclass(frozen=True, eq=False)
class FixedColumns:
    encoding: Encoding
    matrix: Matrix  # (rows, columns), aliased columns included
    kept: Integers

    @cached_property
    def names(self) -> list[str]:
        names = self.encoding.names
        return [names[column] for column in self.kept]

    @property
    def compact(self) -> Matrix:
        """X: the matrix without its aliased columns."""
        return with_columns(self.matrix, self.kept)

    @property
    def columns(self) -> Floats:
        """X with all its zeros, which costs the rows times the columns."""
        return dense(self.compact)

    @property
    def assign(self) -> Integers:
        """The term behind each of those columns, with -1 for the intercept."""
        return self.encoding.assign[self.kept]

    @property
    def term_labels(self) -> list[str]:
        """The same by label, with "" for the intercept."""
        labels = self.encoding.terms.labels
        return [labels[at] if at >= 0 else "" for at in self.assign]

    def can_estimate(self, rows: Floats) -> Booleans:
        """Whether each row, over all the columns, treats the aliased ones as the data do."""
        known = np.asarray(~np.isnan(rows).any(axis=1))
        if len(self.kept) == self.matrix.shape[1]:
            return known
        gaps = np.abs(rows[:, self.kept] @ self._aliases - np.delete(rows, self.kept, axis=1))
        return known & (gaps <= 1e-7 * np.delete(largest(self.matrix), self.kept)).all(axis=1)

    @cached_property
    def _aliases(self) -> Floats:
        """Each aliased column in terms of those kept."""
        matrix = condensed(self.matrix)
        basis, triangle = np.linalg.qr(matrix[:, self.kept])
        return np.asarray(np.linalg.solve(triangle, basis.T @ np.delete(matrix, self.kept, axis=1)), float)


@dataclass(frozen=True, eq=False)
class RandomPart:
    term: RandomTerm
    encoding: Encoding
    design: RandomDesign  # with orthonormal effects
    to_effects: Floats  # (k, k): from those to the effects that the formula names


@dataclass(frozen=True, eq=False)
class Predictor:
    formula: Formula
    frame: Frame
    fixed: FixedColumns
    random: tuple[RandomPart, ...]
    offsets: tuple[Node, ...]

    def __post_init__(self) -> None:
        if not self.parts_into_blocks:
            # The fit may need X with all its zeros, and a refusal then would come late.
            check_entries(*self.fixed.matrix.shape)

    @property
    def designs(self) -> list[RandomDesign]:
        return [part.design for part in self.random]

    @cached_property
    def designs_by_blocks(self) -> list[RandomDesign]:
        """For fitting. They give the same model as `designs`, and may have further levels that bear on no row."""
        if not isinstance(matrix := self.fixed.matrix, Blocked):
            return self.designs
        return [design.parted_by(matrix.blocks) for design in self.designs]

    @property
    def parts_into_blocks(self) -> bool:
        """Whether X is kept by blocks, and no random effect reaches from one of them into another."""
        if not isinstance(matrix := self.fixed.matrix, Blocked):
            return False
        return all(design.group.is_finer_than(matrix.blocks) for design in self.designs_by_blocks)

    @property
    def sizes(self) -> tuple[int, ...]:
        """How many effects each random term has in each level."""
        return tuple(len(part.to_effects) for part in self.random)

    @property
    def n_parameters(self) -> int:
        return len(self.fixed.kept) + sum(size * (size + 1) // 2 for size in self.sizes)

    @cached_property
    def order_of_terms(self) -> list[int]:
        """lme4's: most levels first. Ties keep their order if the formula is sorted, and otherwise reverse it."""
        levels = np.array([part.design.group.levels for part in self.random])
        order = np.argsort(levels, kind="stable")[::-1] if (np.diff(levels) > 0).any() else np.arange(len(levels))
        return order.tolist()


def read_rows(
    formula: Formula,
    data: Any,
    contrasts: Contrasts,
    weights: str | None,
    offset: str | None,
    residual: tuple[Node, ...] = (),
) -> tuple[Frame, tuple[Node, ...], Floats]:
    """The frame, all the offsets, and each row's weight, which is 1 if none are given.

    `weights` and `offset` name columns, and `residual` has the factors that the residual structure goes by.
    """
    if formula.error:
        raise FormulaError("Error() belongs to aov; in lmer, write random terms such as (1|T).")
    for name in (weights, offset):
        if not isinstance(name, str | None):
            raise ModelError("Give weights and offset as the names of columns.")
    weight = [column_node(weights)] if weights else []
    offsets = (*formula.offsets, *([column_node(offset)] if offset else []))
    frame = model_frame(formula, data, contrasts, [*weight, *offsets], residual)
    given = frame.total(weight) if weight else np.ones(len(frame))
    if given.min() <= 0:
        raise ModelError(f"The weights in {weights!r} must all be positive.")
    return frame, offsets, given


def random_part(term: RandomTerm, frame: Frame, has_residual: bool = True) -> RandomPart:
    """Without a residual variance, a term may have an effect for each row."""
    group, rows = frame.factor(term.group), len(frame)
    if group.levels < 2:
        raise ModelError(f"The grouping factor {term.group_label} has only one level, so it has no variance.")
    encoding = encode(term.effects, frame, {})
    values = np.ones((rows, 1)) if term.is_intercept else encoding.matrix(frame)
    size = values.shape[1]
    if group.levels * size > rows - has_residual:
        cause = "its variance cannot be told from the residual variance" if has_residual else "it is not identified"
        raise ModelError(f"{term.label} has {group.levels * size} random effects for {rows} observations, so {cause}.")
    if term.is_intercept:
        return RandomPart(term, encoding, RandomDesign(group, values, is_intercept=True), np.ones((1, 1)))
    if has_full_rank(triangle := triangular_factor(values)):
        to_effects = np.linalg.inv(triangle) * np.sqrt(rows)
    else:
        lengths = np.sqrt((values**2).mean(axis=0))
        to_effects = np.diag(1 / np.where(lengths > 0, lengths, 1))
    return RandomPart(term, encoding, RandomDesign(group, values @ to_effects), to_effects)
