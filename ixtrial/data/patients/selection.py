"""`--where`: the rows of one visit or one population, with what their patients' other rows say about them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ixtrial.data.columns.labels import labels_meant, means_missing, present_labels, read_labels
from ixtrial.data.columns.roles import find_column, headers_like
from ixtrial.data.columns.spellings import refuse_split_visits
from ixtrial.data.patients.identity import refuse_two_spellings, restarts
from ixtrial.data.reading.sheet import Sheet
from ixtrial.errors import InputError, counted, listed, quoted
from ixtrial.findings import Finding, caution, note
from ixtrial.settings import Settings

# If the arm changes for more of the patients than this, it does so by design, as in a stepped wedge.
BY_DESIGN = 0.1


@dataclass(frozen=True, eq=False)
class Selection:
    sheet: Sheet  # the rows kept, under their own numbers
    conditions: dict[str, list[str]]  # for each column, the labels kept; "" is a missing value
    rows_set_aside: int
    patients_set_aside: int  # those who have no row left
    notes: list[Finding]

    @property
    def in_words(self) -> str:
        """Gives "month is 7 or 12 and site is 1"."""
        return _in_words(self.conditions)


def select(
    sheet: Sheet,
    settings: Settings,
    patient: str | None,
    covariates: Sequence[str],
    allocation: Sequence[str] = (),
    interventions: Sequence[str] = (),
    visit: str | None = None,
    outcomes: Sequence[str] = (),
) -> Selection:
    """The rows that meet `settings.where`, with `covariates` and `allocation` (`interventions` among it) filled in.

    `visit` is the column of visits, if all of them are to be analysed. `outcomes` are the outcome's columns.
    """
    elsewhere = _of_other_instruments(sheet, outcomes, settings)
    if not settings.where and not elsewhere.any():
        return Selection(sheet, {}, 0, 0, [])
    patients = patient_numbers(sheet, settings, patient, allocation)
    filled = sheet
    for name in (*allocation, *covariates):
        filled = _filled_in(filled, name, settings, patients, only_if_constant=name in covariates)
    conditions = _conditions(filled, settings, patients)
    if visit is not None:
        filled = _with_flags_of_one_visit(filled, conditions, visit, settings, patients)
    kept, flag_notes = _rows_meeting(conditions, filled, settings, patients)
    if not kept.any():
        raise InputError(f"There is no row where {_in_words(conditions)}.")

    notes, completed = [*_account(conditions, kept, elsewhere, patients), *flag_notes], []
    kept &= ~elsewhere
    for name in (*allocation, *covariates):
        before, after = (present_labels(each, name, settings) for each in (sheet, filled))
        if (before.isna() & after.notna())[kept].any():
            completed.append(name)
        if visit is not None:
            continue
        if name in covariates:
            _refuse_changing_subgroup(name, settings, after, patients)
            notes += _changing_covariate(name, after, patients, kept)
        else:
            notes += _changing_allocation(name, after, patients, kept, is_intervention=name in interventions)
    if completed:
        text = f"Filled in from another row of the same patient: {listed(completed, most=12)}."
        notes.append(note("filled-in", text))
    return Selection(
        replace(filled, cells=filled.cells[kept]), conditions, int((~kept).sum()), _absent(patients, kept), notes
    )


def _of_other_instruments(sheet: Sheet, outcomes: Sequence[str], settings: Settings) -> pd.Series:
    """REDCap gives each repeating instrument rows of its own. Only the kind of row that has the outcome is wanted."""
    headers = list(sheet.cells.columns)
    names = headers_like(headers, "redcap_repeat_instrument") or headers_like(headers, "Repeat Instrument")
    if not names or not outcomes:
        return pd.Series(False, sheet.cells.index)
    instruments = present_labels(sheet, names[0], settings).fillna("")
    measured = pd.concat([present_labels(sheet, name, settings) for name in outcomes], axis=1).notna().any(axis=1)
    return ~instruments.isin(instruments[measured]) & measured.any()


def _account(
    conditions: dict[str, list[str]], met: pd.Series, elsewhere: pd.Series, patients: pd.Series
) -> Iterator[Finding]:
    if conditions:
        text = (
            f"Kept the {counted(int(met.sum()), 'row')} where {_in_words(conditions)}, and set aside the other "
            f"{(~met).sum():,}."
        )
        if absent := _absent(patients, met):
            text += f" Of the {patients.nunique():,} patients, {absent:,} had no such row."
        yield note("selected", text)
    if rows := int((met & elsewhere).sum()):
        text = f"Set aside {counted(rows, 'row')} of other REDCap instruments than the outcome's."
        if absent := _absent(patients[met], ~elsewhere[met]):
            text += f" That left {counted(absent, 'patient')} with no row."
        yield note("other-instruments", text)


def _absent(patients: pd.Series, kept: pd.Series) -> int:
    return patients.nunique() - patients[kept].nunique() if patients.dropna().duplicated().any() else 0


def patient_numbers(sheet: Sheet, settings: Settings, patient: str | None, allocation: Sequence[str]) -> pd.Series:
    """A number for each row's patient, or NaN where that is not known."""
    if patient is None:
        return pd.Series(np.nan, sheet.cells.index)
    identifiers = present_labels(sheet, patient, settings)
    refuse_two_spellings(patient, identifiers, (present_labels(sheet, name, settings) for name in allocation))
    columns, known = [identifiers], identifiers.notna()
    # Numbering may start again in each centre or arm, and one patient must never be filled in from another.
    for name in allocation:
        labels = present_labels(sheet, name, settings)
        if labels[known].notna().all() and restarts(identifiers[known], labels[known]):
            columns.append(labels)
    return identifiers.groupby(columns).ngroup().astype(float)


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


