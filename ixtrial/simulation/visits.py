"""The visits of a planned trial, and how a patient's outcome runs over them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from ixtrial import limits
from ixtrial.designs.outline import positions
from ixtrial.errors import InputError
from ixtrial.options import number
from pure.entrances.columns import level_label

USUAL_CORRELATION = 0.5


@dataclass(frozen=True)
class Course:
    labels: list[Any]
    primary: int  # its place among the labels
    differences: list[float] | None  # at each visit, if they are not all the same
    correlations: list[list[float]]  # of a patient's residuals

    @classmethod
    def of(cls, visits: Any, at: Any, difference: Any, correlation: Any) -> Course:
        labels, differences = _labels(visits), None
        if np.ndim(difference):
            differences = [number("The difference", value) for value in np.ravel(np.array(difference, object))]
            if len(differences) not in (1, len(labels)):
                raise InputError(f"Give one difference, or one for each of the {len(labels)} visits.")
            differences = np.resize(differences, len(labels)).tolist()
        known = [level_label(label) for label in labels]
        (primary,) = positions([level_label(labels[-1] if at is None else at)], known, "visits", "--at")
        matrix = _correlations(USUAL_CORRELATION if correlation is None else correlation, len(labels))
        return cls(labels, primary, differences, matrix)


def _labels(visits: Any) -> list[Any]:
    if isinstance(visits, Integral) and not isinstance(visits, bool):
        limits.check("visits", int(visits), limits.VISITS)
        visits = range(1, int(visits) + 1)
    labels = np.ravel(np.array(visits, object)).tolist() if isinstance(visits, Sequence | np.ndarray) else []
    if len(labels) < 2 or len(set(labels)) < len(labels):
        raise InputError("Give visits as a number, 2 or more, or as a different label for each.")
    limits.check("visits", len(labels), limits.VISITS)
    return labels


def _correlations(correlation: Any, visits: int) -> list[list[float]]:
    try:
        matrix = np.array(correlation, float)
        if matrix.ndim == 0:
            matrix = matrix ** np.abs(np.subtract.outer(np.arange(visits), np.arange(visits)))
        if matrix.shape == (visits, visits) and np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1):
            np.linalg.cholesky(matrix)
            return matrix.tolist()
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"Give the correlation as a number between -1 and 1, or as a correlation matrix of {visits} visits."
    )
