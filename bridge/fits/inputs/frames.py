"""Find a named column in whatever holds the data, and leave the other columns alone."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bridge.errors import ModelError


class Frame:
    """A pandas or polars frame, an Arrow table, a structured numpy array, or a mapping from names to columns."""

    def __init__(self, data: Any) -> None:
        package = type(data).__module__.split(".")[0]
        if package == "polars" and hasattr(data, "lazy"):
            data = data.lazy().collect()
            held = [(column.name, column) for column in data.get_columns()]
        elif package == "pyarrow" and hasattr(data, "schema"):
            held = list(zip(data.schema.names, data.columns, strict=True))
        elif isinstance(data, np.ndarray) and data.dtype.names and data.ndim == 1:
            held = [(name, data[name]) for name in data.dtype.names]
        elif isinstance(data, pd.DataFrame | Mapping):
            data = _aligned(data) if isinstance(data, Mapping) else data
            held = [(str(name), column) for name, column in data.items()]
            held += _named_levels(data.index, [name for name, _ in held])
        else:
            raise ModelError(f"data must be a DataFrame or another table of named columns, not {type(data).__name__}")
        self._held: list[tuple[str, Any]] = held
        self.headers = [name for name, _ in held]
        self.index: pd.Index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(len(data))

    def select(self, names: Iterable[str]) -> dict[str, pd.Series]:
        """Returns the named columns, each of which must occur exactly once."""
        selected = {}
        for name in names:
            if name not in self.headers:
                raise ModelError(f"the data have no column {name!r}; they have {', '.join(self.headers[:30])}")
            if self.headers.count(name) > 1:
                raise ModelError(f"the data have more than one column called {name!r}")
            try:
                selected[name] = _as_series(self._held[self.headers.index(name)][1])
            except (ValueError, OverflowError, NotImplementedError):
                raise ModelError(f"column {name!r} holds values that Python cannot represent") from None
        return selected


def _named_levels(index: pd.Index, headers: list[str]) -> list[tuple[str, pd.Series]]:
    return [
        (str(name), index.get_level_values(place).to_series())
        for place, name in enumerate(index.names)
        if name is not None and str(name) not in headers
    ]


def _aligned(columns: Mapping[Any, Any]) -> pd.DataFrame:
    def for_pandas(values: Any) -> Any:
        is_foreign = type(values).__module__.split(".")[0] in ("numpy", "polars", "pyarrow")
        return _as_series(values).array if is_foreign else values

    try:
        return pd.DataFrame({name: for_pandas(values) for name, values in columns.items()})
    except (ValueError, TypeError, AttributeError):
        raise ModelError("each entry of data must be a column, and all must be of one length") from None


def _as_series(column: Any) -> pd.Series:
    """Returns a categorical, a numpy array of numbers, or else the cells as Python's own objects."""
    if isinstance(getattr(column, "dtype", None), pd.ArrowDtype):
        column = pd.Series(column).array.__arrow_array__()
    if hasattr(column, "to_pylist"):
        is_dictionary = hasattr(column.type, "index_type")
        return column.to_pandas() if is_dictionary else pd.Series(column.to_pylist(), dtype=object)
    if type(column.dtype).__name__ == "Enum":
        return pd.Series(pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list()))
    if isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Series(column)
    if isinstance(column, np.ndarray) and column.dtype.kind in "mM" and not np.ma.isMaskedArray(column):
        column = pd.Series(column)
    if isinstance(column, pd.Series) and isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        return column
    return pd.Series(column.tolist() if isinstance(column, np.ndarray) else list(column), dtype=object)