def _with_flags_of_one_visit(
    sheet: Sheet, names: Iterable[str], visit: str, settings: Settings, patients: pd.Series
) -> Sheet:
    """A flag that stands at one visit alone describes the patient. One that stands at several may describe the row."""
    visits = present_labels(sheet, visit, settings)
    for name in names:
        if visits[present_labels(sheet, name, settings).notna()].nunique() == 1:
            sheet = _filled_in(sheet, name, settings, patients, only_if_constant=True)
    return sheet


def _changing_allocation(
    name: str, labels: pd.Series, patients: pd.Series, kept: pd.Series, is_intervention: bool
) -> list[Finding]:
    """The chosen row speaks for itself, unless a few patients have two arms, which is a slip or a switch."""
    changing = kept & (labels.groupby(patients).transform("nunique") > 1)
    if not changing.any():
        return []
    if (blank := changing & labels.isna()).any():
        raise InputError(f"{_disagreement(name, labels, patients, blank)}. Give each patient one allocation.")
    cause, count = _disagreement(name, labels, patients, changing), patients[changing].nunique()
    if is_intervention and count <= BY_DESIGN * patients[kept].nunique():
        raise InputError(
            f"{cause}. Give each patient one allocation; or, if the chosen rows have the arm that was allocated for "
            "them, give --patient none, so that no other row is consulted."
        )
    return [
        caution(
            "allocation-changes",
            f"{cause}. It changes for {counted(count, 'patient')}; the chosen row's is used. If that is not the one "
            "that was allocated, put the allocation in a column of its own.",
        )
    ]


def _refuse_changing_subgroup(name: str, settings: Settings, labels: pd.Series, patients: pd.Series) -> None:
    changes = labels.groupby(patients).transform("nunique") > 1
    if settings.subgroup and headers_like([name], settings.subgroup) and changes.any():
        raise InputError(
            f"{_disagreement(name, labels, patients, changes)}. A subgroup must be known before treatment: give its "
            "baseline value a column of its own."
        )


def _changing_covariate(name: str, labels: pd.Series, patients: pd.Series, kept: pd.Series) -> list[Finding]:
    """What to say of gaps that stay, although the patient has a value in another row."""
    values = labels.groupby(patients).transform("nunique")
    if not (kept & labels.isna() & (values > 0)).any():
        return []
    cause = f"{_disagreement(name, labels, patients, values > 1)}, so it is no baseline value"
    if labels[kept].isna().all():
        raise InputError(f"{cause}, and the chosen rows have none. Give the baseline value a column of its own.")
    return [note("covariate-changes", f"{cause}, and its gaps were not filled in from other rows.")]


def _disagreement(name: str, labels: pd.Series, patients: pd.Series, rows: pd.Series) -> str:
    distinct = labels[patients == patients[rows].iloc[0]].dropna().drop_duplicates()
    values = listed(f"{quoted(label)} (row {row})" for row, label in distinct.items())
    return f"Column {quoted(name)} has {values} for one patient"


def _conditions(sheet: Sheet, settings: Settings, patients: pd.Series) -> dict[str, list[str]]:
    conditions: dict[str, list[str]] = {}
    for given, values in settings.where.items():
        name = find_column(list(sheet.cells.columns), given, "selection")
        column = read_labels(sheet, name, settings, [])
        kept = conditions.setdefault(name, [])
        kept += (label for value in values for label in _labels_for(value, name, list(column.cat.categories), sheet))
        refuse_split_visits(name, column, kept, patients, may_both_be_used=True)
    return conditions


def _rows_meeting(
    conditions: dict[str, list[str]], sheet: Sheet, settings: Settings, patients: pd.Series
) -> tuple[pd.Series, list[Finding]]:
    """A population's flag may stand only on the row of another visit, as the allocation does."""

    def meets(source: Sheet, name: str) -> pd.Series:
        return read_labels(source, name, settings, []).astype(object).fillna("").isin(conditions[name])

    labels = {name: present_labels(sheet, name, settings) for name in conditions}
    met, notes = pd.DataFrame({name: meets(sheet, name) for name in conditions}, sheet.cells.index), []
    visits = [name for name in conditions if (labels[name].groupby(patients).nunique() > 1).any()]
    at_visit = met[visits].all(axis=1)
    # REDCap's own columns describe the row, and never the patient.
    flags = [name for name in conditions if visits and name not in visits and not name.startswith("redcap_")]
    for name in flags:
        as_filled = meets(_filled_in(sheet, name, settings, patients, only_if_constant=True), name)
        affected = int((at_visit & (as_filled != met[name])).sum())
        if affected and labels[name][at_visit].isna().all():
            met[name] = as_filled
            text = f"Column {name} is empty at that visit, so it was read from each patient's other rows."
            notes.append(note("flag-from-other-rows", text))
        elif affected:
            notes.append(
                caution(
                    "flag-missing-at-visit",
                    f"Column {name} is empty in {counted(affected, 'row')} of that visit whose patient has it in "
                    "another row. It was taken as missing there: fill it in if it describes the patient.",
                )
            )
    return met.all(axis=1), notes


def _labels_for(value: str, name: str, labels: list[str], sheet: Sheet) -> list[str]:
    if value not in labels and means_missing(value):
        return [""]
    meant = labels_meant(value, labels, sheet.value_labels.get(name, {}))
    if not meant:
        raise InputError(
            f"Column {quoted(name)} has no value {quoted(value)} to select; it has {listed(map(quoted, labels), 20)}. "
            "For several values, repeat --where."
        )
    return meant


def _in_words(conditions: dict[str, list[str]]) -> str:
    return " and ".join(
        f"{name} is {' or '.join(label or 'missing' for label in labels)}" for name, labels in conditions.items()
    )
