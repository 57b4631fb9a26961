"""The search for the best optimum, in the models that can have more than one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from pure.arrays import Booleans, Floats
from pure.reml.criterion import ENTRIES_AT_ONCE, Criterion, spans
from pure.reml.optimiser import TOLERANCE, Optimum, minimise

# Optima whose criteria are closer than this are taken to be one.
DISTINCT = 1e-4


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
