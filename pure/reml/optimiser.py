"""Fisher scoring, then Newton's method, with an active set so that a boundary estimate is exactly zero."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import cast

import numpy as np

from pure.arrays import Booleans, Floats, Integers
from pure.reml.chart import Chart, nearest_valid, symmetric_directions
from pure.reml.criterion import Criterion, Derivatives, Point

MAX_EVALUATIONS = 200

# The decrement is what the next step would take off the criterion: about the squared distance to the optimum,
# in standard errors.
TOLERANCE = 1e-15
ROUNDING_LEVEL = 1e-8
NEAR = 4.0

# Eigenvalues of a Hessian with a unit diagonal below which a direction is taken to be flat.
FLAT = 1e-12
# Keeps a step finite along such directions.
RIDGE = 1e-10
LEAST_RESIDUAL_SHARE = 1e-14


@dataclass(frozen=True, eq=False)
class Optimum:
    sizes: tuple[int, ...]
    unbounded: slice  # where the correlations between visits lie
    variances: Floats  # (runs, variances)
    point: Point
    derivatives: Derivatives
    converged: Booleans
    evaluations: int
    runner_up: Floats  # (runs,): the criterion at the next best optimum, or infinity if none was found
    falls_further: Booleans  # whether another start led to a lower criterion, but to no optimum

    def observed_covariance(self) -> Floats:
        """Of the variance estimates, from the observed information with those at zero held fixed."""
        chart = Chart(self.variances, self.derivatives, self.sizes, self.unbounded)
        free = (chart.least < 0) & _has_information(chart.expected, self.variances)
        return chart.covariance(2 * inverse_where_free(chart.observed, free))

    def expected_covariance(self) -> Floats:
        """Of the variance estimates, from the expected information with none held fixed."""
        directions, information = self._expected_information()
        inverse = inverse_where_free(information, _has_information(information, self.variances))
        return 2 * directions @ inverse @ directions.T

    def identified(self, flat: float = FLAT) -> Booleans:
        """Whether the data can tell every variance from the others and from the fixed effects."""
        _, information = self._expected_information()
        visible = _has_information(information, self.variances)
        scaled, _ = unit_diagonal(information, visible)
        return visible.all(axis=1) & (np.linalg.eigvalsh(scaled)[:, 0] > flat)

    def _expected_information(self) -> tuple[Floats, Floats]:
        directions = symmetric_directions(self.sizes, self.variances.shape[1] - self.unbounded.start)
        return directions, directions.T @ self.derivatives.expected @ directions


def minimise(
    criterion: Criterion, tolerance: float = TOLERANCE, start: Floats | None = None, of_runs: Integers | None = None
) -> Optimum:
    """`of_runs` gives the criterion's run for each row of `start`, where there is not just one for each."""
    sizes, residual = criterion.sizes, slice(-criterion.residuals, None)
    trial = criterion.start() if start is None else start.copy()
    floor = LEAST_RESIDUAL_SHARE * np.abs(trial).sum(axis=1, keepdims=True)
    trial[:, residual] = np.maximum(trial[:, residual], floor)
    runs, count = trial.shape
    unbounded = slice(count - criterion.residuals - criterion.correlations, count - criterion.residuals)
    every: Integers | slice = slice(None) if of_runs is None else of_runs
    variances, direction = trial.copy(), np.zeros(trial.shape)
    value, decrement = np.full((2, runs), np.inf)
    best = Derivatives(np.zeros(trial.shape), *np.zeros((2, runs, count, count)))
    converged, finished = np.zeros((2, runs), bool)
    # While every run moves, a slice picks them out, which for one small fit is much quicker than their numbers.
    numbers, active = np.arange(runs), cast("Integers | slice", slice(None))

    for evaluations in range(1, MAX_EVALUATIONS + 1):  # noqa: B007
        here, before, moved = trial[active].copy(), decrement[active].copy(), active
        point = criterion.at(here, active if of_runs is None else of_runs[active])
        reached, better = point.value, point.value <= value[active]
        if not (all_better := (better & (reached != np.inf)).all()):
            # Close to the optimum, the criterion's rounding error is larger than the gain.
            better = (better | (before < 100 * ROUNDING_LEVEL)) & (reached != np.inf)
            all_better, worse, moved = better.all(), numbers[active][~better], numbers[active][better]
            direction[worse] /= 2
            trial[worse] = nearest_valid(variances[worse] + direction[worse], sizes, unbounded)
            if not len(moved):
                continue
        derivatives = point.derivatives()
        if not all_better:
            here, before, reached = here[better], before[better], reached[better]
            derivatives = Derivatives(*(derivative[better] for derivative in derivatives))
        variances[moved], value[moved] = here, reached
        best.gradient[moved], best.expected[moved], best.observed[moved] = derivatives

        chart = Chart(here, derivatives, sizes, unbounded)
        step = _step(chart, here, residual, near=before < NEAR)
        decrement[moved] = now = np.abs(np.vecdot(chart.gradient, step))
        # With no df left to estimate it, a residual variance is on its way to zero.
        own = here[:, residual]
        collapsing = (own <= floor[moved]) | (derivatives.expected.diagonal(0, 1, 2)[:, residual] * own**2 < 1e-6)
        if now.min() < max(tolerance, ROUNDING_LEVEL) or collapsing.any():
            reaching_zero, collapsed = ((step == chart.least) & (step < 0)).any(axis=1), collapsing.any(axis=1)
            still = (now < tolerance) | ((now < ROUNDING_LEVEL) & (now > 0.9 * before))
            converged[moved] = still & ~reaching_zero & ~collapsed
            finished[moved] = converged[moved] | collapsed
            if finished.all():
                break
            if finished.any():
                active = numbers[~finished]
        direction[moved] = chart.change(step)
        trial[moved] = nearest_valid(here + chart.change(chart.settled(step)), sizes, unbounded)
    if len(point.value) < runs or not all_better:
        point = criterion.at(variances, every)
    no_others = np.full(runs, np.inf), np.zeros(runs, bool)
    return Optimum(sizes, unbounded, variances, point, best, converged, evaluations, *no_others)


