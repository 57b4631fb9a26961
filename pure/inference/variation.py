"""The shares of a mixed model's variance (Nakagawa and Schielzeth, 2013), with Johnson's (2014) rule for slopes."""

from __future__ import annotations

from typing import NamedTuple

from pure.arrays import Floats
from pure.inference.random_effects import RandomEffects


class RSquared(NamedTuple):
    marginal: float
    conditional: float


class Variation(NamedTuple):
    fixed: float
    random: float
    residual: float

    @classmethod
    def of(cls, terms: RandomEffects, coefficients: Floats, sizes: Floats, residual: float) -> Variation:
        """Each row counts as `sizes` patients."""
        patients = sizes.sum()
        means = terms.model.fixed.compact @ coefficients
        spread = (means - means @ sizes / patients) ** 2 @ sizes / (patients - 1)
        random = terms.loadings(terms.model.frame)[0].power(2).sum(axis=1) @ sizes / patients
        return cls(float(spread), float(random), float(residual))

    @property
    def icc(self) -> float:
        return self.random / (self.random + self.residual)

    @property
    def r2(self) -> RSquared:
        return RSquared(self.fixed / sum(self), (self.fixed + self.random) / sum(self))
