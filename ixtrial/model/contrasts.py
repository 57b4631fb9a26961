"""Orthogonal contrasts between three or more interventions (section 4.3.1)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ixtrial.arrays import Floats
from ixtrial.data.columns.labels import label_meant
from ixtrial.errors import InputError, listed, quoted
from ixtrial.model.model import Term
from pure.entrances.columns import level_label

Weights = dict[str, list[float]]


def choose_contrasts(
    levels: Mapping[str, Sequence[str]], as_read: Mapping[str, Sequence[str]], given: Mapping[str, Any] | None
) -> dict[str, Weights]:
    """For each intervention factor, named weights in the order of `levels`.

    The user's weights follow the order `as_read`, which naming a control does not disturb.
    """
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


def on_effects(weights: Any) -> Floats:
    """Rows of weights on a factor's levels, as weights on its coefficients.

    Under sum-to-zero coding, the last level's effect is minus the sum of the others.
    """
    weights = np.atleast_2d(np.asarray(weights, float))
    return weights[:, :-1] - weights[:, -1:]


def coefficient_rows(
    terms: Sequence[str], effect: Term, weights: Floats, visit: str | None = None, is_primary: Sequence[bool] = ()
) -> Floats:
    """From weights on an effect's own coefficients, at the primary visit. `terms` has the term behind each column.

    Those coefficients are the first visit's; a later visit adds its own.
    """
    rows = np.zeros((len(weights), len(terms)))
    rows[:, np.array(terms) == ":".join(effect)] = weights
    if visit:
        rows[:, np.array(terms) == ":".join((*effect, visit))] = np.kron(is_primary[1:], weights)
    return rows


def plain_weights(weights: Any, labels: Sequence[str]) -> dict[str, float] | list[float]:
    """By label if they have labels. A Series that only counts from zero has none, unless those are the levels."""
    if not isinstance(weights, Mapping | pd.Series):
        return [float(weight) for weight in weights]
    given = [(level_label(key), float(weight)) for key, weight in weights.items()]
    meant = {label_meant(key, labels, {}) or key: weight for key, weight in given}
    is_counted = isinstance(weights, pd.Series) and list(weights.index) == list(range(len(weights)))
    if is_counted and not {key for key, _ in given} <= set(labels):
        return [weight for _, weight in given]
    if len(meant) < len(given):
        raise ValueError("a label has two weights")
    return meant


def plain_coding(coding: Any, labels: Sequence[str]) -> Any:
    """A factor's contrasts as an engine takes them, in values that JSON can hold."""
    try:
        if isinstance(coding, pd.DataFrame):
            vectors = [plain_weights(column, labels) for _, column in coding.items()]
            return vectors if isinstance(vectors[0], dict) else coding.to_numpy(float).tolist()
        if isinstance(coding, Mapping) and not all(map(np.isscalar, coding.values())):
            return {str(name): plain_weights(weights, labels) for name, weights in coding.items()}
        if isinstance(coding, Mapping | pd.Series):
            return plain_weights(coding, labels)
        if isinstance(coding, list | tuple) and any(isinstance(item, Mapping | pd.Series) for item in coding):
            return plain_coding(pd.DataFrame([plain_weights(item, labels) for item in coding]).fillna(0).T, labels)
        return np.asarray(coding, float).tolist()
    except (TypeError, ValueError, LookupError):
        raise InputError("Contrasts must be a name such as 'sum', or numbers: one for each level.") from None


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
            plain = plain_weights(weights, labels)
            by_label = plain if isinstance(plain, dict) else dict(zip(as_read, plain, strict=True))
        except (TypeError, ValueError):
            by_label = {}
        if unknown := [label for label in by_label if label not in labels]:
            raise InputError(
                f"The contrast {quoted(name)} has a weight for {quoted(unknown[0])}, but the interventions are "
                f"{listed(map(quoted, as_read), most=12)}."
            )
        row = np.array([by_label.get(label, 0.0) for label in labels])
        if not row.any() or not np.isfinite(row).all():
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
