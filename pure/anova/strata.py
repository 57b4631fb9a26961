"""A design's structure (section 4.2), derived from its factors; and outcomes split into its strata.

The Hasse diagram alone decides the strata, their df, the expected mean squares and the error terms.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pure.arrays import Booleans, Floats, Integers
from pure.errors import NotOrthogonalError
from pure.factors import Factor, are_orthogonal, supremum

NamedFactors = Sequence[tuple[str, Factor]]

MAX_FACTORS = 200


@dataclass(frozen=True, eq=False)
class Structure:
    """Mutually orthogonal factors, closed under suprema, from the universal factor to the equality factor.

    A factor is known by its position; `fixed` and `random` hold those of the model's terms, in formula order.
    """

    names: tuple[str, ...]
    levels: Integers  # (factors,), or (..., factors) for many sizes of one design
    finer: Booleans  # finer[f, g]: factor f is finer than, or is, factor g
    fixed: tuple[int, ...]
    random: tuple[int, ...]

    @property
    def components(self) -> list[int]:
        """The factors that carry a variance: the random terms, then the patients."""
        return [*self.random, len(self.names) - 1]

    @cached_property
    def df(self) -> Integers:
        """By subtraction: a factor's levels, less the df of every coarser factor."""
        return self.levels @ np.rint(np.linalg.inv(self.finer.astype(float))).astype(np.intp).T

    @property
    def residual_df(self) -> Integers:
        """The df, with none where the fixed effects take them."""
        return self.df * ~self.finer[[0, *self.fixed]].any(axis=0)

    @cached_property
    def expected_mean_squares(self) -> Floats:
        """(factors, components): the coefficient of each variance in each eigenvalue xi (equations 4 to 7).

        A variance enters where its factor is finer, multiplied by the number of patients in each level.
        """
        patients = self.levels[..., -1:] / self.levels[..., self.components]
        return self.finer[self.components].T * patients[..., None, :]

    def eigenvalue(self, factor: int) -> Integers:
        """A factor's xi as a combination of the components' own, such as xi_IT + xi_IB - xi_ITB."""
        return self._synthesise(self.finer[self.components, factor])

    def error_term(self, factor: int) -> Integers:
        """Weights on the components' mean squares that estimate a factor's xi if it has no effect."""
        return self._synthesise(self.finer[self.components, factor] & (np.array(self.components) != factor))

    def _synthesise(self, present: Booleans) -> Integers:
        incidence = self.finer[np.ix_(self.components, self.components)].astype(float)
        return np.rint(np.linalg.solve(incidence, present.astype(float))).astype(np.intp)

    def stratum(self, factor: int) -> int:
        """The supremum of the random factors below this one: the stratum in which it is estimated."""
        below = [component for component in self.components if self.finer[component, factor]]
        return int(np.flatnonzero(self.finer[below].all(axis=0))[-1])

    @property
    def dependent(self) -> list[int]:
        """Dependent random effects: suprema of random factors that bring a stratum but no new variance."""
        others = (factor for factor in range(1, len(self.names)) if factor not in self.components)
        return [factor for factor in others if self.stratum(factor) == factor]

    def describe(self, weights: Integers) -> str:
        """Weights on the components as text: "+ I:T + I:B - I:T:B"."""
        return " ".join(
            f"{'+' if weight > 0 else '-'} {f'{abs(weight)} ' if abs(weight) > 1 else ''}{self.names[factor]}"
            for factor, weight in zip(self.components, weights, strict=True)
            if weight
        )

    def error_mean_square(self, factor: int, mean_squares: Floats) -> tuple[Floats, Floats]:
        """The error mean square and its df (equations 1 and 2), from mean squares (..., factors).

        The df are NaN where the mean square is not positive, since there is then no test.
        """
        parts = mean_squares[..., self.components] * self.error_term(factor)
        total = parts.sum(axis=-1)
        # A total within rounding of zero has no reliable sign.
        positive = total > 1e-12 * np.abs(parts).sum(axis=-1)
        shares = parts / np.where(positive, total, np.nan)[..., None]
        return total, 1 / (shares**2 / np.maximum(self.df[..., self.components], 1)).sum(axis=-1)

    def variance_components(self, mean_squares: Floats) -> Floats:
        """From equating mean squares (..., factors) to their expectations; a negative one is left as it comes."""
        return mean_squares[..., self.components] @ np.linalg.inv(self.expected_mean_squares[self.components]).T


@dataclass(frozen=True, eq=False)
class Strata:
    structure: Structure
    factors: tuple[Factor, ...]

    def sweep(self, values: Floats) -> Iterator[tuple[Factor, Floats]]:
        """Each factor with its effects (..., levels) in `values` (..., units), coarsest first."""
        for factor in self.factors[:-1]:
            effects = factor.means(values)
            values = values - effects.take(factor.codes, axis=-1)
            yield factor, effects
        yield self.factors[-1], values

    def sums_of_squares(self, values: Floats) -> Floats:
        """(..., units) -> (..., factors)"""
        return np.stack([effects**2 @ factor.sizes for factor, effects in self.sweep(values)], axis=-1)


def derive_strata(fixed: NamedFactors, random: NamedFactors, units: int) -> Strata:
    """Close the model's factors under suprema, checking on the way that every pair is orthogonal."""
    names = ["Residual", "Mean"]
    factors = [Factor.equality(units), Factor.universal(units)]

    def place(name: str, factor: Factor) -> int:
        for at, known in enumerate(factors):
            if known.is_equivalent_to(factor):
                return at
        if len(factors) == MAX_FACTORS:
            raise NotOrthogonalError(f"The design has more than the limit of {MAX_FACTORS} strata.")
        names.append(name)
        factors.append(factor)
        return len(factors) - 1

    fixed_at = [place(*term) for term in fixed]
    random_at = [place(*term) for term in random]
    nested = []
    # `place` appends to `factors`, so each new supremum is paired with the others in its turn.
    for at, factor in enumerate(factors):
        for before, other in enumerate(factors[:at]):
            if factor.is_finer_than(other):
                nested.append((at, before))
            elif other.is_finer_than(factor):
                nested.append((before, at))
            else:
                above = supremum(factor, other)
                if not are_orthogonal(factor, other, above):
                    raise NotOrthogonalError(f"{names[before]} and {names[at]} are not orthogonal.")
                place(f"{names[before]} ∨ {names[at]}", above)

    levels = np.array([factor.levels for factor in factors])
    finer = np.eye(len(factors), dtype=bool)
    finer[tuple(np.transpose(nested))] = True
    order = np.argsort(levels, kind="stable")
    rank = np.argsort(order).tolist()
    structure = Structure(
        names=tuple(names[at] for at in order),
        levels=levels[order],
        finer=finer[order][:, order],
        fixed=tuple(rank[at] for at in fixed_at),
        random=tuple(rank[at] for at in random_at),
    )
    return Strata(structure, tuple(factors[at] for at in order))


def derive_balanced_strata(fixed: NamedFactors, random: NamedFactors, units: int) -> Strata:
    """As `derive_strata`, where the strata must also be the eigenspaces of the outcomes' covariance."""
    for name, factor in random:
        if not factor.is_uniform:
            raise NotOrthogonalError(
                f"The levels of {name} have from {factor.sizes.min()} to {factor.sizes.max()} rows each."
            )
    return derive_strata(fixed, random, units)
