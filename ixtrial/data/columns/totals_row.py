"""A spreadsheet's row of totals or averages, which is no patient."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from ixtrial.data.reading.sheet import Sheet, is_blank
from ixtrial.errors import InputError, quoted

SUMMARY_WORD = re.compile(r"\s*(?:(?:grand |sub-?)?totals?|sum|mean|average)\b[\s:]*", re.IGNORECASE)
MOST_SUMMARIES = 6


def refuse_totals(sheet: Sheet, outcome_name: str, factors: list[str], outcome: pd.Series) -> None:
    """A spreadsheet's totals row would otherwise pass for a patient, or for one with no labels."""
    for name, column in [(sheet.cells.columns[0], sheet.cells.iloc[:, 0]), *((f, sheet.column(f)) for f in factors)]:
        for row, cell in column.items() if column.dtype.kind == "O" else ():
            if (
                isinstance(cell, str)
                and SUMMARY_WORD.fullmatch(cell)
                and (column == cell).mean() < 0.02 + 1 / len(column)
            ):
                raise InputError(f"Row {row}, column {quoted(name)}: {quoted(cell)} marks a totals row. Remove it.")
    values = outcome.dropna()
    if len(values) > 3 and factors:
        row, last, rest = values.index[-1], values.iloc[-1], values.iloc[:-1]
        unlabelled = _ends_unlabelled(sheet.cells.loc[values.index, factors])
        is_sum = np.isclose(last, rest.sum(), rtol=1e-4) and abs(last) > 2 * rest.abs().max()
        if unlabelled or is_sum:
            cause = "is the sum of the rows above" if is_sum else "ends the table and has no labels"
            raise InputError(
                f"Row {row}, column {quoted(outcome_name)}: {last:g} {cause}, as in a totals row. Remove that row."
            )


def _ends_unlabelled(labels: pd.DataFrame) -> bool:
    """Where such rows stand among the patients too, they are patients who lack an allocation."""

    def are_blank(rows: pd.DataFrame) -> pd.Series:
        return rows.astype(object).map(lambda cell: pd.isna(cell) or is_blank(cell)).all(axis=1)

    if not are_blank(labels.tail(1)).item():
        return False
    blank = are_blank(labels)
    return bool(blank.is_monotonic_increasing and blank.sum() <= MOST_SUMMARIES)
