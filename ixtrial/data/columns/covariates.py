"""Whether a column is a measurement or a set of categories, by the rule in docs/data.md."""

from __future__ import annotations

import re

import pandas as pd

from ixtrial.data.columns.labels import present_labels
from ixtrial.data.columns.numbers import filled_cells, looks_numeric
from ixtrial.data.reading.sheet import Sheet
from ixtrial.errors import InputError, quoted
from ixtrial.settings import Settings
from ixtrial.spelling import bare
from pure.entrances.columns import Content, content

_DAY = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[-/ ]?[a-z]{3,9}[-/ ]?\d{2,4}|[a-z]{3,9}\.? \d{1,2},? \d{4}"
_TIME = r"\d{1,3}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?(?:z| ?utc|[-+]\d\d:?\d\d)?"
WRITTEN = {
    Content.DATES: re.compile(rf"(?:{_DAY})(?:[ t:]{_TIME})?|{_TIME}", re.IGNORECASE),
    Content.DURATIONS: re.compile(rf"-?\d+ days?(?:,? \+?{_TIME})?", re.IGNORECASE),
}
# In a file of text, no more dates than this are taken to name cohorts.
FEW_DATES = 6


def is_a_measurement(sheet: Sheet, name: str, settings: Settings) -> bool:
    """False for categories. What is neither is refused, since a factor would be a guess."""
    column = sheet.column(name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    if looks_numeric(sheet, name, settings):
        return True
    cells = filled_cells(sheet, name, settings)
    held = content(cells)
    if held == Content.LABELS and cells.nunique() > FEW_DATES:
        texts = cells.astype(str).str.strip()
        held = next((kind for kind, form in WRITTEN.items() if texts.map(form.fullmatch).notna().mean() > 0.5), held)
    if held in (Content.LABELS, Content.CODES, Content.BOOLEANS, Content.NUMBERS):
        return False
    unit = ", such as days from the trial's start" if held in (Content.DATES, Content.DURATIONS) else ""
    raise InputError(
        f"Column {quoted(name)} holds {held}. To adjust for it, convert it to numbers{unit}; or, if each value names a "
        "group, give it as --categorical."
    )


def read_truths(sheet: Sheet, name: str, settings: Settings) -> pd.Series | None:
    """A column of true and false as 1 and 0; None for any other."""
    labels = present_labels(sheet, name, settings)
    truths = labels.map(lambda label: {"true": 1.0, "false": 0.0}.get(str(label).lower())).astype(float)
    return truths if truths.notna().equals(labels.notna()) and truths.notna().any() else None


def is_binary_text(sheet: Sheet, name: str, settings: Settings) -> bool:
    """Whether it has at most two labels, and they are not numbers."""
    if sheet.column(name).dtype.kind in "Mmiuf" or looks_numeric(sheet, name, settings):
        return False
    return len({bare(label) for label in present_labels(sheet, name, settings).dropna().unique()}) <= 2
