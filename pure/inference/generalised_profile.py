"""The profile of a binomial or Poisson model's likelihood."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pure.arrays import Floats
from pure.errors import ModelError
from pure.glmm.laplace import LaplacePoint, Mode
from pure.glmm.likelihood import Likelihood
from pure.glmm.regression import regression
from pure.glmm.search import best_optimum, minimise
from pure.inference import profile
from pure.inference.profile import Spring
from pure.inference.solution import GeneralisedSolution
from pure.models.generalised import Basis, GeneralisedModel, arranged


def generalised_profile(
    model: GeneralisedModel, basis: Basis, solution: GeneralisedSolution, nodes: int, level: float
) -> pd.DataFrame:
    if not solution.converged[0]:
        raise ModelError(profile.NOT_CONVERGED)
    family, counts = model.family, model.counts
    best, offset = solution.value[0], model.frame.total(model.offsets)
    effects, doubtful = arranged(model, basis, counts)

    def rest(spring: Spring, start: Floats) -> tuple[Floats, float]:
        assert effects
        likelihood = _PulledLikelihood(family, counts, basis.columns, offset, effects, nodes, spring=spring)
        if spring.parameter.beside:
            # The other starts have variances of zero, where there is no correlation.
            found = minimise(likelihood, start)
        else:
            found = best_optimum(likelihood, solution.coefficients, doubtful)
        rise = found.point.value[0] - spring.at(found.point.parameters)[0][0] - best
        return found.point.parameters, rise if found.converged[0] else np.nan

    def rise(shift: Floats, free: Floats) -> float:
        columns, held = basis.columns @ free, offset + basis.columns @ (solution.coefficients[0] + shift)
        start = regression(family, counts, columns, held, is_finite=True)
        found = GeneralisedSolution(family, counts, columns, held, start, effects, doubtful, nodes)
        return found.value[0] - best if found.converged[0] else np.nan

    rows = []
    if solution.optimum:
        point = solution.optimum.point
        parameters = list(profile.random_parameters(model))
        rows = profile.variance_limits(parameters, point.parameters, point.scoring[0], rest, level)
    (estimates,), (errors,) = solution.estimates(basis.to_coefficients)
    rows += profile.coefficient_limits(model.fixed.names, estimates, errors, basis.to_coefficients, rise, level)
    if not rows:
        raise ModelError("The model has no parameter to give limits for.")
    return pd.DataFrame(rows)


@dataclass(frozen=True, eq=False)
class _PulledLikelihood(Likelihood):
    spring: Spring = field(kw_only=True)

    def point(self, parameters: Floats, mode: Mode) -> LaplacePoint:
        point = super().point(parameters, mode)
        energy, gradient, square, _ = self.spring.at(parameters)
        point.value = point.value + energy
        point.gradient = point.gradient + gradient
        point.scoring = point.scoring + square
        return point
