"""Long data: a row for each visit of each patient."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ixtrial import limits
from ixtrial.data.clues.unnamed_roles import read_roles
from ixtrial.data.columns.labels import label_meant, read_labels
from ixtrial.data.columns.numbers import read_numbers
from ixtrial.data.columns.roles import Roles, find_column, headers_like, unused_name
from ixtrial.data.columns.totals_row import refuse_totals
from ixtrial.data.columns.visit_order import Order, is_alphabetical, visit_order
from ixtrial.data.patients.identity import patients_across_visits
from ixtrial.data.patients.selection import Selection, select
from ixtrial.data.patients.trial import OutcomeReader
from ixtrial.data.reading.sheet import Sheet
from ixtrial.data.visits.measurements import Measurements
from ixtrial.data.visits.one_row_each import one_row_each
from ixtrial.errors import InputError, counted, listed, quoted
from ixtrial.findings import Finding, note
from ixtrial.settings import Settings


@dataclass(frozen=True)
class _Chosen:
    """Of the labels in the visit column."""

    visits: list[str]
    baseline: str | None
    is_a_selection: bool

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
    )
    kept, notes = selection.sheet, list[Finding]()
    visits = read_labels(kept, visit, settings, notes)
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
        _order(kept, visit, labels, settings, places),
        places[labels],
        unmeasured[["patient"]].assign(reason=reasons),
        notes,
    )


def _chosen(sheet: Sheet, visits: pd.Series, settings: Settings, baseline_is_a_column: bool) -> _Chosen:
    """The visits that `visits` lists, or that `where` keeps; or else all."""
    name, known = find_column(list(sheet.cells.columns), str(settings.visit)), list(visits.cat.categories)
    codes = sheet.value_labels.get(name, {})

    def meant(value: str, purpose: str) -> str:
        if (label := label_meant(value, known, codes)) is None:
            raise InputError(f"{purpose} {quoted(value)}; {name} has {listed(map(quoted, known), most=20)}.")
        return label

    headers = list(sheet.cells.columns)
    kept = [value for key, values in settings.where.items() if headers_like(headers, key) == [name] for value in values]
    labels = list(dict.fromkeys(meant(value, "There is no visit") for value in settings.visits)) or known
    if kept:
        wanted = [meant(value, "There is no visit") for value in kept]
        labels = [label for label in labels if label in wanted]
    baseline = None
    if settings.baseline is not None and baseline_is_a_column:
        baseline = label_meant(settings.baseline, labels, codes)
    elif settings.baseline is not None:
        baseline = meant(settings.baseline, "For the baseline, there is no column and no visit")
    return _Chosen([label for label in labels if label != baseline], baseline, bool(kept or settings.visits))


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


def _order(sheet: Sheet, visit: str, labels: list[str], settings: Settings, places: pd.DataFrame) -> Order:
    """R and pandas sort a factor's levels unless they are told an order, so sorted levels say nothing."""
    dtype = sheet.column(visit).dtype
    is_factor = isinstance(dtype, pd.CategoricalDtype)
    is_stated = bool(settings.visits) or visit in sheet.value_labels
    if is_factor:
        follows_rows = not (places[labels] < places[labels].cummax(axis=1)).any(axis=None)
        is_stated = is_stated or dtype.ordered or not is_alphabetical(labels) or follows_rows
    return visit_order(labels, bool(is_stated), places)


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
