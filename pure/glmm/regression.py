"""Newton's method for the coefficients alone. It is `glm`'s fit, and the start of `glmer`'s.

It has no end under separation: rows that some direction of the coefficients fits ever better, at no cost to any other.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pure.arrays import Booleans, Floats, Integers
from pure.blocked import Blocked, Matrix, scaled, stored, weighted_grams, with_rows
from pure.errors import ModelError
from pure.glmm.family import Counts, Family

MAX_STEPS = 100
# The step after one of this size would be lost in rounding.
SMALL_STEP = 1e-7
# A row that is fitted to within this many events may be on its way to an exact fit.
VANISHING = 1e-8
# Well above the linear programme's own tolerance, where the furthest row has moved by 1.
MOVED = 1e-6


class Regression(NamedTuple):
    coefficients: Floats  # (runs, p)
    converged: Booleans
    may_be_separated: Booleans

    def of_runs(self, runs: Integers) -> Regression:
        return Regression(self.coefficients[runs], self.converged[runs], self.may_be_separated[runs])


def damped(step: Floats, size: Floats) -> Floats:
    """No weight changes much faster than exp(eta), so a Newton step in eta that is cut to this always goes downhill."""
    if not (size > 1).any():
        return step
    size = np.maximum(size, 1)
    return step * ((1 + np.log(size)) / size)[:, None]


def regression(family: Family, counts: Counts, basis: Matrix, offset: Floats, is_finite: bool = False) -> Regression:
    """A run stops at the first sign of separation, unless its estimates are known to be finite."""
    runs, p = len(counts.events), basis.shape[1]
    eta = family.first_guess(counts)
    is_extreme = (family.sides(counts) != 0) & (not is_finite)
    converged, suspect = np.zeros(runs, bool), np.zeros(runs, bool)
    for _ in range(MAX_STEPS):
        rows = family.slopes(eta, counts)
        suspect |= (is_extreme & (np.abs(rows.score) < VANISHING)).any(axis=1)
        information = weighted_grams(basis, rows.curvature)
        information[suspect] = np.eye(p)
        working = (rows.score + rows.curvature * (eta - offset)) @ basis
        coefficients = np.asarray(np.linalg.solve(information, working[..., None])[..., 0], float)
        step = (offset + coefficients @ basis.T - eta) * ~suspect[:, None]
        size = np.abs(step * (counts.sizes > 0)).max(axis=1)
        eta = eta + damped(step, size)
        converged = size < SMALL_STEP
        if converged.all():
            break
    return Regression(coefficients, converged & ~suspect, suspect | ~converged)


def separated_rows(basis: Matrix, sides: Floats, informative: Booleans) -> Booleans:
    """`sides` is -1 or 1 for a row that would have eta go that way for ever, and 0 for one that holds it in place.

    A linear programme finds a direction that moves some rows their own way and no row otherwise. Those rows are then
    out of the way of any further direction, since the first can always be followed further.
    """
    from scipy import optimize

    separated = np.zeros(len(basis), bool)
    signed = scaled(basis, np.where(sides == 0, 1, sides)[:, None])
    block = [signed.blocks.codes] if isinstance(signed, Blocked) else []
    while (left := informative & ~separated).any():
        _, first = np.unique(np.column_stack([*block, stored(signed), np.abs(sides)])[left], axis=0, return_index=True)
        distinct = np.flatnonzero(left)[first]
        moves, most = with_rows(signed, distinct), np.abs(sides[distinct]).astype(float)
        constraints = moves.sparse() if isinstance(moves, Blocked) else moves, 0, most
        found = optimize.milp(-most @ moves, bounds=(-np.inf, np.inf), constraints=constraints)
        if not found.success:
            raise ModelError("The data are so nearly separated that it cannot be told whether estimates exist.")
        if -found.fun < 0.5:
            break
        separated |= left & (sides != 0) & (signed @ found.x > MOVED)
    return separated
