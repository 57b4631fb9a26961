"""Turn pandas columns into doubles, or into level positions and labels.

rpy2's own converters are not used: they lose level order, nullable integers and missing values.
"""

import math
from array import array
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bridge.errors import ModelError

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
_TEXT = {"string", "boolean", "categorical", "mixed", "mixed-integer"}


def doubles(values: ArrayLike) -> array:
    """Returns the values as the array that reaches R as a double vector."""
    return array("d", np.asarray(values, dtype=np.float64).tobytes())


def select(data: pd.DataFrame, names: Iterable[str]) -> dict[str, pd.Series]:
    """Returns the named columns, each of which must occur exactly once."""
    if not isinstance(data, pd.DataFrame):
        raise ModelError(f"data must be a pandas DataFrame, not {type(data).__name__}")
    headers = [str(header) for header in data.columns]
    selected = {}
    for name in names:
        if name not in headers:
            raise ModelError(f"the data have no column {name!r}; they have {', '.join(headers[:30])}")
        if headers.count(name) > 1:
            raise ModelError(f"the data have more than one column called {name!r}")
        selected[name] = data.iloc[:, headers.index(name)]
    return selected


def complete_rows(columns: Iterable[pd.Series], rows: int) -> np.ndarray:
    """Returns a mask of the rows that have a value in every column."""
    complete = np.ones(rows, dtype=bool)
    for column in columns:
        complete &= column.notna().to_numpy()
    return complete


def holds_labels(column: pd.Series) -> bool:
    """Returns whether the column is text, boolean or categorical."""
    return pd.api.types.infer_dtype(column) in _TEXT


def numbers(name: str, column: pd.Series) -> array:
    """Returns the column as doubles, which must be finite."""
    kind = pd.api.types.infer_dtype(column)
    if kind not in _NUMBERS:
        raise ModelError(f"column {name!r} must be numeric, but holds {kind} values")
    values = column.to_numpy(dtype=np.float64)
    if not np.isfinite(values).all():
        raise ModelError(f"column {name!r} has an infinite value")
    return doubles(values)


def checked_text(text: str) -> str:
    """Returns `text`, if R can hold it."""
    if any(character == "\0" or "\ud800" <= character <= "\udfff" for character in text):
        raise ModelError(f"R cannot hold the text {text!r}: it has a NUL or is not valid Unicode")
    return text


def label(value: Any) -> str:
    """Returns a cell as R would label it: TRUE for True, and 1 for 1.0."""
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return checked_text(str(value))


def _numbers_first(text: str) -> tuple[bool, float, str]:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    return (False, number, text) if math.isfinite(number) else (True, 0.0, text)


def factor(column: pd.Series, known: Iterable[str] = ()) -> tuple[array, list[str]]:
    """Returns each row's position, counted from 1, among the levels; and the levels: `known`, then the others used."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        used = column.cat.remove_unused_categories()
        codes, labels = used.cat.codes.to_numpy(), [label(value) for value in used.cat.categories]
        order = labels
    else:
        # Labelling comes first in a mixed column, where True and 1 would otherwise be one level.
        codes, distinct = pd.factorize(column.map(label) if column.dtype == object else column)
        labels = [label(value) for value in distinct]
        order = sorted(labels, key=_numbers_first)
    positions = {level: place for place, level in enumerate(dict.fromkeys([*known, *order]), start=1)}
    return doubles(np.array([positions[text] for text in labels])[codes]), list(positions)
