"""Contrasts: how a factor's levels are coded as columns, under R's names, and the weights that a user gives.

Weights that have labels go by those, and never by position.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pure.arrays import Floats
from pure.errors import ModelError
from pure.matrices.columns import level_label
from pure.matrices.learnt import orthonormal_polynomials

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
            scores = np.arange(levels, dtype=float) - (levels - 1) / 2
            basis, _ = orthonormal_polynomials(scores, levels - 1)
            return Coding(basis[:, 1:], degrees[: levels - 1])
    raise ModelError(f"Unknown contrast {choice!r} for {name!r}: use treatment, sum, helmert, poly or a matrix.")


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


def named_rows(given: Any, labels: Sequence[str], what: str) -> tuple[list[str], Floats]:
    """Contrasts to test: a name and a row for each. Those that have no names are numbered."""
    names, rows = weight_vectors(given, labels, what)
    if not rows.any(axis=1).all():
        raise ModelError("A contrast cannot be all zeros.")
    return names or [str(number) for number in range(1, len(rows) + 1)], rows


def weight_vectors(given: Any, labels: Sequence[str], what: str, in_columns: bool = False) -> tuple[list[str], Floats]:
    """From one vector, several, or {name: vector}: any names, and a row for each vector, in the order of `labels`.

    `in_columns` says that a matrix has a column for each vector, as a factor's coding does.
    """
    names: list[str] = []
    if not isinstance(given, pd.DataFrame) and hasattr(given, "columns"):
        given = pd.DataFrame(np.asarray(given), columns=given.columns)
    try:
        if isinstance(given, pd.DataFrame):
            vectors = [vector for _, vector in (given.items() if in_columns else given.iterrows())]
        elif all(map(np.isscalar, given.values() if isinstance(given, Mapping) else _items(given))):
            vectors = [given]
        elif isinstance(given, Mapping):
            names, vectors = [str(name) for name in given], list(given.values())
        elif in_columns and not any(isinstance(vector, Mapping | pd.Series) for vector in given):
            vectors = list(np.array(given, float).T)
        else:
            vectors = list(given)
        rows = np.array([_in_order(vector, labels, what) for vector in vectors], float)
    except ModelError:
        raise
    except (TypeError, ValueError):
        rows = np.empty((0, 0))
    if rows.shape[1:] != (len(labels),) or not rows.size or not np.isfinite(rows).all():
        raise ModelError(f"Each contrast needs {len(labels)} numbers, one for each {what}.")
    return names, rows


def right_hand_side(given: Any, names: Sequence[str]) -> Floats:
    """One number for each of the contrasts `names`."""
    try:
        values = np.array(_in_order(given, names, "row of L"), float).ravel()
    except ModelError:
        raise
    except (TypeError, ValueError):
        values = np.empty(0)
    if len(values) not in (1, len(names)) or not np.isfinite(values).all():
        raise ModelError(f"rhs needs one number, or one for each of the {len(names)} rows of L.")
    return np.broadcast_to(values, len(names))


def _items(given: Any) -> list[Any]:
    return [given] if np.isscalar(given) else list(given)


def _in_order(vector: Any, labels: Sequence[str], what: str) -> Any:
    if not isinstance(vector, Mapping | pd.Series):
        return np.atleast_1d(np.array(vector, float).squeeze())
    keys = [level_label(key) for key, _ in vector.items()]
    unknown = [key for key in keys if key not in labels]
    # pandas numbers a Series from zero when it is given no labels.
    if unknown and isinstance(vector, pd.Series) and list(vector.index) == list(range(len(vector))):
        return vector.to_numpy(float)
    if unknown:
        raise ModelError(f"{unknown[0]!r} names no {what}; there are {', '.join(labels[:30])}.")
    if repeated := [key for key in keys if keys.count(key) > 1 or labels.count(key) > 1]:
        raise ModelError(f"{repeated[0]!r} does not pick out one weight for one {what}.")
    weights = dict(zip(keys, (weight for _, weight in vector.items()), strict=True))
    return [weights.get(label, 0) for label in labels]
