"""Tables of estimates and of tests, as every section of an analysis shows them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import pandas as pd

from ixtrial.output import numbers
from ixtrial.output.document import Table
from ixtrial.output.numbers import Numbers, table
from ixtrial.report.leads import Findings


def estimates(
    findings: Findings, heading: str, names: Sequence[str], rows: pd.DataFrame, caption: str = "", test: bool = True
) -> Table:
    decimals = [numbers.decimals_for(error) for error in rows["std_error"]]

    def column(name: str) -> Numbers:
        return Numbers(map(numbers.fixed, rows[name], decimals))

    intervals = map(numbers.interval, rows["conf_low"], rows["conf_high"], decimals)
    columns = {
        heading: list(names),
        "Estimate": column("estimate"),
        "SE": column("std_error"),
        f"{numbers.percent(findings.plan.settings.level)} CI": Numbers(intervals),
        "df": Numbers(map(numbers.degrees, rows["df"])),
    }
    if test:
        columns |= {"z" if rows["df"].min() == math.inf else "t": statistics(rows), "p": p_values(rows)}
    return table(columns, caption)


def adjusted_tests(
    findings: Findings, heading: str, names: Sequence[str], rows: pd.DataFrame, are_ratios: bool = False
) -> list[Table]:
    """The table of any adjustment, to follow that of the differences."""
    method = findings.adjustment
    if method is None:
        return []
    rows = rows.assign(name=list(names)).dropna(subset=f"p_{method}")
    columns: dict[str, Sequence[str]] = {f"{heading}, by {method.capitalize()}'s method": list(rows["name"])}
    if "simultaneous_low" in rows:
        low, high = rows["simultaneous_low"], rows["simultaneous_high"]
        if are_ratios:
            limits = Numbers(map("{} to {}".format, map(numbers.ratio, low), map(numbers.ratio, high)))
        else:
            limits = Numbers(map(numbers.interval, low, high, map(numbers.decimals_for, rows["std_error"])))
        columns[f"Simultaneous {numbers.percent(findings.plan.settings.level)} CI"] = limits
    columns["Adjusted p"] = Numbers(map(numbers.p_value, rows[f"p_{method}"]))
    return [table(columns)] if len(rows) else []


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
