"""Long data: a row for each visit of each patient."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ixtrial import limits
from ixtrial.data.clues.unnamed_roles import read_roles
from ixtrial.data.columns.covariates import is_a_measurement
from ixtrial.data.columns.labels import label_meant, present_labels, read_labels
from ixtrial.data.columns.numbers import read_numbers
from ixtrial.data.columns.roles import Roles, find_column, headers_like, unused_name
from ixtrial.data.columns.spellings import refuse_split_visits
from ixtrial.data.columns.totals_row import refuse_totals
from ixtrial.data.columns.visit_order import Basis, Listing
from ixtrial.data.patients.identity import patients_across_visits
from ixtrial.data.patients.selection import Selection, select
from ixtrial.data.patients.trial import OutcomeReader
from ixtrial.data.reading.sheet import Sheet
from ixtrial.data.visits.measurements import Measurements
from ixtrial.errors import InputError, counted, listed, quoted
from ixtrial.findings import Finding, note
from ixtrial.settings import Settings
from ixtrial.spelling import without_arm

REMEDIES = {
    "intervention": "Give each patient the one to which they were randomised.",
    "therapist": "The model has one therapist for each patient: give the one to whom they were allocated.",
    "centre": "Give each patient the centre at which they were randomised, or give --centre none.",
    "batch": "Give each patient the batch in which they were randomised, or give --batch none.",
    "subgroup": "A subgroup must be known before treatment.",
    "covariate": "A covariate must be measured before treatment. If a visit was, name it with --baseline.",
}


@dataclass(frozen=True)
class _Chosen:
    """Of the labels in the visit column."""

    visits: list[str]
    baseline: str | None
    is_a_selection: bool
    listed: list[str]  # as they were asked for, which may be with or without the baseline

    @property
    def labels(self) -> list[str]:
        return self.visits if self.baseline is None else [self.baseline, *self.visits]


def from_long(sheet: Sheet, settings: Settings, read_outcome: OutcomeReader) -> Measurements:
    headers = list(sheet.cells.columns)
    visit = find_column(headers, str(settings.visit), "visit")
    is_a_column = settings.baseline is not None and bool(headers_like(headers, settings.baseline))
    roles = read_roles(sheet, settings if is_a_column else replace(settings, baseline=None))
    if roles.patient is None:
        raise InputError("With --visit, name the column that identifies patients with --patient.")
    others = {name: values for name, values in settings.where.items() if headers_like(headers, name) != [visit]}
    selection = select(
        sheet,
        replace(settings, where=others),
        roles.patient,
        roles.before_treatment,
        roles.factors,
        roles.interventions,
        visit,
        [roles.outcome],
    )
    kept, notes = selection.sheet, list[Finding]()
    visits = _across_arms(
        read_labels(kept, visit, settings, notes), [*settings.visits, *_kept(headers, visit, settings)], notes
    )
    chosen = _chosen(kept, visits, settings, is_a_column)
    in_use = visits.isin(chosen.labels) if chosen.is_a_selection else pd.Series(True, visits.index)
    outcome, columns = read_outcome(kept.only(visits.index[in_use]), roles, settings)
    values = columns[roles.outcome].reindex(visits.index)
    refuse_totals(kept, roles.outcome, [roles.patient], values)
    measured = values.notna() & visits.notna()
    hint = "Is it the visit? If so, choose some with --where, or group them."
    limits.check(
        f"visits in column {quoted(visit)}",
        visits[measured & (visits != chosen.baseline)].nunique(),
        limits.VISITS,
        hint,
    )

    patients = patients_across_visits(kept, roles, settings, visits.where(measured), notes)
    refuse_split_visits(visit, visits, chosen.labels, patients)
    at_baseline = visits == chosen.baseline if chosen.baseline else None
    per_patient, own_row = one_row_each(kept, roles, settings, patients, in_use, at_baseline, notes)
    cells = pd.DataFrame({"patient": own_row, "visit": visits.astype(object), "value": values, "row": values.index})
    outcomes, places = (
        cells[measured].pivot(index="patient", columns="visit", values=name).reindex(per_patient.cells.index)
        for name in ("value", "row")
    )
    if chosen.baseline is not None:
        per_patient, roles = _with_baseline(per_patient, roles, settings, outcomes, chosen.baseline)
        notes.append(note("baseline-visit", f"The baseline is {roles.outcome} at {visit} {chosen.baseline}."))
    labels = [label for label in chosen.visits if label in outcomes]
    if empty := [label for label in chosen.visits if label not in outcomes]:
        notes.append(note("empty-visit", f"No patient has {roles.outcome} at {visit} {listed(empty, most=14)}."))
    if not labels:
        raise InputError(f"Column {quoted(roles.outcome)} has no value at any of the visits to be analysed.")

    if (undated := in_use & values.notna() & visits.isna()).any():
        text = f"Left out for having {roles.outcome} but no {visit}: row {listed(values.index[undated])}."
        notes.append(note("no-visit", text))
    unmeasured = cells[in_use & ~measured & (visits != chosen.baseline)]
    reasons = np.where(unmeasured["value"].isna(), f"no {roles.outcome}", f"no {visit}")
    return Measurements(
        roles,
        outcome,
        _with_visits_chosen(replace(selection, sheet=per_patient), visit, chosen, int((~in_use).sum())),
        patients[per_patient.cells.index],
        outcomes[labels],
        Listing([label for label in chosen.listed if label in places], _basis(kept, visit, settings), places),
        chosen.baseline,
        places[labels],
        unmeasured[["patient"]].assign(reason=reasons),
        notes,
    )


def _kept(headers: list[str], visit: str, settings: Settings) -> list[str]:
    return [
        value for key, values in settings.where.items() if headers_like(headers, key) == [visit] for value in values
    ]


def _across_arms(visits: pd.Series, asked_for: list[str], notes: list[Finding]) -> pd.Series:
    """REDCap names an event again in each of its arms. Whoever asks for one arm's events gets only those."""
    events = {label: without_arm(label) for label in visits.cat.categories}
    arms = {label.removeprefix(without_arm(label)) for label in asked_for}
    if len(set(events.values())) == len(events) or (len(arms) == 1 and "" not in arms):
        return visits
    first, second = next(
        same[:2] for event in events.values() if len(same := [label for label in events if events[label] == event]) > 1
    )
    notes.append(note("events-joined", f"An event is one visit in all of REDCap's arms, as {first} and {second} are."))
    joined = pd.Categorical(visits.astype(object).map(events), pd.Index(dict.fromkeys(events.values()), dtype=object))
    return pd.Series(joined, visits.index)


