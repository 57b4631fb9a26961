"""Given figures beside `pure`'s values, each at the precision to which it was given."""

from __future__ import annotations

import math
from collections.abc import Mapping

import pandas as pd

from ixtrial.engines.comparison import compare
from ixtrial.engines.comparison.allowances import Key, Units, allowances
from ixtrial.verification.given.matched import Matched


def judged(matched: Matched, values: Mapping[Key, float], units: Units, alpha: float) -> pd.DataFrame:
    """No row for what neither side defines or estimates, or for a correlation that has no tolerance."""
    allowed = allowances({key: figure.value for key, figure in matched.figures.items()}, units, stand_ins=values)
    rows = []
    for key, figure in matched.figures.items():
        value, slack = values.get(key, math.nan), allowed.get(key, 0)
        if key in values and key not in allowed:
            continue
        if math.isnan(value) and (figure.is_undefined or key in matched.zeros):
            continue
        status = compare.status(key, value, figure.nearest_to(value), slack, alpha)
        half = figure.high - figure.value if math.isfinite(figure.value) else 0
        difference = 0 if value == figure.value else value - figure.value
        rows.append((*key, value, figure.value, difference, slack + half, status))
    return pd.DataFrame(rows, columns=compare.COLUMNS)
