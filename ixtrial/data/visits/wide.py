"""Wide data: a row for each patient, and a column for each visit's outcome."""

from __future__ import annotations

import re
from dataclasses import replace

import pandas as pd

from ixtrial.data.clues.unnamed_roles import read_roles
from ixtrial.data.columns.labels import present_labels
from ixtrial.data.columns.roles import find_column, unused_name
from ixtrial.data.columns.totals_row import refuse_totals
from ixtrial.data.columns.visit_order import Basis, Listing, names_a_time
from ixtrial.data.patients.selection import select
from ixtrial.data.patients.trial import OutcomeReader
from ixtrial.data.reading.sheet import Sheet
from ixtrial.data.visits.measurements import Measurements
from ixtrial.errors import InputError, quoted
from ixtrial.settings import Settings


def from_wide(sheet: Sheet, settings: Settings, read_outcome: OutcomeReader) -> Measurements:
    headers = list(sheet.cells.columns)
    columns = _visit_columns(headers, settings)
    others = [header for header in headers if header not in columns]
    outcome, visit = _new_names(headers, columns, settings)
    roles = read_roles(sheet, replace(settings, outcome=outcome, visit=visit), [*others, outcome, visit])
    selection = select(
        sheet, settings, roles.patient, roles.before_treatment, roles.factors, roles.interventions, outcomes=columns
    )
    kept = selection.sheet
    outcomes = pd.DataFrame(index=kept.cells.index)
    for_each_visit = replace(settings, missing=settings.missing_in(outcome))
    for name in columns:
        outcome_read, read = read_outcome(kept, replace(roles, outcome=name), for_each_visit)
        outcomes[name] = read[name]
        refuse_totals(kept, name, roles.factors, outcomes[name])

    identifiers = present_labels(kept, roles.patient, settings) if roles.patient else None
    if identifiers is None or identifiers.isna().any() or not identifiers.is_unique:
        identifiers = kept.cells.index.to_series().astype(str)
    listing = Listing([find_column(headers, name) for name in settings.visits], Basis.STATED)
    unmeasured = pd.DataFrame(columns=["patient", "reason"])
    return Measurements(
        roles, outcome_read, selection, identifiers, outcomes, listing, roles.baseline, None, unmeasured, []
    )


def _visit_columns(headers: list[str], settings: Settings) -> list[str]:
    """Without the baseline's, which is a covariate."""
    columns = [find_column(headers, name, "visits") for name in settings.visits]
    if repeated := [name for name in dict.fromkeys(columns) if columns.count(name) > 1]:
        raise InputError(f"The column {quoted(repeated[0])} is given twice among the visits.")
    if settings.baseline is not None:
        columns = [name for name in columns if name != find_column(headers, settings.baseline, "baseline")]
    for name in (*settings.covariates, *settings.categorical):
        if (column := find_column(headers, name, "covariate")) in columns:
            raise InputError(
                f"The column {quoted(column)} is given as both a visit and a covariate. If it was measured before "
                "treatment, give it as --baseline."
            )
    if not columns:
        raise InputError("The baseline is the only one of the visits, so there is no outcome.")
    return columns


def _new_names(headers: list[str], columns: list[str], settings: Settings) -> tuple[str, str]:
    """For the outcome and the visit, which have no columns yet. Columns hamd_3 and hamd_6 give "hamd"."""
    stems = {re.split(r"[\W_\d]", column)[0] for column in columns}
    stem = stems.pop() if len(stems) == 1 else ""
    outcome = settings.outcome
    if outcome is None or outcome in columns:
        outcome = unused_name(stem if stem and stem not in headers and not names_a_time(stem) else "outcome", headers)
    elif outcome in headers:
        raise InputError(f"With --visits the outcome is in those columns, so it cannot be column {quoted(outcome)}.")
    return outcome, settings.visit or unused_name("visit", [*headers, outcome])
