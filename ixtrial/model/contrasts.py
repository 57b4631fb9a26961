"""Orthogonal contrasts between three or more interventions (section 4.3.1)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from ixtrial.errors import InputError, listed, quoted

Weights = dict[str, list[float]]


def choose_contrasts(
    levels: Mapping[str, Sequence[str]], as_read: Mapping[str, Sequence[str]], given: Mapping[str, Any] | None
) -> dict[str, Weights]:
    """For each intervention factor, named weights in the order of `levels`.

    The user's weights follow the order `as_read`, which naming a control does not disturb.
    """
    if given is not None and not isinstance(given, Mapping):
        raise InputError("Give contrasts as a mapping from a name to its weights, such as {'A vs B': [1, -1, 0]}.")
    given = given or {}
    if not (given and all(name in levels and isinstance(given[name], Mapping) for name in given)):
        wide = [name for name in levels if len(levels[name]) > 2] or list(levels)
        if given and len(wide) > 1:
            raise InputError(f"Say which factor the contrasts are for: {{{wide[0]!r}: {{name: weights}}}}.")
        given = {wide[0]: given} if given else {}
    chosen = {
        name: _checked(given[name], labels, as_read[name]) if name in given else _helmert(labels)
        for name, labels in levels.items()
    }
    return {name: weights for name, weights in chosen.items() if name in given or len(levels[name]) > 2}


def _helmert(labels: Sequence[str]) -> Weights:
    """The mean of the first k levels against the next, so that each estimate is a difference of means."""
    return {
        f"{', '.join(labels[:k])} vs {labels[k]}": [*[1 / k] * k, -1.0, *[0.0] * (len(labels) - k - 1)]
        for k in range(1, len(labels))
    }


def _checked(given: Mapping[str, Any], labels: Sequence[str], as_read: Sequence[str]) -> Weights:
    contrasts = {}
    for name, weights in given.items():
        try:
            pairs = weights.items() if isinstance(weights, Mapping) else zip(as_read, weights, strict=True)
            by_label = {str(label): float(weight) for label, weight in pairs}
        except (TypeError, ValueError):
            by_label = {}
        row = np.array([by_label.get(label, 0.0) for label in labels])
        if set(by_label) - set(labels) or not row.any() or not np.isfinite(row).all():
            raise InputError(
                f"The contrast {quoted(name)} needs {len(labels)} numbers, not all zero, for "
                f"{listed(map(quoted, as_read), most=12)} in that order."
            )
        if abs(row.sum()) > 1e-9 * np.abs(row).sum():
            raise InputError(f"The weights of the contrast {quoted(name)} add up to {row.sum():g}, and not to zero.")
        contrasts[str(name)] = row
    for (one, first), (other, second) in combinations(contrasts.items(), 2):
        if abs(first @ second) > 1e-9 * np.linalg.norm(first) * np.linalg.norm(second):
            raise InputError(
                f"The contrasts {quoted(one)} and {quoted(other)} are not orthogonal: the products of their weights "
                f"add up to {first @ second:g}. Every pairwise difference is reported in any case."
            )
    return {name: row.tolist() for name, row in contrasts.items()}
