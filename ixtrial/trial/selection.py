"""`--where`: the rows of one visit or one population, with what their patients' other rows say about them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ixtrial.errors import InputError, counted, listed, quoted
from ixtrial.reading.sheet import Sheet
from ixtrial.spelling import bare
from ixtrial.trial.labels import means_missing, present_labels, read_labels
from ixtrial.trial.roles import find_column
from ixtrial.trial.settings import Settings
from pure.entrances.formulas import level_label, level_order


@dataclass(frozen=True, eq=False)
class Selection:
    sheet: Sheet  # the rows kept, under their own numbers
    conditions: dict[str, list[str]]  # for each column, the labels kept; "" is a missing value
    rows_set_aside: int
    patients_set_aside: int  # those who have no row left
    notes: list[str]

    @property
    def in_words(self) -> str:
        """Gives "month is 7 or 12 and site is 1"."""
        return _in_words(self.conditions)


def select(
    sheet: Sheet, settings: Settings, patient: str | None, allocation: Sequence[str], covariates: Sequence[str]
) -> Selection:
    """The rows that meet `settings.where`. Nothing but `allocation` and `covariates` is filled in for the analysis."""
    if not settings.where:
        return Selection(sheet, {}, 0, 0, [])
    patients = _patients(sheet, settings, patient, allocation)
    filled = sheet
    for name in (*allocation, *covariates):
        filled = _filled_in(filled, name, settings, patients, only_if_constant=name in covariates)
    conditions, kept = _meeting_conditions(filled, settings, patients)
    if not kept.any():
        raise InputError(f"There is no row where {_in_words(conditions)}.")

    rows, absent = int((~kept).sum()), patients.nunique() - patients[kept].nunique()
    note = (
        f"Kept the {counted(int(kept.sum()), 'row')} where {_in_words(conditions)}, and set aside the other {rows:,}."
    )
    if absent and patients.duplicated().any():
        note += f" Of the {patients.nunique():,} patients, {absent:,} had no such row."
    notes = [note]
    completed = []
    for name in (*allocation, *covariates):
        before, after = (present_labels(each, name, settings) for each in (sheet, filled))
        if (before.isna() & after.notna())[kept].any():
            completed.append(name)
        notes += _unfilled(name, after, patients, kept, is_covariate=name in covariates)
    if completed:
        notes.append(f"Filled in from another row of the same patient: {listed(completed, most=12)}.")
    return Selection(replace(filled, cells=filled.cells[kept]), conditions, rows, absent, notes)


def _patients(sheet: Sheet, settings: Settings, patient: str | None, allocation: Sequence[str]) -> pd.Series:
    """A number for each row's patient, or NaN where that is not known."""
    if patient is None:
        return pd.Series(np.nan, sheet.cells.index)
    columns = [present_labels(sheet, patient, settings)]
    # Numbering may start again in each centre or arm, and one patient must never be filled in from another.
    for name in allocation:
        labels = present_labels(sheet, name, settings)
        if labels[columns[0].notna()].notna().all():
            columns.append(labels)
    return columns[0].groupby(columns).ngroup().astype(float)


def _filled_in(sheet: Sheet, name: str, settings: Settings, patients: pd.Series, only_if_constant: bool) -> Sheet:
    """With a column's gaps filled for each patient who has just one value in it.

    A column that changes for anybody is no baseline value: a lone value there could be from any visit.
    """
    labels = present_labels(sheet, name, settings)
    values = labels.groupby(patients).transform("nunique")
    gaps = (labels.isna() & (values == 1)).to_numpy()
    if not gaps.any() or (only_if_constant and (values > 1).any()):
        return sheet
    positions = pd.Series(np.arange(len(labels)), labels.index)
    donors = positions.where(labels.notna()).groupby(patients).transform("first")
    cells = sheet.cells.copy()
    cells[name] = sheet.column(name).iloc[np.where(gaps, donors, positions).astype(int)].array
    return replace(sheet, cells=cells)


def _unfilled(name: str, labels: pd.Series, patients: pd.Series, kept: pd.Series, is_covariate: bool) -> list[str]:
    """What to say of gaps that stay because a patient's other rows disagree."""
    values = labels.groupby(patients).transform("nunique")
    gaps = kept & labels.isna() & (values > 0)
    if not gaps.any():
        return []
    changing = gaps & (values > 1) if (gaps & (values > 1)).any() else values > 1
    distinct = labels[patients == patients[changing].iloc[0]].dropna().drop_duplicates()
    cause = (
        f"Column {quoted(name)} has {listed(f'{quoted(label)} (row {row})' for row, label in distinct.items())} "
        "for one patient"
    )
    if is_covariate and labels[kept].notna().any():
        return [f"{cause}, so it is no baseline value, and its gaps were not filled in from other rows."]
    raise InputError(
        f"{cause}, so it cannot be filled in for row {gaps.idxmax()}. "
        "Give each patient's allocation and baseline values in columns that hold nothing else."
    )


def _meeting_conditions(
    sheet: Sheet, settings: Settings, patients: pd.Series
) -> tuple[dict[str, list[str]], pd.Series]:
    conditions: dict[str, list[str]] = {}
    for given, values in settings.where.items():
        name = find_column(list(sheet.cells.columns), given, "selection")
        labels = list(read_labels(sheet, name, settings, []).cat.categories)
        conditions.setdefault(name, []).extend(_label_for(value, name, labels, sheet) for value in values)

    def meets(source: Sheet, name: str) -> pd.Series:
        return read_labels(source, name, settings, []).astype(object).fillna("").isin(conditions[name])

    met = pd.DataFrame({name: meets(sheet, name) for name in conditions})
    for name in conditions:
        # A population's flag may stand only on the row of another visit, as the allocation does.
        others = met.drop(columns=name).all(axis=1)
        if "" not in conditions[name] and present_labels(sheet, name, settings)[others].isna().all():
            met[name] = meets(_filled_in(sheet, name, settings, patients, only_if_constant=True), name)
    return conditions, met.all(axis=1)


def _label_for(value: str, name: str, labels: list[str], sheet: Sheet) -> str:
    """The label that is `value`; or else the one with that code, that number or that spelling."""
    if value in labels:
        return value
    if means_missing(value):
        return ""
    coded = [label for code, label in sheet.value_labels.get(name, {}).items() if level_label(code) == value]
    alike = [label for label in labels if label in coded or _same_number(label, value) or bare(label) == bare(value)]
    if len(alike) != 1:
        raise InputError(
            f"Column {quoted(name)} has no value {quoted(value)} to select; it has {listed(map(quoted, labels), 20)}. "
            "For several values, repeat --where."
        )
    return alike[0]


def _same_number(first: str, second: str) -> bool:
    one, other = (level_order(text.replace(",", "."))[0] for text in (first, second))
    return math.isfinite(one) and one == other


def _in_words(conditions: dict[str, list[str]]) -> str:
    return " and ".join(
        f"{name} is {' or '.join(label or 'missing' for label in labels)}" for name, labels in conditions.items()
    )
