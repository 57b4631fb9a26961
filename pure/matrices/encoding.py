"""Model matrices with R's columns, in R's order, under R's names."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pure.arrays import Floats, Integers
from pure.errors import ModelError
from pure.formula.terms import Term, Terms, label
from pure.formula.tree import Node
from pure.matrices.columns import Column, Labelled
from pure.matrices.contrasts import Coding, Contrasts, coding, indicators
from pure.matrices.frame import Frame

MAX_COLUMNS = 2_000
MAX_ENTRIES = 100_000_000

# The relative size below which R's QR decomposition calls a column aliased.
ALIASING_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Encoding:
    """The recipe for a model matrix: for each term, how each factor is coded and each basis's columns are named."""

    terms: Terms
    codings: tuple[Mapping[Node, Coding], ...]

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
        blocks = [self.block(at, frame.values, len(frame)) for at in range(len(self.codings))]
        return np.concatenate([np.ones((len(frame), int(self.terms.intercept))), *blocks], axis=1)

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


def encode(terms: Terms, frame: Frame, contrasts: Contrasts, overparameterised: bool = False) -> Encoding:
    """A factor is coded by contrasts where the term without it is already in the model, else by indicators."""
    codings = []
    columns = 0
    needs_mean = not terms.intercept
    for at, term in enumerate(terms.terms):
        factors = {v: values.labels for v in term if isinstance(values := frame.values[v], Labelled)}
        by_contrasts = {}
        for variable in factors:
            by_contrasts[variable] = terms.has_margin(at, variable) and not needs_mean and not overparameterised
            needs_mean = False
        widths = {v: x.shape[1] for v in term if isinstance(x := frame.values[v], np.ndarray) and x.ndim == 2}
        columns += math.prod([*widths.values(), *(len(labels) - by_contrasts[v] for v, labels in factors.items())])
        _check_size(term, columns, len(frame))
        own = {v: indicators(tuple(map(str, range(1, width + 1)))) for v, width in widths.items() if width > 1}
        for variable, labels in factors.items():
            choice = contrasts.get(str(variable), variable.option("contr", "treatment"))
            own[variable] = coding(str(variable), labels, choice) if by_contrasts[variable] else indicators(labels)
        codings.append(own)
    return Encoding(terms, tuple(codings))


def _check_size(term: Term, columns: int, rows: int) -> None:
    if columns > MAX_COLUMNS or columns * rows > MAX_ENTRIES:
        raise ModelError(
            f"With {label(term)} the model matrix has {columns:,} columns and {rows:,} rows; the limit is "
            f"{MAX_COLUMNS:,} columns and {MAX_ENTRIES:,} entries. Is an identifier being used as a factor?"
        )


def triangular_factor(matrix: Floats) -> Floats:
    """R, of matrix = QR."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def has_full_rank(triangle: Floats) -> bool:
    squares = triangle**2
    return len(squares) == squares.shape[1] and bool(
        (squares.diagonal() > ALIASING_TOLERANCE**2 * squares.sum(axis=0)).all()
    )


def independent_columns(matrix: Floats) -> Integers:
    """The columns that R keeps: of two that are aliased, the later goes."""
    triangle = triangular_factor(matrix)
    if has_full_rank(triangle):
        return np.arange(len(triangle))
    least = ALIASING_TOLERANCE * np.linalg.norm(triangle, axis=0)
    basis = np.zeros((len(triangle), 0))
    kept = []
    for at, column in enumerate(triangle.T):
        for _ in range(2):
            column = column - basis @ (basis.T @ column)
        if (length := np.linalg.norm(column)) > least[at]:
            basis = np.column_stack([basis, column / length])
            kept.append(at)
    return np.array(kept, np.intp)
