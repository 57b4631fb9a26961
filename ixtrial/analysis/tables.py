"""The tables of an analysis, from one engine."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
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
    "interactions": ["term", "num_df", "den_df", "statistic", "p_value"],
}


def engine_tables(runner: Runner, requests: Sequence[Request], adjust: str | None) -> dict[str, pd.DataFrame]:
    """Each request's table, with those of one name joined."""
    parts: dict[str, list[pd.DataFrame]] = {}
    for request in requests:
        table = runner.table(request).drop(columns="estimable", errors="ignore")
        if adjust and request.table.endswith("pairwise"):
            table["p_holm"] = holm(table["p_value"].to_numpy())
        parts.setdefault(request.table, []).append(table)
    empty = {name: pd.DataFrame(columns=columns) for name, columns in _OPTIONAL.items()}
    return empty | {name: pd.concat(pieces, ignore_index=True) for name, pieces in parts.items()}


def holm(p_values: np.ndarray) -> np.ndarray:
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)
