"""A data frame from R's `.rds` or `.RData`, with haven's value labels."""

from __future__ import annotations

import re
import sys
from typing import Any

import numpy as np
import pandas as pd

from ixtrial import limits
from ixtrial.data.reading.r_objects import NA_INTEGER, RObject, Type, unserialise
from ixtrial.data.reading.sheet import Sheet, chosen_table
from ixtrial.data.reading.typed import columns_sheet
from ixtrial.errors import InputError, quoted
from ixtrial.findings import note

UNITS = {"secs": "s", "mins": "min", "hours": "h", "days": "D", "weeks": "W"}
# Their numbers alone would mislead.
OTHER_TIMES = {"Period", "Duration", "Interval", "yearmon", "yearqtr", "chron", "dates", "times", "ITime"}
# A formula with many terms, or a fitted model's environments, nest this deeply.
DEPTH = 50_000


def read_r(content: bytes, choice: str | int | None, encoding: str | None) -> Sheet:
    sys.setrecursionlimit(DEPTH)
    workspace = re.match(rb"RD[XA][23]\r?\n", content)
    saved = unserialise(content[workspace.end() :] if workspace else content, encoding)
    objects = dict(saved.values or ()) if workspace else {"": saved}
    frames = {name: item for name, item in objects.items() if "data.frame" in item.texts("class")}
    if not frames:
        raise InputError("The R file holds no data frame. Save the trial's with saveRDS().")
    name = chosen_table(list(frames), choice, "R file", "data frame")
    sheet = _sheet(frames[name])
    if len(frames) > 1:
        sheet.notes.append(note("table-chosen", f"The data are from the data frame {quoted(name)}."))
    return sheet


def _sheet(frame: RObject) -> Sheet:
    rows = _row_count(frame.attributes["row.names"])
    limits.check_table(rows, len(frame.values))
    columns, labels = [], {}
    for name, column in zip(map(str, frame.texts("names")), frame.values, strict=True):
        try:
            columns.append((name, _cells(column, rows)))
            labels[name] = _value_labels(column)
        except (ValueError, TypeError, LookupError, OverflowError):
            columns.append((name, "holds something other than one number, label or date for each row"))
    return columns_sheet(columns, rows, labels)


def _row_count(names: RObject) -> int:
    """R writes the names 1 to n as NA and n, with either sign."""
    if names.values is None:
        raise InputError(f"The data frame has more than the limit of {limits.ROWS:,} rows.")
    is_compact = names.type == Type.INTEGER and len(names.values) == 2 and names.values[0] == NA_INTEGER
    return abs(int(names.values[1])) if is_compact else len(names.values)


def _cells(column: RObject, rows: int) -> pd.Series:
    classes, cells = set(column.texts("class")), _vector(column)
    if len(cells) != rows or classes & OTHER_TIMES:
        raise ValueError
    if "factor" in classes:
        levels = column.texts("levels")
        labels = [None if np.isnan(code) else levels[int(code) - 1] for code in cells]
        return pd.Series(pd.Categorical(labels, [level for level in dict.fromkeys(levels) if level is not None]))
    if "integer64" in classes:
        # bit64 keeps its integers in the bits of doubles.
        return pd.Series([None if n == -(2**63) else n for n in column.values.view(np.int64).tolist()], dtype=object)
    if classes & {"Date", "POSIXct"}:
        seconds = cells * (86_400 if "Date" in classes else 1)
        return pd.Series(pd.to_datetime(seconds.round().astype("Int64"), unit="s"))
    if "difftime" in classes:
        return pd.Series(pd.to_timedelta(cells, unit=UNITS[column.texts("units")[0]]))
    return cells.mask(_declared_missing(column, cells))


def _vector(vector: RObject) -> pd.Series:
    if vector.values is None or vector.type not in (Type.LOGICAL, Type.INTEGER, Type.DOUBLE, Type.CHARACTER):
        raise ValueError
    if vector.type == Type.CHARACTER:
        return pd.Series(vector.values, dtype=object)
    if vector.type == Type.DOUBLE:
        # R's NA is a signalling NaN, on which numpy's arithmetic warns.
        return pd.Series(np.where(np.isnan(vector.values), np.nan, vector.values))
    cells = pd.Series(vector.values).mask(vector.values == NA_INTEGER)
    return cells.astype("boolean") if vector.type == Type.LOGICAL else cells


def _declared_missing(column: RObject, cells: pd.Series) -> pd.Series:
    """As haven brings them from SPSS."""
    missing = pd.Series(False, cells.index)
    if values := column.attributes.get("na_values"):
        missing |= cells.isin(_vector(values))
    if ends := column.attributes.get("na_range"):
        missing |= cells.between(*_vector(ends))
    return missing


def _value_labels(column: RObject) -> dict[Any, str]:
    labels = column.attributes.get("labels")
    if labels is None or not {"haven_labelled", "labelled"} & set(column.texts("class")):
        return {}
    return dict(zip(_vector(labels).tolist(), map(str, labels.texts("names")), strict=False))
