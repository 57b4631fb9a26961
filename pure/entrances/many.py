"""Many trials of one layout, fitted at once by the code that fits one."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from pure.anova.strata import Strata, Structure
from pure.arrays import Floats, Integers
from pure.factors import Factor
from pure.fits.multistratum import formula_strata
from pure.inference.hypotheses import type_3_rows
from pure.inference.ls_means import mean_rows
from pure.inference.random_effects import LinearRandomEffects
from pure.inference.solution import Solution
from pure.inference.tables import f_tail
from pure.matrices.contrasts import Contrasts
from pure.models.linear import mixed_model
from pure.reml.criterion import ENTRIES_AT_ONCE
from pure.reml.cross_products import cross_products
from pure.reml.general import GeneralCriterion
from pure.reml.layout import arrange
from pure.reml.orthogonal import OrthogonalCriterion

__all__ = ["ENTRIES_AT_ONCE", "Replications", "SameRows", "Solution", "f_tail", "from_mean_squares"]

# Trials in a stack, for choosing the order of elimination.
USUAL_STACK = 100
# Within 1e-4 standard errors of the optimum, which no summary can tell from closer.
TOLERANCE = 1e-8


class Replications:
    """Trials of one design, by REML. Only `from_cells` can do without balance in the plan.

    `planned` has a row for each patient, and any outcome that varies. `cells` numbers the classes within which all
    the terms are constant.
    """

    def __init__(self, formula: str, planned: pd.DataFrame, contrasts: Contrasts, cells: Integers) -> None:
        self._model = model = mixed_model(formula, planned, contrasts)
        self._basis = model.fixed.basis
        self._to_coefficients = model.fixed.to_coefficients / model.fixed.scale

        rows = Factor(cells, int(cells.max()) + 1).representatives
        by_cell = [design.of_rows(rows) for design in model.designs]
        self._cell_basis = self._basis[rows]
        self._layout = arrange(by_cell, self._basis.shape[1], runs=USUAL_STACK)
        self._rivals, _, _ = model.ambiguity

    @cached_property
    def _strata(self) -> Strata:
        return formula_strata(self._model.formula, self._model.frame)

    @property
    def structure(self) -> Structure:
        return self._strata.structure

    @property
    def runs_at_once(self) -> int:
        """How many trials to give `from_cells` at a time."""
        return max(1, ENTRIES_AT_ONCE // self._layout.entries)

    def differences(self, term: str) -> Floats:
        """The pairwise differences between a factor's means, as rows over the coefficients."""
        return mean_rows(self._model, term, pairwise=True).rows

    def hypothesis(self, term: str) -> Floats:
        """The rows of a term's Type III test."""
        return type_3_rows(self._model, term)

    def coefficients_of(self, means: Floats) -> Floats:
        """The coefficients that give the planned rows these expectations."""
        return self._to_coefficients @ (means @ self._basis)

    def mean_squares(self, outcomes: Floats) -> Floats:
        """(runs, rows) -> (runs, the factors of `structure`)"""
        return self._strata.sums_of_squares(outcomes) / np.maximum(self.structure.df, 1)

    def as_planned(self, outcomes: Floats) -> Solution:
        """For outcomes (runs, rows) in the order of the planned rows."""
        criterion = OrthogonalCriterion.of(self._strata, self._basis, outcomes, reml=True)
        return Solution(criterion, self._to_coefficients, tolerance=TOLERANCE)

    def from_cells(self, sizes: Floats, means: Floats, within: Floats) -> Solution:
        """For any numbers of patients (runs, cells), with their means and the sum of squares about those."""
        products = cross_products(self._layout, self._cell_basis, means, sizes)
        remainder = products.remainder.copy()
        remainder[:, 0, -1, -1] += within
        df = sizes.sum(axis=1) - self._basis.shape[1]
        criterion = GeneralCriterion(self._layout, products._replace(remainder=remainder), df, True, self._rivals)
        return Solution(criterion, self._to_coefficients, tolerance=TOLERANCE)


class SameRows:
    """Any linear model, by REML, for many outcomes on rows that are complete. The data's own outcome is not used."""

    def __init__(self, formula: str, data: pd.DataFrame, contrasts: Contrasts, residual: str | None = None) -> None:
        self._model = model = mixed_model(formula, data, contrasts, residual=residual)
        self.matrix: Floats = model.fixed.columns
        self.terms: list[str] = model.fixed.term_labels

    @cached_property
    def entries(self) -> int:
        """Roughly how many numbers the fit of one outcome works on at each step."""
        return self._model.criterion(True).entries + self.matrix.size

    @cached_property
    def searches(self) -> int:
        """Roughly how many starts that fit is made from."""
        criterion = self._model.criterion(True)
        return 1 + len(criterion.rivals) + 2 * len(criterion.uneven)

    def hypothesis(self, term: str) -> Floats:
        """The rows of a term's Type III test."""
        return type_3_rows(self._model, term)

    def fit(self, outcomes: Floats) -> Solution:
        """`outcomes` is (runs, rows)."""
        fixed = self._model.fixed
        projections = outcomes / fixed.scale @ fixed.basis
        criterion = self._model.criterion(True, outcomes / fixed.scale - projections @ fixed.basis.T)
        return Solution(criterion, fixed.to_coefficients, projections @ fixed.to_coefficients.T, TOLERANCE)

    def variance_components(self, solution: Solution) -> pd.DataFrame:
        """Every run's rows in turn."""
        return LinearRandomEffects(self._model, solution.optimum.variances, True).components()


def from_mean_squares(structure: Structure, mean_squares: Floats, effect: int) -> Solution:
    """REML from mean squares (runs, factors) alone. The one coefficient's variance is the `effect`'s eigenvalue."""
    df = structure.residual_df.astype(float)
    shares = np.eye(len(df))[effect][:, None, None]
    estimates = np.zeros((len(mean_squares), 1))
    criterion = OrthogonalCriterion(structure.expected_mean_squares, df, df, mean_squares * df, estimates, shares)
    return Solution(criterion, np.ones((1, 1)), tolerance=TOLERANCE)
