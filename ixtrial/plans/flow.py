"""The numbers that CONSORT's extension for non-drug treatments asks for: patients, therapists and centres, by arm."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from ixtrial.analysis.summarise import Summary
from ixtrial.errors import counted
from ixtrial.findings import Finding, caution, note
from ixtrial.plans.cohort import Cohort

COUNTS = ["randomised", "selected", "followed_up", "analysed", "therapists", "centres"]
FLOW = ["analysis", "intervention", *COUNTS]
PROVIDERS = ["unit", "intervention", "number", "patients", "median", "q1", "q3", "least", "greatest"]
NO_ARM = "(not recorded)"


def groups(cohort: Cohort, summary: Summary | None) -> dict[str | None, pd.Series]:
    """Which patients are in each arm, in the analysis's order; and under None, in the whole trial."""
    arms = cohort.arms
    order = list(summary.trial.arms.cat.categories) if summary else []
    members: dict[str | None, pd.Series] = {arm: arms == arm for arm in dict.fromkeys([*order, *arms.cat.categories])}
    if arms.isna().any():
        members[NO_ARM] = arms.isna()
    return members | {None: pd.Series(True, arms.index)}


def flow_rows(cohort: Cohort, summary: Summary | None) -> Iterator[dict[str, Any]]:
    stages = _stages(cohort, summary) if summary else {}
    for arm, members in groups(cohort, summary).items():
        row = {"analysis": cohort.task.name, "intervention": arm, "randomised": cohort.sizes[members].sum()}
        for stage, rows in stages.items():
            patients = members.index.isin(cohort.patient_of_row[rows]) & members
            row[stage] = cohort.sizes[patients].sum()
        if summary:
            trial = summary.trial
            units = {"therapists": (trial.roles.therapist, trial.treated_patients)}
            units["centres"] = cohort.task.roles.centre, trial.patients
            for name, (column, table) in units.items():
                inside = members[cohort.patient_of_row[table.index]].to_numpy()
                if column is not None:
                    # A centre that is the only one selected has dropped out of the model.
                    row[name] = table[column][inside].nunique() if column in table else int(inside.any())
        yield row


def flow_table(rows: Sequence[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=FLOW, dtype=object)
    return table.astype(dict.fromkeys(COUNTS, float))


def _stages(cohort: Cohort, summary: Summary) -> dict[str, pd.Index]:
    """A row number for each patient who reached each."""
    trial = summary.trial
    if trial.visits:
        seen = trial.visits.seen[trial.visits.primary]
    else:
        _, columns = summary.prepared.family.read(trial.selection.sheet, trial.roles, cohort.task.settings)
        seen = columns[trial.roles.outcome].notna()
    return {"selected": trial.allocated.index, "followed_up": seen.index[seen], "analysed": trial.patients.index}


def provider_table(cohort: Cohort, summary: Summary | None) -> pd.DataFrame:
    """How many patients were randomised to each therapist and in each centre."""
    rows = []
    for unit, labels in (("therapist", cohort.therapists), ("centre", cohort.centres)):
        if labels is None:
            continue
        for arm, members in groups(cohort, summary).items():
            sizes = cohort.sizes[members].groupby(labels[members], observed=True).sum()
            spread = sizes.astype(float).quantile([0.5, 0.25, 0.75, 0, 1])
            rows.append((unit, arm, len(sizes), int(sizes.sum()), *spread))
    table = pd.DataFrame(rows, columns=PROVIDERS)
    return table.assign(intervention=pd.Series([row[1] for row in rows], dtype=object))


def limits_of_the_file(cohort: Cohort) -> Iterator[Finding]:
    roles = cohort.task.roles
    yield note(
        "randomised-is-the-file",
        "Randomised is every patient in the file. The file cannot tell who was assessed for eligibility, who was "
        "randomised but never entered, who received their intervention, or why an outcome is missing.",
    )
    if cohort.task.roles.is_tallied:
        yield note("rows-are-groups", f"Each row is a group of patients, whose number is taken from {roles.trials}.")
    elif roles.patient is None:
        text = "No column identifies patients, so each row is counted as one. If it is not, name the patient column."
        yield note("rows-are-patients", text)
    elif nameless := int((~cohort.is_identified).sum()):
        yield caution(
            "nameless-rows", f"Counted as a patient each: {counted(nameless, 'row')} with no {roles.patient}."
        )
    if roles.therapist and cohort.changes(roles.therapist):
        text = "Some patients have more than one therapist. At randomisation, each is counted with their first."
        yield note("first-therapist", text)
