"""Model matrices with R's columns, in R's order, under R's names."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pure.arrays import Floats, Integers
from pure.columns import Labelled
from pure.contrasts import Coding, Contrasts, coding, indicators
from pure.errors import ModelError
from pure.formula.syntax import Node
from pure.formula.terms import Term, Terms, label
from pure.frame import Frame

MAX_COLUMNS = 2_000
MAX_ENTRIES = 100_000_000

# The relative size below which R's QR decomposition calls a column aliased.
ALIASING_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Encoding:
    """The recipe for a model matrix: for each term, how each factor is coded (numbers have no coding)."""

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

        def columns(variable: Node, coding: Coding | None) -> Floats:
            return coding.matrix[frame.labelled(variable).codes] if coding else frame.numbers(variable)[:, None]

        return self._products(len(frame), columns)

    def on_grid(self, grid: Mapping[Node, Floats]) -> Floats:
        """One row for each point. `grid` has each factor's weights on its levels, and each covariate's value.

        Each is (points, levels), or has one row for all the points.
        """
        points = max(map(len, grid.values()))
        return self._products(
            points, lambda variable, coding: grid[variable] @ coding.matrix if coding else grid[variable]
        )

    def _products(self, rows: int, columns_of: Callable[[Node, Coding | None], Floats]) -> Floats:
        blocks = [np.ones((rows, int(self.terms.intercept)))]
        for term, codings in zip(self.terms.terms, self.codings, strict=True):
            block = np.ones((rows, 1))
            for variable in term:
                columns = columns_of(variable, codings.get(variable))
                block = (columns[:, :, None] * block[:, None, :]).reshape(rows, columns.shape[1] * block.shape[1])
            blocks.append(block)
        return np.concatenate(blocks, axis=1)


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
        columns += math.prod(len(labels) - by_contrasts[variable] for variable, labels in factors.items())
        _check_size(term, columns, len(frame))
        codings.append(
            {
                variable: coding(str(variable), labels, contrasts.get(str(variable), "treatment"))
                if by_contrasts[variable]
                else indicators(labels)
                for variable, labels in factors.items()
            }
        )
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


def independent_columns(matrix: Floats) -> Integers:
    """The columns that R keeps: of two that are aliased, the later goes."""
    triangle = triangular_factor(matrix)
    least = ALIASING_TOLERANCE * np.linalg.norm(triangle, axis=0)
    if len(triangle) == len(least) and (np.abs(triangle.diagonal()) > least).all():
        return np.arange(len(least))
    basis = np.zeros((len(triangle), 0))
    kept = []
    for at, column in enumerate(triangle.T):
        for _ in range(2):
            column = column - basis @ (basis.T @ column)
        if (length := np.linalg.norm(column)) > least[at]:
            basis = np.column_stack([basis, column / length])
            kept.append(at)
    return np.array(kept, np.intp)
