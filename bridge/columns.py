"""Find a column, and turn it into doubles, or into level positions and labels, by the rule in docs/data.md.

rpy2's own converters are not used: they lose level order, nullable integers and missing values.
"""

import enum
import math
import uuid
from array import array
from collections.abc import Iterable, Mapping
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bridge.errors import ModelError

NUMBERS, BOOLEANS, TEXT = "numbers", "true and false", "text"
TEXT_AND_CODES = "text and whole numbers"
LABELS = (BOOLEANS, TEXT, TEXT_AND_CODES)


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
        if isinstance(values, pd.Series) and not getattr(values.dtype, "isnative", True):
            return _as_series(values)
        return _as_series(values).array if is_foreign else values

    try:
        return pd.DataFrame({name: for_pandas(values) for name, values in columns.items()})
    except (ValueError, TypeError, AttributeError):
        raise ModelError("each entry of data must be a column, and all must be of one length") from None


def _as_series(column: Any) -> pd.Series:
    """Returns a categorical, a numpy array of numbers, or else the cells as Python's own objects."""
    if isinstance(getattr(column, "dtype", None), pd.ArrowDtype):
        column = pd.Series(column).array.__arrow_array__()
    if isinstance(getattr(column, "dtype", None), np.dtype) and column.dtype.byteorder in "<>":
        # pandas can hold the other byte order, but cannot sort or hash it.
        column = column.astype(column.dtype.newbyteorder("native"))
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


def doubles(values: ArrayLike) -> array:
    """Returns the values as the array that reaches R as a double vector."""
    return array("d", np.asarray(values, dtype=np.float64).tobytes())


def present(column: pd.Series) -> np.ndarray:
    """Returns a mask of the rows that have a value."""
    return column.notna().to_numpy()


def complete_rows(columns: Iterable[pd.Series], rows: int) -> np.ndarray:
    """Returns a mask of the rows that have a value in every column."""
    complete = np.ones(rows, dtype=bool)
    for column in columns:
        complete &= present(column)
    return complete


def content_of(column: pd.Series) -> str:
    """Returns NUMBERS, one of LABELS, or words for something else. The column is one of `Frame.select`'s."""
    if column.dtype != object:
        return TEXT if isinstance(column.dtype, pd.CategoricalDtype) else NUMBERS
    cells = column[present(column)]
    contents = {_content_of_cell(cell) for cell in {type(cell): cell for cell in cells}.values()}
    if TEXT in contents:
        contents.discard(BOOLEANS)
    if contents == {TEXT, NUMBERS} and all(
        float(cell).is_integer() for cell in cells if _content_of_cell(cell) == NUMBERS
    ):
        return TEXT_AND_CODES
    if len(contents) > 1:
        return f"a mixture of {' and '.join(sorted(contents))}"
    return next(iter(contents), NUMBERS)


def _content_of_cell(cell: Any) -> str:
    match cell:
        case bool() | np.bool_():
            return BOOLEANS
        case str() | bytes() | enum.Enum() | uuid.UUID():
            return TEXT
        case timedelta() | np.timedelta64():
            return "durations"
        case date() | time() | np.datetime64() | pd.Period():
            return "dates or times"
        case Real() | Decimal():
            return NUMBERS
    return f"values of type {type(cell).__name__}"


def require_numbers(name: str, column: pd.Series, booleans_count: bool) -> None:
    """Returns nothing, and refuses a column that is not numeric. In arithmetic, `booleans_count` as 0 and 1."""
    content = content_of(column)
    if content != NUMBERS and not (content == BOOLEANS and booleans_count):
        advice = "" if content in LABELS else f": convert it to numbers, or write factor({name})"
        raise ModelError(f"column {name!r} must be numeric, but holds {content}{advice}")


def numbers(name: str, column: pd.Series) -> array:
    """Returns the column as doubles, which must be finite."""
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
    """Returns a cell as R would label it: TRUE for True, 1 for 1.0, and a date alone for midnight."""
    match value:
        case bool() | np.bool_():
            return "TRUE" if value else "FALSE"
        case float() | np.floating() | Decimal():
            return _number_label(value)
        case bytes():
            return checked_text(value.decode("utf-8", "backslashreplace"))
        case np.datetime64():
            return label(pd.Timestamp(value))
        case datetime() if value.time() == time.min:
            return str(value.date())
        case timedelta() | np.timedelta64():
            return str(pd.Timedelta(value))
    return checked_text(str(value))


def _number_label(value: float | np.floating | Decimal) -> str:
    """Returns all of a whole number, and R's 15 digits of any other, so that rounding error splits no level."""
    if float(value).is_integer():
        return str(int(value))
    shown = float(format(float(value), ".15g"))
    return str(int(shown)) if shown.is_integer() else repr(shown)


def _numbers_first(text: str) -> tuple[bool, float, str]:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    return (False, number, text) if math.isfinite(number) else (True, 0.0, text)


def factor(name: str, column: pd.Series, known: Iterable[str] = ()) -> tuple[array, list[str]]:
    """Returns each row's position, counted from 1, among the levels; and the levels: `known`, then the others used."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        used = column.cat.remove_unused_categories()
        codes, labels = used.cat.codes.to_numpy(), [label(value) for value in used.cat.categories]
        order = labels
    elif column.dtype == object and not all(map(pd.api.types.is_hashable, column)):
        raise ModelError(f"column {name!r} holds {content_of(column)}, which cannot be labels")
    else:
        # Labelling comes first in a mixed column, where True and 1 would otherwise be one level.
        codes, distinct = pd.factorize(column.map(label) if column.dtype == object else column)
        labels = [label(value) for value in distinct]
        order = sorted(labels, key=_numbers_first)
    positions = {level: place for place, level in enumerate(dict.fromkeys([*known, *order]), start=1)}
    return doubles(np.array([positions[text] for text in labels])[codes]), list(positions)
