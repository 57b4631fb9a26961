"""A figure as somebody gave it, and the values that it stands for."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from decimal import Decimal

import pandas as pd

from ixtrial.data.columns.numbers import tidy
from ixtrial.errors import InputError, quoted

FIGURE = re.compile(r"(<?)\s*([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?)")
WORDS = {"true": "1", "false": "0"}
UNDEFINED = ("na", "nan", ".", "_", "._", "non-est")
# The df of a z test, as R, SAS and ixtrial write them.
INFINITE = ("inf", "infty", "∞")

# What a quantity of a difference is called once the difference is turned round, if its sign changes.
MIRRORED = {
    "estimate": "estimate",
    "statistic": "statistic",
    "conf_low": "conf_high",
    "conf_high": "conf_low",
    "simultaneous_low": "simultaneous_high",
    "simultaneous_high": "simultaneous_low",
}


@dataclass(frozen=True)
class GivenFigure:
    """A printed number stands for every value from `low` to `high`."""

    value: float
    low: float
    high: float

    @property
    def is_bound(self) -> bool:
        """Whether it was printed as an upper bound, such as <0.0001."""
        return self.low == -math.inf

    @property
    def is_undefined(self) -> bool:
        return math.isnan(self.value)

    def nearest_to(self, ours: float) -> float:
        """Of the values that it stands for. A bound leaves out its own end."""
        if math.isnan(ours) or not math.isfinite(self.value):
            return self.value
        high = math.nextafter(self.high, -math.inf) if self.is_bound else self.high
        return min(max(ours, self.low), high)

    def within(self, half: float) -> GivenFigure:
        """With rounding of no more than `half`."""
        if self.is_bound or not math.isfinite(self.value):
            return self
        return GivenFigure(self.value, max(self.low, self.value - half), min(self.high, self.value + half))

    def plus(self, other: GivenFigure) -> GivenFigure:
        return GivenFigure(self.value + other.value, self.low + other.low, self.high + other.high)


def cell_text(cell: object) -> str:
    return "" if pd.isna(cell) else tidy(str(cell))


def read_figure(text: str, place: str) -> GivenFigure:
    if text.lower() in UNDEFINED:
        return GivenFigure(math.nan, math.nan, math.nan)
    if text.lower() in INFINITE:
        return GivenFigure(math.inf, math.inf, math.inf)
    match = FIGURE.fullmatch(WORDS.get(text.lower(), text).replace(",", "."))
    if not match:
        raise InputError(f"{place}: {quoted(text)} is not a number, a bound such as <0.0001, or NA.")
    less_than, digits = match.groups()
    value = float(digits)
    if less_than:
        return GivenFigure(value, -math.inf, value)
    # Spreadsheets save 0.000 as 0 and 1.000 as 1, which must not then stand for anything within a half.
    if digits in ("0", "-0", "1"):
        return GivenFigure(value, value, value)
    last_place = int(Decimal(digits).as_tuple().exponent)
    half = float(Decimal("0.5").scaleb(last_place))
    return GivenFigure(value, value - half, value + half)


def turned_round(quantity: str, figure: GivenFigure, place: str) -> tuple[str, GivenFigure]:
    """From B - A to A - B."""
    if quantity not in MIRRORED:
        return quantity, figure
    if figure.is_bound:
        raise InputError(f"{place}: a bound cannot be turned round. Give the number, or the pair the other way round.")
    return MIRRORED[quantity], GivenFigure(-figure.value, -figure.high, -figure.low)
