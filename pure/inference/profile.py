"""Profile-likelihood limits: where the deviance, with everything else at its best, has risen by a chi-square quantile.

A variance or correlation is not held at a value, but pulled towards one by a spring. Wherever it comes to rest, the
other parameters are at their best for that value. So the ordinary optimisers serve, with their exact boundaries.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from pure.arrays import Floats
from pure.inference.tables import check_level
from pure.models.predictor import Predictor
from pure.reml.criterion import spans

# Over the deviance's own curvature. A softer spring could skip a stretch where the profile is concave.
STIFFNESS = 20
MOST_PROBES = 45
NOT_CONVERGED = "The fit by maximum likelihood did not converge, so it has no profile."

# From a target: the value that is reached, and how far the deviance has risen there.
Curve = Callable[[float], tuple[float, float]]


class Limits(NamedTuple):
    term: str
    estimate: float
    conf_low: float
    conf_high: float


@dataclass(frozen=True, eq=False)
class Parameter:
    """A variance is one linear form of the criterion's parameters. A correlation has three: aa, bb and ab."""

    name: str
    forms: Floats
    beside: tuple[str, ...] = ()  # a correlation's standard deviations

    def at(self, parameters: Floats) -> tuple[Floats, Floats, Floats]:
        """Its value in each run, with its gradient and Hessian."""
        runs, count = parameters.shape
        forms = np.pad(self.forms, [(0, 0), (0, count - self.forms.shape[1])])
        if not self.beside:
            return parameters @ forms[0], np.tile(forms, (runs, 1)), np.zeros((runs, count, count))
        a, b, c = forms @ parameters.T
        with np.errstate(all="ignore"):
            scale, zero = np.where((a > 0) & (b > 0), a * b, np.nan) ** -0.5, np.zeros(runs)
            gradient = scale * np.array([-c / (2 * a), -c / (2 * b), np.ones(runs)])
            hessian = scale * np.array(
                [
                    [0.75 * c / a**2, c / (4 * a * b), -0.5 / a],
                    [c / (4 * a * b), 0.75 * c / b**2, -0.5 / b],
                    [-0.5 / a, -0.5 / b, zero],
                ]
            )
        return c * scale, gradient.T @ forms, forms.T @ hessian.T @ forms


