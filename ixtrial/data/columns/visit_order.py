"""The order of a trial's visits. One that the user states wins; any other is read from the labels or the rows."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np
import pandas as pd

from ixtrial.spelling import bare, without_arm
from pure.entrances.columns import level_order

BEFORE_TREATMENT = re.compile(
    r"base-?line|bl|screening|run[-_]?in|enroll?ment|randomi[sz]ation|pre(?:-?(?:treatment|test|op))?"
)
NUMBER = re.compile(r"((?:(?<!\w)-)?[0-9]+(?:[.,][0-9]+)?)")
DAYS = {
    "min mins minute minutes": 1 / 1440,
    "h hr hrs hour hours": 1 / 24,
    "d day days": 1,
    "w wk wks week weeks": 7,
    "m mo mth mths month months": 365.25 / 12,
    "y yr yrs year years": 365.25,
}
DAYS_IN = {word: days for words, days in DAYS.items() for word in words.split()}
UNIT = re.compile(rf"(?<![^\W_])(?:{'|'.join(DAYS_IN)})(?![^\W_])")
WHOLE_DATE = re.compile(r"[0-9]{1,4}[-/. ]?(?:[0-9]{1,2}|[a-z]{3,9})[-/. ]?[0-9]{1,4}|[a-z]{3,9}\.? [0-9]+,? [0-9]{4}")

Reading = Callable[[list[str]], list[float] | None]


class Basis(Enum):
    """What an order rests on, the strongest first. Each value follows the words "in the order"."""

    STATED = "that was given"
    NUMBERS = "of the numbers or dates in their labels"
    LEVELS = "of the column's levels or codes"
    UNITS = "of the times in their labels"
    ROWS = "of each patient's rows"
    SORTED_LEVELS = "of the column's levels, which is only alphabetical"
    NONE = "of the alphabet"


@dataclass(frozen=True)
class Order:
    labels: list[str]
    basis: Basis
    is_a_guess: bool = False
    rival: Order | None = None  # a weaker reading, which disagrees

    @property
    def is_clear(self) -> bool:
        """So that a structure may depend on it."""
        return self.basis not in (Basis.ROWS, Basis.NONE)

    @property
    def is_likely(self) -> bool:
        """So that the last may be taken for the primary visit."""
        return self.basis is not Basis.NONE

    def __str__(self) -> str:
        return f"the order {self.basis.value} ({', '.join(self.labels)})"


@dataclass(frozen=True, eq=False)
class Listing:
    """The visits as the user or the source lists them, with the baseline if it is among them."""

    labels: list[str]
    basis: Basis  # STATED, LEVELS or NONE
    rows: pd.DataFrame | None = None  # each patient's row numbers, in a column for each label

    def order(self, among: Sequence[str]) -> Order:
        labels = [label for label in self.labels if label in among]
        best, *others = *self._readings(labels), Order(labels, Basis.NONE)
        # Rows and sorted levels are too easily in any order to cast doubt on a list, or on plain numbers.
        is_firm = best.basis in (Basis.STATED, Basis.NUMBERS)
        ignored = [Basis.NONE, Basis.SORTED_LEVELS, *([Basis.ROWS] if is_firm else [])]
        others = [other for other in others if other.basis not in ignored]
        rival = next((other for other in others if other.labels != best.labels), None)
        is_guess = not is_firm and best.basis is not Basis.LEVELS and not others and len(labels) > 1
        return Order(best.labels, best.basis, is_guess, rival)

    def _readings(self, labels: list[str]) -> Iterator[Order]:
        # R, pandas and Stata sort a factor's levels unless they are told an order, so sorted levels say little.
        is_sorted = is_alphabetical(labels)
        if self.basis is Basis.STATED:
            yield Order(labels, Basis.STATED)
        if numbers := times_of(labels, PLAIN_READINGS):
            yield Order([labels[at] for at in np.argsort(numbers)], Basis.NUMBERS)
        if self.basis is Basis.LEVELS and not is_sorted:
            yield Order(labels, Basis.LEVELS)
        # Month 3 after therapy may follow week 16 of it.
        if not numbers and (times := times_of(labels)):
            yield Order([labels[at] for at in np.argsort(times)], Basis.UNITS)
        followed = None if self.rows is None else _order_of_rows(self.rows[labels])
        if followed and not is_alphabetical(followed):
            yield Order(followed, Basis.ROWS)
        elif followed == labels and self.basis is Basis.LEVELS:
            yield Order(labels, Basis.SORTED_LEVELS)

    def before(self, baseline: str, among: Sequence[str]) -> list[str]:
        """The visits that precede the baseline. A list that leaves the baseline out has none."""
        if baseline not in self.labels:
            return []
        whole = self.order([*among, baseline])
        earlier = []
        for label in among:
            says = precedes(label, baseline)
            stands = whole.is_likely and whole.labels.index(label) < whole.labels.index(baseline)
            if (stands and says is not False) or (says and whole.basis is not Basis.STATED):
                earlier.append(label)
        # A baseline that is listed last is only out of its place.
        return earlier if len(earlier) < len(among) else []


def precedes(label: str, baseline: str) -> bool | None:
    """By the two labels alone; None if they do not say."""
    number = number_in(without_arm(label))
    if is_before_treatment(baseline) and number is not None:
        return number < 0
    if is_before_treatment(baseline) and is_before_treatment(label):
        return True if _says_baseline(baseline) else None
    times = times_of([label, baseline], PLAIN_READINGS)
    return None if times is None else times[0] < times[1]


def is_alphabetical(labels: Sequence[str]) -> bool:
    return list(labels) in (sorted(labels), sorted(labels, key=str.casefold))


def is_before_treatment(label: str) -> bool:
    return bool(BEFORE_TREATMENT.fullmatch(bare(without_arm(label))))


def _says_baseline(label: str) -> bool:
    return bare(label).startswith(("base", "bl"))


def baseline_visit(labels: Sequence[str]) -> str | None:
    """The one that is called so; or else the one numbered 0; or else the last that is named as before treatment."""
    named = [label for label in labels if is_before_treatment(label)]
    numbered = [label for label in labels if number_in(without_arm(label)) == 0]
    return next(reversed(list(filter(_says_baseline, named)) or numbered or named), None)


def names_a_time(word: str) -> bool:
    return word.casefold() in (*DAYS_IN, "visit", "v", "time", "t")


def times_of(labels: Sequence[str], readings: Sequence[Reading] | None = None) -> list[float] | None:
    """A different number for each label, which puts them in order; None if the labels do not say."""
    later = [label for label in labels if not is_before_treatment(label)]
    for reading in readings or (*PLAIN_READINGS, _durations):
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
    days, rests, used = [], set(), set()
    for label in labels:
        number, words = number_in(without_arm(label)), NUMBER.sub(" ", without_arm(label))
        units = UNIT.findall(words)
        if number is None or len(units) != 1:
            return None
        used.add(units[0])
        days.append(number * DAYS_IN[units[0]])
        rests.add(re.sub(r"[\W_]", "", UNIT.sub("", words)))
    m_may_be_minutes = "m" in used and any(DAYS_IN[unit] < 1 for unit in used)
    return days if len(rests) == 1 and not m_may_be_minutes else None


PLAIN_READINGS = _numbers, _dates, _numbered_alike


def _order_of_rows(rows: pd.DataFrame) -> list[str] | None:
    """The one order that every patient's rows follow, if some patient has every visit."""
    complete = rows.dropna()
    if complete.empty:
        return None
    order = list(complete.iloc[0].sort_values().index)
    goes_back = rows[order] < rows[order].cummax(axis=1)
    return None if goes_back.any(axis=None) else order
