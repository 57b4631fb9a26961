"""The patients at baseline, by arm. There are no tests: after randomisation, any difference is chance."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from ixtrial.data.clues.suspicions import column_doubts
from ixtrial.data.columns.covariates import is_a_measurement
from ixtrial.data.columns.labels import label_meant, present_labels, read_labels
from ixtrial.data.columns.numbers import read_numbers
from ixtrial.data.columns.roles import find_column
from ixtrial.data.columns.visit_order import is_before_treatment, number_in, times_of
from ixtrial.data.reading.sheet import Sheet
from ixtrial.errors import InputError, counted, listed
from ixtrial.findings import Finding, caution
from ixtrial.plans.cohort import Cohort
from ixtrial.plans.plan_file import PlanFile
from ixtrial.plans.task import Task
from ixtrial.settings import Settings
from ixtrial.spelling import without_arm

COLUMNS = ["characteristic", "level", "intervention", "patients", "missing", "count", "percent"]
COLUMNS += ["mean", "std_dev", "median", "q1", "q3", "least", "greatest"]
MOST_CATEGORIES = 30

Conditions = Mapping[str, Sequence[str]]


def baseline_table(
    plan: PlanFile, tasks: Sequence[Task], cohort: Cohort, groups: Mapping[str | None, pd.Series]
) -> tuple[pd.DataFrame, list[Finding]]:
    """With what is doubtful in each characteristic, or why it could not be described."""
    headers = list(cohort.sheet.cells.columns)
    tasks = [task for task in tasks if task.source is cohort.task.source]
    coded = [*plan.report.categorical, *(name for task in tasks for name in task.settings.categorical)]
    coded += filter(None, (task.roles.subgroup for task in tasks))
    coded += [name for task in tasks for name in task.roles.factors]
    categorical = {find_column(headers, name) for name in coded}
    rows: list[dict[str, Any]] = []
    findings: list[Finding] = []
    conditions = _baseline_rows(plan, tasks)
    visit = _visit_column(cohort, conditions, tasks, headers)
    for column in _characteristics(plan, tasks, headers):
        try:
            name, values = _values(cohort, column, column in categorical, conditions, visit, findings)
        except InputError as error:
            findings.append(caution("not-described", f"{column} is not in the table. {error}"))
        else:
            rows += ({"characteristic": name, **row} for row in _described(values, groups))
    table = pd.DataFrame(rows, columns=COLUMNS, dtype=object)
    return table.astype(dict.fromkeys(COLUMNS[3:], float)), findings


def _characteristics(plan: PlanFile, tasks: Sequence[Task], headers: list[str]) -> list[str]:
    if plan.characteristics is not None:
        return list(dict.fromkeys(find_column(headers, name) for name in plan.characteristics))
    outcomes = {name for task in tasks for name in task.outcomes}
    columns = []
    for task in tasks:
        if task.baseline_visit is not None:
            columns.append(task.roles.outcome)
        columns += [name for name in task.roles.before_treatment if name not in outcomes]
    return list(dict.fromkeys(columns))


def _baseline_rows(plan: PlanFile, tasks: Sequence[Task]) -> Conditions:
    for task in () if plan.report.where else tasks:
        if task.baseline_visit is not None:
            return {str(task.roles.visit): [task.baseline_visit]}
    return plan.report.where


def _visit_column(cohort: Cohort, conditions: Conditions, tasks: Sequence[Task], headers: list[str]) -> str | None:
    """The one that an analysis names; or else the first that the plan selects by and that changes within patients."""
    names = [*(task.roles.visit for task in tasks), *conditions]
    names += [key for task in tasks for key in task.settings.where]
    columns = (find_column(headers, name) for name in names if name)
    return next(filter(cohort.changes, columns), None)


def _values(
    cohort: Cohort, column: str, is_coded: bool, conditions: Conditions, visit: str | None, findings: list[Finding]
) -> tuple[str, pd.Series]:
    """A name, and one value for each patient. A later visit never stands in for the baseline."""
    if cohort.task.roles.is_tallied:
        raise InputError("Each row is a group of patients.")
    settings, name = cohort.task.settings, column
    if cohort.changes(column):
        if not conditions:
            raise InputError("It changes between a patient's rows: say which is the baseline, with where in [report].")
        among: pd.Series | None = _meeting(cohort, conditions)
        if cohort.patient_of_row[among & cohort.is_filled(column)].duplicated().any():
            raise InputError("Some patients have it in more than one of the baseline's rows.")
        name += " at " + ", ".join(f"{key} {' or '.join(values)}" for key, values in conditions.items())
    else:
        among = _rows_not_later(cohort, column, conditions, visit, findings)
    sheet = cohort.one_each(column, among)
    values = _read(sheet, column, is_coded, settings)
    findings += column_doubts(sheet, column, values, settings)
    return name, values.reset_index(drop=True)


def _read(sheet: Sheet, column: str, is_coded: bool, settings: Settings) -> pd.Series:
    if not is_coded and is_a_measurement(sheet, column, settings):
        values = read_numbers(sheet, column, settings)
        if values.nunique() != 2:
            return values
    labels = read_labels(sheet, column, settings, [])
    if labels.isna().all():
        raise InputError("No patient has a value in it at baseline.")
    if len(labels.cat.categories) > MOST_CATEGORIES:
        raise InputError(f"It has {len(labels.cat.categories):,} categories.")
    return labels


def _rows_not_later(
    cohort: Cohort, column: str, conditions: Conditions, visit: str | None, findings: list[Finding]
) -> pd.Series | None:
    """The rows to read a column from, if no patient has two values in it; None for all."""
    filled = cohort.is_filled(column)
    if visit is None or not filled.any():
        return None
    visits = present_labels(cohort.sheet, visit, cohort.task.settings)
    is_early = _are_early(visits, _meeting(cohort, conditions) if conditions else None)
    later = filled if is_early is None else filled & ~is_early
    where = f"{visit} {listed(visits[later].dropna().unique())}"
    if is_early is not None and later.equals(filled):
        raise InputError(f"It is recorded only at {where}. If it was known before treatment, write it in every row.")
    # What is written again at each visit describes the patient, even one who lacks the baseline's row.
    if not later.any() or cohort.patient_of_row[filled].duplicated().any():
        return None
    if not conditions:
        text = f"{column} is shown as a baseline value, although it was recorded at {where}."
        findings.append(caution("baseline-guessed", f"{text} Say which rows are the baseline, with where in [report]."))
        return None
    text = f"{column} is counted as missing for {counted(int(later.sum()), 'patient')} who had it only at {where}."
    findings.append(caution("baseline-value-later", text))
    return is_early


def _are_early(visits: pd.Series, at_baseline: pd.Series | None) -> pd.Series | None:
    """Whether each row is no later than the baseline, which is otherwise the first visit. None if nothing tells."""
    labels = list(visits.dropna().unique())
    times = visits.map(dict(zip(labels, times_of(labels) or [math.nan] * len(labels), strict=True))).astype(float)
    is_named = visits.isin(list(filter(is_before_treatment, labels)))
    if at_baseline is not None:
        return at_baseline | is_named | (times <= times[at_baseline].max()) | visits.isna()
    if times.isna().all() and not is_named.any():
        return None
    return is_named | (times <= times.min()) | (visits.map(number_in, "ignore") == 0) | visits.isna()


def _meeting(cohort: Cohort, conditions: Conditions) -> pd.Series:
    sheet = cohort.sheet
    met = pd.Series(True, sheet.cells.index)
    for name, values in conditions.items():
        column = find_column(list(sheet.cells.columns), name)
        labels = read_labels(sheet, column, cohort.task.settings, [])
        known, codes = list(labels.cat.categories), sheet.value_labels.get(column, {})
        # REDCap names the baseline again in each of its arms.
        events = [without_arm(label_meant(value, known, codes) or "") for value in values]
        met &= labels.astype(object).fillna("").map(without_arm).isin(events)
    return met


def _described(values: pd.Series, groups: Mapping[str | None, pd.Series]) -> Iterator[dict[str, Any]]:
    for level in values.cat.categories if values.dtype == "category" else [None]:
        for arm, members in groups.items():
            known = values[members].dropna()
            row = {"level": level, "intervention": arm, "patients": len(known), "missing": members.sum() - len(known)}
            if level is None:
                quantiles = known.quantile([0.5, 0.25, 0.75, 0, 1])
                yield row | dict(zip(COLUMNS[7:], [known.mean(), known.std(), *quantiles], strict=True))
            else:
                yield row | {"count": (known == level).sum(), "percent": 100 * (known == level).mean()}
