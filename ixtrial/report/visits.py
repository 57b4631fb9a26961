"""What repeated visits add to an analysis, laid out for reading."""

from __future__ import annotations

import pandas as pd

from ixtrial.analysis.summarise import Summary
from ixtrial.data.patients.attendance import MISSED, SEEN
from ixtrial.errors import counted
from ixtrial.output import numbers
from ixtrial.output.document import Block, Table
from ixtrial.report.layout import adjusted_tests, estimates
from ixtrial.report.names import pair_names

MOST_PATTERNS = 12


def visit_blocks(summary: Summary) -> list[Block]:
    """For each pair of interventions, the difference at each visit and on average."""
    trial, tables = summary.trial, summary.tables
    if not trial.visits:
        return []
    primary, blocks = trial.visits.primary, list[Block]()
    pairs = tables["visit_pairwise"].groupby("term", sort=False)
    for at, (name, (_, rows)) in enumerate(zip(pair_names(summary.trial), pairs, strict=True)):
        visits = [trial.visit_name(visit) + (" (primary)" if visit == primary else "") for visit in rows["visit"]]
        both = pd.concat([rows, tables["average_pairwise"].iloc[[at]]])
        blocks.append(estimates(summary, name, [*visits, "Average"], both))
        blocks += adjusted_tests(summary, name, [*visits, "Average"], both)
    return [*blocks, "The average gives each visit equal weight. No p-value is adjusted for the number of visits."]


def follow_up_blocks(summary: Summary) -> list[Block]:
    return [_attendance(summary), _patterns(summary)] if summary.trial.visits else []


def _attendance(summary: Summary) -> Table:
    trial, visits, counts = summary.trial, summary.trial.visits, summary.tables["attendance"]
    first = counts[counts["visit"] == visits.labels[0]]
    rows = [["In the data", *(f"{count:,}" for count in first["patients"])]]
    for visit, arms in counts.groupby("visit", sort=False):
        shares = [f"{seen:,} ({seen / patients:.0%})" for seen, patients in arms[["seen", "patients"]].to_numpy()]
        rows.append([trial.visit_name(str(visit)), *shares])
    lost = int((visits.seen.any(axis=1) & ~visits.analysed).sum())
    caption = f"These include {counted(lost, 'patient')} left out for lack of another value." if lost else ""
    headers = ["Patients seen", *(trial.arm_name(arm) for arm in first["intervention"])]
    return Table(headers, rows, [False, *[True] * len(first)], caption)


def _patterns(summary: Summary) -> Table:
    patterns = summary.tables["patterns"]
    counts = patterns.pivot_table("patients", ["pattern", "kind"], "intervention", "sum", sort=False)
    common = counts.index.isin(counts.sum(axis=1).nlargest(MOST_PATTERNS).index)
    rows = [[" ".join(pattern), kind, *(f"{n:,}" for n in arms)] for (pattern, kind), arms in counts[common].iterrows()]
    if not common.all():
        rows.append([f"{(~common).sum():,} others", "", *(f"{count:,}" for count in counts[~common].sum())])
    headers = ["Pattern", "", *(summary.trial.arm_name(arm) for arm in counts.columns)]
    caption = f"A mark for each visit, in the order above: '{SEEN}' is seen, and '{MISSED}' is missed."
    return Table(headers, rows, [False, False, *[True] * counts.shape[1]], caption)


def matrix_blocks(summary: Summary) -> list[Block]:
    """The residual correlations between visits, for all patients or for each arm."""
    trial, pairs = summary.trial, summary.tables["covariances"]
    if pairs.empty:
        return []
    correlations = {frozenset((row.term, row.other)): row.correlation for row in pairs.itertuples()}
    labels, blocks = trial.visits.labels, list[Block]()
    for arm in trial.arms.cat.categories if summary.model.residual.by else [None]:
        names = labels if arm is None else [f"{arm}:{label}" for label in labels]
        rows = [
            [
                trial.visit_name(labels[later]),
                *(numbers.fixed(correlations[frozenset((name, names[later]))], 2) for name in names[:later]),
                *[""] * (len(labels) - 1 - later),
            ]
            for later in range(1, len(labels))
        ]
        title = "Residual correlation" if arm is None else f"Residual correlation, {trial.arm_name(arm)}"
        blocks.append(Table([title, *labels[:-1]], rows, [False, *[True] * (len(labels) - 1)]))
    return blocks
