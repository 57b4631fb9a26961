"""The outcome with its mean taken out, which keeps every digit of one that lies far from zero."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from pure.arrays import Floats
from pure.errors import ModelError
from pure.formula.terms import Formula
from pure.formula.tree import Node
from pure.matrices.frame import Frame

# Doubles tell apart all decimals of up to this many digits.
DIGITS = 15
FAR = 1e4


def centred_outcome(formula: Formula, frame: Frame, offsets: Iterable[Node]) -> tuple[float, Floats]:
    """A centre, zero if there is no intercept to take it back, and the outcome less that and the offsets."""
    outcome = frame.numbers(formula.response)
    spread = np.ptp(outcome)
    if spread == 0:
        raise ModelError(f"The outcome '{formula.response}' is constant, so there is nothing to analyse.")
    centre = float(outcome.mean()) if formula.fixed.intercept else 0.0
    deviations = outcome - centre
    if FAR * spread < abs(centre) < 10.0**DIGITS:
        # 1000000000000.4 is stored with an error of 2e-5. If every value is such a decimal, subtract as decimals.
        unit = 10.0 ** min(DIGITS - 1 - int(np.floor(np.log10(np.abs(outcome).max()))), 22)
        whole = np.rint(outcome * unit)
        if (whole / unit == outcome).all():
            origin = np.rint(centre * unit)
            centre, deviations = origin / unit, (whole - origin) / unit
    return centre, deviations - frame.total(offsets)
