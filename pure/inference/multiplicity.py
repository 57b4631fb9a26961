"""p-values and intervals adjusted for the number of tests."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pure.arrays import Floats
from pure.errors import ModelError, flag
from pure.inference.ls_means import FIRST, MeanRows, mean_rows
from pure.inference.simultaneous import Maximum
from pure.inference.tables import t_quantile
from pure.models.predictor import Predictor

METHODS = ("none", "holm", "bonferroni", "tukey", "dunnett")
MAX_DUNNETT = 20


class Means(NamedTuple):
    """Means, trends or their differences, and how their tests are to be adjusted."""

    rows: MeanRows
    method: str

    @classmethod
    def of(
        cls, model: Predictor, term: Any, pairwise: bool, adjust: Any, by: Any, at: Any, control: Any, trend: Any = None
    ) -> Means:
        """From the arguments of `ls_means`, or with a covariate as `trend`, of `trends`."""
        pairwise = flag("pairwise", pairwise)
        method, control = adjustment(adjust, pairwise, control)
        return cls(mean_rows(model, term, pairwise, by, at, control, trend), method)

    def finished(self, table: pd.DataFrame, level: float, covariance: Callable[[Floats], Floats]) -> pd.DataFrame:
        """From the t tests of the testable rows. Unless they are to be adjusted, it may have many runs' in turn."""
        runs = len(table) // len(self.rows.sides)
        if self.rows.are_zero.any():
            table.loc[np.tile(self.rows.are_zero, runs), ["estimate", "std_error"]] = 0
        if self.rows.by:
            table.insert(1, "by", pd.Series(self.rows.by * runs, dtype=table["term"].dtype))
        return adjusted(table, self.method, self.rows, level, covariance).assign(estimable=table["estimate"].notna())


def adjustment(adjust: object, pairwise: bool, control: object) -> tuple[str, object]:
    """The method, and the control that goes with it."""
    method = str(adjust).lower()
    if method not in METHODS:
        raise ModelError(f"adjust must be None or {' or '.join(map(repr, METHODS[1:]))}, not {adjust!r}.")
    if method in ("tukey", "dunnett") and not pairwise:
        raise ModelError(f"{method.capitalize()}'s method is for differences: give pairwise=True, or use 'bonferroni'.")
    if method == "tukey" and control is not None:
        raise ModelError("Tukey's method is for all the pairs. For comparisons with a control, use 'dunnett'.")
    return method, FIRST if method == "dunnett" and control is None else control


def adjusted(
    table: pd.DataFrame, method: str, means: MeanRows, level: float, covariance: Callable[[Floats], Floats]
) -> pd.DataFrame:
    """The rows of each level of `by` are a family. A row that has no test does not count as one.

    `covariance` gives that of the estimates of any of the rows, or a multiple of it.
    """
    if method == "none":
        return table
    estimates, errors, df, statistics, p_values = (
        table[name].to_numpy(copy=True) for name in ("estimate", "std_error", "df", "statistic", "p_value")
    )
    tails, tested = np.full(len(table), 1 - level), np.flatnonzero(~np.isnan(p_values))
    by = np.array(means.by or [""] * len(table))[tested]
    for family in (tested[by == each] for each in np.unique(by)):
        if method == "holm":
            p_values[family] = holm(p_values[family])
        elif method == "bonferroni" or len(family) == 1:
            p_values[family] *= len(family)
            tails[family] /= len(family)
        else:
            if method == "tukey":
                maximum = Maximum.of_all_pairs(len({name for row in family for name in means.sides[row]}))
            elif len(family) > MAX_DUNNETT:
                raise ModelError(f"Dunnett's method takes at most {MAX_DUNNETT} comparisons, not {len(family):,}.")
            else:
                maximum = Maximum.of_correlated(covariance(means.rows[family]))
            p_values[family] *= maximum.excess(statistics[family], df[family])
            tails[family] = maximum.tail_for(1 - level, df[family])
    margins = errors * t_quantile(df, tails / 2)
    return table.assign(p_value=np.minimum(p_values, 1), conf_low=estimates - margins, conf_high=estimates + margins)


def holm(p_values: Floats) -> Floats:
    order, result = np.argsort(p_values), np.empty(len(p_values))
    result[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return result
