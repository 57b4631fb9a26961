"""Everything that a run found, before it is laid out."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd

from ixtrial.errors import InputError, listed
from ixtrial.findings import Finding, Weight, caution
from ixtrial.output.records import timestamp
from ixtrial.plans import baseline, flow, results
from ixtrial.plans.attempt import Attempt, overall_verdict
from ixtrial.plans.blind.stand_in import BANNER
from ixtrial.plans.cohort import Cohort
from ixtrial.plans.plan_file import PlanFile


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
    flow_findings: list[Finding]
    baseline_findings: list[Finding]

    @property
    def doubts(self) -> list[Finding]:
        """All that may change a conclusion, the weightiest first, each after the names of the parts that it is about.

        Every output of a run takes them from here.
        """
        parts = [(each.task.name, each.summary.findings) for each in self.attempts if each.summary]
        parts += [("Numbers of patients", self.flow_findings), ("Baseline table", self.baseline_findings)]
        about: dict[Finding, list[str]] = {}
        for weight in (Weight.CHANGES_THE_ANSWER, Weight.MAY_CHANGE_IT):
            for name, findings in parts:
                for finding in dict.fromkeys(each for each in findings if each.weight is weight):
                    about.setdefault(finding, []).append(name)
        return [replace(each, text=f"{listed(names, len(names))}: {each.text}") for each, names in about.items()]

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
    plan: PlanFile, data_name: str, attempts: Sequence[Attempt], is_verified: bool, is_a_check: bool
) -> Contents:
    """The patients are described by the arms of the primary analysis. A fault in the data costs only its own table."""
    on_flow, on_baseline, rows = list[Finding](), list[Finding](), []
    cohorts = [Cohort(each.task) for each in attempts]
    for cohort, each in zip(cohorts, attempts, strict=True):
        try:
            rows += list(flow.flow_rows(cohort, each.summary))
            on_flow += flow.limits_of_the_file(cohort)
        except InputError as error:
            on_flow.append(caution("not-counted", f"The patients of {each.task.name} could not be counted. {error}"))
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
        on_flow.append(caution("not-counted", f"The therapists and centres could not be counted. {error}"))
    try:
        tasks = [each.task for each in attempts]
        tables["baseline"], on_baseline = baseline.baseline_table(plan, tasks, cohort, flow.groups(cohort, primary))
    except InputError as error:
        on_baseline = [caution("not-described", f"The patients could not be described. {error}")]
    verdict = overall_verdict([each.verdict for each in attempts]) if is_verified else None
    banner, on_flow = BANNER if is_a_check else "", list(dict.fromkeys(on_flow))
    checksum = cohort.task.source.sha256
    return Contents(plan, data_name, checksum, timestamp(), attempts, verdict, banner, tables, on_flow, on_baseline)
