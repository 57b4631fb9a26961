"""`multistratum`: all that the paper does by hand once it has the mean squares (sections 4.2.4 and 4.4)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pure.anova.strata import Strata, derive_balanced_strata
from pure.arrays import Floats
from pure.errors import FormulaError, ModelError
from pure.formula.terms import Formula, label, read_formula
from pure.inference.ls_means import MeanRows, differences, factor_term
from pure.inference.multiplicity import adjusted, adjustment
from pure.inference.tables import f_tail, t_table
from pure.matrices.contrasts import Contrasts, checked_contrasts, named_rows
from pure.matrices.frame import Frame, model_frame
from pure.models.linear import centred_outcome


def multistratum(formula: str, data: pd.DataFrame, contrasts: Contrasts | None = None) -> MultistratumFit:
    """The analysis by strata of balanced data, from the `lmer` formula of factors and random intercepts."""
    parsed = read_formula(formula)
    return MultistratumFit(parsed, model_frame(parsed, data, checked_contrasts(contrasts)))


def formula_strata(formula: Formula, frame: Frame) -> Strata:
    """The strata of a model in which every source of variation has a term of its own."""
    intercepts = formula.fixed.intercept and all(term.is_intercept for term in formula.random)
    if formula.error or formula.offsets or not intercepts or not frame.are_factors(formula.fixed.variables):
        raise FormulaError("An analysis by strata takes an intercept, fixed factors and random intercepts only.")
    fixed = [(label(term), frame.factor(term)) for term in formula.fixed.terms]
    random = [(term.group_label, frame.factor(term.group)) for term in formula.random]
    strata = derive_balanced_strata(fixed, random, len(frame))
    structure = strata.structure
    terms = [*structure.fixed, *structure.components]
    for (name, _), at in zip(fixed + random, terms, strict=False):
        if structure.names[at] != name or terms.count(at) > 1:
            raise ModelError(f"{name} groups the rows just as {structure.names[at]} does, so it has no df.")
    for at, name in enumerate(structure.names[1:], start=1):
        if at in terms and not structure.df[at]:
            raise ModelError(f"{name} has no degrees of freedom of its own.")
        if at not in terms and structure.df[at]:
            raise ModelError(f"The supremum {name} is a source of variation, but not a term of the formula.")
    for at in structure.random:
        if structure.finer[list(structure.fixed), at].any():
            raise ModelError(f"The fixed effects take up all the df of the random term {structure.names[at]}.")
    return strata


class MultistratumFit:
    def __init__(self, formula: Formula, frame: Frame) -> None:
        self.formula, self.notes = formula.text, frame.notes
        self._terms, self._frame = formula.fixed, frame
        strata = formula_strata(formula, frame)
        _, self._outcome = centred_outcome(formula, frame, ())
        self._structure = structure = strata.structure
        self._sums_of_squares = strata.sums_of_squares(self._outcome)
        self._mean_squares = self._sums_of_squares / np.maximum(structure.df, 1)
        self._errors = {
            at: structure.error_mean_square(at, self._mean_squares) for at in (*structure.fixed, *structure.random)
        }
        for at, (mean_square, df) in self._errors.items():
            if np.isnan(df):
                self.notes.append(
                    f"{structure.names[at]} has no F test: its error mean square "
                    f"({structure.describe(structure.error_term(at)).removeprefix('+ ')}) comes to "
                    f"{mean_square:.4g}, and a variance must be positive."
                )

    def tests(self) -> pd.DataFrame:
        """An F test for every term: exact on one mean square, or Satterthwaite's on a combination."""
        structure = self._structure
        tested = list(self._errors)
        rows = [*tested, structure.components[-1]]
        error, den_df = np.array([*self._errors.values(), (np.nan, np.nan)]).T
        statistic = self._mean_squares[rows] / np.where(np.isnan(den_df), np.nan, error)
        return pd.DataFrame(
            {
                "term": [structure.names[at] for at in rows],
                "df": structure.df[rows],
                "sum_sq": self._sums_of_squares[rows],
                "mean_sq": self._mean_squares[rows],
                "error": [*(structure.describe(structure.error_term(at)) for at in tested), None],
                "error_mean_sq": error,
                "den_df": den_df,
                "statistic": statistic,
                "p_value": f_tail(statistic, structure.df[rows], den_df),
            }
        )

    def variance_components(self) -> pd.DataFrame:
        """Each variance, from equating mean squares to their expectations; a negative one is left as it comes."""
        structure = self._structure
        groups = [structure.names[at] for at in structure.components]
        return pd.DataFrame({"group": groups, "variance": structure.variance_components(self._mean_squares)})

    def differences(
        self, term: str, level: float = 0.95, *, adjust: str | None = None, control: Any = None
    ) -> pd.DataFrame:
        """Each difference between two means of a fixed factor, on its error term. The options are `ls_means`' own."""
        labels, name = self._labels(term), label(factor_term(self._terms, self._frame, term))
        method, control = adjustment(adjust, True, control)
        sides, rows = differences([f"{name}{each}" for each in labels], list(labels), np.eye(len(labels)), control)
        means = MeanRows(sides, rows, np.ones(len(rows), bool), [])
        sizes = self._frame.factor(factor_term(self._terms, self._frame, term)).sizes
        return adjusted(
            self._t_tests(term, means.names(), rows, level), method, means, level, lambda own: own / sizes @ own.T
        )

    def contrasts(self, term: str, weights: Mapping[str, Sequence[float]], level: float = 0.95) -> pd.DataFrame:
        """Each contrast between the means of a fixed factor, with its own sum of squares and F test."""
        names, rows = named_rows(weights, self._labels(term), f"level of {term}")
        if (np.abs(rows.sum(axis=1)) > 1e-8 * np.abs(rows).sum(axis=1)).any():
            raise ModelError("The weights of a contrast must add up to zero.")
        table = self._t_tests(term, names, rows, level)
        factor = self._frame.factor(factor_term(self._terms, self._frame, term))
        table = table.rename(columns={"df": "den_df"}).assign(statistic=table["statistic"] ** 2)
        table.insert(3, "df", 1)
        table.insert(4, "sum_sq", table["estimate"] ** 2 / (rows**2 / factor.sizes).sum(axis=1))
        return table

    def _labels(self, term: str) -> tuple[str, ...]:
        variables = factor_term(self._terms, self._frame, term)
        if len(variables) > 1:
            raise ModelError(f"The means of {term} differ on several error terms; name a main effect.")
        return self._frame.labelled(variables[0]).labels

    def _t_tests(self, term: str, names: list[str], rows: Floats, level: float) -> pd.DataFrame:
        variables = factor_term(self._terms, self._frame, term)
        factor, at = self._frame.factor(variables), self._structure.fixed[self._terms.terms.index(variables)]
        if self._structure.df[at] != factor.levels - 1:
            raise ModelError(f"{term} is nested in another term, so its means differ on several error terms.")
        mean_square, df = self._errors[at]
        errors = np.sqrt((np.nan if np.isnan(df) else mean_square) * (rows**2 / factor.sizes).sum(axis=1))
        return t_table(names, rows @ factor.means(self._outcome), errors, np.full(len(rows), df), level)
