"""The answer of every analysis in one table, each on the scale on which it is read."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from ixtrial.engines.comparison.compare import AGREE
from ixtrial.plans.attempt import Attempt
from ixtrial.report.analysis import Analysis

RESULTS = ["analysis", "outcome", "visit", "comparison", "measure", "patients", "estimate", "std_error", "df"]
RESULTS += ["level", "conf_low", "conf_high", "p_value", "adjust", "margin", "conclusion", "converged", "failure"]
NUMBERS = ["patients", "estimate", "std_error", "df", "level", "conf_low", "conf_high", "p_value", "margin"]
SUBGROUP_TESTS = ["analysis", "term", "num_df", "den_df", "statistic", "p_value"]
VERDICTS = ["analysis", "verdict", "compared", "outside", "cause"]
MEASURES = {"continuous": "difference in means", "binary": "odds ratio", "count": "rate ratio"}


def results_table(attempts: Sequence[Attempt]) -> pd.DataFrame:
    rows = []
    for each in attempts:
        own = _comparisons(each.analysis) if each.analysis else [{"failure": each.cause}]
        rows += [{"analysis": each.task.name} | row for row in own]
    return _typed(rows, RESULTS, NUMBERS)


def subgroup_table(attempts: Sequence[Attempt]) -> pd.DataFrame:
    rows = [
        {"analysis": each.task.name} | row
        for each in attempts
        if each.analysis
        for row in each.analysis.subgroup_tests.to_dict("records")
    ]
    return _typed(rows, SUBGROUP_TESTS, SUBGROUP_TESTS[2:])


def verdict_table(attempts: Sequence[Attempt]) -> pd.DataFrame:
    rows = []
    for each in attempts:
        row: dict[str, Any] = {"analysis": each.task.name, "verdict": each.verdict, "cause": each.cause}
        if each.verification:
            statuses = each.verification.table["status"]
            row |= {"compared": len(statuses), "outside": (statuses != AGREE).sum()}
        rows.append(row)
    return _typed(rows, VERDICTS, ["compared", "outside"])


def _typed(rows: list[dict[str, Any]], columns: list[str], numbers: list[str]) -> pd.DataFrame:
    table = pd.DataFrame([[row.get(name) for name in columns] for row in rows], columns=columns, dtype=object)
    return table.astype(dict.fromkeys(numbers, float))


def _comparisons(analysis: Analysis) -> Iterator[dict[str, Any]]:
    """With an adjustment, the p-value is the adjusted one, and the interval is simultaneous if the method has one."""
    findings, plan = analysis._findings, analysis._plan
    trial, adjust = plan.trial, findings.adjustment
    names = findings.comparison_names
    scaled = analysis.ratios if plan.has_events else analysis.pairwise
    conclusions = dict(analysis.non_inferiority[["term", "conclusion"]].to_numpy())
    for name, test, row in zip(names, analysis.pairwise.to_dict("records"), scaled.to_dict("records"), strict=True):
        if not findings._is_in_the_family(test):
            continue
        _, low, high = findings.interval(row)
        margin = plan.settings.margin if test["term"] in conclusions else None
        yield {
            "outcome": trial.roles.outcome if analysis.event is None else f"{trial.roles.outcome} = {analysis.event}",
            "visit": trial.visits.primary if trial.visits else None,
            "comparison": name,
            "measure": MEASURES[analysis.family],
            "patients": trial.patients_in_rows.sum(),
            "estimate": row["estimate"],
            "std_error": test["std_error"],
            "df": test["df"] if math.isfinite(test["df"]) else None,
            "level": plan.settings.level,
            "conf_low": low,
            "conf_high": high,
            "p_value": test[f"p_{adjust}" if adjust else "p_value"],
            "adjust": adjust,
            "margin": math.exp(margin) if margin and plan.has_events else margin,
            "conclusion": conclusions.get(test["term"]),
            "converged": bool(findings.converged),
        }
