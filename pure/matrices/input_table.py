"""Named columns, whichever library holds them. Only a column that is asked for is converted."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pure.errors import ModelError

HOLDERS = "a pandas or polars frame, an Arrow table, a structured numpy array or a dict of columns"


class Table:
    """`names` are text. A pandas index's named levels come first, but for one that a column repeats."""

    def __init__(self, data: Any) -> None:
        self.names: list[str]
        self._column_at: Callable[[int], pd.Series]
        if isinstance(data, Mapping):
            data = _from_mapping(data)
        if _library(data) == "polars" and hasattr(data, "collect"):
            data = data.collect()
        if isinstance(data, pd.DataFrame):
            self.names, self._column_at = _pandas_columns(data)
        elif not is_table(data):
            raise ModelError(f"The data must be {HOLDERS}, not {type(data).__name__}.")
        elif isinstance(data, np.ndarray):
            self.names = list(data.dtype.names or ())
            self._column_at = lambda at: _from_numpy(data[self.names[at]])
        elif _library(data) == "polars":
            self.names, self._column_at = list(data.columns), lambda at: _from_polars(data.to_series(at))
        else:
            self.names, self._column_at = list(data.column_names), lambda at: _from_arrow(data.column(at))
        self.index: pd.Index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(len(data))

    def __len__(self) -> int:
        return len(self.index)

    def column(self, name: str) -> pd.Series:
        if name not in self.names:
            raise ModelError(f"The data have no column {name!r}.")
        if self.names.count(name) > 1:
            raise ModelError(f"The data have more than one column called {name!r}.")
        return self.column_at(self.names.index(name))

    def column_at(self, position: int) -> pd.Series:
        try:
            return _plain(self._column_at(position))
        except (ValueError, OverflowError, NotImplementedError):
            raise ModelError(f"Column {self.names[position]!r} holds values that Python cannot represent.") from None


def is_table(data: object) -> bool:
    if isinstance(data, np.ndarray):
        return data.ndim == 1 and data.dtype.names is not None
    if _library(data) == "polars":
        return hasattr(data, "collect_schema")
    return isinstance(data, pd.DataFrame | Mapping) or (_library(data) == "pyarrow" and hasattr(data, "column_names"))


def _library(data: object) -> str:
    return type(data).__module__.partition(".")[0]


def _pandas_columns(frame: pd.DataFrame) -> tuple[list[str], Callable[[int], pd.Series]]:
    labels = frame.columns.tolist()
    headers = [str(label) for label in labels]
    levels = [at for at, name in enumerate(frame.index.names) if name is not None and str(name) not in headers]

    def column_at(position: int) -> pd.Series:
        if position < len(levels):
            return pd.Series(frame.index.get_level_values(levels[position]).array)
        at = position - len(levels)
        # By name is much the quicker, which shows in a small fit.
        return frame[labels[at]] if isinstance(labels[at], str) and frame.columns.is_unique else frame.iloc[:, at]

    return [*(str(frame.index.names[at]) for at in levels), *headers], column_at


def _from_mapping(columns: Mapping[Any, Any]) -> pd.DataFrame:
    """Series are lined up by their indexes, as pandas does it."""
    converters = {"polars": _from_polars, "pyarrow": _from_arrow, "numpy": _from_numpy}
    try:
        return pd.DataFrame(
            {
                name: converters[_library(values)](values).array if _library(values) in converters else _native(values)
                for name, values in columns.items()
            }
        )
    except (ValueError, TypeError, AttributeError):
        raise ModelError("Each entry of the data must be a column, and all must be of one length.") from None


def _from_numpy(values: np.ndarray) -> pd.Series:
    if values.dtype.kind in "mM" and not np.ma.isMaskedArray(values):
        return pd.Series(_native(values))
    # A list has None for a masked value, and no byte order.
    return pd.Series(values.tolist())


def _from_polars(column: Any) -> pd.Series:
    """Through a list, because polars' own conversion needs pyarrow."""
    if type(column.dtype).__name__ == "Enum":
        return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories.to_list()))
    return _from_list(column.to_list(), column.dtype.is_integer())


def _from_arrow(column: Any) -> pd.Series:
    if str(column.type).startswith("dictionary"):
        return column.to_pandas()
    return _from_list(column.to_pylist(), str(column.type).startswith(("int", "uint")))


def _from_list(cells: list[Any], are_integers: bool) -> pd.Series:
    # Beside a missing value, pandas would make floats of integers, and so merge long identifiers.
    return pd.Series(cells, dtype=object if are_integers and None in cells else None)


def _plain(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if isinstance(column.dtype, pd.ArrowDtype):
        return _from_arrow(column.array.__arrow_array__())
    return _native(column)


def _native(values: Any) -> Any:
    """In this machine's byte order. pandas will hold a column in the other, but refuses to compute with it."""
    dtype = getattr(values, "dtype", None)
    return values.astype(dtype.newbyteorder("=")) if isinstance(dtype, np.dtype) and not dtype.isnative else values
