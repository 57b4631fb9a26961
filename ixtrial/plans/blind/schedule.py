"""Which rows the stand-in's patients have: every one that was due, whoever dropped out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ixtrial.data.columns.labels import written_labels
from ixtrial.data.columns.roles import headers_like
from ixtrial.plans.cohort import Cohort
from ixtrial.plans.task import Task

REDCAP_ROWS = ("redcap_event_name", "redcap_repeat_instrument")


def kinds_of(cohort: Cohort) -> np.ndarray:
    """For each patient. Kinds are kept apart, so that nobody randomised is modelled on one who was only screened."""
    patients = cohort.patient_of_row
    has_arm = np.logical_and.reduce(
        [cohort.is_filled(name).groupby(patients).any() for name in cohort.task.roles.interventions]
    )
    return 2 * has_arm + cohort.is_identified.groupby(patients).any().to_numpy()


def occasion_columns(cohort: Cohort, tasks: Sequence[Task], selecting: Sequence[str]) -> list[str]:
    """The visit, and as few of the columns that the plan selects by as will tell a patient's rows apart."""
    headers = list(cohort.sheet.cells.columns)
    redcap = [column for name in REDCAP_ROWS for column in headers_like(headers, name)]
    chosen = list(dict.fromkeys([*(task.roles.visit for task in tasks if task.roles.visit), *redcap]))
    labels = pd.DataFrame({name: written_labels(cohort.sheet, name) for name in (*chosen, *selecting)})

    def told_apart(names: list[str]) -> int:
        return cohort.patient_of_row.groupby([cohort.patient_of_row, *(labels[name] for name in names)]).ngroups

    changing = [name for name in selecting if cohort.changes(name)]
    for name in sorted(changing, key=lambda name: (-told_apart([name]), labels[name].nunique())):
        if told_apart([*chosen, name]) > told_apart(chosen):
            chosen.append(name)
    return chosen


def occasions_of(cohort: Cohort, kinds: np.ndarray, columns: Sequence[str]) -> np.ndarray:
    """A number for each row, which is the same for the same visit of patients of one kind."""
    patients = cohort.patient_of_row
    keys = [pd.Series(kinds[patients], patients.index), *(written_labels(cohort.sheet, name) for name in columns)]
    # A repeated row is a fault that the check should meet. How often it is repeated may be an outcome.
    is_repeat = patients.groupby([patients, *keys]).cumcount() > 0
    return patients.groupby([*keys, is_repeat]).ngroup().to_numpy()


def full_schedules(occasions: np.ndarray, patients: np.ndarray) -> list[tuple[int, ...]]:
    """The lists of occasions that some patient has and that are part of no longer one. Most trials have one."""
    attended: dict[int, list[int]] = {}
    for patient, occasion in zip(patients.tolist(), occasions.tolist(), strict=True):
        attended.setdefault(patient, []).append(occasion)
    orders: dict[frozenset[int], set[tuple[int, ...]]] = {}
    for own in attended.values():
        orders.setdefault(frozenset(own), set()).add(tuple(dict.fromkeys(own)))
    full: list[frozenset[int]] = []
    for schedule in sorted(orders, key=len, reverse=True):
        if not any(schedule < longer for longer in full):
            full.append(schedule)
    # An order that all patients share may be the only sign of the visits' order.
    return sorted(orders[each].pop() if len(orders[each]) == 1 else tuple(sorted(each)) for each in full)
