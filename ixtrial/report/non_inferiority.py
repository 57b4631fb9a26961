"""Each intervention's interval against the margin, and the conclusion that follows."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

from ixtrial.analysis.summarise import Summary
from ixtrial.analysis.tables import INFERIOR, NON_INFERIOR, NOT_SHOWN, SUPERIOR, against_a_control
from ixtrial.output import numbers
from ixtrial.output.document import Block, Lead
from ixtrial.output.numbers import Numbers, table
from ixtrial.report.layout import interval_name
from ixtrial.report.names import pair_at, pair_names


def conclusions(summary: Summary) -> Iterator[Lead]:
    if not (margin := summary.prepared.settings.margin):
        return
    limit = f"the margin of {_margin(summary, margin)}"
    for at, row in _rows(summary):
        arm, control = pair_at(summary.trial, at)
        interval = f"the {interval_name(summary)}, {_interval(summary, at, row)},"
        text = {
            SUPERIOR: f"{arm} is non-inferior to {control}, and superior: {interval} clears {limit} and no difference.",
            NON_INFERIOR: f"{arm} is non-inferior to {control}: {interval} clears {limit}.",
            NOT_SHOWN: f"{arm} is not shown to be non-inferior to {control}: {interval} includes {limit}. That does "
            "not show it to be inferior.",
            INFERIOR: f"{arm} is inferior to {control}: {interval} lies wholly beyond {limit}.",
        }[row["conclusion"]]
        if not summary.converged or math.isnan(row["conf_low"]):
            text = f"Nothing can be concluded about whether {arm} is non-inferior to {control}."
        yield Lead(text, "good" if row["non_inferior"] else "warning")
    yield Lead(summary.wording.margin_meaning(margin))


def margin_blocks(summary: Summary) -> list[Block]:
    if not (margin := summary.prepared.settings.margin):
        return []
    rows = summary.tables["non_inferiority"]
    columns = {
        "Comparison": names_against_a_control(summary),
        interval_name(summary): Numbers(_interval(summary, at, row) for at, row in _rows(summary)),
        "Margin": Numbers([_margin(summary, margin)] * len(rows)),
        "One-sided p": Numbers(map(numbers.p_value, rows["p_value"])),
        "Conclusion": list(rows["conclusion"]),
    }
    caption = "The p-value is for the hypothesis that the true difference is at the margin, or worse."
    if summary.adjustment:
        caption += " It is not adjusted for the number of comparisons."
    return [table(columns, caption)]


def names_against_a_control(summary: Summary) -> list[str]:
    names = pair_names(summary.trial, summary.scale.sign)
    return [names[at] for at in against_a_control(summary.trial)]


def _rows(summary: Summary) -> Iterator[tuple[int, Mapping[Any, Any]]]:
    """Each with its place in `pairwise`."""
    return zip(against_a_control(summary.trial), summary.tables["non_inferiority"].to_dict("records"), strict=True)


def _margin(summary: Summary, margin: float) -> str:
    return numbers.ratio(math.exp(margin)) if summary.scale.is_ratio else f"{margin:g}"


def _interval(summary: Summary, at: int, row: Mapping[Any, Any]) -> str:
    scale, low, high = summary.scale, row["conf_low"], row["conf_high"]
    # Enough decimals that a limit never looks equal to the margin: its distance is shown to one digit, not three.
    nearest = min(abs(low - row["margin"]), abs(high - row["margin"]))
    precision = min(summary.tables["pairwise"]["std_error"][at], 100 * nearest)
    return " to ".join(scale.figure(limit, precision) for limit in scale.back_transform([low, high]))
