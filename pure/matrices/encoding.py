"""Model matrices with R's columns, in R's order, under R's names."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pure.arrays import Floats, Integers
from pure.blocked import Blocked, Matrix, check_entries, condensed
from pure.errors import ModelError
from pure.formula.terms import Term, Terms, label
from pure.formula.tree import Node
from pure.matrices.columns import Column, Labelled
from pure.matrices.contrasts import Coding, Contrasts, coding, indicators
from pure.matrices.frame import Frame

MAX_COLUMNS = 2_000
# Type III tests code each factor by indicators, which can double the columns once for each factor of a term.
OVERPARAMETERISED_COLUMNS = 8 * MAX_COLUMNS
# With fewer levels than these, or fewer rows times their square, a plain matrix is as quick as one kept by blocks.
LEAST_BLOCKS = 12
LEAST_BLOCKED_WORK = 3_000_000

# The relative size below which R's QR decomposition calls a column aliased.
ALIASING_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Encoding:
    """The recipe for a model matrix: for each term, how each factor is coded and each basis's columns are named."""

    terms: Terms
    codings: tuple[Mapping[Node, Coding], ...]
    bases: frozenset[Node] = frozenset()  # the variables that have a coding and are not factors

    @cached_property
    def _names_by_term(self) -> list[list[str]]:
        blocks = [["(Intercept)"] if self.terms.intercept else []]
        for term, codings in zip(self.terms.terms, self.codings, strict=True):
            names: list[tuple[str, ...]] = [()]
            for variable in term:
                suffixes = codings[variable].suffixes if variable in codings else ("",)
                names = [(*name, f"{variable}{suffix}") for suffix in suffixes for name in names]
            blocks.append([":".join(name) for name in names])
        return blocks

    @property
    def names(self) -> list[str]:
        return [name for block in self._names_by_term for name in block]

    @property
    def assign(self) -> Integers:
        """The term behind each column, with -1 for the intercept."""
        return np.repeat(np.arange(-1, len(self.codings)), [len(block) for block in self._names_by_term])

    def matrix(self, frame: Frame) -> Floats:
        """One row for each row of the frame."""
        check_entries(len(frame), sum(map(len, self._names_by_term)))
        blocks = [self.block(at, frame.values, len(frame)) for at in range(len(self.codings))]
        return np.concatenate([np.ones((len(frame), int(self.terms.intercept))), *blocks], axis=1)

    def compact(self, frame: Frame, however_few_rows: bool = False) -> Matrix:
        """The same, kept by blocks if some factor has many levels."""
        least_work = 0 if however_few_rows else LEAST_BLOCKED_WORK
        factor = self._blocking_factor
        if factor is None or len(frame) * len(frame.labelled(factor).labels) ** 2 < least_work:
            return self.matrix(frame)
        blocks, assign = frame.labelled(factor).factor, self.assign
        # Each term has one column in place of the factor's, which holds the row's one value that is not zero.
        merged = replace(self, codings=tuple(_merged(codings, factor) for codings in self.codings))
        check_entries(len(frame), len(merged.assign))
        own = [at for at, codings in enumerate(self.codings) if factor in codings]
        order = np.argsort(~np.isin(merged.assign, own), kind="stable")
        places = np.hstack([self._places(at, factor, np.flatnonzero(assign == at)) for at in own])
        return Blocked(blocks, merged.matrix(frame)[:, order], places, np.flatnonzero(~np.isin(assign, own)))

    @cached_property
    def _blocking_factor(self) -> Node | None:
        """The factor with most levels, among those whose every column belongs to one level."""
        levels, unsuited = {}, set()
        for codings in self.codings:
            for variable, (matrix, _) in codings.items():
                if len(matrix) >= LEAST_BLOCKS and variable not in self.bases:
                    levels[variable] = len(matrix)
                    if any(np.count_nonzero(matrix, axis=axis).max() > 1 for axis in (0, 1)):
                        unsuited.add(variable)
        return max((each for each in levels if each not in unsuited), key=levels.__getitem__, default=None)

    def _places(self, at: int, factor: Node, columns: Integers) -> Integers:
        """Which of a term's `columns` belong to each level: (levels, columns of the rest of the term), or -1."""
        variables = [variable for variable in self.terms.terms[at][::-1] if variable in self.codings[at]]
        grid = columns.reshape([len(self.codings[at][variable].suffixes) for variable in variables])
        is_used = self.codings[at][factor].matrix != 0
        by_column = np.moveaxis(grid, variables.index(factor), 0).reshape(is_used.shape[1], -1)
        return np.where(is_used.any(axis=1)[:, None], by_column[is_used.argmax(axis=1)], -1)

    def block(self, at: int, values: Mapping[Node, Column], rows: int) -> Floats:
        """One term's columns."""
        block = None
        for variable in self.terms.terms[at]:
            own = values[variable]
            if isinstance(own, Labelled):
                columns = self.codings[at][variable].matrix[own.codes]
            else:
                columns = own if own.ndim == 2 else own[:, None]
            if block is not None:
                columns = (columns[:, :, None] * block[:, None, :]).reshape(rows, columns.shape[1] * block.shape[1])
            block = columns
        assert block is not None
        return block


