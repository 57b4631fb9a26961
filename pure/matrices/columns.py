"""One pandas column as numbers or as a labelled factor, by the rule in docs/data.md."""

from __future__ import annotations

import datetime
import math
from dataclasses import dataclass, replace
from decimal import Decimal
from enum import Enum, StrEnum
from numbers import Real
from uuid import UUID

import numpy as np
import pandas as pd

from pure.arrays import Floats, Integers
from pure.errors import ModelError
from pure.factors import Factor


class Content(StrEnum):
    """What a column can hold, in the words of a message."""

    NUMBERS = "numbers"
    BOOLEANS = "true and false"
    LABELS = "text"
    CODES = "text and whole numbers"
    DATES = "dates or times"
    DURATIONS = "durations"


# The first that fits: a bool is also an int, and so is numpy's duration.
_BY_TYPE = (
    (bool | np.bool_, Content.BOOLEANS),
    (datetime.timedelta | np.timedelta64, Content.DURATIONS),
    (datetime.date | datetime.time | np.datetime64 | pd.Period, Content.DATES),
    (str | bytes | Enum | UUID, Content.LABELS),
    (Real | Decimal, Content.NUMBERS),
)
_BY_DTYPE = {"b": Content.BOOLEANS, "M": Content.DATES, "m": Content.DURATIONS} | dict.fromkeys("iuf", Content.NUMBERS)


@dataclass(frozen=True, eq=False)
class Labelled:
    """`labels[codes[i]]` is row i's level; the code -1 is a missing value."""

    codes: Integers
    labels: tuple[str, ...]
    is_boolean: bool = False  # so that in arithmetic it counts as 0 and 1

    @property
    def factor(self) -> Factor:
        return Factor(self.codes, len(self.labels))

    def without_unused_levels(self) -> Labelled:
        used = np.flatnonzero(np.bincount(self.codes))
        if len(used) == len(self.labels):
            return self
        return replace(self, codes=np.searchsorted(used, self.codes), labels=tuple(self.labels[at] for at in used))


Column = Labelled | Floats


def taken(column: Column, rows: Integers) -> Column:
    """Every label is kept, whether or not these rows have it."""
    if isinstance(column, Labelled):
        return Labelled(column.codes[rows], column.labels, column.is_boolean)
    return column[rows]


def level_label(value: object) -> str:
    """The same for a value whichever type holds it, and as R would print it."""
    if type(value) in (str, int):
        return str(value)
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, float | np.floating | Decimal):
        if math.isfinite(value) and value != int(value):
            # R's labels have 15 digits, so 0.3 and 0.1 * 3 are one level. A whole number may be a long identifier.
            value = float(f"{float(value):.15g}")
        return str(int(value)) if math.isfinite(value) and value == int(value) else str(float(value))
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return str(pd.Timedelta(value))
    if isinstance(value, datetime.datetime | np.datetime64):
        moment = value if isinstance(value, datetime.datetime) else pd.Timestamp(value)
        return moment.date().isoformat() if moment.time() == datetime.time() else str(moment)
    return str(value)


def level_order(label: str) -> tuple[float, str]:
    """Numbers first, by value; then text, by code point."""
    try:
        number = float(label)
    except ValueError:
        return math.inf, label
    return (number if math.isfinite(number) else math.inf), label


def content(series: pd.Series) -> str:
    """A `Content`, or else the words for something that the rule does not cover."""
    if isinstance(series.dtype, pd.CategoricalDtype | pd.StringDtype):
        return Content.LABELS
    if series.dtype.kind in _BY_DTYPE:
        return _BY_DTYPE[series.dtype.kind]
    cells = series.dropna().tolist()
    by_type = {kind: _content_of_type(kind) for kind in set(map(type, cells))}
    found = set(by_type.values())
    if len(found) <= 1:
        return found.pop() if found else Content.NUMBERS
    if Content.LABELS in found and found <= {Content.LABELS, Content.BOOLEANS, Content.NUMBERS}:
        numbers = [cell for cell in cells if by_type[type(cell)] == Content.NUMBERS]
        if all(math.isfinite(number) and number == int(number) for number in numbers):
            return Content.CODES if numbers else Content.LABELS
    return f"a mixture of {' and '.join(sorted(found))}"


def _content_of_type(kind: type) -> str:
    return next((found for types, found in _BY_TYPE if issubclass(kind, types)), f"values of type {kind.__name__}")


def read_column(name: str, series: pd.Series, as_factor: bool, notes: list[str]) -> Column:
    """`as_factor` says that only labels make sense where the column stands, so that nothing need be guessed."""
    held = content(series)
    if as_factor or held in (Content.LABELS, Content.CODES, Content.BOOLEANS):
        try:
            column = replace(as_labelled(series), is_boolean=held == Content.BOOLEANS)
        except TypeError:
            raise ModelError(f"Column {name!r} holds {held}, which cannot be labels.") from None
        if held == Content.CODES and not as_factor:
            notes.append(f"Column {name!r} mixes text and numbers, so it is a factor of {len(column.labels)} levels.")
        return column
    if held != Content.NUMBERS:
        unit = ", such as days," if held in (Content.DATES, Content.DURATIONS) else ""
        raise ModelError(
            f"Column {name!r} holds {held}. Convert it to numbers{unit} for a covariate, or write factor({name})."
        )
    if series.dtype == float:
        return series.to_numpy()
    if series.dtype == object:
        series = series.mask(series.isna(), np.nan)
    return series.to_numpy(dtype=float, na_value=np.nan)


def as_labelled(values: pd.Series | Floats) -> Labelled:
    cells = values if isinstance(values, np.ndarray) else values.array
    if isinstance(cells, pd.Categorical):
        found = [level_label(value) for value in cells.categories.tolist()]
        if len(set(found)) == len(found):
            return Labelled(cells.codes.astype(np.intp), tuple(found))
        return relabelled(Labelled(cells.codes, tuple(found)), tuple(dict.fromkeys(found)))
    codes, distinct = pd.factorize(values)
    if values.dtype == object and any(value in (0, 1) for value in distinct if isinstance(value, Real)):
        # True and 1 are equal, and would be one level.
        codes, distinct = pd.factorize(pd.Series(cells).map(level_label, na_action="ignore"))
    found = [level_label(value) for value in distinct.tolist()]
    # A nullable float can hold NaN beside its own missing value.
    present = {label for label, value in zip(found, distinct.tolist(), strict=True) if value == value}
    return relabelled(Labelled(codes, tuple(found)), tuple(sorted(present, key=level_order)))


def relabelled(column: Labelled, labels: tuple[str, ...]) -> Labelled:
    """The same values coded against `labels`; one that is not among them becomes missing."""
    position = {label: at for at, label in enumerate(labels)}
    recode = np.array([*(position.get(label, -1) for label in column.labels), -1], np.intp)
    return replace(column, codes=recode[column.codes], labels=labels)
