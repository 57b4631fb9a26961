"""The profile of a linear mixed model's likelihood."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from pure.arrays import Floats, Integers
from pure.errors import ModelError
from pure.inference import profile
from pure.inference.profile import Parameter, Spring
from pure.inference.solution import Solution
from pure.models.linear import MixedModel
from pure.reml.criterion import Criterion, Derivatives, Point
from pure.reml.restarts import best_optimum

TOLERANCE = 1e-13


def linear_profile(model: MixedModel, level: float) -> pd.DataFrame:
    if model.residual.visits:
        raise ModelError("There are no profile limits for a model with a matrix for each patient's visits.")
    fixed, criterion = model.fixed, model.criterion(reml=False)
    solution = Solution(criterion, fixed.to_coefficients, fixed.least_squares)
    optimum, best = solution.optimum, solution.optimum.point.value[0]
    if not optimum.converged[0]:
        raise ModelError(profile.NOT_CONVERGED)

    def rest(spring: Spring, start: Floats) -> tuple[Floats, float]:
        found = best_optimum(cast(Criterion, _PulledCriterion(criterion, spring, start)), TOLERANCE)
        return found.variances, cast(_PulledPoint, found.point).free.value[0] - best if found.converged[0] else np.nan

    residuals = fixed.residuals - fixed.basis @ optimum.point.fixed_effects().estimates[0]

    def rise(shift: Floats, free: Floats) -> float:
        reduced = replace(model, fixed=replace(fixed, span=fixed.basis @ free))
        found = best_optimum(reduced.unbalanced_criterion(False, (residuals - fixed.basis @ shift)[None]), TOLERANCE)
        return found.point.value[0] - best if found.converged[0] else np.nan

    forms = np.eye(optimum.variances.shape[1])[-model.residual.groups.levels :] * fixed.scale**2 * model.mean_weight
    parameters = list(profile.random_parameters(model, fixed.scale))
    for name, form in zip(model.residual.names, forms, strict=True):
        parameters.append(Parameter(f"sigma|{name}" if name else "sigma", form[None]))
    estimates, errors = solution.coefficients[0], np.sqrt(solution.covariance[0].diagonal())
    rows = profile.variance_limits(parameters, optimum.variances, optimum.derivatives.expected[0], rest, level)
    rows += profile.coefficient_limits(fixed.names, estimates, errors, fixed.to_coefficients, rise, level)
    return pd.DataFrame(rows)


class _PulledCriterion:
    """A criterion with a spring's energy added."""

    def __init__(self, criterion: Criterion, spring: Spring, start: Floats) -> None:
        self._criterion, self._spring, self._start = criterion, spring, start
        if spring.parameter.beside:
            # The other starts have variances of zero, where there is no correlation.
            self.rivals = self.uneven = ()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._criterion, name)

    def start(self) -> Floats:
        return self._start.copy()

    def at(self, variances: Floats, runs: Integers | slice = slice(None)) -> _PulledPoint:
        return _PulledPoint(self._criterion.at(variances, runs), self._spring, variances)


class _PulledPoint:
    def __init__(self, free: Point, spring: Spring, variances: Floats) -> None:
        energy, *self._added = spring.at(variances)
        self.free, self.value = free, free.value + energy

    def derivatives(self) -> Derivatives:
        return Derivatives(*(own + added for own, added in zip(self.free.derivatives(), self._added, strict=True)))
