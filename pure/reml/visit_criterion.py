"""The criterion in a covariance structure's own parameters, by the chain rule from the elements of its matrices."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pure.arrays import Floats, Integers
from pure.reml.criterion import Derivatives, FixedEffects, Point, equal_shares
from pure.reml.general import GeneralCriterion
from pure.reml.visit_stage import PatientRows

# The share of the least of the visits' variances that the random terms start with.
RANDOM_SHARE = 0.2


class VisitCriterion:
    """`linear` takes the elements as its residual variances."""

    def __init__(self, linear: GeneralCriterion, patients: PatientRows) -> None:
        self.linear, self.patients, self.covariance = linear, patients, patients.covariance
        self.sizes, self.rivals, self.uneven = linear.sizes, linear.rivals, linear.uneven
        self.correlations, self.residuals = self.covariance.correlations, self.covariance.variances
        self.entries = linear.entries + patients.rows[0].size

    def start(self) -> Floats:
        """The outcome's mean squares, and one correlation from its products within patients."""
        patients, outcomes = self.patients, self.patients.outcomes
        in_group = np.eye(self.covariance.groups)[patients.group[patients.pattern]]
        seen = patients.seen[patients.pattern]
        squares, counts = in_group.T @ outcomes**2, in_group.T @ seen
        standardised = outcomes / (in_group @ np.sqrt(squares / np.maximum(counts, 1)) + 1e-300)
        products = (standardised.sum(axis=2) ** 2 - (standardised**2).sum(axis=2)).sum(axis=1, keepdims=True)
        correlation = np.clip(products / (seen.sum(axis=1) @ (seen.sum(axis=1) - 1)), 0.1, 0.9)
        if not self.covariance.form.is_heterogeneous:
            squares, counts = squares.sum(axis=2), counts.sum(axis=1)
        variances = (squares / counts).reshape(len(outcomes), -1)
        random = np.outer(RANDOM_SHARE * variances.min(axis=1), equal_shares(self.sizes))
        return np.hstack([random, np.repeat(correlation, self.correlations, axis=1), variances])

    def at(self, variances: Floats, runs: Integers | slice = slice(None)) -> VisitPoint:
        return VisitPoint(self, variances, runs)


class VisitPoint(Point):
    """Where a matrix is not positive definite the criterion is infinite, and nothing else means anything."""

    def __init__(self, criterion: VisitCriterion, variances: Floats, runs: Integers | slice) -> None:
        self._covariance = covariance = criterion.covariance
        self._random = random = sum(size * size for size in criterion.sizes)
        self._parameters = variances[:, random:].copy()
        valid = covariance.is_valid(self._parameters)
        self._parameters[~valid, : covariance.correlations] = 0
        self._elements = covariance.elements(self._parameters)
        self._linear = criterion.linear.at(np.hstack([variances[:, :random], self._elements]), runs)
        self.value = np.where(valid, self._linear.value, np.inf)

    def derivatives(self) -> Derivatives:
        gradient, expected, observed = self._linear.derivatives()
        change, own = self._change, slice(self._random, None)
        observed = change.mT @ observed @ change
        observed[:, own, own] += self._covariance.hessian(self._parameters, self._elements, gradient[:, own])
        return Derivatives((gradient[:, None] @ change)[:, 0], change.mT @ expected @ change, observed)

    def fixed_effects(self) -> FixedEffects:
        effects = self._linear.fixed_effects()
        return effects._replace(jacobian=np.einsum("rij,riab->rjab", self._change, effects.jacobian))

    def inflation(self, weights: Floats) -> Floats:
        return self._linear.inflation(self._change @ weights @ self._change.mT)

    def curvature(self, weights: Floats) -> Floats | float:
        if self._covariance.form.is_linear:
            return 0
        own = slice(self._random, None)
        bend = self._covariance.curvature(self._parameters, self._elements, weights[:, own, own])
        return np.einsum("ri,riab->rab", bend, self._linear.fixed_effects().jacobian[:, own])

    def random_effects(self) -> list[tuple[Floats, Floats]]:
        return self._linear.random_effects()

    @cached_property
    def _change(self) -> Floats:
        """The derivatives of the linear criterion's variances: (runs, those, ours)."""
        jacobian, random = self._covariance.jacobian(self._parameters, self._elements), self._random
        change = np.zeros((len(jacobian), random + jacobian.shape[1], random + jacobian.shape[2]))
        change[:, :random, :random], change[:, random:, random:] = np.eye(random), jacobian
        return change
