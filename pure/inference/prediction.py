"""Predictions as the user gets them, and their standard errors."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pure.arrays import Floats
from pure.blocked import Matrix, dense
from pure.errors import ModelError
from pure.inference.random_effects import LinearRandomEffects
from pure.inference.tables import check_level, t_quantile
from pure.matrices.frame import Frame
from pure.models.predictor import FixedColumns

ENTRIES_IN_A_SOLVE = 4_000_000


def wants_interval(interval: object) -> bool:
    if str(interval).lower() not in ("none", "confidence"):
        raise ModelError(f"interval must be None or 'confidence', not {interval!r}. For new outcomes, use simulate.")
    return str(interval).lower() == "confidence"


class Predicted(NamedTuple):
    """The linear predictor for the complete rows of a table, or for the fit's own rows."""

    frame: Frame
    rows: Matrix  # of the model matrix, with any aliased columns
    values: Floats
    are_own: bool

    def estimable_rows(self, fixed: FixedColumns) -> Floats:
        rows = dense(self.rows)
        return np.where(fixed.can_estimate(rows)[:, None], rows[:, fixed.kept], np.nan)

    def series(self) -> pd.Series:
        return pd.Series(self._in_place(self.values), self._index, name="predicted")

    def table(self, errors: Floats, df: Floats, level: float) -> pd.DataFrame:
        check_level(level)
        values, margins = np.where(np.isnan(errors), np.nan, self.values), errors * t_quantile(df, (1 - level) / 2)
        columns = {"estimate": values, "std_error": errors, "df": df}
        columns |= {"conf_low": values - margins, "conf_high": values + margins}
        return pd.DataFrame({name: self._in_place(column) for name, column in columns.items()}, self._index)

    def runs(self, outcomes: Any) -> pd.DataFrame:
        return pd.DataFrame(outcomes, self._index, [f"sim_{run + 1}" for run in range(outcomes.shape[1])])

    @property
    def _index(self) -> pd.Index:
        return self.frame.index[self.frame.rows] if self.are_own else self.frame.index

    def _in_place(self, values: Floats) -> Floats:
        if self.are_own:
            return values
        every = np.full(len(self.frame.index), np.nan)
        every[self.frame.rows] = values
        return every


def prediction_errors(terms: LinearRandomEffects, frame: Frame, rows: Floats) -> Floats:
    """Of x'beta + z'b, from the inverse of Henderson's equations, with the variances taken as known."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    fixed, (loadings, variances) = terms.model.fixed, terms.loadings(frame)
    own = sparse.hstack([terms.loadings(terms.model.frame)[0], fixed.basis * fixed.scale])
    whitened, size = terms.residual_root(-1).T @ own, own.shape[1]
    prior = sparse.diags_array((np.arange(size) < loadings.shape[1]).astype(float))
    equations = splu((whitened.T @ whitened + prior).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)

    wanted = sparse.hstack([loadings, np.nan_to_num(rows) @ fixed.to_coefficients], format="csr")
    by_column, needed = wanted.tocsc(), np.unique(wanted.indices)
    at_once = max(1, ENTRIES_IN_A_SOLVE // max(size, len(rows)))
    for columns in np.split(needed, range(at_once, len(needed), at_once)):
        units = np.zeros((size, len(columns)))
        units[columns, np.arange(len(columns))] = 1
        variances += by_column[:, columns].multiply(wanted @ equations.solve(units)).sum(axis=1)
    return np.where(np.isnan(rows).any(axis=1), np.nan, np.sqrt(np.maximum(variances, 0)))
