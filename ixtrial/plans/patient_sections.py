"""The numbers of patients and the baseline table, laid out for reading."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from ixtrial.findings import Finding, doubts_in, notes_in
from ixtrial.output import numbers
from ixtrial.output.document import Block, Bullets, Table
from ixtrial.plans.contents import Contents

Row = Mapping[Any, Any]

WHOLE_TRIAL = "All arms"
STAGES = {
    "randomised": "Randomised",
    "selected": "Selected",
    "followed_up": "Followed up",
    "analysed": "Analysed",
    "therapists": "Therapists",
    "centres": "Centres",
}


def count(value: float) -> str:
    return "" if math.isnan(value) else f"{value:,.0f}"


def flow_blocks(contents: Contents) -> list[Block]:
    flow = contents.tables["flow"]
    stages = [stage for stage in STAGES if flow[stage].notna().any()]
    caption = "Followed up is those with the outcome, at the primary visit if there are several."
    if flow["selected"].lt(flow["randomised"]).any():
        caption = (
            "Selected is the patients with a row that meets the analysis's conditions, so it lacks any who have no "
            f"row at the chosen visit. {caption}"
        )
    elif "selected" in stages:
        stages.remove("selected")
    if flow["analysed"].gt(flow["followed_up"]).any():
        caption += " A model of repeated visits also analyses patients who were seen only at other visits."
    if units := [stage for stage in ("therapists", "centres") if stage in stages]:
        caption += f" The {' and '.join(units)} are those of the patients analysed."
    names = flow["analysis"].mask(flow["analysis"].duplicated(), "")
    rows = [
        [name, _arm(row), *(count(row[stage]) for stage in stages)]
        for name, row in zip(names, flow.to_dict("records"), strict=True)
    ]
    headers = ["Analysis", "Arm", *(STAGES[stage] for stage in stages)]
    by_analysis = Table(headers, rows, [False, False, *[True] * len(stages)], caption)
    return [*_randomised(contents), by_analysis, _listed(contents.flow_findings)]


def _listed(findings: Sequence[Finding]) -> Bullets:
    return Bullets([*doubts_in(findings), *notes_in(findings)])


def _randomised(contents: Contents) -> list[Block]:
    arms, providers = _primary_arms(contents), contents.tables["providers"]
    if not arms:
        return []
    rows = [["Patients randomised", *(count(arm["randomised"]) for arm in arms)]]
    for unit, part in providers.groupby("unit", sort=False):
        records = part.to_dict("records")
        rows += [
            [f"{str(unit).capitalize()}s", *(count(row["number"]) for row in records)],
            [f"Patients per {unit}, median (IQR)", *(_quartiles(row) for row in records)],
            [f"Patients per {unit}, min to max", *(_range(row) for row in records)],
        ]
    caption = "As randomised. A therapist or centre counts in each arm in which it has a patient." if rows[1:] else ""
    return [Table(["", *map(_arm, arms)], rows, [False, *[True] * len(arms)], caption)]


def baseline_blocks(contents: Contents) -> list[Block]:
    baseline, arms = contents.tables["baseline"], _primary_arms(contents)
    if baseline.empty or not arms:
        advice = "The plan names no characteristics: list their columns as characteristics, under [report]."
        return [_listed(contents.baseline_findings) if contents.baseline_findings else Bullets([advice])]
    headers = ["Characteristic", "", *(f"{_arm(arm)} (n\xa0=\xa0{count(arm['randomised'])})" for arm in arms)]
    rows = []
    for name, part in baseline.groupby("characteristic", sort=False):
        rows += [[str(name) if at == 0 else "", *cells] for at, cells in enumerate(_summaries(part, len(arms)))]
    caption = "Every patient randomised, once. Percentages are of those with a value."
    return [Table(headers, rows, [False, False, *[True] * len(arms)], caption), _listed(contents.baseline_findings)]


def _summaries(part: pd.DataFrame, arms: int) -> Iterator[Sequence[str]]:
    records = part.to_dict("records")
    if part["level"].isna().all():
        decimals = numbers.decimals_for(records[-1]["std_dev"], 2)
        decimals = 1 if decimals == 0 else decimals
        yield ["Mean (SD)", *(_mean(row, decimals) for row in records)]
        yield ["Median (IQR)", *(_quartiles(row, decimals) for row in records)]
    else:
        for at in range(0, len(records), arms):
            shares = [
                f"{count(row['count'])} ({row['percent']:.1f}%)" if row["patients"] else ""
                for row in records[at : at + arms]
            ]
            yield [records[at]["level"], *shares]
    yield ["Missing, n", *(count(row["missing"]) for row in records[:arms])]


def _primary_arms(contents: Contents) -> list[Row]:
    flow = contents.tables["flow"]
    return list(flow[flow["analysis"] == contents.attempts[0].task.name].to_dict("records"))


def _arm(row: Row) -> str:
    return WHOLE_TRIAL if pd.isna(row["intervention"]) else row["intervention"]


def _mean(row: Row, decimals: int) -> str:
    mean, spread = (numbers.fixed(row[name], decimals) for name in ("mean", "std_dev"))
    return f"{mean} ({spread})" if spread else mean


def _quartiles(row: Row, decimals: int | None = None) -> str:
    if math.isnan(row["median"]):
        return ""
    median, low, high = (
        numbers.amount(row[name]) if decimals is None else numbers.fixed(row[name], decimals)
        for name in ("median", "q1", "q3")
    )
    return f"{median} ({low} to {high})"


def _range(row: Row) -> str:
    return f"{count(row['least'])} to {count(row['greatest'])}" if row["number"] else ""
