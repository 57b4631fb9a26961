"""One refusal for all the roles that no column's name shows, with all else that the data suggest giving."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress

import pandas as pd

from ixtrial.data.clues.likely import (
    as_typed,
    baseline_advice,
    baseline_columns,
    control_advice,
    control_among,
    named_like,
)
from ixtrial.data.clues.tallies import events_and_totals
from ixtrial.data.clues.visit_signs import how_to_choose_a_visit
from ixtrial.data.columns.labels import read_labels
from ixtrial.data.columns.roles import Roles, UnnamedRoles, assign_roles, columns_are, on_redcap
from ixtrial.data.reading.sheet import Sheet
from ixtrial.errors import InputError, ListedError, counted, listed, quoted
from ixtrial.settings import Settings

MOST_ARMS = 8
MOST_SUGGESTED = 3
FEW_CENTRES = 4

LabelledColumns = dict[str, pd.Series]


def read_roles(sheet: Sheet, settings: Settings, headers: Sequence[str] | None = None) -> Roles:
    """`headers` are the columns to choose among, where those are not just the sheet's."""
    headers = list(sheet.cells.columns) if headers is None else headers
    try:
        return assign_roles(headers, settings)
    except UnnamedRoles as unnamed:
        columns = f"{columns_are(list(sheet.cells.columns))}{on_redcap(headers)}"
        heading = f"The columns' names do not show the {' or the '.join(unnamed.missing)}."
        raise ListedError(heading, [*_advice(sheet, settings, headers, unnamed), columns]) from None


def _advice(sheet: Sheet, settings: Settings, headers: Sequence[str], unnamed: UnnamedRoles) -> Iterator[str]:
    labels, found = _labels(sheet, settings, headers), unnamed.found
    free = {name: column for name, column in labels.items() if name not in unnamed.taken}
    # In a REDCap export the allocation is a code for the arm and the therapist together.
    arms = [] if "intervention" in found or on_redcap(headers) else _likely_arms(free)
    arm = found.get("intervention", arms[0] if len(arms) == 1 else "")
    factors = [name for name in (arm, *map(found.get, ("centre", "therapist", "batch"))) if name and name in labels]

    tallies = None
    if arm in labels and "patient" not in found and not settings.trials and not settings.exposure:
        tallies = events_and_totals(sheet, pd.DataFrame({name: labels[name] for name in factors}), found.get("outcome"))
    outcome = ["Name the outcome with --outcome."] if "outcome" in unnamed.missing else []
    if tallies:
        options = f"{as_typed('outcome', tallies[0])} {as_typed('trials', tallies[1])}"
        outcome.append(f"If the rows are events out of totals, give {options}.")
    if outcome:
        yield " ".join(outcome)
    if "intervention" in unnamed.missing:
        yield " ".join(["Name the intervention with --intervention.", *_suggested("intervention", arms, labels)])
    if "therapist" in unnamed.missing:
        request = "Name the therapist with --therapist, or give --therapist none if the trial had no therapists."
        yield " ".join([request, *_suggested("therapist", named_like("therapist", free), labels)])
        if "centre" in found and settings.centre is None:
            yield f"Column {quoted(found['centre'])} is taken as the centre."

    if settings.centre is None and "centre" not in found:
        yield from _suggested("centre", named_like("centre", free), labels)
    if found.get("centre") in labels and not settings.fixed:
        yield from _few_centres(labels[found["centre"]])
    baselines = baseline_columns(sheet, found.get("outcome"))
    if visits := _on_visits(sheet, settings, labels, found, factors):
        yield visits
    elif baselines and not settings.baseline and unnamed.taken.isdisjoint(baselines):
        yield baseline_advice(baselines, settings.has_visits)
    if arm in labels and not settings.control:
        yield from filter(None, [control_advice(list(labels[arm].cat.categories))])


def _labels(sheet: Sheet, settings: Settings, headers: Sequence[str]) -> LabelledColumns:
    """A column that cannot be read is no candidate, and its fault is beside the point."""
    labels = {}
    for name, _ in sheet.other_columns(set(sheet.cells.columns) - set(headers)):
        with suppress(InputError):
            labels[name] = read_labels(sheet, name, settings, [])
    return labels


def _likely_arms(columns: LabelledColumns) -> list[str]:
    """Those that have both the name and a control among their labels, or failing that either."""
    few_valued = [name for name, column in columns.items() if 2 <= column.nunique() <= MOST_ARMS]
    named = named_like("intervention", few_valued)
    controlled = [name for name in few_valued if control_among(columns[name].cat.categories)]
    return [name for name in named if name in controlled] or [*controlled, *named]


def _suggested(role: str, names: list[str], labels: LabelledColumns) -> Iterator[str]:
    for name in [name for name in names if labels[name].nunique() > 1][:MOST_SUGGESTED]:
        levels = labels[name].cat.categories
        held = listed(map(quoted, levels)) if role == "intervention" else counted(len(levels), "label")
        fixing = ", with --fixed centre for a fixed effect" if role == "centre" else ""
        yield f"If the {role} is column {quoted(name)} ({held}), give {as_typed(role, name)}{fixing}."


def _few_centres(centres: pd.Series) -> Iterator[str]:
    if 1 < centres.nunique() <= FEW_CENTRES:
        yield f"A variance cannot be estimated well from {centres.nunique()} centres: consider --fixed centre."


def _on_visits(
    sheet: Sheet, settings: Settings, labels: LabelledColumns, found: dict[str, str], factors: list[str]
) -> str | None:
    patient = found.get("patient", "")
    if settings.has_visits or settings.where or patient not in labels:
        return None
    # Numbering may start again in each centre or arm.
    allocation = tuple(name for name in factors if name != found.get("batch"))
    rows = pd.DataFrame({name: labels[name] for name in (patient, *allocation)})
    if not rows[labels[patient].notna()].duplicated().any():
        return None
    roles = Roles(found.get("outcome", ""), allocation, None, patient=patient, baseline=settings.baseline)
    return f"Patients have several rows. {how_to_choose_a_visit(sheet, labels[patient], roles, patient)}"
