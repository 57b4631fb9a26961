"""The tables of a binary or count outcome, laid out for reading."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import pandas as pd

from ixtrial.analysis.wording import arm_name
from ixtrial.data.patients.events import event_table
from ixtrial.output import numbers
from ixtrial.output.document import Block, Table
from ixtrial.output.numbers import Numbers, table
from ixtrial.report.event_findings import EventFindings
from ixtrial.report.layout import adjusted_tests, estimates, p_values


def event_blocks(findings: EventFindings) -> list[Block]:
    tables, mean = findings.tables, findings.mean
    typical = tables["marginal_means"]["std_error"].median()

    def in_its_units(value: float) -> str:
        return numbers.fixed(value, numbers.decimals_for(typical, 2))

    averaged = f"From the model, were every patient in each arm in turn, averaged over {findings.averaged_over}."
    blocks: list[Block] = [
        _observed(findings),
        _intervals(findings, mean.capitalize(), findings.mean_names, tables["marginal_means"], in_its_units, averaged),
    ]
    if tables["pairwise"]["estimate"].isna().all():
        return blocks
    differences, averaged_ratios = tables["marginal_differences"], tables["marginal_ratios"]
    return [
        *blocks,
        _intervals(findings, f"{mean.capitalize()} difference", findings.pair_names, differences, in_its_units),
        _intervals(findings, f"Ratio of those {mean}s", findings.ratio_names, averaged_ratios, numbers.ratio),
        _intervals(
            findings,
            findings.ratio.capitalize(),
            findings.ratio_names,
            tables["ratios"],
            numbers.ratio,
            tested=True,
        ),
        *adjusted_tests(findings, findings.ratio.capitalize(), findings.ratio_names, tables["ratios"], are_ratios=True),
        estimates(findings, f"Log {findings.ratio}", findings.pair_names, tables["pairwise"]),
    ]


def _observed(findings: EventFindings) -> Table:
    rows, roles = event_table(findings.plan.trial), findings.plan.trial.roles
    total = "Exposure" if roles.exposure else "Out of" if roles.trials else "Patients"
    columns = {
        "Observed": [arm_name(findings.plan, arm) for arm in rows["intervention"]],
        "Events": Numbers(f"{count:,}" for count in rows["events"]),
        total: Numbers(map(numbers.amount, rows["total"])),
        findings.mean.capitalize(): Numbers(numbers.aligned(rows["observed"])),
    }
    return table(columns)


def _intervals(
    findings: EventFindings,
    heading: str,
    names: Sequence[str],
    rows: pd.DataFrame,
    written: Callable[[float], str],
    caption: str = "",
    tested: bool = False,
) -> Table:
    """The hypothesis has one test, the model's own, so the other measures have only intervals."""
    limits = zip(rows["conf_low"], rows["conf_high"], strict=True)
    columns = {
        heading: list(names),
        "Estimate": Numbers(written(value) or "none" for value in rows["estimate"]),
        f"{numbers.percent(findings.plan.settings.level)} CI": Numbers(
            " to ".join(filter(None, map(written, pair))) for pair in limits
        ),
    }
    if tested:
        columns["p"] = p_values(rows)
    return table(columns, caption)