def _chosen(sheet: Sheet, visits: pd.Series, settings: Settings, baseline_is_a_column: bool) -> _Chosen:
    """The visits that `visits` lists, or that `where` keeps; or else all."""
    name, known = find_column(list(sheet.cells.columns), str(settings.visit)), list(visits.cat.categories)
    codes = sheet.value_labels.get(name, {})

    def meant(value: str, purpose: str) -> str:
        if (label := label_meant(value, known, codes)) is None:
            raise InputError(f"{purpose} {quoted(value)}; {name} has {listed(map(quoted, known), most=20)}.")
        return label

    kept = _kept(list(sheet.cells.columns), name, settings)
    labels = list(dict.fromkeys(meant(value, "There is no visit") for value in settings.visits)) or known
    if kept:
        wanted = [meant(value, "There is no visit") for value in kept]
        labels = [label for label in labels if label in wanted]
    baseline = None
    if settings.baseline is not None and baseline_is_a_column:
        baseline = label_meant(settings.baseline, labels, codes)
    elif settings.baseline is not None:
        baseline = meant(settings.baseline, "For the baseline, there is no column and no visit")
    return _Chosen([label for label in labels if label != baseline], baseline, bool(kept or settings.visits), labels)


def _with_baseline(
    patients: Sheet, roles: Roles, settings: Settings, outcomes: pd.DataFrame, label: str
) -> tuple[Sheet, Roles]:
    """With the outcome at one visit as a covariate."""
    if label not in outcomes:
        raise InputError(f"No patient has {roles.outcome} at the baseline visit, {quoted(label)}.")
    if roles.baseline is None:
        name = unused_name("baseline", list(patients.cells.columns))
        cells = patients.cells.assign(**{name: outcomes[label]})
        return replace(patients, cells=cells), replace(roles, baseline=name, covariates=(*roles.covariates, name))
    if (read_numbers(patients, roles.baseline, settings) - outcomes[label]).abs().max() > 0:
        raise InputError(
            f"The baseline could be column {quoted(roles.baseline)} or visit {quoted(label)}, and their values differ. "
            f"For the column, choose the other visits with --where {roles.visit}=VALUE; for the visit, rename "
            "the column."
        )
    return patients, roles


def _basis(sheet: Sheet, visit: str, settings: Settings) -> Basis:
    dtype = sheet.column(visit).dtype
    is_factor = isinstance(dtype, pd.CategoricalDtype)
    if settings.visits or (is_factor and dtype.ordered):
        return Basis.STATED
    return Basis.LEVELS if is_factor or visit in sheet.value_labels else Basis.NONE


def _with_visits_chosen(selection: Selection, visit: str, chosen: _Chosen, set_aside: int) -> Selection:
    if not chosen.is_a_selection:
        return selection
    labels = chosen.labels
    notes = [
        note(
            "selected", f"Set aside {counted(set_aside, 'row')} of other visits than {visit} {listed(labels, most=20)}."
        )
    ]
    return replace(
        selection,
        conditions=selection.conditions | {visit: labels},
        rows_set_aside=selection.rows_set_aside + set_aside,
        notes=[*selection.notes, *(notes if set_aside else [])],
    )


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
