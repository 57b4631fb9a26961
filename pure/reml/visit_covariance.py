"""The covariance structures for a patient's visits.

In every one, each element of the matrix is a product of powers of the parameters: the roots of two variances, and one
correlation or a power of it. So a structure is a table of exponents, and one formula gives all its derivatives.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pure.arrays import Booleans, Floats, Integers

# A correlation matrix with an eigenvalue below this is taken to be singular.
LEAST_EIGENVALUE = 1e-10


class Form(NamedTuple):
    # For the pairs of visits at these lags: the correlation that each has, counted from 0, and its exponent.
    correlations: Callable[[Integers], tuple[Integers, Integers | int]]
    is_heterogeneous: bool  # each visit has a variance of its own
    needs_order: bool
    is_linear: bool  # in the parameters that SAS gives it
    simpler: tuple[str, ...]


def _one_for_each_pair(lags: Integers) -> tuple[Integers, int]:
    return np.arange(len(lags)), 1


def _one_for_all(lags: Integers) -> tuple[Integers, int]:
    return 0 * lags, 1


def _powers_of_one(lags: Integers) -> tuple[Integers, Integers]:
    return 0 * lags, lags


def _one_for_each_lag(lags: Integers) -> tuple[Integers, int]:
    return lags - 1, 1


STRUCTURES = {
    "us": Form(_one_for_each_pair, is_heterogeneous=True, needs_order=False, is_linear=True, simpler=("csh", "cs")),
    "cs": Form(_one_for_all, is_heterogeneous=False, needs_order=False, is_linear=True, simpler=()),
    "csh": Form(_one_for_all, is_heterogeneous=True, needs_order=False, is_linear=False, simpler=("cs",)),
    "ar1": Form(_powers_of_one, is_heterogeneous=False, needs_order=True, is_linear=False, simpler=("cs",)),
    "ar1h": Form(_powers_of_one, is_heterogeneous=True, needs_order=True, is_linear=False, simpler=("ar1", "cs")),
    "toep": Form(_one_for_each_lag, is_heterogeneous=False, needs_order=True, is_linear=True, simpler=("ar1", "cs")),
    "toeph": Form(_one_for_each_lag, is_heterogeneous=True, needs_order=True, is_linear=False, simpler=("ar1h", "ar1")),
}


@dataclass(frozen=True)
class Covariance:
    """A matrix of one structure for each group of patients.

    The parameters are every group's correlations, and then every group's variances. The elements are each group's lower
    triangle, row by row, so the last of them is a variance too.
    """

    name: str
    visits: int
    groups: int

    @property
    def form(self) -> Form:
        return STRUCTURES[self.name]

    @cached_property
    def triangle(self) -> tuple[Integers, Integers]:
        return np.nonzero(np.tri(self.visits, dtype=bool))  # type: ignore[return-value]

    @property
    def variances(self) -> int:
        return self.groups * (self.visits if self.form.is_heterogeneous else 1)

    @property
    def correlations(self) -> int:
        return self.exponents.shape[1] - self.variances

    @cached_property
    def exponents(self) -> Floats:
        """(elements, parameters)"""
        later, earlier = self.triangle
        pairs = np.flatnonzero(later > earlier)
        correlation, power = self.form.correlations((later - earlier)[pairs])
        of_correlations = np.zeros((len(later), correlation.max() + 1))
        of_correlations[pairs, correlation] = power
        each = np.eye(self.visits) if self.form.is_heterogeneous else np.ones((self.visits, 1))
        parts = of_correlations, (each[later] + each[earlier]) / 2
        return np.hstack([np.kron(np.eye(self.groups), part) if self.groups > 1 else part for part in parts])

    def elements(self, parameters: Floats) -> Floats:
        """(runs, parameters) -> (runs, elements)"""
        return (_off_zero(parameters)[:, None] ** self.exponents).prod(axis=2)

    def matrices(self, elements: Floats) -> Floats:
        """(runs, elements) -> (runs, groups, visits, visits)"""
        return elements.reshape(len(elements), self.groups, -1)[..., self._places]

    def is_valid(self, parameters: Floats) -> Booleans:
        with_unit_variances = np.where(np.arange(parameters.shape[1]) < self.correlations, parameters, 1)
        return np.linalg.eigvalsh(self.matrices(self.elements(with_unit_variances))).min(axis=(1, 2)) > LEAST_EIGENVALUE

    def jacobian(self, parameters: Floats, elements: Floats) -> Floats:
        """(runs, elements, parameters)"""
        return elements[..., None] * self.exponents / _off_zero(parameters)[:, None]

    def hessian(self, parameters: Floats, elements: Floats, weights: Floats) -> Floats:
        """Of the sum of the elements times `weights`: (runs, parameters, parameters)."""
        parameters, terms = _off_zero(parameters), weights * elements
        rates = self.exponents / parameters[:, None]
        hessian = (rates * terms[..., None]).mT @ rates
        np.einsum("rii->ri", hessian)[...] = terms @ (self.exponents * (self.exponents - 1)) / parameters**2
        return hessian

    def curvature(self, parameters: Floats, elements: Floats, weights: Floats) -> Floats:
        """Each element's second derivatives, summed with `weights` (runs, parameters, parameters): (runs, elements)."""
        parameters = _off_zero(parameters)
        rates, own = self.exponents / parameters[:, None], np.einsum("rii->ri", weights)
        across = (rates @ (weights * (1 - np.eye(parameters.shape[1]))) * rates).sum(axis=2)
        return elements * (across + own / parameters**2 @ (self.exponents * (self.exponents - 1)).T)

    @cached_property
    def _places(self) -> Integers:
        places = np.empty((self.visits, self.visits), np.intp)
        places[self.triangle] = places.T[self.triangle] = np.arange(len(self.triangle[0]))
        return places


def _off_zero(parameters: Floats) -> Floats:
    """The derivatives divide by the parameters, and a correlation may be exactly zero."""
    return np.where(np.abs(parameters) < 1e-50, 1e-50, parameters)
