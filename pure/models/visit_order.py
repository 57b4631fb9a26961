"""The order of the visits, for a structure whose correlations depend on how far apart two visits lie in it."""

from __future__ import annotations

import re
from collections.abc import Sequence

import pandas as pd

from pure.errors import ModelError
from pure.matrices.columns import Content, as_labelled, content

NUMBERED = re.compile(r"([^0-9]*?)((?:(?<!\w)-)?[0-9]+(?:\.[0-9]+)?)([^0-9]*)")


def in_numbered_order(labels: Sequence[str]) -> list[str] | None:
    """None unless the labels are alike but for a number, as "Week 2" and "Week 10" are."""
    parts = [part for text in labels if (part := NUMBERED.fullmatch(text))]
    by_number = {float(part[2]): part[0] for part in parts}
    if len(by_number) < len(labels) or len({(part[1], part[3]) for part in parts}) > 1:
        return None
    return [by_number[number] for number in sorted(by_number)]


def ordered_visits(name: str, cells: pd.Series, used: list[str], structure: str) -> tuple[list[str], list[str]]:
    """The labels that are `used`, in the column's own order, and notes. Text has no order unless it is numbered."""
    every, doubts = list(as_labelled(cells).labels), []
    numbered = in_numbered_order(used)
    if isinstance(cells.dtype, pd.CategoricalDtype):
        if _may_be_unmeant(used, numbered):
            doubts.append(
                f"{structure} depends on the order of the visits, and takes that of the categories of {name!r}: "
                f"{', '.join(used)}. If that is not their order in time, reorder the categories."
            )
    elif content(cells) in (Content.LABELS, Content.CODES):
        if numbered is None:
            raise ModelError(
                f"{structure} depends on the order of the visits, and that of {', '.join(used)} is not clear. Give "
                f"{name!r} as numbers, as dates, or as a categorical in the right order."
            )
        used, every = numbered, in_numbered_order(every) or numbered
    between = every[every.index(used[0]) : every.index(used[-1])]
    if len(used) > 2 and (skipped := [visit for visit in between if visit not in used]):
        doubts.append(
            f"No row that is used has {name} {', '.join(skipped[:5])}, so {structure} takes the visits on either side "
            f"as neighbours, in the order {', '.join(used)}."
        )
    return used, doubts


def _may_be_unmeant(categories: list[str], numbered: list[str] | None) -> bool:
    """pandas sorts categories alphabetically unless it is told otherwise. Reversing an order changes no lag."""
    if len(categories) < 3:
        return False
    if numbered:
        return categories not in (numbered, numbered[::-1])
    return categories == sorted(categories)
