"""Each patient's allocation and covariates, from whichever of their visits' rows have them."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from ixtrial.data.columns.covariates import is_a_measurement
from ixtrial.data.columns.labels import present_labels
from ixtrial.data.columns.numbers import read_numbers
from ixtrial.data.columns.roles import Roles, headers_like
from ixtrial.data.reading.sheet import Sheet
from ixtrial.errors import InputError, counted, listed, quoted
from ixtrial.findings import Finding, note
from ixtrial.settings import Settings

REMEDIES = {
    "intervention": "Give each patient the one to which they were randomised.",
    "therapist": "The model has one therapist for each patient: give the one to whom they were allocated.",
    "centre": "Give each patient the centre at which they were randomised, or give --centre none.",
    "batch": "Give each patient the batch in which they were randomised, or give --batch none.",
    "subgroup": "A subgroup must be known before treatment.",
    "covariate": "A covariate must be measured before treatment. If a visit was, name it with --baseline.",
}


def one_row_each(
    sheet: Sheet,
    roles: Roles,
    settings: Settings,
    patients: pd.Series,
    in_use: pd.Series,
    at_baseline: pd.Series | None,
    notes: list[Finding],
) -> tuple[Sheet, pd.Series]:
    """A sheet of each patient's first row, completed; and for every row, the number of its patient's first.

    The rows of other visits than those `in_use` are consulted only where these have nothing, or for the intervention.
    """
    numbers = patients.index.to_series()
    own_row = numbers.groupby(patients, observed=True).transform("first").dropna().astype(numbers.dtype)
    cells = sheet.cells.loc[own_row.unique()].copy()
    for role, name in roles.pairs():
        if role not in REMEDIES:
            continue
        values = _comparable(sheet, name, settings, role)[own_row.index]
        if role != "intervention":
            values = _preferring(values, in_use[own_row.index], own_row)
        changing = values.groupby(own_row).transform("nunique") > 1
        if changing.any() and role == "covariate" and at_baseline is not None:
            text = f"The covariate {name} changes between visits, so its value at the baseline visit is used."
            notes.append(note("covariate-at-baseline", text))
            values = values.where(at_baseline[own_row.index])
            changing = values.groupby(own_row).transform("nunique") > 1
            # A value from a later visit must not stand in for one that is missing.
            lacking = values.groupby(own_row).count() == 0
        else:
            lacking = pd.Series(False, cells.index)
        if changing.any():
            raise InputError(_change(sheet, name, role, settings, values, patients[own_row.index], changing))
        donors = values.dropna().index.to_series().groupby(own_row).first()
        donors = donors.reindex(cells.index).fillna(cells.index.to_series()).astype(numbers.dtype)
        cells[name] = sheet.column(name).loc[donors].set_axis(cells.index).mask(lacking)
    if roles.patient:
        cells[roles.patient] = patients[cells.index]
    return replace(sheet, cells=cells), own_row


def _comparable(sheet: Sheet, name: str, settings: Settings, role: str) -> pd.Series:
    """As numbers if they are a measurement, so that 24 is 24.0."""
    is_coded = any(headers_like(list(sheet.cells.columns), given) == [name] for given in settings.categorical)
    if role == "covariate" and not is_coded and is_a_measurement(sheet, name, settings):
        return read_numbers(sheet, name, settings)
    return present_labels(sheet, name, settings)


def _preferring(values: pd.Series, preferred: pd.Series, patients: pd.Series) -> pd.Series:
    has_one = (values.notna() & preferred).groupby(patients).transform("any")
    return values.where(preferred | ~has_one)


def _change(
    sheet: Sheet, name: str, role: str, settings: Settings, values: pd.Series, patients: pd.Series, changing: pd.Series
) -> str:
    patient = patients[changing].iloc[0]
    rows = values[patients == patient].dropna().drop_duplicates().index
    held = listed(f"{quoted(label)} (row {row})" for row, label in present_labels(sheet, name, settings)[rows].items())
    others = patients[changing].nunique() - 1
    also = f" It changes for {counted(others, 'other patient')} too." if others else ""
    return f"The {role} of patient {quoted(patient)} changes: column {quoted(name)} has {held}.{also} {REMEDIES[role]}"
