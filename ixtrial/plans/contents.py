"""Everything that a run found, before it is laid out."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from ixtrial.data.reading.source import Source
from ixtrial.errors import InputError
from ixtrial.output.records import timestamp
from ixtrial.plans import baseline, flow, results
from ixtrial.plans.attempt import Attempt, overall_verdict
from ixtrial.plans.cohort import Cohort
from ixtrial.plans.plan_file import PlanFile
from ixtrial.plans.shuffle import BANNER


@dataclass(frozen=True, eq=False)
class Contents:
    plan: PlanFile
    data_name: str
    data_sha256: str
    created: str
    attempts: Sequence[Attempt]
    verdict: str | None  # None unless it was verified
    banner: str  # empty unless it is a check
    tables: dict[str, pd.DataFrame]
    flow_notes: list[str]
    baseline_notes: list[str]

    @property
    def title(self) -> str:
        return self.plan.title or f"Report of {self.data_name}"

    @property
    def plan_sha256(self) -> str:
        return hashlib.sha256(self.plan.content).hexdigest()

    @property
    def faults_in_drawing(self) -> list[str]:
        return [each.pages.fault for each in self.attempts if each.pages.fault]


def gather(
    plan: PlanFile, source: Source, attempts: Sequence[Attempt], is_verified: bool, is_a_check: bool
) -> Contents:
    """The patients are described by the arms of the primary analysis. A fault in the data costs only its own table."""
    flow_notes, baseline_notes, rows = list[str](), list[str](), []
    cohorts = [Cohort(each.task) for each in attempts]
    for cohort, each in zip(cohorts, attempts, strict=True):
        try:
            rows += list(flow.flow_rows(cohort, each.summary))
            flow_notes += flow.limits_of_the_file(cohort)
        except InputError as error:
            flow_notes.append(f"The patients of {each.task.name} could not be counted. {error}")
    tables = {
        "results": results.results_table(attempts),
        "subgroup_tests": results.subgroup_table(attempts),
        "verdicts": results.verdict_table(attempts if is_verified else []),
        "flow": flow.flow_table(rows),
        "providers": pd.DataFrame(columns=flow.PROVIDERS),
        "baseline": pd.DataFrame(columns=baseline.COLUMNS),
    }
    cohort, primary = cohorts[0], attempts[0].summary
    try:
        tables["providers"] = flow.provider_table(cohort, primary)
    except InputError as error:
        flow_notes.append(f"The therapists and centres could not be counted. {error}")
    try:
        tasks = [each.task for each in attempts]
        tables["baseline"], baseline_notes = baseline.baseline_table(plan, tasks, cohort, flow.groups(cohort, primary))
    except InputError as error:
        baseline_notes = [f"The patients could not be described. {error}"]
    verdict = overall_verdict([each.verdict for each in attempts]) if is_verified else None
    banner, flow_notes = BANNER if is_a_check else "", list(dict.fromkeys(flow_notes))
    return Contents(
        plan, source.name, source.sha256, timestamp(), attempts, verdict, banner, tables, flow_notes, baseline_notes
    )
