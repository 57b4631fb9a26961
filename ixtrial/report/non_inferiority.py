"""Each intervention's interval against the margin, and the conclusion that follows."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ixtrial.analysis.wording import arm_name
from ixtrial.output import numbers
from ixtrial.output.document import Block, Lead
from ixtrial.output.numbers import Numbers, table
from ixtrial.report.leads import Findings

COLUMNS = ["term", "margin", "estimate", "conf_low", "conf_high", "p_value", "non_inferior", "conclusion"]
SUPERIOR, NON_INFERIOR, NOT_SHOWN, INFERIOR = "superior", "non-inferior", "not shown", "inferior"


def non_inferiority(findings: Findings) -> pd.DataFrame:
    """A row for each comparison with the control. The p-value is one-sided; the interval may be simultaneous."""
    margin, rows = findings.plan.settings.margin, []
    for row, _, _ in _against_the_control(findings) if margin else ():
        _, low, high = findings.interval(row)
        # With the signs turned so that higher is better.
        turn = -math.copysign(1, margin or 0)
        (worst, best), limit = sorted([turn * low, turn * high]), -abs(margin or 0)
        conclusion = NOT_SHOWN
        if findings.converged and worst > limit:
            conclusion = SUPERIOR if worst > 0 else NON_INFERIOR
        elif findings.converged and best < limit:
            conclusion = INFERIOR
        p_value = float(special.stdtr(row["df"], (limit - turn * row["estimate"]) / row["std_error"]))
        is_shown = conclusion in (SUPERIOR, NON_INFERIOR)
        rows.append((row["term"], margin, row["estimate"], low, high, p_value, is_shown, conclusion))
    return pd.DataFrame(rows, columns=COLUMNS)


def _against_the_control(findings: Findings) -> Iterator[tuple[Mapping[Any, Any], str, str]]:
    """Each such difference, with its two arms' names. A control is its factor's last level."""
    trial = findings.plan.trial
    pairs = [(factor, *pair) for factor in trial.roles.interventions for pair in combinations(trial.levels(factor), 2)]
    for row, (factor, one, other) in zip(findings.tables["pairwise"].to_dict("records"), pairs, strict=True):
        if other == trial.levels(factor)[-1] and other in trial.controls:
            is_alone = len(trial.roles.interventions) == 1
            first, second = (arm_name(findings.plan, arm) if is_alone else f"{factor} {arm}" for arm in (one, other))
            yield row, first, second


def pair_names(findings: Findings) -> list[str]:
    sign = "/" if findings.plan.has_events else "-"
    return [f"{one} {sign} {other}" for _, one, other in _against_the_control(findings)]


def conclusions(findings: Findings) -> list[Lead]:
    if not (margin := findings.plan.settings.margin):
        return []
    leads = []
    for (test, arm, control), row in zip(
        _against_the_control(findings), non_inferiority(findings).to_dict("records"), strict=True
    ):
        name = findings.interval(test)[0]
        interval = f"the {name}, {_interval(findings, row, test['std_error'])},"
        limit = f"the margin of {_margin(findings)}"
        text = {
            SUPERIOR: f"{arm} is non-inferior to {control}, and superior: {interval} clears {limit} and no difference.",
            NON_INFERIOR: f"{arm} is non-inferior to {control}: {interval} clears {limit}.",
            NOT_SHOWN: f"{arm} is not shown to be non-inferior to {control}: {interval} includes {limit}. That does "
            "not show it to be inferior.",
            INFERIOR: f"{arm} is inferior to {control}: {interval} lies wholly beyond {limit}.",
        }[row["conclusion"]]
        if not findings.converged or math.isnan(row["conf_low"]):
            text = f"Nothing can be concluded about whether {arm} is non-inferior to {control}."
        leads.append(Lead(text, "good" if row["non_inferior"] else "warning"))
    return [*leads, Lead(_direction(findings, margin))]


def _direction(findings: Findings, margin: float) -> str:
    if not findings.plan.has_events:
        better = "higher" if margin < 0 else "lower"
        return f"The margin's sign says that a {better} {findings.plan.trial.roles.outcome} is better."
    is_binary = findings.plan.model.family == "binary"
    scale, better = "odds" if is_binary else "rate", "more" if margin < 0 else "fewer"
    text = f"The margin is a log {scale} ratio, {margin:g}, and its sign says that {better} events are better."
    if is_binary and len(findings.plan.trial.roles.interventions) == 1:
        risk = findings.tables["marginal_means"]["estimate"].iloc[-1]
        if 0 < risk < 1:
            allowed = special.expit(special.logit(risk) + margin)
            text += f" At the control's risk of {risk:.1%}, it allows about {allowed:.1%}."
    return text


def _margin(findings: Findings) -> str:
    margin = findings.plan.settings.margin or 0
    return numbers.ratio(math.exp(margin)) if findings.plan.has_events else f"{margin:g}"


def _interval(findings: Findings, row: Mapping[Any, Any], std_error: float) -> str:
    if findings.plan.has_events:
        with np.errstate(over="ignore"):
            return "{} to {}".format(*map(numbers.ratio, np.exp([row["conf_low"], row["conf_high"]])))
    # Enough decimals that a limit never looks equal to the margin.
    nearest = min(abs(row[limit] - row["margin"]) for limit in ("conf_low", "conf_high"))
    decimals = max(numbers.decimals_for(std_error), numbers.decimals_for(nearest, 1))
    return f"{numbers.fixed(row['conf_low'], decimals)} to {numbers.fixed(row['conf_high'], decimals)}"


def margin_blocks(findings: Findings) -> list[Block]:
    if not findings.plan.settings.margin:
        return []
    rows, tests = non_inferiority(findings), [test for test, _, _ in _against_the_control(findings)]
    errors = [test["std_error"] for test in tests]
    columns = {
        "Comparison": pair_names(findings),
        findings.interval(tests[0])[0]: Numbers(
            map(_interval, [findings] * len(rows), rows.to_dict("records"), errors)
        ),
        "Margin": Numbers([_margin(findings)] * len(rows)),
        "One-sided p": Numbers(map(numbers.p_value, rows["p_value"])),
        "Conclusion": list(rows["conclusion"]),
    }
    caption = "The p-value is for the hypothesis that the true difference is at the margin, or worse."
    if findings.adjustment:
        caption += " It is not adjusted for the number of comparisons."
    return [table(columns, caption)]
