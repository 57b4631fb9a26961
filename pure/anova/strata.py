"""Derive a trial's structure from its factors, and split outcomes into its strata by sweeping out means."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pure.anova.structure import Structure
from pure.arrays import Floats
from pure.errors import NotOrthogonalError
from pure.factors import Factor, are_orthogonal, supremum

Named = Sequence[tuple[str, Factor]]

MAX_FACTORS = 200


@dataclass(frozen=True, eq=False)
class Strata:
    structure: Structure
    factors: tuple[Factor, ...]

    def position(self, factor: Factor) -> int:
        return next(at for at, known in enumerate(self.factors) if known.is_equivalent_to(factor))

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


def derive_strata(fixed: Named, random: Named, units: int) -> Strata:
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


def derive_balanced_strata(fixed: Named, random: Named, units: int) -> Strata:
    """As `derive_strata`, where the strata must also be the eigenspaces of the outcomes' covariance."""
    for name, factor in random:
        if not factor.is_uniform:
            raise NotOrthogonalError(
                f"The levels of {name} have from {factor.sizes.min()} to {factor.sizes.max()} rows each."
            )
    return derive_strata(fixed, random, units)
