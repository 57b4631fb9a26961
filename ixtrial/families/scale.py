"""The scale on which an effect is read: as a difference, or as the ratio whose logarithm the model estimates."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ixtrial.output import numbers


@dataclass(frozen=True)
class Scale:
    """The outcome's own, on which an effect is a difference."""

    effect: str  # such as "odds ratio"
    mean: str  # what each arm has one of, such as "risk"
    link: str = ""  # the model's own units, such as "log odds", where they are not the outcome's
    abbreviation: str = ""

    is_ratio: ClassVar[bool] = False
    sign: ClassVar[str] = "-"  # between the names of two arms
    table: ClassVar[str] = "pairwise"  # which has the comparisons on this scale

    def back_transform(self, estimates: Any) -> Any:
        return estimates

    def figure(self, value: float, std_error: float) -> str:
        """A value on this scale, to the precision that it has."""
        return numbers.fixed(value, numbers.decimals_for(std_error))

    def interval(self, low: float, high: float, std_error: float) -> str:
        return numbers.interval(low, high, numbers.decimals_for(std_error))


class RatioScale(Scale):
    is_ratio = True
    sign = "/"
    table = "ratios"

    def back_transform(self, estimates: Any) -> Any:
        with np.errstate(over="ignore"):
            return np.exp(estimates)

    def figure(self, value: float, std_error: float) -> str:
        return numbers.ratio(value)

    def interval(self, low: float, high: float, std_error: float) -> str:
        return "" if math.isnan(low) else f"{numbers.ratio(low)} to {numbers.ratio(high)}"
