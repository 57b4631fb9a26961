"""Rows that are visits of one patient, found from the pattern of the columns and not from their names."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from ixtrial.errors import InputError, counted, listed, quoted
from ixtrial.reading.sheet import Sheet
from ixtrial.trial.labels import written_labels
from ixtrial.trial.roles import Roles

MOST_VISITS = 60
# Of the repeats of an identifier, the share that keep its allocation: a few patients do change therapist.
CONSISTENT = 0.9
# How rarely an unrelated column may look like an identifier.
CHANCE = 1e-6


def refuse_visits_without_allocation(sheet: Sheet, table: pd.DataFrame, roles: Roles) -> None:
    """REDCap gives the allocation only on a patient's first row. Leaving out the others would analyse the baseline."""
    allocated = table[list(roles.interventions)].notna().any(axis=1)
    loose = table[roles.outcome].notna() & table[roles.factors].isna().all(axis=1)
    if not loose.any() or not allocated.any():
        return
    for name, codes in _coded_columns(sheet, roles):
        known = codes[allocated]
        matched = codes[loose].isin(known.dropna())
        looks_like_it = matched.sum() >= 3 and matched.mean() >= CONSISTENT and known.is_unique
        if looks_like_it or (name == roles.patient and matched.any()):
            row = matched.idxmax()
            first = (known == codes[row]).idxmax()
            raise InputError(
                f"Row {row} has an outcome but no allocation, and the same {name} as row {first}, which has one. So "
                f"the rows are visits. {how_to_choose_a_visit(sheet, codes, roles, name)}"
            )


def visits_caution(sheet: Sheet, patients: pd.DataFrame, roles: Roles) -> str | None:
    """For a column whose values recur with one allocation far more often than chance would have it."""
    sheet = sheet.only(patients.index)
    cells = _joined(patients, [name for name in roles.factors if name != roles.batch])
    finest = _joined(patients, roles.factors)
    candidates = []
    for name, codes in _coded_columns(sheet, roles):
        if _identifies_patients(codes, cells, finest):
            candidates.append((name, codes))
        elif roles.centre:
            # Numbering may start again in each centre. So does a list's position, which recurs only across batches.
            within = codes.groupby([codes, patients[roles.centre]], observed=True).ngroup()
            if _identifies_patients(within, finest, finest):
                candidates.append((name, within))
    if not candidates:
        return None
    name, codes = max(candidates, key=lambda candidate: candidate[1].nunique())
    return (
        f"The rows look like visits: column {name} has {codes.nunique():,} values in {counted(len(codes), 'row')}, and "
        "each value keeps one allocation. Every row was counted as a patient of its own, so the interval and p are not "
        f"to be trusted. {how_to_choose_a_visit(sheet, codes, roles, name)}"
    )


def how_to_choose_a_visit(sheet: Sheet, patients: pd.Series, roles: Roles, column: str) -> str:
    """`patients` identifies the patient in some or all of the rows, from `column`."""
    naming = "" if column == roles.patient else f"--patient {column} and "
    visits = {}
    for name, codes in _coded_columns(sheet.only(patients.dropna().index), roles):
        pairs = pd.DataFrame({"patient": patients.dropna(), "visit": codes})
        if codes.notna().all() and codes.nunique() <= MOST_VISITS and pairs.duplicated().mean() < 0.01:
            visits[name] = codes.nunique()
    if not visits:
        return f"Keep one row for each patient, or choose one visit with {naming}--where COLUMN=VALUE."
    visit = min(visits, key=visits.__getitem__)
    values = listed(map(quoted, written_labels(sheet, visit).unique()), most=16)
    return f"Choose one visit with {naming}--where {visit}=VALUE; its values are {values}."


def _identifies_patients(codes: pd.Series, cells: pd.Series, finest: pd.Series) -> bool:
    sizes = codes.value_counts()
    values, rows = len(sizes), int(sizes.sum())
    # An identifier is filled in, has more values than the design has cells, and gives none of them many rows.
    if (
        not cells.nunique() < values < rows
        or rows < CONSISTENT * len(codes)
        or sizes.max() > min(MOST_VISITS, rows / 5)
    ):
        return False
    pairs = pd.DataFrame({"value": codes, "cell": cells, "finest": finest}).dropna()
    if len(pairs.drop_duplicates()) == values == finest.nunique():
        return False
    repeats = (pairs["cell"] == pairs.groupby("value")["cell"].shift())[pairs["value"].duplicated()]
    by_chance = (cells.value_counts(normalize=True) ** 2).sum()
    return bool(repeats.mean() >= CONSISTENT and special.bdtrc(repeats.sum() - 1, len(repeats), by_chance) < CHANCE)


def _joined(patients: pd.DataFrame, columns: list[str]) -> pd.Series:
    return patients.groupby(columns, observed=True, dropna=False).ngroup()


def _coded_columns(sheet: Sheet, roles: Roles) -> Iterator[tuple[str, pd.Series]]:
    """Each column but the outcome and the design's factors, as numbers that stand for its values."""
    for name, column in sheet.other_columns([roles.outcome, *roles.factors]):
        try:
            codes, _ = pd.factorize(column.mask(column.isin(["", "NA", "NaN"])) if column.dtype == object else column)
        except (TypeError, NotImplementedError):
            continue
        yield name, pd.Series(np.where(codes < 0, np.nan, codes), column.index)
