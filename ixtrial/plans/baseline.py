"""The patients at baseline, by arm. There are no tests: after randomisation, any difference is chance."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from ixtrial.data.columns.covariates import is_a_measurement
from ixtrial.data.columns.labels import label_meant, read_labels
from ixtrial.data.columns.numbers import read_numbers
from ixtrial.data.columns.roles import find_column
from ixtrial.errors import InputError
from ixtrial.plans.cohort import Cohort
from ixtrial.plans.plan_file import PlanFile
from ixtrial.plans.task import Task
from ixtrial.spelling import without_arm

COLUMNS = ["characteristic", "level", "intervention", "patients", "missing", "count", "percent"]
COLUMNS += ["mean", "std_dev", "median", "q1", "q3", "least", "greatest"]
MOST_CATEGORIES = 30


def baseline_table(
    plan: PlanFile, tasks: Sequence[Task], cohort: Cohort, groups: Mapping[str | None, pd.Series]
) -> tuple[pd.DataFrame, list[str]]:
    """With a note on each characteristic that could not be described."""
    headers = list(cohort.sheet.cells.columns)
    tasks = [task for task in tasks if task.source is cohort.task.source]
    coded = [*plan.report.categorical, *(name for task in tasks for name in task.settings.categorical)]
    coded += filter(None, (task.roles.subgroup for task in tasks))
    coded += [name for task in tasks for name in task.roles.factors]
    categorical = {find_column(headers, name) for name in coded}
    rows: list[dict[str, Any]] = []
    notes = []
    for column in _characteristics(plan, tasks, headers):
        try:
            name, values = _values(cohort, column, column in categorical, _baseline_rows(plan, tasks))
        except InputError as error:
            notes.append(f"{column} is not in the table. {error}")
        else:
            rows += ({"characteristic": name, **row} for row in _described(values, groups))
    table = pd.DataFrame(rows, columns=COLUMNS, dtype=object)
    return table.astype(dict.fromkeys(COLUMNS[3:], float)), notes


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


def _baseline_rows(plan: PlanFile, tasks: Sequence[Task]) -> Mapping[str, Sequence[str]]:
    for task in () if plan.report.where else tasks:
        if task.baseline_visit is not None:
            return {str(task.roles.visit): [task.baseline_visit]}
    return plan.report.where


def _values(
    cohort: Cohort, column: str, is_coded: bool, conditions: Mapping[str, Sequence[str]]
) -> tuple[str, pd.Series]:
    """A name, and one value for each patient. A later visit never stands in for the baseline."""
    if cohort.task.roles.is_tallied:
        raise InputError("Each row is a group of patients.")
    settings, name, among = cohort.task.settings, column, None
    if cohort.changes(column):
        if not conditions:
            raise InputError("It changes between a patient's rows: say which is the baseline, with where in [report].")
        among = _meeting(cohort, conditions)
        if cohort.patient_of_row[among & cohort.is_filled(column)].duplicated().any():
            raise InputError("Some patients have it in more than one of the baseline's rows.")
        name += " at " + ", ".join(f"{key} {' or '.join(values)}" for key, values in conditions.items())
    sheet = cohort.one_each(column, among)
    if not is_coded and is_a_measurement(sheet, column, settings):
        values = read_numbers(sheet, column, settings)
        if values.nunique() != 2:
            return name, values
    labels = read_labels(sheet, column, settings, [])
    if not 0 < len(labels.cat.categories) <= MOST_CATEGORIES:
        raise InputError(f"It has {len(labels.cat.categories):,} categories.")
    return name, labels


def _meeting(cohort: Cohort, conditions: Mapping[str, Sequence[str]]) -> pd.Series:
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
