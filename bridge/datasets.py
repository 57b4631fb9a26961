"""Data frames that R's packages ship."""

from typing import Any

import numpy as np
import pandas as pd

from bridge.columns import checked_text
from bridge.fits.fit import from_r
from bridge.runtime import session


def dataset(name: str, package: str) -> pd.DataFrame:
    """Returns a data frame from an installed R package, with factors as categoricals."""
    described = session.call("serve_dataset", checked_text(str(name)), checked_text(str(package)))
    return pd.DataFrame({column["name"][0]: _values(column) for column in described})


def _values(column: dict[str, Any]) -> Any:
    (kind,) = column["kind"]
    if kind == "character":
        return column["values"]
    values = from_r(column["values"])
    if kind in ("factor", "ordered"):
        codes = np.nan_to_num(values).astype(int) - 1
        return pd.Categorical.from_codes(codes, column["levels"], ordered=kind == "ordered")
    if kind == "double":
        return values
    nullable, plain = {"integer": ("Int64", "int64"), "logical": ("boolean", "bool")}[kind]
    return pd.Series(values).astype(nullable if np.isnan(values).any() else plain)
