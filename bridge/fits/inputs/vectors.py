"""Put the numbers that a caller gives in plain form: the weights of contrasts, and another fit's variances."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bridge.columns import Frame, checked_text, doubles, label
from bridge.errors import ModelError

Variances = tuple[pd.DataFrame, pd.DataFrame | None]
"""The tables of `variance_components` and `correlations`."""


def finite(values: Any, what: str) -> np.ndarray:
    """Returns `values` as an array of one or more finite doubles."""
    try:
        result = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be numbers, in rows of equal length") from None
    if result.size == 0 or not np.isfinite(result).all():
        raise ModelError(f"{what} must be one or more finite numbers")
    return result


def vector(given: Any, what: str) -> dict[str, Any]:
    """Returns one vector's values and, for a mapping or a Series, its labels."""
    if not _has_labels(given):
        values = finite(given, what)
        if np.squeeze(values).ndim > 1:
            raise ModelError(f"{what} must be a vector, a matrix or a mapping from names to vectors")
        return {"values": doubles(values.ravel())}
    keys, weights = [key for key, _ in given.items()], finite([weight for _, weight in given.items()], what)
    if weights.ndim > 1:
        raise ModelError(f"{what} must have one number for each label")
    counted = isinstance(given, pd.Series) and keys == list(range(len(keys)))
    return {"values": doubles(weights), "labels": [label(key) for key in keys], "counted": counted}


def vectors(given: Any, what: str, *, by_column: bool = False) -> dict[str, Any]:
    """Returns the vectors, and any names, of one vector, a matrix's rows (or columns) or a mapping.

    r_scripts/runtime/vectors.R reads them.
    """
    names = {}
    if hasattr(given, "columns"):
        table = given if isinstance(given, pd.DataFrame) else pd.DataFrame(finite(given, what), columns=given.columns)
        table = table if by_column else table.T
        each = [table.iloc[:, place] for place in range(table.shape[1])]
    elif isinstance(given, Mapping) and not all(map(pd.api.types.is_scalar, given.values())):
        each, names = list(given.values()), {"names": [checked_text(str(name)) for name in given]}
    elif _has_labels(given):
        each = [given]
    elif isinstance(given, list | tuple) and any(map(_has_labels, given)):
        each = list(given)
    else:
        matrix = finite(given, what)
        each = list(np.atleast_2d(matrix.T if by_column else matrix))
    if not each:
        raise ModelError(f"{what} must be one or more finite numbers")
    return {"vectors": tuple(vector(item, what) for item in each), **names}


def _has_labels(given: Any) -> bool:
    return isinstance(given, Mapping | pd.Series)


def given_variances(variance_components: pd.DataFrame, correlations: pd.DataFrame | None) -> dict[str, Any]:
    """Returns the variances and, if there are any, the covariances, as r_scripts/methods/given.R reads them."""
    given = {"variances": _plain_table(variance_components, ("group", "term"), "variance")}
    if correlations is not None and len(correlations):
        given["covariances"] = _plain_table(correlations, ("group", "term", "other"), "covariance")
    return given


def _plain_table(table: pd.DataFrame, keys: tuple[str, ...], quantity: str) -> dict[str, Any]:
    selected = Frame(table).select((*keys, quantity))
    plain: dict[str, Any] = {key: ["" if pd.isna(cell) else label(cell) for cell in selected[key]] for key in keys}
    return plain | {quantity: doubles(finite(selected[quantity], f"each {quantity}"))}
