"""Tables of estimates and of tests, as every section of an analysis shows them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ixtrial.analysis.summarise import Summary
from ixtrial.output import numbers
from ixtrial.output.document import Table
from ixtrial.output.numbers import Numbers, table


def estimates(
    summary: Summary, heading: str, names: Sequence[str], rows: pd.DataFrame, caption: str = "", test: bool = True
) -> Table:
    decimals = [numbers.decimals_for(error) for error in rows["std_error"]]

    def column(name: str) -> Numbers:
        return Numbers(map(numbers.fixed, rows[name], decimals))

    intervals = map(numbers.interval, rows["conf_low"], rows["conf_high"], decimals)
    columns = {
        heading: list(names),
        "Estimate": column("estimate"),
        "SE": column("std_error"),
        f"{summary.level} CI": Numbers(intervals),
        "df": Numbers(map(numbers.degrees, rows["df"])),
    }
    if test:
        columns |= {"z" if rows["df"].min() == math.inf else "t": statistics(rows), "p": p_values(rows)}
    return table(columns, caption)


def adjusted_tests(summary: Summary, heading: str, names: Sequence[str], rows: pd.DataFrame) -> list[Table]:
    """The table of any adjustment, to follow that of the effects."""
    method = summary.adjustment
    if method is None:
        return []
    rows = rows.assign(name=list(names)).dropna(subset=f"p_{method}")
    columns: dict[str, Sequence[str]] = {f"{heading}, by {method.capitalize()}'s method": list(rows["name"])}
    if "simultaneous_low" in rows:
        limits = Numbers(
            map(summary.scale.interval, rows["simultaneous_low"], rows["simultaneous_high"], rows["std_error"])
        )
        columns[f"Simultaneous {summary.level} CI"] = limits
    columns["Adjusted p"] = Numbers(map(numbers.p_value, rows[f"p_{method}"]))
    return [table(columns)] if len(rows) else []


def interval_name(summary: Summary) -> str:
    return f"simultaneous {summary.level} CI" if summary.has_simultaneous_limits else f"{summary.level} CI"


def f_test(row: Mapping[Any, Any]) -> str:
    df = f"{row['num_df']:.0f} and {numbers.degrees(row['den_df'])} df"
    return f"F = {row['statistic']:.2f} on {df}, {numbers.p_phrase(row['p_value'])}"


def statistics(rows: pd.DataFrame) -> Numbers:
    return Numbers(numbers.fixed(value, 2) for value in rows["statistic"])


def p_values(rows: pd.DataFrame) -> Numbers:
    return Numbers(map(numbers.p_value, rows["p_value"]))


def f_tests(heading: str, tests: pd.DataFrame, caption: str = "") -> Table:
    columns = {
        heading: list(tests["term"]),
        "df": Numbers(map(numbers.degrees, tests["num_df"])),
        "Error df": Numbers(map(numbers.degrees, tests["den_df"])),
        "F": statistics(tests),
        "p": p_values(tests),
    }
    return table(columns, caption)
