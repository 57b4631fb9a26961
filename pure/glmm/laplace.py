"""Laplace's approximation to -2 log likelihood at one point, and its derivatives.

The parameters are each random term's covariance matrix, flattened, and then the coefficients. As in lme4, the
determinant has the expected weights, which are the observed ones only under a canonical link.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pure.arrays import Floats, Integers
from pure.blocked import Blocked, Matrix, stored
from pure.glmm.equations import Effects, Equations, Uncertainty
from pure.glmm.family import Counts, Family
from pure.reml.criterion import spans


@dataclass(frozen=True, eq=False)
class Integrand:
    """The joint density of the counts and the random effects. The likelihood is its integral over the effects."""

    family: Family
    counts: Counts
    basis: Matrix  # (rows, p). If it is kept by blocks, each random effect lies within one
    offset: Floats  # (rows,)
    effects: Effects

    def fixed_part(self, parameters: Floats) -> Floats:
        return self.offset + parameters[:, self.effects.variances :] @ self.basis.T

    def by_parameter(self, values: Floats) -> Blocked:
        """For a blocked basis: one run's (rows, variances + the basis's stored columns), with a column a parameter."""
        basis, count = self.basis, self.effects.variances
        assert isinstance(basis, Blocked)
        own = np.where(basis.own_places >= 0, count + basis.own_places, -1)
        of_variances, of_own, of_shared = np.split(values, [count, count + own.shape[1]], axis=1)
        shared = np.concatenate([np.arange(count), count + basis.shared_places])
        return Blocked(basis.blocks, np.hstack([of_own, of_variances, of_shared]), own, shared)


class Mode(NamedTuple):
    """The most probable effects b, given the parameters."""

    eta: Floats  # (runs, rows)
    scores: Floats  # a, with b = Ga; at the mode it is Z's: (runs, effects)
    error: Floats  # roughly how far out eta may be: (runs,)

    def of_runs(self, runs: Integers) -> Mode:
        return Mode(self.eta[runs], self.scores[runs], self.error[runs])


class Tangents(NamedTuple):
    """The mode's derivatives, with the parameters along the last axis.

    With a blocked basis, a block's own coefficient moves the mode only in that block, so one column serves them all.
    """

    eta: Floats
    scores: Floats
    information: Floats  # half the Hessian of the penalised deviance: (runs, parameters, parameters)


class LaplacePoint:
    def __init__(self, integrand: Integrand, parameters: Floats, mode: Mode) -> None:
        self.integrand, self.parameters, self.mode, self.effects = integrand, parameters, mode, integrand.effects
        self.variances = parameters[:, : self.effects.variances]
        self.rows = integrand.family.slopes(mode.eta, integrand.counts)
        self.expected = self.observed = Equations(self.effects, self.variances, self.rows.weight)
        if self.rows.curvature is not self.rows.weight:
            self.observed = Equations(self.effects, self.variances, self.rows.curvature)
        self.spread = self.effects.spread(mode.scores)
        # a'E_i a
        self.forms = (mode.scores[:, None] @ self.spread)[:, 0]

    @cached_property
    def value(self) -> Floats:
        return self._by_laplace()

    def _by_laplace(self) -> Floats:
        deviance = -2 * self.integrand.family.log_likelihood(self.mode.eta, self.integrand.counts).sum(axis=1)
        return deviance + (self.forms * self.variances).sum(axis=1) + self.expected.log_determinant

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return self.expected.uncertainty()

    @cached_property
    def gradient(self) -> Floats:
        of_determinant = self.uncertainty.of_rows * self.rows.weight * self.rows.weight_slope
        # The penalised deviance is level at the mode. It is followed too, lest large counts magnify rounding error.
        of_rows = self._as_the_mode_follows(of_determinant - 2 * self.rows.score, 2 * self.mode.scores)
        return self._in_parameters(of_rows, self.uncertainty.traces + self.forms)

    @cached_property
    def tangents(self) -> Tangents:
        basis, by_parameter = self.integrand.basis, self.integrand.by_parameter
        shifts = np.empty((*self.mode.eta.shape, self.effects.variances + stored(basis).shape[1]))
        shifts[..., : self.effects.variances] = self.effects.to_rows(self.spread)
        shifts[..., self.effects.variances :] = stored(basis)
        weighed = self.rows.curvature[..., None] * shifts
        scores, effects = self.observed.solve(-self.effects.totals(weighed))
        eta = shifts + self.effects.to_rows(effects)
        if isinstance(basis, Blocked):
            information = [by_parameter(left).T @ by_parameter(right) for left, right in zip(weighed, eta, strict=True)]
            return Tangents(eta, scores, np.array(information))
        return Tangents(eta, scores, weighed.mT @ eta)

    def foreseen(self, steps: Floats) -> Floats:
        """The change in eta along its tangents, for each run's step in the parameters."""
        if isinstance(self.integrand.basis, Blocked):
            each = zip(self.tangents.eta, steps, strict=True)
            return np.array([self.integrand.by_parameter(eta) @ step for eta, step in each])
        return (self.tangents.eta @ steps[..., None])[..., 0]

    @cached_property
    def scoring(self) -> Floats:
        """A positive semi-definite stand-in for the Hessian's expectation.

        A term's own block of the information has a'Ma where the expectation has tr(MM). Scaling it by tr(M) / a'a makes
        them equal on balanced data, where one step then reaches the optimum of the working linear model. As there,
        a variance and a coefficient are expected to be uncorrelated.
        """
        scale = np.full(self.parameters.shape, np.sqrt(2))
        for size, span in zip(self.effects.sizes, spans(self.effects.sizes), strict=True):
            diagonal = slice(span.start, span.stop, size + 1)
            expected, found = (each[:, diagonal].sum(axis=1) for each in (self.uncertainty.traces, self.forms))
            scale[:, span] = np.sqrt(np.abs(expected) / np.maximum(found, 1e-30))[:, None]
        is_variance = np.arange(self.parameters.shape[1]) < self.effects.variances
        are_alike = is_variance[:, None] == is_variance
        return self.tangents.information * are_alike * scale[:, :, None] * scale[:, None]

    def random_effects(self) -> list[tuple[Floats, Floats]]:
        """For the first run, each term's modes (levels, k) and their covariances (levels, k, k)."""
        modes, found = self.spread[0] @ self.variances[0], []
        for term in range(len(self.effects.sizes)):
            at, block, columns = self.effects.of_term(term)
            place, within = self.effects.places[at], self.uncertainty.of_blocks[at][0]
            own = modes[place.effects].reshape(len(within), -1)[block[:, None], columns]
            found.append((own, within[block[:, None, None], columns[..., None], columns[:, None]]))
        return found

    def _as_the_mode_follows(self, of_rows: Floats, of_effects: Floats) -> Floats:
        """From derivatives in eta and in b, those in a shift of eta that the effects then partly take back."""
        _, effects = self.observed.solve(self.effects.totals(of_rows) + of_effects)
        return of_rows - self.rows.curvature * self.effects.to_rows(effects)

    def _in_parameters(self, of_rows: Floats, of_variances: Floats) -> Floats:
        """A coefficient shifts eta by its column, and a variance by Z E_i a."""
        through_rows = (self.effects.totals(of_rows)[:, None] @ self.spread)[:, 0]
        gradient = np.concatenate([of_variances + through_rows, of_rows @ self.integrand.basis], axis=1)
        for size, span in zip(self.effects.sizes, spans(self.effects.sizes), strict=True):
            if size > 1:
                matrix = gradient[:, span].reshape(-1, size, size)
                gradient[:, span] = (matrix + matrix.mT).reshape(len(matrix), -1) / 2
        return gradient
