"""The tables of an analysis, from one engine."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from ixtrial.engines.request import Request
from ixtrial.engines.runner import Runner

_T_TEST = ["term", "estimate", "std_error", "df", "statistic", "p_value", "conf_low", "conf_high"]
# A table that does not apply is empty, but keeps its columns.
_OPTIONAL = {
    "tests": ["term", "df", "sum_sq", "mean_sq", "error", "error_mean_sq", "den_df", "statistic", "p_value"],
    "anova_variance_components": ["group", "variance"],
    "anova_pairwise": _T_TEST,
    "anova_contrasts": [*_T_TEST[:4], "sum_sq", "den_df", *_T_TEST[4:]],
    "contrasts": _T_TEST,
    "ranova": ["term", "df", "statistic", "p_value"],
    "intraclass": ["term", "icc", "conf_low", "conf_high"],
    "visit_means": ["term", "by", *_T_TEST[1:]],
    "visit_pairwise": ["term", "by", *_T_TEST[1:]],
    "average_pairwise": _T_TEST,
    "covariances": ["group", "term", "other", "covariance", "correlation"],
    "standardised": ["term", "estimate", "std_error", "conf_low", "conf_high", "std_dev"],
    "ratios": _T_TEST,
    "marginal_means": [name for name in _T_TEST if name not in ("statistic", "p_value")],
    "marginal_differences": _T_TEST,
    "marginal_ratios": _T_TEST,
    "dispersion": ["term", "dispersion"],
    "dispersion_test": ["term", "criterion"],
    "subgroups": ["term", "by", *_T_TEST[1:]],
    "subgroup_tests": ["term", "num_df", "den_df", "statistic", "p_value"],
    "interactions": ["term", "num_df", "den_df", "statistic", "p_value"],
}


def engine_tables(runner: Runner, requests: Sequence[Request]) -> dict[str, pd.DataFrame]:
    """Each request's table, with those of one name joined."""
    parts: dict[str, list[pd.DataFrame]] = {}
    for request in requests:
        table = runner.table(request).drop(columns="estimable", errors="ignore")
        pieces = parts.setdefault(request.table, [])
        if request.columns:
            pieces[-1] = _beside(pieces[-1], table, list(request.keys))
        else:
            pieces.append(table)
    empty = {name: pd.DataFrame(columns=columns) for name, columns in _OPTIONAL.items()}
    return empty | {name: pd.concat(pieces, ignore_index=True) for name, pieces in parts.items()}


def _beside(rows: pd.DataFrame, more: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Dunnett's method has only some of the rows."""
    if len(more) == len(rows):
        return rows.join(more.drop(columns=keys))
    return rows.merge(more, "left", keys)
