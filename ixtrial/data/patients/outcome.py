"""The outcome: a measurement, an event that a patient has or has not, events out of a total, or a count."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ixtrial.data.columns.labels import label_meant, present_labels, read_labels
from ixtrial.data.columns.numbers import looks_numeric, read_numbers
from ixtrial.data.columns.roles import Roles, headers_like
from ixtrial.data.reading.sheet import Sheet
from ixtrial.errors import InputError, listed, quoted
from ixtrial.settings import Settings
from ixtrial.spelling import bare
from ixtrial.unsupported import ORDINAL, TIME_TO_EVENT, WITH_VISITS

# Labels that say that the event did not happen, perhaps after a code, as in "2 - No" or "not recovered".
NEGATIVE = re.compile(
    r"0|-|(?:\d+[\s_.:=)-]+)?(?:(?:no|not|non|never|without)(?:[\s_-].*)?|n|f|false|none|absent|negative|unchecked)",
    re.IGNORECASE,
)
# More labels than this are no scale, and more likely a column of numbers that was mistyped.
MOST_CATEGORIES = 12
CENSORED = re.compile(r"[0-9.,]+\s*\+")


@dataclass(frozen=True)
class Outcome:
    family: str = "continuous"  # or "binary" or "count"
    event: str | None = None  # the label that is coded 1, where each row is one patient's event
    other: str | None = None
    is_guessed: bool = False  # whether nothing but the order of the labels says which is the event


def read_outcome(sheet: Sheet, roles: Roles, settings: Settings) -> tuple[Outcome, pd.DataFrame]:
    """Its kind, and its column as numbers with any column of totals or of exposure."""
    name = roles.outcome
    if roles.trials:
        return Outcome("binary"), _counts_within(sheet, name, roles.trials, settings, are_totals=True)
    if roles.exposure:
        return Outcome("count"), _counts_within(sheet, name, roles.exposure, settings, are_totals=False)
    if settings.family == "count":
        return Outcome("count"), _counts(sheet, name, settings).to_frame(name)
    if settings.family != "binary":
        try:
            return Outcome(), read_numbers(sheet, name, settings).to_frame(name)
        except InputError:
            if not is_binary_text(sheet, name, settings) or settings.family == "continuous":
                raise
    outcome, events = read_events(sheet, name, settings)
    return outcome, events.to_frame(name)


def read_repeated_outcome(sheet: Sheet, name: str, settings: Settings) -> pd.Series:
    try:
        return read_numbers(sheet, name, settings)
    except InputError:
        if is_binary_text(sheet, name, settings):
            raise InputError(f"Column {quoted(name)} has two labels, so it is binary. {WITH_VISITS}") from None
        raise


def read_events(sheet: Sheet, name: str, settings: Settings) -> tuple[Outcome, pd.Series]:
    """1 for the event and 0 for the other label."""
    if looks_numeric(sheet, name, settings) and name not in sheet.value_labels:
        # So that 1 and 1.0 are one value.
        sheet = replace(sheet, cells=sheet.cells.assign(**{name: read_numbers(sheet, name, settings)}))
    column = read_labels(sheet, name, settings, [])
    labels = list(column.cat.categories)
    if len(labels) < 2:
        held = f"only {quoted(labels[0])}" if labels else "no values"
        raise InputError(
            f"The outcome {quoted(name)} has {held}, so there is nothing to compare. An empty cell, and one such as "
            "'-' or 'NA', is missing: it does not mean that there was no event."
        )
    event = _event(sheet, name, labels, settings)
    (other,) = (label for label in labels if label != event)
    is_guessed = settings.event is None and not NEGATIVE.fullmatch(other)
    return Outcome("binary", event, other, is_guessed), (column == event).astype(float).mask(column.isna())


def _event(sheet: Sheet, name: str, labels: list[str], settings: Settings) -> str:
    known, given = listed(map(quoted, labels)), settings.event
    event = None if given is None else label_meant(given, labels, sheet.value_labels.get(name, {}))
    if given is not None and event is None and headers_like(list(sheet.cells.columns), given):
        raise InputError(f"--event takes a label of the outcome, and {quoted(given)} is a column. {TIME_TO_EVENT}")
    if len(labels) > 2:
        raise InputError(
            f"A binary outcome has two values, but {quoted(name)} has {len(labels):,}: {known}. If one means that the "
            "outcome is missing, declare it with --missing. For events out of a total, name the totals with --trials; "
            f"for counts, give --family count. {ORDINAL}"
        )
    if given is not None and event is None:
        raise InputError(f"The event {quoted(given)} is not a value of {quoted(name)}, which has {known}.")
    if event is not None:
        return event
    positive = [label for label in labels if not NEGATIVE.fullmatch(label)]
    if len(positive) == 1:
        return positive[0]
    if all(re.fullmatch(r"[-0-9.]+", label) for label in labels):
        raise InputError(f"The outcome {quoted(name)} has the codes {known}. Say which is the event, with --event.")
    return labels[1]


def is_binary_text(sheet: Sheet, name: str, settings: Settings) -> bool:
    """Whether it has two labels that are not numbers. One of a kind that cannot be analysed is refused by name."""
    if sheet.column(name).dtype.kind in "Mmiuf":
        return False
    labels = list(present_labels(sheet, name, settings).dropna().unique())
    if looks_numeric(sheet, name, settings):
        if any(map(CENSORED.fullmatch, labels)):
            raise InputError(f"Column {quoted(name)} has values marked '+', as censored times are. {TIME_TO_EVENT}")
        return False
    spellings = {bare(label) for label in labels}
    if 2 < len(spellings) <= MOST_CATEGORIES:
        raise InputError(
            f"The outcome {quoted(name)} has {len(labels)} labels: {listed(map(quoted, labels))}. {ORDINAL} If a label "
            "means that the outcome is missing, declare it with --missing."
        ) from None
    return len(spellings) <= 2


def _counts(sheet: Sheet, name: str, settings: Settings) -> pd.Series:
    try:
        values = read_numbers(sheet, name, settings)
    except InputError as error:
        if is_binary_text(sheet, name, settings):
            raise InputError(
                f"Column {quoted(name)} has labels, and must hold numbers of events, as 0 and 1 are."
            ) from error
        raise
    cause = "is no count. Give the number of events, and not a proportion or a rate"
    _refuse_rows((values < 0) | (values % 1 > 0), values, name, cause)
    return values


def _counts_within(sheet: Sheet, name: str, within: str, settings: Settings, are_totals: bool) -> pd.DataFrame:
    """A row with a total or an exposure of zero says nothing, and counts as lacking one."""
    events = _counts(sheet, name, settings)
    sizes = _counts(sheet, within, settings) if are_totals else read_numbers(sheet, within, settings)
    _refuse_rows(sizes < 0, sizes, within, "is negative. Give the exposure itself, and not its logarithm")
    impossible = events > sizes if are_totals else (events > 0) & (sizes == 0)
    _refuse_rows(impossible, events, name, f"is more events than {quoted(within)} allows")
    return pd.DataFrame({name: events, within: sizes.replace(0, np.nan)})


def _refuse_rows(wrong: pd.Series, values: pd.Series, name: str, cause: str) -> None:
    if wrong.any():
        raise InputError(f"Row {values.index[wrong][0]}, column {quoted(name)}: {values[wrong].iloc[0]:g} {cause}.")


def refuse_constant_events(patients: pd.DataFrame, roles: Roles, outcome: Outcome) -> None:
    events = patients[roles.outcome]
    if not events.any() or (outcome.family == "binary" and (events == totals_of(patients, roles)).all()):
        held = "nothing but events" if events.any() else "no events"
        raise InputError(f"The outcome {quoted(roles.outcome)} has {held}, so there is nothing to compare.")


def totals_of(patients: pd.DataFrame, roles: Roles) -> pd.Series:
    """What each row's events are out of: its total, its exposure, or one patient."""
    within = roles.trials or roles.exposure
    return patients[within] if within else pd.Series(1.0, patients.index)


def is_uniform_within(patients: pd.DataFrame, roles: Roles, family: str, groups: list[str]) -> pd.Series:
    """For each row: whether its group has no events, or nothing but events. No finite effect fits such a group."""
    keys = [patients[name] for name in groups]
    events, totals = (
        values.groupby(keys, observed=True).transform("sum")
        for values in (patients[roles.outcome], totals_of(patients, roles))
    )
    return (events == 0) | ((events == totals) & (family == "binary"))
