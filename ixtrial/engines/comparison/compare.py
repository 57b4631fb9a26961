"""The comparison itself. Nothing is rounded, and a row or value that only one side has is a failure."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator

import pandas as pd

from ixtrial.engines.comparison.allowances import Key, Units, allowances
from ixtrial.engines.comparison.tolerances import ADJUSTED_P_VALUES
from ixtrial.engines.request import Request
from ixtrial.engines.runner import Runner

KEYS = ["table", "term", "quantity"]
AGREE = "agree"
DIFFER = "differ"
CONCLUSION = "conclusion differs"
ONLY_PURE = "only in pure"
ONLY_REFERENCE = "only in reference"

COLUMNS = [*KEYS, "pure", "reference", "difference", "tolerance", "status"]
P_VALUES = ("p_value", *ADJUSTED_P_VALUES)
POSITION = "position"

Row = tuple[str, str, str, float, float, float, float, str]


def quantities(runner: Runner, requests: Iterable[Request]) -> pd.DataFrame:
    return long_format((request, runner.table(request)) for request in requests)


def long_format(tables: Iterable[tuple[Request, pd.DataFrame]]) -> pd.DataFrame:
    rows = [row for request, table in tables for row in _rows(request, table)]
    return pd.DataFrame(rows, columns=[*KEYS, "value"])


def _rows(request: Request, table: pd.DataFrame) -> Iterator[tuple[str, str, str, float]]:
    names = table.columns.tolist()
    numeric = [name for name, dtype in table.dtypes.items() if dtype.kind in "biuf" and name not in request.keys]
    for cells in table.to_numpy(object).tolist():
        row = dict(zip(names, cells, strict=True))
        term = " / ".join(filter(None, (str(row[key]) for key in request.keys)))
        for name in numeric:
            yield request.table, term, name, float(row[name])
        if isinstance(error := row.get("error"), str):
            for sign, multiple, source in re.findall(r"([-+]) (?:(\d+) )?(.+?)(?= [-+] |$)", error):
                yield request.table, term, f"error[{source}]", float(sign + (multiple or "1"))


def compare(
    pure: pd.DataFrame, reference: pd.DataFrame, units: Units, alpha: float = 0.05, *, in_part: bool = False
) -> pd.DataFrame:
    """From two tables in the long format. A quantity that neither side defines is not a row.

    If the reference is given only `in_part`, what it lacks is not compared, and neither is the order of its rows.
    """
    ours, theirs = by_key(pure), by_key(reference)
    allowed = allowances(theirs, units, stand_ins=ours if in_part else {})
    rows: list[Row] = []
    for key in theirs if in_part else ours | theirs:
        first, second = ours.get(key, math.nan), theirs.get(key, math.nan)
        is_undefined = math.isnan(first) and math.isnan(second)
        if key in ours and key in theirs and (is_undefined or _is_excused(key, first, allowed)):
            continue
        tolerance = 0.0 if _is_a_plain_flag(key, ours, theirs) else allowed.get(key, 0.0)
        difference = 0 if first == second else first - second
        rows.append((*key, first, second, difference, tolerance, status(key, first, second, tolerance, alpha)))
    return pd.DataFrame(rows if in_part else [*rows, *_out_of_order(ours, theirs)], columns=COLUMNS)


def status(key: Key, first: float, second: float, allowed: float, alpha: float) -> str:
    if math.isnan(first) or math.isnan(second):
        return ONLY_REFERENCE if math.isnan(first) else ONLY_PURE
    if key[2] in P_VALUES and (first < alpha) != (second < alpha):
        return CONCLUSION
    return AGREE if first == second or abs(first - second) <= allowed else DIFFER


def failures(comparison: pd.DataFrame) -> pd.DataFrame:
    return comparison[comparison["status"] != AGREE]


def keys_of(rows: pd.DataFrame) -> list[Key]:
    return list(zip(*(rows[name].tolist() for name in KEYS), strict=True))


def by_key(long: pd.DataFrame) -> dict[Key, float]:
    """Rows that share a name are numbered, so that none can hide another."""
    values, seen = {}, Counter[Key]()
    for (table, term, quantity), value in zip(keys_of(long), long["value"].tolist(), strict=True):
        seen[table, term, quantity] += 1
        count = seen[table, term, quantity]
        values[table, f"{term} #{count}" if count > 1 else term, quantity] = value
    return values


def _is_excused(key: Key, ours: float, allowed: dict[Key, float]) -> bool:
    """A correlation has no tolerance beside a variance of nearly zero, where it can be anything that one can be."""
    return key[2] == "correlation" and key not in allowed and not abs(ours) > 1


def _is_a_plain_flag(key: Key, ours: dict[Key, float], theirs: dict[Key, float]) -> bool:
    """A boundary flag that neither side's threshold can explain away: one beside a zero, or one that is no flag."""
    is_zero = theirs.get(key) == 1 and ours.get((*key[:2], "variance")) == 0
    return key[2] == "at_boundary" and (is_zero or ours.get(key) not in (0, 1))


def _out_of_order(ours: dict[Key, float], theirs: dict[Key, float]) -> Iterator[Row]:
    """Reports name some rows by their places, so the order is part of the result."""
    first, second = (
        list(dict.fromkeys(key[:2] for key, value in values.items() if not math.isnan(value)))
        for values in (ours, theirs)
    )
    shared = set(first) & set(second)
    places = [_places([row for row in rows if row in shared]) for rows in (first, second)]
    for row, place in places[0].items():
        if place != places[1][row]:
            yield *row, POSITION, place, places[1][row], place - places[1][row], 0, DIFFER


def _places(rows: list[tuple[str, str]]) -> dict[tuple[str, str], int]:
    """Each row's place in its own table, counted from 1."""
    counts, places = Counter[str](), {}
    for table, term in rows:
        counts[table] += 1
        places[table, term] = counts[table]
    return places