class Spring(NamedTuple):
    parameter: Parameter
    target: float
    stiffness: float

    def at(self, parameters: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Its energy, and that's gradient, Hessian without the parameter's own curvature, and whole Hessian."""
        value, gradient, hessian = self.parameter.at(parameters)
        force = self.stiffness * (value - self.target)
        square = self.stiffness * gradient[:, :, None] * gradient[:, None]
        energy = np.where(np.isnan(value), np.inf, force * (value - self.target) / 2)
        return energy, force[:, None] * gradient, square, square + force[:, None, None] * hessian


# From a spring and a start: the parameters (1, count) that are then best, and the rise in the deviance there.
Rest = Callable[[Spring, Floats], tuple[Floats, float]]


def random_parameters(model: Predictor, scale: float = 1) -> Iterator[Parameter]:
    """In lme4's order, under its names."""
    sizes = model.sizes
    for at in model.order_of_terms:
        part, size = model.random[at], sizes[at]
        names, group, change = part.encoding.names, part.term.group_label, part.to_effects * scale
        products = change[:, None, :, None] * change[None, :, None, :]
        forms = np.pad(
            (products + products.mT).reshape(size, size, -1) / 2, [(0, 0), (0, 0), (spans(sizes)[at].start, 0)]
        )
        deviations = [f"sd_{name}|{group}" for name in names]
        for a in range(size):
            yield Parameter(deviations[a], forms[a, [a]])
            for b in range(a + 1, size):
                name = f"cor_{names[b]}.{names[a]}|{group}"
                yield Parameter(name, forms[[a, b, a], [a, b, b]], (deviations[a], deviations[b]))


def variance_limits(
    parameters: list[Parameter], optimum: Floats, information: Floats, rest: Rest, level: float
) -> list[Limits]:
    found: dict[Parameter, Limits] = {}
    for parameter in sorted(parameters, key=lambda each: bool(each.beside)):
        (estimate,), (gradient,), _ = parameter.at(optimum)
        if any(row.conf_low == 0 for row in found.values() if row.term in parameter.beside):
            # Where a variance is zero, every correlation with it fits equally well.
            found[parameter] = Limits(parameter.name, np.clip(estimate, -1, 1), -1, 1)
            continue
        curvature = max(gradient @ information @ gradient / (gradient @ gradient), 1e-8) / (gradient @ gradient)
        bounds, ends = (-1, 1) if parameter.beside else (0, np.inf), np.full(2, np.nan)
        for stiffness in STIFFNESS * curvature * np.array([1, 100]):
            for side in np.flatnonzero(np.isnan(ends)):
                curve = _traced(Spring(parameter, estimate, stiffness), optimum, rest)
                ends[side] = limit(curve, estimate, (2 * side - 1) * np.sqrt(2 / curvature), level, bounds[side])
        values = np.clip([estimate, *ends], *bounds)
        found[parameter] = Limits(parameter.name, *(values if parameter.beside else np.sqrt(values)))
    return [found[parameter] for parameter in parameters]


def _traced(spring: Spring, optimum: Floats, rest: Rest) -> Curve:
    """Each search starts where the nearest one on the estimate's side ended."""
    places = {0.0: optimum}

    def curve(target: float) -> tuple[float, float]:
        distance = abs(target - spring.target)
        place, rise = rest(spring._replace(target=target), places[max(each for each in places if each <= distance)])
        if not np.isnan(rise):
            places[distance] = place
        return spring.parameter.at(place)[0][0], rise

    return curve


def coefficient_limits(
    names: list[str],
    estimates: Floats,
    errors: Floats,
    to_coefficients: Floats,
    rise: Callable[[Floats, Floats], float],
    level: float,
) -> Iterator[Limits]:
    """In the basis, `rise` takes a shift from the estimates and the directions (p, p - 1) that remain free."""
    for name, estimate, error, row in zip(names, estimates, errors, to_coefficients, strict=True):
        free = np.linalg.qr(row[:, None], mode="complete").Q[:, 1:]

        def curve(target: float, row: Floats = row, free: Floats = free) -> tuple[float, float]:
            return target, rise(target * row / (row @ row), free)

        yield Limits(
            name, estimate, *(estimate + limit(curve, 0, side * error, level, side * np.inf) for side in (-1, 1))
        )


def limit(curve: Curve, estimate: float, step: float, level: float, bound: float) -> float:
    """On the side that `step`, about a standard error, points to. NaN if the profile cannot be followed that far."""
    from scipy import optimize

    check_level(level)
    quantile, reached = special.ndtri((1 + level) / 2), cache(curve)

    def excess(distance: float) -> float:
        rise = reached(estimate + distance * step)[1] if distance else 0
        if np.isnan(rise):
            raise FloatingPointError
        return float(np.sqrt(max(rise, 0)) - quantile)

    inner, outer, too_far = 0.0, 1.1 * quantile, np.inf
    for _ in range(MOST_PROBES):
        try:
            if excess(outer) > 0:
                distance = optimize.brentq(excess, inner, outer, xtol=1e-9, rtol=1e-9)
                return reached(estimate + distance * step)[0] if abs(excess(distance)) < 1e-5 else np.nan
            value = reached(estimate + outer * step)[0]
            if np.isclose(value, bound, rtol=1e-10, atol=0 if bound else 1e-12 * abs(step)):
                return bound
            inner = outer
        except (FloatingPointError, np.linalg.LinAlgError):
            # Far beyond its limit, a correlation can have no optimum: one of its variances goes to zero instead.
            too_far = outer
        if too_far < 1.01 * inner:
            break
        outer = min(2 * outer, (inner + too_far) / 2)
    return bound if too_far == np.inf else np.nan
