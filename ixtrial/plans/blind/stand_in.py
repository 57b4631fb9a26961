"""The sheet that a check analyses. No later step sees the real one, so nothing that they say can unblind anybody.

It starts empty, and gets the design, dealt to the patients afresh; a full schedule of rows; and made-up values in the
columns that the plan names. A shuffle of the real values would not do: their spread, their shape and their gaps all
depend on the effect.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ixtrial.data.columns.labels import label_meant, written_labels
from ixtrial.data.columns.roles import headers_like
from ixtrial.data.reading.sheet import Sheet
from ixtrial.data.reading.source import Source
from ixtrial.errors import InputError, listed, quoted
from ixtrial.findings import Weight, note
from ixtrial.plans.blind import schedule
from ixtrial.plans.blind.values import Column
from ixtrial.plans.cohort import Cohort
from ixtrial.plans.plan_file import PlanFile
from ixtrial.plans.task import Task

BANNER = "CHECK ONLY: the patients were shuffled and their outcomes made up. These are not the trial's results."
NOTE = (
    "The patients were shuffled, and their outcomes, covariates and gaps were made up. Only the design, the labels and "
    "any odd cells are the file's. A row's number is not the file's, so search for the value that a message quotes."
)
# Other notes on the reading quote rows, and a short row is one that has no outcome.
NOTES_ON_THE_FILE = ("catalogue", "decoded", "encoding-guessed", "table-chosen", "title-rows")


def blinded(plan: PlanFile, tasks: Sequence[Task]) -> list[Task]:
    """The same tasks on stand-ins. Those that read the data alike share one."""
    rng, sources = _randomness(), {}
    for source in dict.fromkeys(task.source for task in tasks):
        own = [task for task in tasks if task.source is source]
        _refuse_outcomes_in_the_design(own, tasks)
        # It has a checksum of its own. Guesses at the allocation could be tested against the file's.
        sources[source] = Source(f"{source.name} (shuffled, outcomes made up)", _StandIn(plan, own, rng).sheet())
    return [replace(task, source=sources[task.source]) for task in tasks]


def _randomness() -> np.random.Generator:
    """From the operating system, so that a model that fails by chance does not fail at every try."""
    return np.random.default_rng()


def _design(tasks: Sequence[Task]) -> list[str]:
    return list(dict.fromkeys(name for task in tasks for name in (*task.roles.factors, task.roles.patient) if name))


def _refuse_outcomes_in_the_design(own: Sequence[Task], tasks: Sequence[Task]) -> None:
    design = {*_design(own), *(task.roles.visit for task in own)}
    if both := list(dict.fromkeys(name for task in tasks for name in task.outcomes if name in design)):
        raise InputError(
            f"Column {listed(map(quoted, both))} is an outcome in one analysis and part of the design in another, so "
            "it can be neither made up nor kept. Check those analyses in plans of their own."
        )


@dataclass(frozen=True, eq=False)
class _StandIn:
    plan: PlanFile
    tasks: Sequence[Task]
    rng: np.random.Generator

    def sheet(self) -> Sheet:
        real, (patients, occasions) = self._cohort.sheet, self._rows
        columns = {name: self._allocation[name].iloc[patients].array for name in self._allocation}
        examples = np.unique(self._occasions, return_index=True)[1]
        columns |= {name: real.column(name).iloc[examples[occasions]].array for name in self._occasion_columns}
        columns |= {name: self._made_up(name) for name in self._named if name not in columns}
        cells = pd.DataFrame("", real.cells.index[0] + np.arange(len(patients)), real.cells.columns, dtype=object)
        for name, values in columns.items():
            cells[name] = pd.Series(values, cells.index, dtype=values.dtype)
        notes = [
            each for each in real.notes if each.code in NOTES_ON_THE_FILE or each.weight is not Weight.FOR_THE_RECORD
        ]
        return self._with_baselines_alike(replace(real, cells=cells, notes=[note("shuffled", NOTE), *notes]))

    @cached_property
    def _cohort(self) -> Cohort:
        return Cohort(next((task for task in self.tasks if task.roles.patient), self.tasks[0]))

    @cached_property
    def _kinds(self) -> np.ndarray:
        return schedule.kinds_of(self._cohort)

    @cached_property
    def _conditions(self) -> dict[str, list[str]]:
        conditions: dict[str, list[str]] = {}
        for where in (*(task.settings.where for task in self.tasks), self.plan.report.where):
            for name, values in where.items():
                for column in self._columns_called([name]):
                    conditions.setdefault(column, []).extend(values)
        return conditions

    @cached_property
    def _named(self) -> list[str]:
        """In the order of the file. What cannot be read at all is left for the analysis to refuse."""
        names = [name for task in self.tasks for name in (*task.outcomes, *task.roles.before_treatment)]
        named = self._columns_called([*names, *self._conditions, *(self.plan.characteristics or ())])
        return [name for name, _ in self._cohort.sheet.other_columns(()) if name in named]

    def _columns_called(self, names: Sequence[str]) -> list[str]:
        headers = list(self._cohort.sheet.cells.columns)
        return [column for name in names for column in headers_like(headers, name)]

    @cached_property
    def _occasion_columns(self) -> list[str]:
        outcomes = {name for task in self.tasks for name in task.outcomes}
        selecting = [name for name in self._named if name in self._conditions and name not in outcomes]
        return schedule.occasion_columns(self._cohort, self.tasks, selecting)

    @cached_property
    def _occasions(self) -> np.ndarray:
        """Of the real rows."""
        return schedule.occasions_of(self._cohort, self._kinds, self._occasion_columns)

    @cached_property
    def _rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The patient and the occasion of each row. The patients are numbered afresh, kind by kind."""
        real, schedules = self._cohort.patient_of_row.to_numpy(), list[tuple[int, ...]]()
        for kind, size in zip(*np.unique(self._kinds, return_counts=True), strict=True):
            rows = self._kinds[real] == kind
            full = schedule.full_schedules(self._occasions[rows], real[rows])
            schedules += [full[at % len(full)] for at in self.rng.permutation(size)]
        return np.repeat(np.arange(len(schedules)), list(map(len, schedules))), np.concatenate(schedules)

    @cached_property
    def _allocation(self) -> pd.DataFrame:
        """A row for each patient. They are sorted before they are dealt, since the file may be sorted by outcome."""
        names, identifier = _design(self.tasks), self._cohort.task.roles.patient
        sheets = {name: self._cohort.one_each(name) for name in names}
        labels = {name: written_labels(sheet, name).to_numpy(str) for name, sheet in sheets.items()}
        order = np.lexsort([*(labels[name] for name in names if name != identifier), self._kinds])
        order = order[np.lexsort([self.rng.random(len(order)), self._kinds[order]])]
        table = pd.DataFrame({name: sheets[name].column(name).iloc[order].reset_index(drop=True) for name in names})
        if identifier:
            order = np.lexsort([labels[identifier], self._kinds])
            given = sheets[identifier].column(identifier).iloc[order].reset_index(drop=True)
            is_known = self._cohort.is_identified[sheets[identifier].cells.index].to_numpy()[order]
            # Numbers that start again in each centre would no longer tell the patients apart.
            if given[is_known].duplicated().any():
                given = pd.Series(given.index + 1, dtype=object).where(is_known, "")
            table[identifier] = given
        return table

    def _made_up(self, name: str) -> Any:
        cohort, (patients, occasions) = self._cohort, self._rows
        levels = self.rng.normal(size=len(self._kinds))
        is_categorical = name in self._columns_called(self.plan.report.categorical)
        changes = cohort.changes(name)
        sheet = cohort.sheet if changes else cohort.one_each(name)
        column = Column(sheet, name, self.tasks, self._conditions.get(name, ()), is_categorical)
        real, made = (self._occasions, occasions) if changes else (self._kinds, np.sort(self._kinds))
        levels = levels[patients] if changes else levels
        cells = np.empty(len(made), object)
        for group in np.unique(made):
            cells[made == group] = column.made_up(np.flatnonzero(real == group), levels[made == group], self.rng)
        if not changes:
            # A patient's one value may be written at one visit alone, as REDCap has it.
            is_written = np.isin(occasions, self._occasions[cohort.is_filled(name)])
            cells = cells[patients]
            cells[~is_written] = None
        return _typed_as(cells, cohort.sheet.column(name))

    def _with_baselines_alike(self, sheet: Sheet) -> Sheet:
        """Where a column and a visit both go by the baseline's name, an analysis requires them to agree."""
        patients = self._rows[0]
        for task in self.tasks:
            visit, baseline, outcome = task.roles.visit, task.roles.baseline, task.roles.outcome
            if visit is None or baseline is None:
                continue
            visits = written_labels(sheet, visit)
            label = label_meant(str(task.settings.baseline), list(visits.unique()), sheet.value_labels.get(visit, {}))
            if label is not None:
                first = sheet.column(outcome).where(visits == label).groupby(patients).transform("first")
                sheet = replace(sheet, cells=sheet.cells.assign(**{baseline: first}))
        return sheet


def _typed_as(cells: np.ndarray, real: pd.Series) -> Any:
    """Numbers are floats, since whole ones may be made up with decimals and any column with gaps."""
    column = pd.Series(cells, dtype=object)
    if real.dtype.kind in "iuf":
        return column.where(column.notna(), np.nan).to_numpy(float)
    is_kept = isinstance(real.dtype, pd.CategoricalDtype) or real.dtype.kind in "Mm"
    return column.astype(real.dtype).array if is_kept else cells