def _merged(codings: Mapping[Node, Coding], factor: Node) -> Mapping[Node, Coding]:
    if factor not in codings:
        return codings
    return {**codings, factor: Coding(codings[factor].matrix.sum(axis=1, keepdims=True), ("",))}


def encode(terms: Terms, frame: Frame, contrasts: Contrasts, overparameterised: bool = False) -> Encoding:
    """A factor is coded by contrasts where the term without it is already in the model, else by indicators."""
    codings, bases = [], set[Node]()
    columns = int(terms.intercept)
    needs_mean = not terms.intercept
    for at, term in enumerate(terms.terms):
        factors = {v: values.labels for v in term if isinstance(values := frame.values[v], Labelled)}
        by_contrasts = {}
        for variable in factors:
            by_contrasts[variable] = terms.has_margin(at, variable) and not needs_mean and not overparameterised
            needs_mean = False
        widths = {v: x.shape[1] for v in term if isinstance(x := frame.values[v], np.ndarray) and x.ndim == 2}
        columns += math.prod([*widths.values(), *(len(labels) - by_contrasts[v] for v, labels in factors.items())])
        _check_size(term, columns, OVERPARAMETERISED_COLUMNS if overparameterised else MAX_COLUMNS)
        bases.update(widths)
        own = {v: indicators(tuple(map(str, range(1, width + 1)))) for v, width in widths.items() if width > 1}
        for variable, labels in factors.items():
            choice = contrasts.get(str(variable), variable.option("contr", "treatment"))
            own[variable] = coding(str(variable), labels, choice) if by_contrasts[variable] else indicators(labels)
        codings.append(own)
    return Encoding(terms, tuple(codings), frozenset(bases))


def _check_size(term: Term, columns: int, limit: int) -> None:
    if columns > limit:
        raise ModelError(
            f"With {label(term)} the model matrix has {columns:,} columns; the limit is {limit:,} columns. Is an "
            "identifier being used as a factor?"
        )


def triangular_factor(matrix: Matrix) -> Floats:
    """R, of matrix = QR."""
    return np.asarray(np.linalg.qr(condensed(matrix), mode="r"))


def has_full_rank(triangle: Floats) -> bool:
    squares = triangle**2
    return len(squares) == squares.shape[1] and bool(
        (squares.diagonal() > ALIASING_TOLERANCE**2 * squares.sum(axis=0)).all()
    )


def independent_columns(matrix: Matrix) -> Integers:
    """The columns that R keeps: of two that are aliased, the later goes."""
    triangle = triangular_factor(matrix)
    if has_full_rank(triangle):
        return np.arange(len(triangle))
    least = ALIASING_TOLERANCE * np.linalg.norm(triangle, axis=0)
    basis, kept = np.zeros(triangle.T.shape), list[int]()
    for at, column in enumerate(triangle.T):
        # Below the diagonal, this column and all before it are zero.
        column, earlier = column[: at + 1], basis[: len(kept), : at + 1]
        for _ in range(2):
            column = column - (earlier @ column) @ earlier
        if (length := np.linalg.norm(column)) > least[at]:
            basis[len(kept), : at + 1] = column / length
            kept.append(at)
    return np.array(kept, np.intp)
