"""Scoring, then quasi-Newton steps, with `reml`'s active set so that a boundary estimate is exactly zero."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from pure.arrays import Booleans, Floats
from pure.blocked import Blocked
from pure.glmm.laplace import LaplacePoint
from pure.glmm.likelihood import Likelihood
from pure.reml.chart import Chart, nearest_valid
from pure.reml.criterion import Derivatives, spans
from pure.reml.optimiser import ROUNDING_LEVEL, bounded_step, inverse_where_free, unit_diagonal
from pure.reml.restarts import DISTINCT

MAX_EVALUATIONS = 200
# Quasi-Newton steps have nearly always arrived by then. A fit that has not is worth the Hessian's cost.
EVALUATIONS_BEFORE_NEWTON = 20
# On the decrement, as in `reml`: within 3e-7 standard errors of the optimum.
TOLERANCE = 1e-13
# A step whose decrement is more than this says little about the curvature where it ends.
NEAR = 0.1
# Eigenvalues of the Hessian with a unit diagonal that its differences cannot tell from zero.
FLAT = 1e-6
FIRST_VARIANCE = 0.3
MOST_GROWTH = 4
# With this much variance in a binary outcome's linear predictor, most groups have all events or none.
HUGE_VARIANCE = 10
# Times the mean count, this is the share by which the variance exceeds Poisson's.
LEAST_EXCESS = 1e-5
MOST_DISPERSION = 1e4


@dataclass(frozen=True, eq=False)
class GeneralisedOptimum:
    likelihood: Likelihood
    point: LaplacePoint
    converged: Booleans
    evaluations: int
    runner_up: Floats  # (runs,): the criterion at the next best optimum, or infinity if none was found

    @cached_property
    def _chart(self) -> Chart:
        return _chart(self.point, self.likelihood.hessian(self.point))

    @cached_property
    def covariance(self) -> Floats:
        """Of all the parameters, from the whole Hessian, with variances at zero held fixed."""
        chart = self._chart
        return chart.covariance(2 * inverse_where_free(chart.observed, chart.least < 0, FLAT))

    @property
    def is_a_peak(self) -> Booleans:
        """Not if the likelihood is flat in some direction."""
        scaled, _ = unit_diagonal(self._chart.observed, self._chart.least < 0)
        return np.linalg.eigvalsh(scaled)[:, 0] > FLAT


def best_optimum(
    likelihood: Likelihood, coefficients: Floats, doubtful: Sequence[int] = (), tolerance: float = TOLERANCE
) -> GeneralisedOptimum:
    """From the fit with no random term. Each of the `doubtful` terms may have several optima, and gets more starts."""
    sizes, runs = likelihood.effects.sizes, len(coefficients)
    variances = np.concatenate([np.eye(size).ravel() * FIRST_VARIANCE / sum(sizes) for size in sizes])
    first = minimise(likelihood, np.hstack([np.tile(variances, (runs, 1)), coefficients]), tolerance)
    every, found = np.arange(runs), first.point.parameters
    starts = [(every, start) for start in _other_starts(found, sizes, doubtful)]
    if len(huge := np.flatnonzero(first.point.variances.max(axis=1) > HUGE_VARIANCE)):
        starts += [(huge, start) for start in _shifted_starts(found[huge], likelihood)]
    if not starts:
        return first
    of_runs, stacked = np.concatenate([each for each, _ in starts]), np.vstack([start for _, start in starts])
    at_once = max(runs, likelihood.runs_at_once)
    ends = [
        minimise(likelihood.of_runs(of_runs[at : at + at_once]), stacked[at : at + at_once], 1e-8)
        for at in range(0, len(stacked), at_once)
    ]
    of_runs, places = np.concatenate([every, of_runs]), np.vstack([end.point.parameters for end in (first, *ends)])
    values = np.concatenate([np.where(end.converged, end.point.value, np.inf) for end in (first, *ends)])
    # Each run's lowest, with the first search preferred to any that only equals it.
    order = np.lexsort((values - 1e-7 * (np.arange(len(values)) < runs), of_runs))
    best = order[np.searchsorted(of_runs[order], every)]
    optimum = first if (best == every).all() else minimise(likelihood, places[best], tolerance)
    runner_up = np.full(runs, np.inf)
    np.minimum.at(runner_up, of_runs, np.where(values > values[best][of_runs] + DISTINCT, values, np.inf))
    return replace(optimum, runner_up=runner_up)


def _shifted_starts(found: Floats, likelihood: Likelihood) -> Iterator[Floats]:
    """Where nearly every group has all events or none, the mean can side with either kind."""
    variances, basis = likelihood.effects.variances, likelihood.basis
    # It is the first column of a plain basis.
    mean = np.ones(len(basis)) @ basis if isinstance(basis, Blocked) else np.eye(1, basis.shape[1])[0]
    mean /= np.linalg.norm(mean) or 1
    for sign in (1, -1):
        start = found.copy()
        start[:, variances:] += sign * mean * np.sqrt(found[:, :variances].max(axis=1, keepdims=True))
        yield start


def _other_starts(found: Floats, sizes: Sequence[int], doubtful: Sequence[int]) -> Iterator[Floats]:
    """No variance at all; and each term with a great deal and the rest none, in all directions or in one."""
    if not doubtful:
        return
    count = sum(size**2 for size in sizes)
    none, total = found.copy(), 1 + np.abs(found[:, :count]).sum(axis=1)
    none[:, :count] = 0
    yield none
    for term in doubtful:
        axes = np.eye(sizes[term])
        directions = [one + sign * other for one, other in combinations(axes, 2) for sign in (1, -1)]
        for matrix in (2 * axes, *(np.outer(direction, direction) for direction in directions)):
            start = none.copy()
            start[:, spans(sizes)[term]] = np.outer(total, matrix)
            yield start


# A wild step can overflow, and is then refused for its value.
@np.errstate(all="ignore")
def minimise(likelihood: Likelihood, start: Floats, tolerance: float = TOLERANCE) -> GeneralisedOptimum:
    sizes, (runs, count) = likelihood.effects.sizes, start.shape
    unbounded = slice(likelihood.effects.variances, None)
    here, trial, step = start.copy(), start.copy(), np.zeros_like(start)
    eta = likelihood.fixed_part(start)
    eta_step = np.zeros_like(eta)
    gradient, hessian = np.zeros_like(start), np.zeros((runs, count, count))
    ceiling, decrement, converged = np.full(runs, np.inf), np.full(runs, np.inf), np.zeros(runs, bool)
    rounding = 1e-13 * (likelihood.counts.events + likelihood.counts.sizes).sum(axis=1)

    for evaluations in range(1, MAX_EVALUATIONS + 1):
        active = np.flatnonzero(~converged)
        part = likelihood if len(active) == runs else likelihood.of_runs(active)
        point = part.at(trial[active], eta[active] + eta_step[active])
        # An error in the mode is one of the first order in the determinant.
        doubt = rounding[active] + likelihood.effects.count * point.mode.error
        better = np.isfinite(point.value + doubt) & (point.value <= ceiling[active] + doubt)
        if not better.all():
            worse = active[~better]
            step[worse] /= 2
            eta_step[worse] /= 2
            trial[worse] = nearest_valid(here[worse] + step[worse], sizes, unbounded, scale=1)
            if not better.any():
                continue
            kept = np.flatnonzero(better)
            part = part.of_runs(kept)
            point = part.point(point.parameters[kept], point.mode.of_runs(kept))
        moved = active[better]
        before, is_newton = decrement[moved], evaluations > EVALUATIONS_BEFORE_NEWTON
        hessian[moved] = curvature = (
            part.hessian(point)
            if is_newton
            else _updated(hessian[moved], point, point.parameters - here[moved], gradient[moved], before < NEAR)
        )
        here[moved], gradient[moved], eta[moved] = point.parameters, point.gradient, point.mode.eta
        ceiling[moved] = point.value + doubt[better]

        chart = _chart(point, curvature, point.scoring if is_newton else curvature)
        free = (np.einsum("rii->ri", chart.expected) > 1e-12) & ((chart.least < 0) | (chart.gradient < 0))
        if is_newton:
            chart.expected = _convex(chart.observed, free)
        local = bounded_step(chart, chart.least, free, near=np.zeros(len(moved), bool))
        decrement[moved] = now = np.abs((chart.gradient * local).sum(axis=1))
        local = _trusted(local, chart, point)
        step[moved] = chart.change(local)
        trial[moved] = nearest_valid(point.parameters + chart.change(chart.settled(local)), sizes, unbounded, scale=1)

        reaching_zero = ((local == chart.least) & (local < 0)).any(axis=1)
        still = (now < tolerance) | ((now < ROUNDING_LEVEL) & (now > 0.9 * before) & is_newton)
        converged[moved] = still & ~reaching_zero & (point.mode.error < np.sqrt(tolerance) / 1000)
        if converged.all():
            break
        foreseen = point.foreseen(trial[moved] - point.parameters)
        eta_step[moved] = foreseen / np.maximum(np.abs(foreseen).max(axis=1, keepdims=True), 1)
    if len(point.parameters) < runs or not better.all():
        point = likelihood.at(here, eta)
    return GeneralisedOptimum(likelihood, point, converged, evaluations, np.full(runs, np.inf))


def _convex(hessian: Floats, free: Booleans) -> Floats:
    """With any downward curvature turned up, so that a step goes down it and not to a saddle."""
    scaled, scale = unit_diagonal(hessian, free & (np.einsum("rii->ri", hessian) != 0))
    values, vectors = np.linalg.eigh(scaled)
    return (vectors * np.maximum(np.abs(values), FLAT)[:, None]) @ vectors.mT / (scale[:, :, None] * scale[:, None])


def _trusted(local: Floats, chart: Chart, point: LaplacePoint) -> Floats:
    """With few levels the stand-in can be nearly singular, and ask for a variance that is absurdly large."""
    growth = chart.change(local)[:, : point.effects.variances].max(axis=1, keepdims=True)
    most = 1 + MOST_GROWTH * point.variances.max(axis=1, keepdims=True)
    return local * (most / np.maximum(growth, most))


def _chart(point: LaplacePoint, observed: Floats, expected: Floats | None = None) -> Chart:
    derivatives = Derivatives(point.gradient, observed if expected is None else expected, observed)
    return Chart(point.parameters, derivatives, point.effects.sizes, slice(point.effects.variances, None))


def _updated(hessian: Floats, point: LaplacePoint, step: Floats, earlier_gradient: Floats, near: Booleans) -> Floats:
    """BFGS's update where the last step was short and met upward curvature; elsewhere, the stand-in."""
    if not near.any():
        return point.scoring
    found, foreseen = point.gradient - earlier_gradient, (hessian @ step[..., None])[..., 0]
    rise, foreseen_rise = (found * step).sum(axis=1), (foreseen * step).sum(axis=1)
    usable = near & (rise > foreseen_rise / 100) & (foreseen_rise > 0)

    def outer(vectors: Floats, size: Floats) -> Floats:
        return vectors[:, :, None] * (vectors / np.where(usable, size, 1)[:, None])[:, None]

    updated = hessian + outer(found, rise) - outer(foreseen, foreseen_rise)
    return updated if usable.all() else np.where(usable[:, None, None], updated, point.scoring)


def best_dispersion(criterion: Callable[[float], float], mean_count: float) -> float:
    """The negative binomial's, where `criterion` is minimised over all else. Exactly zero if Poisson's fit is best."""
    from scipy import optimize

    bounds = np.log(LEAST_EXCESS / mean_count), np.log(MOST_DISPERSION)
    found = optimize.minimize_scalar(lambda log: criterion(np.exp(log)), bounds=bounds, options={"xatol": 1e-7})
    return float(np.exp(found.x)) if found.fun < criterion(0) else 0.0
