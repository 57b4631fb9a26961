"""Cells to numbers, in whichever convention a column is written."""

from __future__ import annotations

import numbers
import re
from collections.abc import Collection
from decimal import Decimal

import numpy as np
import pandas as pd

from ixtrial.data.reading.sheet import Sheet
from ixtrial.errors import InputError, quoted
from ixtrial.settings import Settings
from pure.entrances.columns import content

MISSING = frozenset(["", ".", "-", "--", "?", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "missing"])
TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "—": "-", "‐": "-", "‑": "-", "\xa0": " ", "\u202f": " ", "’": "'"})
WRITTEN = {
    point: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other} '][0-9]{{3}})+)(?:[{point}][0-9]*)?|[{point}][0-9]+)"
        r"(?:[eE][-+]?[0-9]+)?"
    )
    for point, other in (".,", ",.")
}
LARGEST = 1e100


def tidy(text: str) -> str:
    return text.translate(TYPOGRAPHY).strip()


def declared_numbers(codes: Collection[str]) -> list[float]:
    return [float(code) for code in map(tidy, codes) if re.fullmatch(r"[-+]?[0-9]+\.?[0-9]*", code)]


def looks_numeric(sheet: Sheet, name: str, settings: Settings) -> bool:
    """Whether most of what a column holds is numbers, so that any text in it is a mistake and not a level."""
    column = sheet.column(name)
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "bMm":
        return False
    if name in sheet.value_labels:
        return not column.dropna().isin(list(sheet.value_labels[name])).all()
    if column.dtype.kind in "iuf":
        return True
    cells = filled_cells(sheet, name, settings)
    return 2 * sum(_is_number(cell) or bool(_readings(cell)) for cell in cells) > len(cells)


def filled_cells(sheet: Sheet, name: str, settings: Settings) -> pd.Series:
    missing = settings.missing_in(name)
    return pd.Series([cell for cell in sheet.column(name).dropna() if not _is_missing(cell, missing)], dtype=object)


def read_numbers(sheet: Sheet, name: str, settings: Settings) -> pd.Series:
    column = sheet.column(name)
    if column.dtype.kind in "iuf":
        values = column.to_numpy(float, na_value=np.nan, copy=True)
    else:
        values = _parse(column, name, settings, sheet.delimiter)
    missing = settings.missing_in(name)
    labelled = [str(code) for code, label in sheet.value_labels.get(name, {}).items() if label in missing]
    values[np.isin(values, declared_numbers([*missing, *labelled]))] = np.nan
    if (huge := np.abs(values) > LARGEST).any():
        raise InputError(f"Row {column.index[huge][0]}, column {quoted(name)}: {values[huge][0]} is too large to use.")
    return pd.Series(values, column.index)


def _parse(column: pd.Series, name: str, settings: Settings, delimiter: str) -> np.ndarray:
    values = np.full(len(column), np.nan)
    texts: dict[int, str] = {}
    # The first cell that can be read only with each decimal mark, and the first that differs between the two.
    needs: dict[str, int] = {}
    missing = settings.missing_in(name)
    for at, (cell, absent) in enumerate(zip(column.tolist(), column.isna(), strict=True)):
        if absent or _is_missing(cell, missing):
            continue
        if _is_number(cell):
            values[at] = cell
            continue
        readings = [point for point in _readings(cell) if settings.decimal in (None, point)]
        if not isinstance(cell, str):
            held = content(pd.Series([cell], dtype=object))
            raise InputError(f"Row {column.index[at]}, column {quoted(name)}: it holds {held}, and must hold numbers.")
        if not readings:
            raise InputError(
                f"Row {column.index[at]}, column {quoted(name)}: {quoted(cell)} is not a number. "
                "If it means that the value is missing, declare it with --missing."
            )
        texts[at] = tidy(cell)
        if len(readings) == 1:
            needs.setdefault(readings[0], at)
        elif "," in cell or "." in cell:
            needs.setdefault("either", at)

    def cell_at(kind: str) -> str:
        return f"{quoted(texts[needs[kind]])} (row {column.index[needs[kind]]})"

    if "." in needs and "," in needs:
        raise InputError(f"Column {quoted(name)} mixes decimal points and commas: {cell_at('.')} and {cell_at(',')}.")
    point = "," if "," in needs else "."
    if list(needs) == ["either"]:
        point = "," if delimiter == ";" else "."
        if point not in texts[needs["either"]]:
            raise InputError(
                f"Column {quoted(name)} is ambiguous: in {cell_at('either')} the mark could be decimal or could "
                "group thousands. Give --decimal . or --decimal ,"
            )
    plain = str.maketrans({",": None, ".": None, " ": None, "'": None} | {point: "."})
    values[list(texts)] = [float(text.translate(plain)) for text in texts.values()]
    return values


def _is_number(cell: object) -> bool:
    return isinstance(cell, numbers.Real | Decimal) and not isinstance(cell, bool | np.timedelta64)


def _is_missing(cell: object, missing: Collection[str]) -> bool:
    return isinstance(cell, str) and (
        (text := tidy(cell)).casefold() in MISSING or text.casefold() == "none" or text in missing
    )


def _readings(cell: object) -> list[str]:
    """The decimal marks under which a cell is a number."""
    text = tidy(cell) if isinstance(cell, str) else ""
    return [point for point, pattern in WRITTEN.items() if pattern.fullmatch(text)]
