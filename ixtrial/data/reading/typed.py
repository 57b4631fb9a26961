"""A sheet from a source whose columns have types: a data frame, or a statistical program's file."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ixtrial import limits
from ixtrial.data.reading.sheet import Sheet, ValueLabels
from ixtrial.errors import InputError, listed, quoted
from ixtrial.findings import caution
from pure import ModelError
from pure.entrances.columns import Table, level_label

# Each column's name, with its cells or the reason that it has none.
Columns = list[tuple[str, "pd.Series | str"]]

UNREADABLE = "holds values that cannot be read: a date may be out of range, or the file damaged"


def frame_sheet(frame: Any, value_labels: ValueLabels | None = None) -> Sheet:
    """From any table that the engines take."""
    try:
        table = Table(frame)
    except ModelError as error:
        raise InputError(str(error)) from None
    limits.check_table(len(table), len(table.names))
    columns: Columns = []
    for position, name in enumerate(table.names):
        try:
            columns.append((name, table.column_at(position)))
        except ModelError:
            columns.append((name, UNREADABLE))
    return columns_sheet(columns, len(table), value_labels)


def columns_sheet(columns: Columns, rows: int, value_labels: ValueLabels | None = None) -> Sheet:
    limits.check_table(rows, len(columns))
    index = pd.RangeIndex(1, rows + 1)
    unreadable = {name: cells for name, cells in columns if isinstance(cells, str)}
    filled = [pd.Series(np.nan, index) if isinstance(cells, str) else cells.set_axis(index) for _, cells in columns]
    cells = pd.DataFrame(dict(enumerate(filled)), index).set_axis([name for name, _ in columns], axis=1)
    labels, remarks = {}, {}
    for (name, _), column in zip(columns, filled, strict=True):
        if named := (value_labels or {}).get(name):
            labels[name], shared = _told_apart(named, column)
            if shared:
                remarks[name] = caution(
                    "shared-value-label",
                    f"In column {name}, several codes have the label {listed(map(quoted, shared))}. Each code is a "
                    "level of its own: recode them if they are one.",
                )
    return Sheet(cells, typed=True, value_labels=labels, unreadable=unreadable, remarks=remarks)


def _told_apart(named: Mapping[Any, str], column: pd.Series) -> tuple[dict[Any, str], list[str]]:
    """Value labels, each followed by its code if another code in the column would read the same; and those labels."""
    labels = {code: label for code, label in named.items() if label.strip()}
    shown = {code: labels.get(code, level_label(code)).strip() for code in column.dropna().unique().tolist()}
    shared = [label for label, codes in Counter(shown.values()).items() if codes > 1]
    return labels | {code: f"{label} ({level_label(code)})" for code, label in shown.items() if label in shared}, shared


def column_by_column(names: list[str], read: Callable[[list[str]], pd.DataFrame]) -> Columns:
    """For a file that a library gives up on as a whole. The columns at fault are found by halving."""

    def halves(names: list[str]) -> Columns:
        try:
            return [(str(name), cells) for name, cells in read(names).items()]
        except MemoryError:
            raise
        except Exception:
            middle = len(names) // 2
            return halves(names[:middle]) + halves(names[middle:]) if middle else [(names[0], UNREADABLE)]

    columns = halves(names)
    if all(isinstance(cells, str) for _, cells in columns):
        raise ValueError("the file is damaged")
    return columns