def _step(chart: Chart, variances: Floats, residual: slice, near: Booleans) -> Floats:
    least = chart.least.copy()
    least[:, residual] *= 0.99
    free = _has_information(chart.expected, variances) & ((least < 0) | (chart.gradient < 0))
    return bounded_step(chart, least, free, near)


def bounded_step(chart: Chart, least: Floats, free: Booleans, near: Booleans) -> Floats:
    """Go down a quadratic model, stopping each coordinate at its bound and solving again for the others.

    It has the observed Hessian in the runs that are `near`, if that is convex. `free` is changed.
    """
    hessian, scale = unit_diagonal(chart.expected, free)
    all_free, identity = free.all(), _identity(free.shape[1])
    if near.any():
        observed = chart.observed * _outer(scale)
        if not all_free:
            observed = np.where(free[:, :, None] & free[:, None], observed, hessian)
        convex = near & (np.linalg.eigvalsh(observed)[:, 0] > -RIDGE / 10)
        hessian = np.where(convex[:, None, None], observed, hessian)
    hessian += RIDGE * identity
    gradient, bound = chart.gradient * scale, least / scale

    # Most steps meet no bound. Where a coordinate is not free, the Hessian is already the identity's.
    step = -np.linalg.solve(hessian, (gradient * free)[..., None])[..., 0]
    if all_free and (step > bound).all():
        return step * scale
    moving = np.flatnonzero(((step <= bound) & free).any(axis=1))
    step[moving] = 0
    while len(moving):
        unbound, curvature = free[moving], hessian[moving]
        slope = (gradient[moving] + (curvature @ step[moving, :, None])[..., 0]) * unbound
        system = np.where(unbound[:, :, None] & unbound[:, None], curvature, identity)
        ahead = -np.linalg.solve(system, slope[..., None])[..., 0]
        room = np.full_like(ahead, np.inf)
        np.divide(bound[moving] - step[moving], ahead, out=room, where=ahead < 0)
        fraction = np.minimum(room.min(axis=1, keepdims=True), 1)
        step[moving] += fraction * ahead
        free[moving] = unbound & (room > fraction)
        moving = moving[fraction[:, 0] < 1]
    # A variance about which the data say nothing goes to zero.
    return np.where(free, step * scale, np.where(np.isfinite(least), least, 0))


def _has_information(information: Floats, variances: Floats) -> Booleans:
    return information.diagonal(0, 1, 2) * np.abs(variances).sum(axis=1, keepdims=True) ** 2 > 1e-12


@cache
def _identity(size: int) -> Floats:
    return np.eye(size)


def _outer(vectors: Floats) -> Floats:
    return vectors[:, :, None] * vectors[:, None]


def unit_diagonal(matrices: Floats, free: Booleans) -> tuple[Floats, Floats]:
    """Scaled on the free coordinates and the identity on the rest, with the scale used."""
    scale = np.where(free, np.abs(matrices.diagonal(0, 1, 2)), 1) ** -0.5
    return np.where(free[:, :, None] & free[:, None], matrices * _outer(scale), _identity(free.shape[1])), scale


def inverse_where_free(matrices: Floats, free: Booleans, flat: float = FLAT) -> Floats:
    """Inverted on the free coordinates, leaving out flat directions."""
    scaled, scale = unit_diagonal(matrices, free)
    values, vectors = np.linalg.eigh(scaled)
    return (vectors / np.where(values > flat, values, np.inf)[:, None]) @ vectors.mT * _outer(scale * free)
