"""`aov`: sequential least squares within each stratum of `Error()`, as R reports it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pure.anova.projections import Projection, project
from pure.arrays import Floats, Integers
from pure.errors import FormulaError, ModelError
from pure.factors import Factor, infimum
from pure.formula.terms import Formula, label, read_formula
from pure.inference.ls_means import factor_term
from pure.inference.tables import as_text, f_tail
from pure.matrices.contrasts import Contrasts, checked_contrasts
from pure.matrices.encoding import encode, independent_columns
from pure.matrices.frame import Frame, model_frame
from pure.models.linear import centred_outcome

# R leaves a column out of a stratum where its sum of squares there is no more than this.
ABSENT = 1e-5


def aov(formula: str, data: pd.DataFrame, contrasts: Contrasts | None = None) -> AovFit:
    """Analysis of variance, with strata if the formula has an `Error()` term."""
    parsed = read_formula(formula)
    if parsed.random:
        raise FormulaError("Random terms such as (1|T) belong to lmer; in aov, write Error(T).")
    codings = checked_contrasts(contrasts)
    return AovFit(parsed, model_frame(parsed, data, codings), codings)


@dataclass(frozen=True, eq=False)
class _StratumFit:
    name: str
    columns: Integers
    basis: Floats  # (rows, columns): each column made orthogonal to those before it
    effects: Floats  # (columns,): the outcome along `basis`
    estimates: Floats
    residual_df: int
    residual_sum_of_squares: float

    @classmethod
    def of(cls, projection: Projection, least: float) -> _StratumFit:
        outcome, matrix = projection.values[0], projection.values[1:].T
        columns = np.flatnonzero((matrix**2).sum(axis=0) > least)
        columns = columns[independent_columns(matrix[:, columns])][: projection.df]
        basis, triangle = np.linalg.qr(matrix[:, columns])
        effects = outcome @ basis
        residual = float(((outcome - basis @ effects) ** 2).sum())
        estimates = np.linalg.solve(triangle, effects)
        return cls(projection.stratum, columns, basis, effects, estimates, projection.df - len(columns), residual)


class AovFit:
    def __init__(self, formula: Formula, frame: Frame, contrasts: Contrasts) -> None:
        self.formula, self.notes = formula.text, frame.notes
        self._terms, self._frame = formula.fixed, frame
        self._encoding = encode(formula.fixed, frame, contrasts)
        self._centre, outcome = centred_outcome(formula, frame, formula.offsets)
        values = np.vstack([outcome, self._encoding.matrix(frame).T])
        if formula.error is None:
            self._strata = [_StratumFit.of(Projection("Within", len(frame), values), least=0)]
            return
        if not formula.error.terms or not formula.error.intercept:
            raise FormulaError("Error() needs at least one factor, and takes no 0 or -1.")
        terms = [("(Intercept)", Factor.universal(len(frame)))] if formula.fixed.intercept else []
        terms += [(label(term), frame.factor(term)) for term in formula.error.terms]
        self._strata = [_StratumFit.of(projection, ABSENT) for projection in project(terms, values)]
        present = {stratum.name for stratum in self._strata}
        if empty := [name for name, _ in terms if name not in present]:
            self.notes.append(f"Earlier Error() terms leave no df for {', '.join(empty)}, so they have no stratum.")

    def __repr__(self) -> str:
        return self.summary()

    def table(self) -> pd.DataFrame:
        """The rows of R's `summary`: stratum, source, df, sum_sq, mean_sq, statistic and p_value."""
        labels = self._terms.labels
        rows: list[tuple[str, str, int, float, float, float]] = []
        for stratum in self._strata:
            if stratum.name == "(Intercept)":
                continue
            assign = self._encoding.assign[stratum.columns]
            residual_df, residual = stratum.residual_df, stratum.residual_sum_of_squares
            error = residual / residual_df if residual_df else np.nan
            for term in np.unique(assign[assign >= 0]):
                effects = stratum.effects[assign == term]
                rows.append((stratum.name, labels[term], len(effects), effects @ effects, error, residual_df))
            if residual_df:
                rows.append((stratum.name, "Residuals", residual_df, residual, np.nan, np.nan))
        table = pd.DataFrame(rows, columns=["stratum", "source", "df", "sum_sq", "error", "den_df"])
        table["mean_sq"] = table["sum_sq"] / table["df"]
        table["statistic"] = table["mean_sq"] / table.pop("error")
        table["p_value"] = f_tail(table["statistic"], table["df"], table.pop("den_df"))
        return table

    def coefficients(self) -> pd.DataFrame:
        """The estimates in each stratum, less aliased ones: stratum, term and estimate."""
        names = self._encoding.names
        rows = [
            (stratum.name, names[column], estimate + self._centre if column == 0 else estimate)
            for stratum in self._strata
            for column, estimate in zip(stratum.columns, stratum.estimates, strict=True)
        ]
        return pd.DataFrame(rows, columns=["stratum", "term", "estimate"])

    def means(self, term: str) -> pd.DataFrame:
        """As `model.tables(fit, "means")`: the grand mean plus the fitted effects of the term and its margins."""
        variables = factor_term(self._terms, self._frame, term)
        margins = [-1, *(at for at, other in enumerate(self._terms.terms) if set(other) <= set(variables))]
        fitted = np.zeros(len(self._frame))
        found: list[int] = []
        for stratum in self._strata:
            assign = self._encoding.assign[stratum.columns]
            used = np.isin(assign, margins)
            fitted += stratum.basis[:, used] @ stratum.effects[used]
            found += set(assign[used].tolist())
        if self._terms.terms.index(variables) not in found:
            raise ModelError(f"{term} is aliased with earlier terms, so aov has no table of means for it.")
        if len(found) > len(set(found)):
            raise ModelError(
                f"{term} is estimated in more than one stratum, so aov has no table of means for it; "
                "use lmer's ls_means."
            )
        cells = infimum(*(self._frame.labelled(variable).factor for variable in reversed(variables)))
        levels = [":".join(labels) for labels in self._frame.level_labels(variables, cells.representatives)]
        return pd.DataFrame({"level": levels, "mean": self._centre + cells.means(fitted)})

    def summary(self) -> str:
        """Each stratum's table and the notes, as text."""
        strata = self.table().groupby("stratum", sort=False)
        tables = {f"Stratum {name}": rows.drop(columns="stratum") for name, rows in strata}
        return as_text(f"Analysis of variance\nFormula: {self.formula}", tables, self.notes)
