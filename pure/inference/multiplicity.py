"""p-values adjusted for the number of tests."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pure.arrays import Floats
from pure.errors import ModelError


def adjusted(table: pd.DataFrame, adjust: str | None) -> pd.DataFrame:
    """The rows of each level of the column `by`, if there is one, are a family of their own."""
    method = str(adjust).lower()
    if method not in ("none", "holm"):
        raise ModelError(f"adjust must be None or 'holm', not {adjust!r}.")
    if method == "none":
        return table
    families = table["p_value"].groupby(table["by"] if "by" in table else np.zeros(len(table)))
    return table.assign(p_value=families.transform(lambda p_values: holm(p_values.to_numpy())))


def holm(p_values: Floats) -> Floats:
    """A row that has no test does not count as one."""
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    result = np.full(len(p_values), np.nan)
    result[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(result, 1)
