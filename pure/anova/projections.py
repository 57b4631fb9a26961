"""The strata of R's `Error()`: what each term adds, in order, to the space spanned by those before it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pure.anova.strata import NamedFactors, derive_strata
from pure.arrays import Floats
from pure.errors import ModelError, NotOrthogonalError
from pure.factors import Factor, infimum

MAX_CELLS = 6_000


class Projection(NamedTuple):
    stratum: str
    df: int
    values: Floats  # (columns, rows)


def project(terms: NamedFactors, values: Floats) -> Iterator[Projection]:
    """Split `values` (columns, rows) among the terms' strata and "Within", leaving out any with no df."""
    rows = values.shape[1]
    try:
        projections = _by_sweeping(terms, values)
    except NotOrthogonalError:
        projections = _by_orthogonalising(terms, values)
    df, rest = rows, values
    for projection in projections:
        df, rest = df - projection.df, rest - projection.values
        if projection.df:
            yield projection
    if df:
        yield Projection("Within", df, rest)


def _by_sweeping(terms: NamedFactors, values: Floats) -> list[Projection]:
    structure = derive_strata([], terms, values.shape[1]).structure
    taken = np.zeros(len(structure.df), bool)
    projections = []
    for (name, factor), at in zip(terms, structure.random, strict=True):
        effects = factor.means(values)[:, factor.codes]
        projections.append(Projection(name, int(structure.df[structure.finer[at] & ~taken].sum()), effects))
        values, taken = values - effects, taken | structure.finer[at]
    return projections


def _by_orthogonalising(terms: NamedFactors, values: Floats) -> list[Projection]:
    """On the cells, weighted by their sizes, so that more patients in the same cells cost no more."""
    cells = infimum(*(factor for _, factor in terms))
    if cells.levels > MAX_CELLS:
        raise ModelError(
            f"The Error() terms are not orthogonal and have {cells.levels:,} cells; the limit is {MAX_CELLS:,}."
        )
    root = np.sqrt(cells.sizes)
    means = cells.means(values) * root
    basis = np.zeros((cells.levels, 0))
    projections = []
    for name, factor in terms:
        added = _beyond(basis, Factor(factor.codes[cells.representatives], factor.levels), root)
        basis = np.hstack([basis, added])
        projections.append(Projection(name, added.shape[1], (means @ added @ added.T / root)[:, cells.codes]))
    return projections


def _beyond(basis: Floats, factor: Factor, root: Floats) -> Floats:
    """An orthonormal basis of the part of a factor's space that is orthogonal to `basis`."""
    columns = np.zeros((len(root), factor.levels))
    columns[np.arange(len(root)), factor.codes] = root
    columns /= np.linalg.norm(columns, axis=0)
    for _ in range(2):
        columns -= basis @ (basis.T @ columns)
    squares, vectors = np.linalg.eigh(columns.T @ columns)
    new = squares > 1e-10
    return columns @ (vectors[:, new] / np.sqrt(squares[new]))
