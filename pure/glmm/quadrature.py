"""Adaptive Gauss-Hermite quadrature, for a model with one scalar random term.

A level's effect is sigma u. The nodes lie at u = sigma a + tau x, where tau^2 = 1 / (1 + sigma^2 A).
"""

from __future__ import annotations

from functools import cache, cached_property

import numpy as np
from scipy import special

from pure.arrays import Floats
from pure.glmm.family import Counts
from pure.glmm.laplace import Integrand, LaplacePoint, Mode

# The gradient at a variance of zero is a limit. Here it is within rounding error of that.
LEAST_SIGMA = 1e-5


class QuadraturePoint(LaplacePoint):
    """Arrays are (runs, levels, nodes) or (runs, rows, nodes)."""

    def __init__(self, integrand: Integrand, parameters: Floats, mode: Mode, nodes: int) -> None:
        super().__init__(integrand, parameters, mode)
        (term,), (place,) = self.effects.layout.terms, self.effects.places
        _, block, columns = self.effects.of_term(0)
        self._group, self._values = term.group, term.values[:, 0]
        self._own = place.tier.width * block + columns[:, 0]
        self._nodes, log_weights = _rule(nodes)

        self._sigma = np.maximum(np.sqrt(self.variances), LEAST_SIGMA)[..., None]
        self._information = self._group.totals(self.rows.weight * self._values**2)[..., None]
        self._tau = (1 + self._sigma**2 * self._information) ** -0.5
        self._u = self._sigma * mode.scores[:, self._own, None] + self._tau * self._nodes
        shifts = (self._sigma * self._u)[:, self._group.codes] * self._values[:, None]
        self._eta = integrand.fixed_part(parameters)[..., None] + shifts
        self._counts = Counts(*(each[..., None] for each in integrand.counts))
        logs = self._by_level(integrand.family.log_likelihood(self._eta, self._counts)) - self._u**2 / 2 + log_weights
        self._log_integrals = special.logsumexp(logs, axis=-1, keepdims=True)
        self._shares = np.exp(logs - self._log_integrals)

    @cached_property
    def value(self) -> Floats:
        """Without the floor under sigma, which would add its square times the gradient."""
        floored = -2 * (self._log_integrals + np.log(self._tau)).sum(axis=(1, 2))
        return np.where(self.variances[:, 0] > LEAST_SIGMA**2, floored, self._by_laplace())

    @cached_property
    def gradient(self) -> Floats:
        sigma, tau, codes = self._sigma, self._tau, self._group.codes
        row_scores = self.integrand.family.slopes(self._eta, self._counts).score
        scores = self._by_level(row_scores * self._values[:, None])
        slopes = sigma * scores - self._u

        def average(values: Floats) -> Floats:
            return (self._shares * values).sum(axis=-1, keepdims=True)

        # The derivatives in the nodes' centre, in sigma^2 A, and in sigma with the nodes held still.
        of_centre = -2 * average(slopes)
        of_product = tau**3 * average(slopes * self._nodes) + tau**2
        of_sigma = -2 * average(self._u * scores) + of_centre * self.mode.scores[:, self._own, None]
        of_variance = (of_sigma / (2 * sigma) + of_product * self._information).sum(axis=1)

        of_weights = (sigma**2 * of_product)[:, codes, 0] * self._values**2 * self.rows.weight * self.rows.weight_slope
        of_effects = np.zeros_like(self.mode.scores)
        of_effects[:, self._own] = (of_centre / sigma)[..., 0]
        gradient = self._in_parameters(self._as_the_mode_follows(of_weights, of_effects), of_variance)
        gradient[:, 1:] -= 2 * (self._shares[:, codes] * row_scores).sum(axis=-1) @ self.integrand.basis
        return gradient

    def _by_level(self, values: Floats) -> Floats:
        return self._group.totals(np.ascontiguousarray(values.mT)).mT


@cache
def _rule(count: int) -> tuple[Floats, Floats]:
    """The nodes, and the logarithms of their weights with the normal density divided out."""
    nodes, weights = special.roots_hermitenorm(count)
    return nodes, np.log(weights / weights.sum()) + nodes**2 / 2
