"""Check what simulate and refit are given."""

import hashlib
import secrets
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bridge.columns import doubles
from bridge.errors import ModelError
from bridge.fits.inputs.arguments import Arguments
from bridge.fits.inputs.vectors import finite

MAX_VALUES = 50_000_000
_SEED_BITS = 31


def simulate(runs: Any, seed: Any, rows: int) -> dict[str, int]:
    """Returns the number of runs, and a seed that R's integers can hold."""
    if not _is_whole(runs) or runs < 1:
        raise ModelError(f"runs must be a whole number, at least 1, not {runs!r}")
    if int(runs) * rows > MAX_VALUES:
        raise ModelError(f"{runs:,} runs of {rows:,} rows are more than {MAX_VALUES:,} values")
    if seed is None:
        seed = secrets.randbits(_SEED_BITS)
    if not _is_whole(seed) or seed < 0:
        raise ModelError(f"seed must be a whole number, at least 0, not {seed!r}")
    if seed >= 2**_SEED_BITS:
        seed = int(hashlib.sha256(hex(seed).encode()).hexdigest(), 16) % 2**_SEED_BITS
    return {"runs": int(runs), "seed": int(seed)}


def _is_whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def for_rows(outcomes: Any, index: pd.Index) -> np.ndarray:
    """Returns one outcome or a column for each of many, with a row for each of the rows used, which have `index`."""
    values = finite(outcomes, "outcomes")
    if values.ndim not in (1, 2) or len(values) != len(index):
        raise ModelError(
            f"outcomes needs a value, or a row of them, for each of the {len(index):,} rows used; its shape is "
            f"{values.shape}"
        )
    is_indexed = isinstance(outcomes, pd.Series | pd.DataFrame)
    if is_indexed and not outcomes.index.equals(index) and not outcomes.index.equals(pd.RangeIndex(len(index))):
        raise ModelError("the index of outcomes must be that of the rows used, or the default one")
    return values


def refit(outcomes: Any) -> Arguments:
    """Returns the argument of a script's table of refits: a vector for each run."""
    values = finite(outcomes, "outcomes")
    if values.ndim != 2:
        raise ModelError("outcomes must be a list of rows, each with a value for each run")
    return {"outcomes": tuple(doubles(run) for run in values.T)}
