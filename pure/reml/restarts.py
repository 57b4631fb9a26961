"""The search for the best optimum, in the models that can have more than one.

Two terms such as T:B and I:T both reach their supremum, T. If that is not in the model, either can take up its
variation: they are rivals. In a very small data set every term is. A term is uneven if it has few levels and some say
far more about it than others, so that the two kinds can favour different variances.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pure.arrays import Booleans, Floats
from pure.blocked import Blocked, Matrix, like, stored
from pure.factors import Factor, supremum
from pure.reml.criterion import ENTRIES_AT_ONCE, Criterion, spans
from pure.reml.layout import RandomDesign
from pure.reml.optimiser import TOLERANCE, Optimum, minimise

FEW_ROWS = 100
# A term with this many levels for each of the supremum's is held in place by its own df.
LOPSIDED = 20

# In simulated data, terms outside these bounds all but never had a second optimum.
FEW_LEVELS = 40
UNEVEN_RATIO = 10
LITTLE_INFORMATION = 20  # in patients

# Optima whose criteria are closer than this are taken to be one.
DISTINCT = 1e-4


class Contest(NamedTuple):
    terms: tuple[int, int]
    supremum: Factor


def contests(groups: Sequence[Factor], basis: Matrix, weights: Floats) -> list[Contest]:
    """The pairs of terms whose supremum is neither a random term nor among the fixed effects."""
    found, accounted_for = [], list(groups)
    for (one, first), (other, second) in combinations(enumerate(groups), 2):
        if first.is_finer_than(second) or second.is_finer_than(first):
            continue
        above = supremum(first, second)
        if any(map(above.is_equivalent_to, accounted_for)):
            continue
        fixed_df = (_totals(above, basis, weights) ** 2 / above.totals(weights)).sum()
        if fixed_df > above.levels - 1e-6:
            accounted_for.append(above)
        else:
            found.append(Contest((one, other), above))
    return found


def _totals(factor: Factor, basis: Matrix, weights: Floats) -> Floats:
    """Of each weighted column in each level: (p, levels)."""
    if isinstance(basis, Blocked):
        return basis.T @ Blocked(factor, weights[:, None], np.arange(factor.levels)[:, None], np.empty(0, np.intp))
    return factor.totals(basis.T * weights)


def rival_terms(groups: Sequence[Factor], contested: Sequence[Contest]) -> tuple[int, ...]:
    if groups and len(groups[0].codes) <= FEW_ROWS:
        return tuple(range(len(groups)))
    even = (terms for terms, above in contested if LOPSIDED * above.levels >= max(groups[at].levels for at in terms))
    return tuple(sorted({at for terms in even for at in terms}))


def uneven_terms(terms: Sequence[RandomDesign], weights: Floats) -> tuple[int, ...]:
    return tuple(at for at, term in enumerate(terms) if _is_uneven(term, weights))


def doubtful_terms(terms: Sequence[RandomDesign], basis: Matrix, sizes: Floats) -> tuple[tuple[int, ...], list[Factor]]:
    """The rivals and the uneven terms together, for rows of `sizes` patients; and the contested suprema.

    `basis` is orthogonal, with a mean square of 1 on the rows that have any.
    """
    groups, in_use = [term.group for term in terms], sizes > 0
    contested = contests(groups, like(basis, stored(basis) / np.sqrt(in_use.sum())), np.maximum(in_use, 1e-9))
    doubtful = {*rival_terms(groups, contested), *uneven_terms(terms, np.maximum(sizes, 1e-9))}
    return tuple(sorted(doubtful)), [contest.supremum for contest in contested]


def _is_uneven(term: RandomDesign, weights: Floats) -> bool:
    group, values, is_intercept = term
    sizes = group.totals(weights)
    if not is_intercept:
        squares = group.totals(values.T[:, None] * values.T * weights).T
        # A level in which the term's columns are all zero, as for patients with no therapist, says nothing about it.
        present = squares.any(axis=(1, 2))
        sizes, squares = sizes[present], squares[present]
    # Levels are counted as the number of equal ones that would be as concentrated.
    if not len(sizes) or sizes.sum() ** 2 > FEW_LEVELS * (sizes @ sizes):
        return False
    information = sizes if is_intercept else np.linalg.eigvalsh(squares)
    return bool(information.min() <= min(information.max() / UNEVEN_RATIO, LITTLE_INFORMATION))


def best_optimum(criterion: Criterion, tolerance: float = TOLERANCE) -> Optimum:
    """Minimise from several starts where there may be several optima, and keep the best for each run."""
    first = minimise(criterion, tolerance)
    starts = [*_rival_starts(criterion, first.variances), *_uneven_starts(criterion, first.variances)]
    if not starts:
        return first
    best, values = first.variances.copy(), [np.where(first.converged, first.point.value, np.inf)]
    least, lowest = values[0].copy(), first.point.value
    for variances, value, converged in _descents(criterion, starts):
        values.append(np.where(converged, value, np.inf))
        better = values[-1] < least - 1e-7
        best[better], least[better] = variances[better], value[better]
        lowest = np.fmin(lowest, value)
    optimum = first if np.array_equal(best, first.variances) else minimise(criterion, tolerance, best)
    runner_up = np.where(values > least + DISTINCT, values, np.inf).min(axis=0)
    return replace(optimum, runner_up=runner_up, falls_further=lowest < least - DISTINCT)


def _rival_starts(criterion: Criterion, found: Floats) -> Iterator[Floats]:
    """Each rival holding all the variance; and, if every term is one, none of them holding any, and all of them."""
    if not criterion.rivals:
        return
    sizes, total = criterion.sizes, _total(criterion, found)
    others = criterion.start()[:, -criterion.correlations - criterion.residuals :]
    correlations, usual = others[:, : criterion.correlations], others[:, criterion.correlations :]
    everything = np.outer(total, np.ones(criterion.residuals))

    def start(terms: Sequence[int], variance: Floats, residual: Floats) -> Floats:
        identities = np.concatenate([np.eye(size).ravel() * (at in terms) for at, size in enumerate(sizes)])
        return np.column_stack([np.outer(variance, identities), correlations, residual])

    for term in criterion.rivals:
        yield start([term], total, usual)
    if len(criterion.rivals) == len(sizes):
        yield start([], total, everything)
        yield start(criterion.rivals, 10 * total, everything / 100)


def _uneven_starts(criterion: Criterion, found: Floats) -> Iterator[Floats]:
    """Each uneven term with no variance, with a great deal, and with all of it in one direction or another."""
    for term in criterion.uneven:
        axes = np.eye(criterion.sizes[term])
        directions = [one + sign * other for one, other in combinations(axes, 2) for sign in (1, -1)]
        if len(axes) > 1:
            directions += list(axes)
        for matrix in (0 * axes, 10 * axes, *(np.outer(direction, direction) for direction in directions)):
            start = found.copy()
            start[:, spans(criterion.sizes)[term]] = np.outer(_total(criterion, found), matrix)
            yield start


def _total(criterion: Criterion, found: Floats) -> Floats:
    """Of the variances, without any correlations."""
    residual = found.shape[1] - criterion.residuals
    return np.abs(np.delete(found, slice(residual - criterion.correlations, residual), axis=1)).sum(axis=1)


def _descents(criterion: Criterion, starts: Sequence[Floats]) -> Iterator[tuple[Floats, Floats, Booleans]]:
    """Each start's variances, criterion and convergence, taking as many at once as will go."""
    count, runs = len(starts), len(starts[0])
    if count == 1 or count * runs * criterion.entries <= ENTRIES_AT_ONCE:
        try:
            optimum = minimise(criterion, 1e-9, np.vstack(starts), np.tile(np.arange(runs), count))
        except np.linalg.LinAlgError:
            # One of the starts led to an exact fit, which is no optimum.
            pass
        else:
            ends = optimum.variances, optimum.point.value, optimum.converged
            yield from zip(*(np.split(part, count) for part in ends), strict=True)
            return
    if count > 1:
        yield from _descents(criterion, starts[: count // 2])
        yield from _descents(criterion, starts[count // 2 :])
