"""The search for the best optimum, in the models that can have more than one.

Two terms such as T:B and I:T both reach their supremum, T. If that is not in the model, either can take up its
variation, and each choice may be a local optimum. Very small data sets can have several optima in any model.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pure.arrays import Floats
from pure.factors import Factor, supremum
from pure.reml.criterion import Criterion
from pure.reml.optimiser import TOLERANCE, Optimum, minimise

FEW_ROWS = 100
# A term with this many levels for each of the supremum's is held in place by its own df.
LOPSIDED = 20
# Optima whose criteria are closer than this are taken to be one.
DISTINCT = 1e-4


def best_optimum(criterion: Criterion, tolerance: float = TOLERANCE) -> Optimum:
    """Minimise from several starts where there may be several optima, and keep the best for each run."""
    first = minimise(criterion, tolerance)
    if not criterion.rivals:
        return first
    best, values = first.variances.copy(), [np.where(first.converged, first.point.value, np.inf)]
    least = values[0].copy()
    for start in _starts(criterion, np.abs(first.variances).sum(axis=1)):
        try:
            other = minimise(criterion, 1e-9, start)
        except np.linalg.LinAlgError:
            # This start led to an exact fit, which is no optimum.
            continue
        values.append(np.where(other.converged, other.point.value, np.inf))
        better = values[-1] < least - 1e-7
        best[better], least[better] = other.variances[better], values[-1][better]
    optimum = first if np.array_equal(best, first.variances) else minimise(criterion, tolerance, best)
    return replace(optimum, runner_up=np.where(values > least + DISTINCT, values, np.inf).min(axis=0))


def _starts(criterion: Criterion, total: Floats) -> Iterator[Floats]:
    """Each rival holding all the variance; and, if every term is one, none of them holding any, and all of them."""
    sizes, residual = criterion.sizes, criterion.start()[:, -1]

    def start(terms: Sequence[int], variance: Floats, residual: Floats) -> Floats:
        identities = np.concatenate([np.eye(size).ravel() * (at in terms) for at, size in enumerate(sizes)])
        return np.column_stack([np.outer(variance, identities), residual])

    for term in criterion.rivals:
        yield start([term], total, residual)
    if len(criterion.rivals) == len(sizes):
        yield start([], total, total)
        yield start(criterion.rivals, 10 * total, total / 100)


class Contest(NamedTuple):
    terms: tuple[int, int]
    supremum: Factor


def contests(groups: Sequence[Factor], basis: Floats, weights: Floats) -> list[Contest]:
    """The pairs of terms whose supremum is neither a random term nor among the fixed effects."""
    found, accounted_for = [], list(groups)
    for (one, first), (other, second) in combinations(enumerate(groups), 2):
        if first.is_finer_than(second) or second.is_finer_than(first):
            continue
        above = supremum(first, second)
        if any(map(above.is_equivalent_to, accounted_for)):
            continue
        fixed_df = (above.totals(basis.T * weights) ** 2 / above.totals(weights)).sum()
        if fixed_df > above.levels - 1e-6:
            accounted_for.append(above)
        else:
            found.append(Contest((one, other), above))
    return found


def rival_terms(groups: Sequence[Factor], contested: Sequence[Contest]) -> tuple[int, ...]:
    if len(groups[0].codes) <= FEW_ROWS:
        return tuple(range(len(groups)))
    even = (terms for terms, above in contested if LOPSIDED * above.levels >= max(groups[at].levels for at in terms))
    return tuple(sorted({at for terms in even for at in terms}))
