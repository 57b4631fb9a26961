"""One patient, therapist, centre or visit under two spellings, which would be counted as two."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

import pandas as pd

from ixtrial.data.columns.visit_order import DAYS_IN, NUMBER, number_in
from ixtrial.errors import InputError, quoted
from ixtrial.findings import Finding, caution
from ixtrial.spelling import bare, identifier_key

# A label with this share of the usual number of rows is no part of another's.
WHOLE = 0.75
SHORT_FOR = {"v": "visit", "vis": "visit", "t": "time", "fu": "followup"}


class Reading(NamedTuple):
    """Of a visit's label. Both "Week 10" and "10 wks" are 10, 7 and no other words."""

    number: float | None
    days: float | None  # in its unit
    words: str


def identifier_keys(labels: pd.Series) -> pd.Series:
    return labels.astype(object).map({label: identifier_key(label) for label in labels.dropna().unique()})


def refuse_split_patients(name: str, labels: pd.Series, within: Collection[pd.Series] = ()) -> None:
    """`within` are the groups in which the numbering starts again."""
    first = labels.astype(object).groupby([identifier_keys(labels), *within], observed=True).transform("first")
    if (differs := first.notna() & (labels.astype(object) != first)).any():
        row = differs.idxmax()
        raise InputError(
            f"{_both(name, labels, first[row], labels[row])}, which differ only in spelling. Use one spelling for "
            "each patient; if they are two patients, rename one."
        )


def split_levels(name: str, labels: pd.Series) -> Iterator[Finding]:
    """Codes such as 01 and 1 can be two therapists. They are refused unless each has as many rows as others do."""
    sizes = labels.astype(object).value_counts(sort=False)
    spellings = defaultdict(list)
    for label in sizes.index:
        spellings[identifier_key(label)].append(label)
    twins = [same for same in spellings.values() if len(same) > 1]
    if not twins:
        return
    usual = sizes[[same[0] for same in spellings.values() if len(same) == 1]].median()
    for same in twins:
        if not sizes[same].min() >= WHOLE * usual:
            raise InputError(
                f"{_both(name, labels, *same[:2])}, which differ only in spelling. Use one spelling; if they are not "
                "the same, rename one."
            )
    yield caution(
        "two-spellings",
        f"{_both(name, labels, *twins[0][:2])}, which differ only in spelling. Each has the usual number of rows, so "
        "they were analysed as two. If they are one, use one spelling.",
    )


def refuse_split_visits(
    name: str, visits: pd.Series, used: Collection[str], patients: pd.Series, may_both_be_used: bool = False
) -> None:
    """Each label in `used` is held against all the others. Day 7 and Week 1 are two visits if patients have both."""
    labels = list(visits.dropna().unique())
    readings = {label: _reading(label) for label in labels}
    for label in (label for label in labels if label in used):
        for other in labels:
            if (
                other == label
                or (may_both_be_used and other in used)
                or not _may_be_one(readings[label], readings[other])
            ):
                continue
            seen = [set(patients[visits == each].dropna()) for each in (label, other)]
            if 2 * len(seen[0] & seen[1]) <= min(map(len, seen)):
                raise InputError(
                    f"{_both(name, visits, label, other)}, which seem to be one value spelt in two ways. Use one "
                    "spelling; if they are not the same, rename one."
                )


def _reading(label: str) -> Reading:
    number = number_in(label)
    if number is None and NUMBER.search(label):
        return Reading(None, None, re.sub(r"(?<![0-9.,])0+(?=[0-9])", "", bare(label)))
    if number is None:
        word = re.sub(r"(?<=[^\W_])[-_](?=[^\W_])", "", bare(label))
        return Reading(None, None, SHORT_FOR.get(word, word))
    words = re.findall(r"[^\W_]+|[<>≤≥+]", NUMBER.sub(" ", label.casefold()))
    units = [DAYS_IN[word] for word in words if word in DAYS_IN]
    rest = "".join(SHORT_FOR.get(word, word) for word in words if word not in DAYS_IN or len(units) > 1)
    return Reading(number, units[0] if len(units) == 1 else None, rest)


def _may_be_one(first: Reading, second: Reading) -> bool:
    if first.number is None or second.number is None:
        return first == second
    if first.days and second.days:
        return first.words == second.words and math.isclose(first.number * first.days, second.number * second.days)
    # A bare 10 may be Week 10 or Visit 10, but is not 10b.
    is_bare = any(not each.words and not each.days for each in (first, second))
    is_bare &= first.words + second.words in ("", "visit", "time")
    return first.number == second.number and (is_bare or first == second)


def _both(name: str, labels: pd.Series, *pair: str) -> str:
    first, second = (f"{quoted(label)} (row {(labels == label).idxmax()})" for label in pair)
    return f"Column {quoted(name)} has {first} and {second}"
