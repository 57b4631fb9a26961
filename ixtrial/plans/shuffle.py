"""`--check`: a sheet of the trial's own shape in which no outcome belongs to its arm.

Each patient keeps their identifier and allocation, and takes all the rows of another: the outcomes with their visits,
totals, exposure, baseline and gaps. Any other value of a patient that the plan names comes from yet another patient,
since such a column may be an outcome itself, or may give the arm away as a count of sessions does.
"""

from __future__ import annotations

import secrets
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ixtrial.data.columns.roles import headers_like
from ixtrial.data.reading.sheet import Sheet
from ixtrial.errors import InputError, listed, quoted
from ixtrial.findings import note
from ixtrial.plans.cohort import Cohort
from ixtrial.plans.task import Task

BANNER = "CHECK ONLY: the outcomes were shuffled between patients. These are not the trial's results."
NOTE = (
    "The outcomes were shuffled between patients, and so were the covariates. No figure here describes the trial, and "
    "a row's number does not lead to its values in the file."
)


def shuffled(tasks: Sequence[Task], also_named: Sequence[str]) -> list[Task]:
    """The same tasks on shuffled sheets. Those that read the data alike share one."""
    sources = {}
    for source in dict.fromkeys(task.source for task in tasks):
        sheet = _shuffled_sheet([task for task in tasks if task.source is source], tasks, also_named)
        name = f"{source.name} (outcomes shuffled)"
        sources[source] = replace(source, name=name, sheet=sheet, file_sha256=source.sha256)
    return [replace(task, source=sources[task.source]) for task in tasks]


def _shuffled_sheet(own: Sequence[Task], tasks: Sequence[Task], also_named: Sequence[str]) -> Sheet:
    cohort = Cohort(next((task for task in own if task.roles.patient), own[0]))
    sheet, patients = cohort.sheet, cohort.patient_of_row.to_numpy()
    staying, others = _columns(list(sheet.cells.columns), own, tasks, also_named)
    kinds = _kinds(cohort)

    taken_by = _permutation(kinds)[patients]
    rows = np.argsort(taken_by, kind="stable")
    cells, takers = sheet.cells.iloc[rows].set_axis(sheet.cells.index), taken_by[rows]
    for name in staying:
        cells[name] = cohort.one_each(name).column(name).iloc[takers].array
    for name in others:
        if not cohort.changes(name):
            values = cohort.one_each(name).column(name).iloc[_permutation(kinds)[takers]].set_axis(cells.index)
            cells[name] = values.where(_places(cohort, name)[rows])
    return replace(sheet, cells=cells, notes=[note("shuffled", NOTE), *sheet.notes])


def _columns(
    headers: list[str], own: Sequence[Task], tasks: Sequence[Task], also_named: Sequence[str]
) -> tuple[list[str], list[str]]:
    """Those that stay with the patient, and those that are neither these nor part of the outcomes."""
    outcomes = {name for task in tasks for name in task.outcomes}
    staying = list(dict.fromkeys(name for task in own for name in (*task.roles.factors, task.roles.patient) if name))
    if both := [name for name in staying if name in outcomes]:
        raise InputError(
            f"Column {listed(map(quoted, both))} is an outcome in one analysis and part of the design in another, so "
            "it can be neither shuffled nor left. Check those analyses in plans of their own."
        )
    moving = outcomes | {name for task in own for name in (task.roles.visit, task.roles.baseline)}
    named = list(also_named)
    for task in own:
        named += [*task.roles.before_treatment, *task.settings.where]
    columns = dict.fromkeys(column for name in named for column in headers_like(headers, name))
    return staying, [name for name in columns if name not in moving and name not in staying]


def _kinds(cohort: Cohort) -> np.ndarray:
    """Patients swap only with their own kind, so that nobody randomised takes the rows of one who was only screened."""
    has_arm = np.logical_and.reduce(
        [cohort.is_filled(name).groupby(cohort.patient_of_row).any() for name in cohort.task.roles.interventions]
    )
    is_identified = cohort.is_identified.groupby(cohort.patient_of_row).any().to_numpy()
    # With one row each, an identifier is not needed; and a lone patient without one would keep their own outcome.
    return 2 * has_arm + (is_identified | cohort.patient_of_row.is_unique)


def _permutation(kinds: np.ndarray) -> np.ndarray:
    """From the operating system, so that there is no seed to record or to guess."""
    order = np.arange(len(kinds))
    for kind in np.unique(kinds):
        members = np.flatnonzero(kinds == kind).tolist()
        secrets.SystemRandom().shuffle(members)
        order[kinds == kind] = members
    return order


def _places(cohort: Cohort, name: str) -> np.ndarray:
    """The rows in which a patient's value is written: all of them, or as REDCap has it, those of one visit."""
    filled, patients = cohort.is_filled(name), cohort.patient_of_row
    has_value = filled.groupby(patients).transform("any")
    if filled.equals(has_value):
        return np.ones(len(filled), bool)
    return pd.Series(filled | (~has_value & ~patients.duplicated())).to_numpy()
