"""Many trials of one planned layout, fitted at once by the code that fits one."""

from __future__ import annotations

from pure.arrays import Floats
from pure.factors import Factor
from pure.model import MixedModel
from pure.reml.ambiguity import contests, rival_terms
from pure.reml.criterion import ENTRIES_AT_ONCE
from pure.reml.cross_products import cross_products
from pure.reml.general import GeneralCriterion
from pure.reml.layout import arrange
from pure.reml.orthogonal import OrthogonalCriterion
from pure.strata import Strata

# Trials in a stack, for choosing the order of elimination.
USUAL_STACK = 100


class Replications:
    """`model` has the planned rows, and `cells` the classes within which all its terms are constant."""

    def __init__(self, model: MixedModel, strata: Strata, cells: Factor) -> None:
        self.strata, self.basis = strata, model.fixed.basis
        rows = cells.representatives
        designs = [part.design for part in model.random]
        by_cell = [
            d._replace(group=Factor(d.group.codes[rows], d.group.levels), values=d.values[rows]) for d in designs
        ]
        self.cell_basis = self.basis[rows]
        self.layout = arrange(by_cell, self.basis.shape[1], runs=USUAL_STACK)
        groups = [design.group for design in designs]
        self.rivals = rival_terms(groups, contests(groups, self.basis, model.weights))
        self.to_coefficients = model.fixed.to_coefficients / model.fixed.scale

    @property
    def runs_at_once(self) -> int:
        """For `from_cells`."""
        return max(1, ENTRIES_AT_ONCE // self.layout.entries)

    def as_planned(self, outcomes: Floats) -> OrthogonalCriterion:
        """For outcomes (runs, rows) in the order of the planned rows."""
        return OrthogonalCriterion.of(self.strata, self.basis, outcomes, reml=True)

    def from_cells(self, sizes: Floats, means: Floats, within: Floats) -> GeneralCriterion:
        """For any numbers of patients (runs, cells), with their means and the sum of squares about those."""
        products = cross_products(self.layout, self.cell_basis, means, sizes)
        remainder = products.remainder.copy()
        remainder[:, 0, -1, -1] += within
        df = sizes.sum(axis=1) - self.basis.shape[1]
        return GeneralCriterion(self.layout, products._replace(remainder=remainder), df, True, self.rivals)
