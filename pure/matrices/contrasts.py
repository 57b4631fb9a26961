"""How a factor's levels are coded as columns, under R's names."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pure.arrays import Floats
from pure.errors import ModelError
from pure.matrices.weights import weight_vectors

Contrasts = Mapping[str, Any]


class Coding(NamedTuple):
    matrix: Floats  # (levels, columns)
    suffixes: tuple[str, ...]


def checked_contrasts(contrasts: object) -> Contrasts:
    """By the columns' names as text."""
    if not isinstance(contrasts, Mapping | None):
        raise ModelError("contrasts must map the names of columns to their contrasts, as in {'arm': 'sum'}.")
    return {str(name): choice for name, choice in (contrasts or {}).items()}


def indicators(labels: tuple[str, ...]) -> Coding:
    return Coding(np.eye(len(labels)), labels)


def coding(name: str, labels: tuple[str, ...], choice: Any = "treatment") -> Coding:
    levels = len(labels)
    if levels < 2:
        raise ModelError(f"The factor {name!r} has only one level, so it cannot have an effect.")
    if not isinstance(choice, str):
        return _completed(name, labels, choice)
    numbered = tuple(str(column) for column in range(1, levels))
    match choice.removeprefix("contr."):
        case "treatment":
            return Coding(np.eye(levels)[:, 1:], labels[1:])
        case "sum":
            return Coding(np.vstack([np.eye(levels - 1), -np.ones(levels - 1)]), numbered)
        case "helmert":
            helmert = np.diag(np.arange(levels)) - np.triu(np.ones((levels, levels)), 1)
            return Coding(helmert[:, 1:], numbered)
        case "poly":
            degrees = (".L", ".Q", ".C", *(f"^{degree}" for degree in range(4, levels)))
            return Coding(_orthogonal_polynomials(levels), degrees[: levels - 1])
    raise ModelError(f"Unknown contrast {choice!r} for {name!r}: use treatment, sum, helmert, poly or a matrix.")


def _orthogonal_polynomials(levels: int) -> Floats:
    scores = np.arange(levels) - (levels - 1) / 2
    basis = np.full((levels, 1), levels**-0.5)
    for _ in range(levels - 1):
        column = scores * basis[:, -1]
        for _ in range(2):
            column -= basis @ (basis.T @ column)
        basis = np.column_stack([basis, column / np.linalg.norm(column)])
    return basis[:, 1:]


def _completed(name: str, labels: tuple[str, ...], choice: Any) -> Coding:
    """The user's columns, followed as in R by an orthonormal basis of whatever they leave out."""
    levels = len(labels)
    names, vectors = weight_vectors(choice, labels, f"level of {name}", in_columns=True)
    given = vectors.T[:, : levels - 1]
    spanned = np.column_stack([np.ones(levels), given])
    if np.linalg.matrix_rank(spanned) < spanned.shape[1]:
        raise ModelError(f"The contrasts for {name!r} are not linearly independent of each other and the mean.")
    rest = np.linalg.qr(spanned, mode="complete").Q[:, spanned.shape[1] :]
    suffixes = (*names, *[""] * levels) if names else tuple(str(column) for column in range(1, levels))
    return Coding(np.column_stack([given, rest]), suffixes[: levels - 1])
