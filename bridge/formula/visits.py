"""The order of a model's visits, on which some structures depend."""

import re
from array import array

import pandas as pd

from bridge import columns
from bridge.errors import ModelError
from bridge.formula.residual import ORDERED

MAX_VISITS = 20
_NUMBER = re.compile(r"((?:(?<!\w)-)?[0-9]+(?:\.[0-9]+)?)")


def visit_order(name: str, column: pd.Series, levels: list[str], structure: str) -> array:
    """Returns the positions of `levels`, from the first visit to the last.

    Numbers, dates and categoricals have an order. Text has one only if its labels are alike but for a number.
    """
    if not 2 <= len(levels) <= MAX_VISITS:
        raise ModelError(
            f"a covariance structure needs from 2 to {MAX_VISITS} visits, and {name!r} has {len(levels):,}"
        )
    positions = list(range(1, len(levels) + 1))
    is_text = column.dtype == object and columns.content_of(column) in (columns.TEXT, columns.TEXT_AND_CODES)
    if structure not in ORDERED or not is_text:
        return columns.doubles(positions)
    pieces = [_NUMBER.split(level) for level in levels]
    if all(len(piece) == 3 and piece[::2] == pieces[0][::2] for piece in pieces):
        by_number = {float(piece[1]): position for piece, position in zip(pieces, positions, strict=True)}
        if len(by_number) == len(levels):
            return columns.doubles([by_number[number] for number in sorted(by_number)])
    raise ModelError(
        f"{structure} depends on the order of the visits, and that of {', '.join(levels)} is not clear; give {name!r} "
        "as numbers, as dates, or as a categorical in the right order"
    )
