"""From estimates and df to the engine's tidy tables of t and F tests, and from tables to text."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from pure.arrays import Floats
from pure.errors import ModelError

T_COLUMNS = pd.Index(["term", "estimate", "std_error", "df", "statistic", "p_value", "conf_low", "conf_high"])
HAS_PANDAS_3 = int(pd.__version__.partition(".")[0]) >= 3


class JointTest(NamedTuple):
    num_df: int
    den_df: Floats  # (runs,)
    statistic: Floats  # (runs,)

    @classmethod
    def missing(cls, num_df: int) -> JointTest:
        return cls(num_df, np.array([np.nan]), np.array([np.nan]))


def check_level(level: float) -> None:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ModelError(f"The confidence level must lie between 0 and 1, as 0.95 does; {level!r} does not.")


def t_table(
    terms: Sequence[str], estimates: Floats, errors: Floats, df: Floats, level: float, null: ArrayLike = 0
) -> pd.DataFrame:
    check_level(level)
    statistics = (estimates - np.asarray(null)) / errors
    margins = errors * t_quantile(df, (1 - level) / 2)
    p_values = 2 * special.stdtr(df, -np.abs(statistics))
    numbers = np.array([estimates, errors, df, statistics, p_values, estimates - margins, estimates + margins])
    if not HAS_PANDAS_3 or T_COLUMNS.dtype == object:
        return pd.DataFrame(dict(zip(T_COLUMNS, [terms, *numbers], strict=True)))
    from pandas.api.internals import create_dataframe_from_blocks

    # The ordinary constructor would take a tenth of a small fit's time.
    blocks = [(pd.array(list(terms), dtype=T_COLUMNS.dtype), np.arange(1)), (numbers, np.arange(1, len(T_COLUMNS)))]
    return create_dataframe_from_blocks(blocks, pd.RangeIndex(len(terms)), T_COLUMNS.view())


def t_quantile(df: Floats, tail: Floats | float) -> Floats:
    """Satterthwaite's df can be nearly zero. scipy's quantile then stops growing, but the tail is a power of t."""
    quantile = -special.stdtrit(df, tail)
    if not (df < 5).any():
        return quantile
    with np.errstate(over="ignore", invalid="ignore"):
        far = np.exp(((df / 2 - 1) * np.log(df) - special.betaln(df / 2, 0.5) - np.log(tail)) / df)
    return np.where(far > 1e20, far, quantile)


def back_transformed(
    table: pd.DataFrame, function: Callable[[Floats], Floats], slope: Callable[[Floats], Floats]
) -> pd.DataFrame:
    """A table of t tests with its estimates and limits put through an increasing function."""
    with np.errstate(over="ignore"):
        columns = {name: function(table[name].to_numpy()) for name in ("estimate", "conf_low", "conf_high")}
    return table.assign(**columns, std_error=table["std_error"] * slope(table["estimate"].to_numpy()))


def f_table(terms: Sequence[str], tests: Sequence[JointTest]) -> pd.DataFrame:
    num_df = np.array([test.num_df or np.nan for test in tests])
    den_df = np.array([test.den_df[0] for test in tests], float)
    statistics = np.array([test.statistic[0] for test in tests], float)
    return pd.DataFrame(
        {
            "term": terms,
            "num_df": num_df,
            "den_df": den_df,
            "statistic": statistics,
            "p_value": f_tail(statistics, num_df, den_df),
        }
    )


def f_tail(statistic: ArrayLike, num_df: ArrayLike, den_df: ArrayLike) -> Floats:
    limit = special.chdtrc(num_df, np.multiply(statistic, num_df))
    return np.where(np.isposinf(np.asarray(den_df, float)), limit, special.fdtrc(num_df, den_df, statistic))


def chi_square_tail(statistic: ArrayLike, df: ArrayLike) -> Floats:
    """NaN on no df, where the two models are not nested."""
    return special.chdtrc(np.where(np.asarray(df) > 0, df, np.nan), np.maximum(statistic, 0))


def as_text(heading: str, tables: Mapping[str, pd.DataFrame], notes: Sequence[str]) -> str:
    sections = [
        f"{title}:\n{table.to_string(index=False, na_rep='', float_format='{:.5g}'.format)}"
        for title, table in tables.items()
        if len(table)
    ]
    return "\n\n".join([heading, *sections, *notes])
