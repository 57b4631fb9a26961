"""Cells to the levels of a factor. Codes stay as they were written, so `01` is not `1`."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ixtrial.data.columns.numbers import MISSING, declared_numbers, tidy
from ixtrial.data.columns.spellings import split_levels
from ixtrial.data.reading.sheet import Sheet
from ixtrial.errors import InputError, counted, quoted
from ixtrial.findings import Finding, caution, note
from ixtrial.settings import Settings
from ixtrial.spelling import bare, without_arm
from pure.entrances.columns import level_label, level_order

WHOLE_NUMBER = re.compile(r"(-?[0-9]+)[.,]0+")
DATE = re.compile(r"([0-9]{1,4})([-/.])([0-9]{1,2})\2([0-9]{1,4})(?:[ T]0?0:00(?::00)?)?")
LONG_DECIMAL = re.compile(r"-?(?=[0-9.]{17,24}$)[0-9]{1,9}\.[0-9]+")
INITIALS = re.compile(r"[A-Z]{2,3}")


def read_labels(
    sheet: Sheet, name: str, settings: Settings, notes: list[Finding], observed: pd.Series | None = None
) -> pd.Series:
    """A categorical column. For a factor of the design, `observed` marks the rows that have an outcome."""
    column, named = sheet.column(name), sheet.value_labels.get(name, {})
    codes, values = _distinct(column, name)
    written = [_written(named.get(value, value)) for value in values]
    labels = [_cleaned(text) for text in written]

    if name in sheet.remarks:
        notes.append(sheet.remarks[name])

    missing = settings.missing_in(name)
    declared = declared_numbers(missing)
    counted_rows = codes[(codes >= 0) & (True if observed is None else observed.to_numpy())]
    sizes = dict(zip(labels, np.bincount(counted_rows, minlength=len(labels)), strict=True))
    for at, label in enumerate(labels):
        code = level_order(tidy(level_label(values[at])))[0]
        if label in missing or code in declared:
            labels[at] = ""
            if observed is not None and label in settings.missing and label.isdecimal() and f"{code - 1:.0f}" in sizes:
                text = (
                    f"{label} was declared missing in every column, but in {name} it follows {code - 1:.0f}, as a real "
                    f"label would. To declare it for one column alone, give --missing COLUMN={label}."
                )
                notes.append(caution("label-declared-missing", text))
        elif label and means_missing(label) and label not in settings.not_missing:
            if sheet.typed or (observed is not None and _is_a_level(label, sizes)):
                text = f"{quoted(label)} in column {name} is read as a label. If not, give --missing {label}."
                notes.append(caution("read-as-label", text))
                continue
            labels[at] = ""
            if sizes[label] and observed is not None:
                notes.append(
                    note(
                        "read-as-missing",
                        f"{quoted(label)} in column {name} is read as missing in {counted(sizes[label], 'row')}. "
                        f"If it is a label, give --not-missing {label}.",
                    )
                )
    _refuse_lookalikes(column, name, codes, written, labels)
    if all(WHOLE_NUMBER.fullmatch(label) for label in labels if label):
        labels = [WHOLE_NUMBER.sub(r"\1", label) for label in labels]

    if isinstance(column.dtype, pd.CategoricalDtype):
        order = np.argsort(column.cat.categories.get_indexer(values)).tolist()
    else:
        order = sorted(range(len(labels)), key=lambda at: level_order(level_label(values[at]) if named else labels[at]))
    levels = list(dict.fromkeys(labels[at] for at in order if labels[at]))
    position = {level: at for at, level in enumerate(levels)}
    recode = np.array([*(position.get(label, -1) for label in labels), -1])
    factor = pd.Series(pd.Categorical.from_codes(recode[codes], pd.Index(levels, dtype=object)), column.index)
    if observed is not None:
        notes += split_levels(name, factor)
    return factor


def written_labels(sheet: Sheet, name: str) -> pd.Series:
    """Each cell as text, before anything is read as missing; an empty cell is ""."""
    column, named = sheet.column(name), sheet.value_labels.get(name, {})
    codes, values = _distinct(column, name)
    labels = np.array([*(_cleaned(_written(named.get(value, value))) for value in values), ""], object)
    return pd.Series(labels[codes], column.index, dtype=object)


def present_labels(sheet: Sheet, name: str, settings: Settings) -> pd.Series:
    """Each cell as text, or None where it may be a missing value. Numbers and labels are treated alike."""
    missing = settings.missing_in(name)
    labels, declared = written_labels(sheet, name), declared_numbers(missing)

    def is_absent(label: str) -> bool:
        if not label or label in missing or level_order(tidy(label))[0] in declared:
            return True
        return not sheet.typed and means_missing(label) and label not in settings.not_missing

    return labels.mask(labels.isin([label for label in labels.unique() if is_absent(label)]), None)


def label_meant(value: str, labels: Sequence[str], named: Mapping[Any, str]) -> str | None:
    """The label that is `value`; or else the one with that code, that number or that spelling."""
    if value in labels:
        return value
    coded = [label for code, label in named.items() if level_label(code) == value]
    alike = [label for label in labels if label in coded or _same_number(label, value) or _key(label) == _key(value)]
    if not alike:
        # A REDCap event may be named with or without its arm.
        return next((label for label in labels if value == without_arm(label) or label == without_arm(value)), None)
    return alike[0] if len(alike) == 1 else None


def labels_meant(value: str, labels: Sequence[str], named: Mapping[Any, str]) -> list[str]:
    """As `label_meant`, but a REDCap event that is named without its arm means that event in every arm."""
    events = [] if value in labels else [label for label in labels if without_arm(label) == value]
    return events or list(filter(None, [label_meant(value, labels, named)]))


def _key(label: str) -> str:
    text = bare(label).removesuffix("00:00:00")
    return {"true": "1", "false": "0"}.get(text, text)


def _same_number(first: str, second: str) -> bool:
    one, other = (level_order(text.replace(",", "."))[0] for text in (first, second))
    return math.isfinite(one) and one == other


def means_missing(label: str) -> bool:
    return tidy(label).casefold() in MISSING


def _distinct(column: pd.Series, name: str) -> tuple[np.ndarray, list[object]]:
    try:
        # A nullable float can hold NaN beside its own missing value.
        codes, distinct = pd.factorize(
            column.mask(column.ne(column).fillna(False)) if column.dtype.kind == "f" else column
        )
    except TypeError:
        raise InputError(f"Column {quoted(name)} holds lists or other objects that cannot be labels.") from None
    return codes, list(distinct)


def _written(value: object) -> str:
    """Text keeps no more of a number's digits than a label does, so a file and its data frame have the same levels."""
    text = level_label(value)
    return str(float(level_label(float(text)))) if isinstance(value, str) and LONG_DECIMAL.fullmatch(text) else text


