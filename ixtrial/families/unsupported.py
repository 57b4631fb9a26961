"""The outcomes that ixtrial has no model for, and what to do about each."""

from __future__ import annotations

import re

from ixtrial.data.columns.labels import present_labels
from ixtrial.data.columns.numbers import looks_numeric
from ixtrial.data.reading.sheet import Sheet
from ixtrial.errors import InputError, listed, quoted
from ixtrial.settings import Settings
from ixtrial.spelling import bare

ORDINAL = (
    "Ordinal outcomes, and others with more than two categories, are not supported. To compare one category or side "
    "with the rest, make a column of yes and no."
)
TIME_TO_EVENT = (
    "Time-to-event outcomes are not supported. For the risk by a fixed time, make a column of yes and no; for a "
    "constant rate, give the event's column of 0 and 1 as --outcome and the time as --exposure."
)
WITH_VISITS = "Binary and count outcomes are not supported with repeated visits: choose one visit, with --where."

BY_NAME = dict.fromkeys(("ordinal", "nominal", "multinomial"), ORDINAL)
BY_NAME |= dict.fromkeys(("time-to-event", "survival", "cox"), TIME_TO_EVENT)

# More labels than this are no scale, and more likely a column of numbers that was mistyped.
MOST_CATEGORIES = 12
CENSORED = re.compile(r"[0-9.,]+\s*\+")


def refuse_unsupported(sheet: Sheet, name: str, settings: Settings) -> None:
    """An outcome whose text shows it to be of such a kind is refused by name."""
    if sheet.column(name).dtype.kind in "Mmiuf":
        return
    labels = list(present_labels(sheet, name, settings).dropna().unique())
    if looks_numeric(sheet, name, settings):
        if any(map(CENSORED.fullmatch, labels)):
            raise InputError(f"Column {quoted(name)} has values marked '+', as censored times are. {TIME_TO_EVENT}")
    elif 2 < len({bare(label) for label in labels}) <= MOST_CATEGORIES:
        raise InputError(
            f"The outcome {quoted(name)} has {len(labels)} labels: {listed(map(quoted, labels))}. {ORDINAL} If a label "
            "means that the outcome is missing, declare it with --missing."
        ) from None
