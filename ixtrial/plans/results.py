"""The answer of every analysis in one table, each on the scale on which it is read."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from ixtrial.analysis.summarise import Summary
from ixtrial.engines.comparison.compare import AGREE
from ixtrial.plans.attempt import Attempt
from ixtrial.report.leads import not_adjusted
from ixtrial.report.names import pair_names
from ixtrial.report.subgroups import subgroup_leads

RESULTS = ["analysis", "outcome", "visit", "comparison", "measure", "patients", "estimate", "std_error", "df"]
RESULTS += ["level", "conf_low", "conf_high", "p_value", "adjust", "margin", "conclusion", "converged", "failure"]
NUMBERS = ["patients", "estimate", "std_error", "df", "level", "conf_low", "conf_high", "p_value", "margin"]
SUBGROUP_TESTS = ["analysis", "term", "num_df", "den_df", "statistic", "p_value"]
VERDICTS = ["analysis", "verdict", "compared", "outside", "cause"]


def results_table(attempts: Sequence[Attempt]) -> pd.DataFrame:
    rows = []
    for each in attempts:
        own = _comparisons(each.summary) if each.summary else [{"failure": each.cause}]
        rows += [{"analysis": each.task.name} | row for row in own]
    return _typed(rows, RESULTS, NUMBERS)


def results_notes(attempts: Sequence[Attempt]) -> Iterator[str]:
    """What a reader of that table alone could mistake."""
    for name, summary in ((each.task.name, each.summary) for each in attempts if each.summary):
        yield from (f"{name}: {text}" for text in not_adjusted(summary))
        for lead in subgroup_leads(summary):
            yield f"{name}: In the table called results, its row has the overall effect. {lead.text}"


def subgroup_table(attempts: Sequence[Attempt]) -> pd.DataFrame:
    rows = [
        {"analysis": each.task.name} | row
        for each in attempts
        if each.summary
        for row in each.summary.tables["subgroup_tests"].to_dict("records")
    ]
    return _typed(rows, SUBGROUP_TESTS, SUBGROUP_TESTS[2:])


def verdict_table(attempts: Sequence[Attempt]) -> pd.DataFrame:
    rows = []
    for each in attempts:
        row: dict[str, Any] = {"analysis": each.task.name, "verdict": each.verdict, "cause": each.cause}
        if each.evidence:
            statuses = each.evidence.record["comparison"]["status"]
            row |= {"compared": len(statuses), "outside": (statuses != AGREE).sum()}
        rows.append(row)
    return _typed(rows, VERDICTS, ["compared", "outside"])


def _typed(rows: list[dict[str, Any]], columns: list[str], numbers: list[str]) -> pd.DataFrame:
    table = pd.DataFrame([[row.get(name) for name in columns] for row in rows], columns=columns, dtype=object)
    return table.astype(dict.fromkeys(numbers, float))


def _comparisons(summary: Summary) -> Iterator[dict[str, Any]]:
    """With an adjustment, the p-value is the adjusted one, and the interval is simultaneous if the method has one."""
    trial, scale, settings = summary.trial, summary.scale, summary.prepared.settings
    names, event = pair_names(trial, scale.sign), trial.outcome.event
    tests, effects = (summary.tables[name].to_dict("records") for name in ("pairwise", scale.table))
    conclusions = dict(summary.tables["non_inferiority"][["term", "conclusion"]].to_numpy())
    for at in summary.reported():
        test, (low, high) = tests[at], summary.limits(effects[at])
        yield {
            "outcome": trial.roles.outcome if event is None else f"{trial.roles.outcome} = {event}",
            "visit": trial.visits.primary or None,
            "comparison": names[at],
            "measure": scale.effect,
            "patients": trial.patients_in_rows.sum(),
            "estimate": effects[at]["estimate"],
            "std_error": test["std_error"],
            "df": test["df"] if math.isfinite(test["df"]) else None,
            "level": settings.level,
            "conf_low": low,
            "conf_high": high,
            "p_value": summary.p_value(test),
            "adjust": summary.adjustment,
            "margin": scale.back_transform(settings.margin) if test["term"] in conclusions else None,
            "conclusion": conclusions.get(test["term"]),
            "converged": summary.converged,
        }