def _cleaned(text: str) -> str:
    return unicodedata.normalize("NFC", text).replace("\u200b", "").strip()


def _is_a_level(label: str, sizes: dict[str, int]) -> bool:
    """`NA` is a therapist if the others go by their initials too, or if it has a caseload like theirs."""
    others = {other: size for other, size in sizes.items() if size and not means_missing(other)}
    if not others or not label.isalpha():
        return False
    if INITIALS.fullmatch(label) and len(others) > 4 and all(map(INITIALS.fullmatch, others)):
        return True
    return sizes[label] >= max(2, 0.75 * min(others.values()))


def _refuse_lookalikes(column: pd.Series, name: str, codes: np.ndarray, written: list[str], labels: list[str]) -> None:
    """Two spellings of one label would split a level in two, and nothing downstream could tell."""
    seen: dict[Hashable, list[int]] = defaultdict(list)
    for at in (at for at, label in enumerate(labels) if label):
        alike = seen[_likeness(labels[at])]
        for earlier in alike:
            if how := _confusion(written[earlier], written[at]):
                first, second = (
                    f"{quoted(written[code])} (row {column.index[np.argmax(codes == code)]})" for code in (earlier, at)
                )
                raise InputError(f"Column {quoted(name)} has {first} and {second}, which {how}. Use one spelling.")
        alike.append(at)


def _likeness(label: str) -> Hashable:
    """What any two spellings of a label have in common."""
    if date := DATE.fullmatch(label):
        return tuple(sorted(int(part) % 100 for part in date.group(1, 3, 4)))
    whole = WHOLE_NUMBER.fullmatch(label)
    return bare(whole[1] if whole else label)


def _confusion(first: str, second: str) -> str | None:
    if unicodedata.normalize("NFC", first) == unicodedata.normalize("NFC", second):
        return None
    dates = [date for text in (first, second) if (date := DATE.fullmatch(text.strip()))]
    if len(dates) < 2:
        return "differ only by case, spacing or punctuation"
    styles = {(date[2], len(date[1]) == 4, len(date[4]) == 4) for date in dates}
    days = {tuple(map(int, date.group(1, 3, 4))) for date in dates}
    # Written in one style, 1 February and 2 January are plainly different days.
    return None if len(styles) == 1 and len(days) == 2 else "may be one date written in two ways"
