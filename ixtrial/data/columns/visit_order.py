"""The order of a trial's visits: by the number or date in their labels, or else as the source has them."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ixtrial.spelling import bare
from pure.entrances.columns import level_order

BEFORE_TREATMENT = re.compile(
    r"(?:base-?line|bl|screening|enroll?ment|randomi[sz]ation|pre(?:-?(?:treatment|test|op))?)(?:_arm_[0-9]+)?"
)
NUMBER = re.compile(r"((?:(?<!\w)-)?[0-9]+(?:[.,][0-9]+)?)")
DAYS = {
    "h hr hrs hour hours": 1 / 24,
    "d day days": 1,
    "w wk wks week weeks": 7,
    "m mo mth mths month months": 365.25 / 12,
    "y yr yrs year years": 365.25,
}
DAYS_IN = {word: days for words, days in DAYS.items() for word in words.split()}
UNIT = re.compile(rf"(?<![^\W_])(?:{'|'.join(DAYS_IN)})(?![^\W_])")
WHOLE_DATE = re.compile(r"[0-9]{1,4}[-/. ]?(?:[0-9]{1,2}|[a-z]{3,9})[-/. ]?[0-9]{1,4}|[a-z]{3,9}\.? [0-9]+,? [0-9]{4}")


@dataclass(frozen=True)
class Order:
    labels: list[str]
    is_clear: bool  # so that a structure may depend on it
    is_likely: bool = True  # so that the last may be taken for the primary visit


def visit_order(labels: Sequence[str], is_stated: bool, in_rows: pd.DataFrame | None = None) -> Order:
    """`labels` are in the source's order, which `is_stated` if somebody chose it and did not merely sort them.

    `in_rows` has each patient's row numbers, in a column for each label.
    """
    if (times := times_of(labels)) is not None:
        return Order([labels[at] for at in np.argsort(times)], is_clear=True)
    if is_stated:
        return Order(list(labels), is_clear=True)
    followed = None if in_rows is None else _order_of_rows(in_rows[list(labels)])
    if followed is None or is_alphabetical(followed):
        return Order(list(labels), is_clear=False, is_likely=False)
    return Order(followed, is_clear=False)


def is_alphabetical(labels: Sequence[str]) -> bool:
    return list(labels) in (sorted(labels), sorted(labels, key=str.casefold))


def is_before_treatment(label: str) -> bool:
    return bool(BEFORE_TREATMENT.fullmatch(bare(label)))


def baseline_visit(labels: Sequence[str]) -> str | None:
    """The one whose name says that it is before treatment, or failing that the one numbered 0."""
    named = [label for label in labels if is_before_treatment(label)]
    numbered = [label for label in labels if number_in(re.sub(r"_arm_[0-9]+$", "", label)) == 0]
    return next(reversed(named or numbered), None)


def names_a_time(word: str) -> bool:
    return word.casefold() in (*DAYS_IN, "visit", "v", "time", "t")


def times_of(labels: Sequence[str]) -> list[float] | None:
    """A different number for each label, which puts them in order; None if the labels do not say."""
    later = [label for label in labels if not is_before_treatment(label)]
    for reading in (_numbers, _dates, _numbered_alike, _durations):
        values = reading([label.casefold() for label in later]) if len(later) > 1 else [0.0] * len(later)
        if values is not None:
            by_label = dict(zip(later, values, strict=True))
            times = [by_label.get(label, -math.inf) for label in labels]
            return times if len(set(times)) == len(times) else None
    return None


def number_in(label: str) -> float | None:
    """Gives 12 for "Week 12", and None unless there is just one."""
    found = NUMBER.findall(label)
    return _value(found[0]) if len(found) == 1 else None


def _value(text: str) -> float:
    return float(text.replace(",", "."))


def _numbers(labels: list[str]) -> list[float] | None:
    values = [level_order(label.replace(",", "."))[0] for label in labels]
    return values if all(map(math.isfinite, values)) else None


def _dates(labels: list[str]) -> list[float] | None:
    """Day first and month first must not give two orders."""
    days = [re.sub(r"[ t][0-9]{1,2}:[0-9:]+$", "", label) for label in labels]
    if not all(WHOLE_DATE.fullmatch(day) and re.search(r"[0-9]{2}", day) and len(day) >= 6 for day in days):
        return None
    readings = []
    for day_first in (False,) if re.match(r"[0-9]{4}", days[0]) else (True, False):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            dates = pd.to_datetime([label.upper() for label in labels], dayfirst=day_first, errors="coerce")
        if dates.notna().all():
            readings.append(((dates - dates.min()) / pd.Timedelta(days=1)).tolist())
    if len({tuple(np.argsort(reading)) for reading in readings}) > 1:
        return [0.0] * len(labels)
    return readings[0] if readings else None


def _numbered_alike(labels: list[str]) -> list[float] | None:
    """Labels that differ in one number and nothing else, as REDCap's month_6_arm_1 and month_12_arm_1 do."""
    pieces = [NUMBER.split(label) for label in labels]
    if len({tuple(map(bare, own[::2])) for own in pieces}) > 1:
        return None
    numbers = [list(map(_value, place)) for place in zip(*(own[1::2] for own in pieces), strict=True)]
    varying = [place for place in numbers if len(set(place)) > 1]
    return varying[0] if len(varying) == 1 else None


def _durations(labels: list[str]) -> list[float] | None:
    """In days, from such as "Week 6" and "3 months"."""
    days, rests = [], set()
    for label in labels:
        label = re.sub(r"_arm_1$", "", label)
        number, words = number_in(label), NUMBER.sub(" ", label)
        units = UNIT.findall(words)
        if number is None or len(units) != 1:
            return None
        days.append(number * DAYS_IN[units[0]])
        rests.add(re.sub(r"[\W_]", "", UNIT.sub("", words)))
    return days if len(rests) == 1 else None


def _order_of_rows(rows: pd.DataFrame) -> list[str] | None:
    """The one order that every patient's rows follow, if some patient has every visit."""
    complete = rows.dropna()
    if complete.empty:
        return None
    order = list(complete.iloc[0].sort_values().index)
    goes_back = rows[order] < rows[order].cummax(axis=1)
    return None if goes_back.any(axis=None) else order
