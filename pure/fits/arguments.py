"""The arguments of `simulate` and `refit`, checked."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pure.arrays import Floats
from pure.errors import ModelError
from pure.matrices.frame import Frame

MAX_VALUES = 50_000_000


def generator_for(runs: Any, seed: Any, rows: int) -> np.random.Generator:
    if not _is_whole(runs) or runs < 1:
        raise ModelError(f"runs must be a whole number of at least 1, not {runs!r}.")
    if int(runs) * rows > MAX_VALUES:
        raise ModelError(f"{runs:,} runs of {rows:,} rows are more than the limit of {MAX_VALUES:,} values.")
    if seed is not None and (not _is_whole(seed) or seed < 0):
        raise ModelError(f"seed must be None or a whole number that is not negative, not {seed!r}.")
    return np.random.default_rng(seed)


def _is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def read_outcomes(outcomes: Any, frame: Frame) -> tuple[Floats, bool]:
    """As (runs, rows), and whether they were given as one vector."""
    try:
        values = np.array(outcomes, float)
    except (TypeError, ValueError):
        raise ModelError("The outcomes must be numbers, with none missing.") from None
    if values.ndim not in (1, 2) or len(values) != len(frame) or not values.size:
        raise ModelError(
            f"refit needs a value for each of the {len(frame):,} rows used, or a column of them for each run, as "
            f"simulate gives. These have the shape {values.shape}."
        )
    if isinstance(outcomes, pd.Series | pd.DataFrame):
        used = frame.index[frame.rows]
        # Where the data were only shuffled, numbers in order could mean the rows' labels or their places.
        is_unlabelled = outcomes.index.equals(pd.RangeIndex(len(frame))) and not used.isin(outcomes.index).all()
        if not (outcomes.index.equals(used) or is_unlabelled):
            raise ModelError("The outcomes' index is not that of the rows used. To go by position, give an array.")
    if not np.isfinite(values).all():
        raise ModelError(f"Row {np.argwhere(~np.isfinite(values))[0, 0] + 1} of the outcomes is not a finite number.")
    return np.ascontiguousarray(np.atleast_2d(values.T)), values.ndim == 1
