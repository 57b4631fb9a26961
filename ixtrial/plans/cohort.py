"""Every patient in the file, once, whatever rows they have and whichever of them an analysis selects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ixtrial.data.columns.labels import present_labels, read_labels, written_labels
from ixtrial.data.columns.numbers import read_numbers
from ixtrial.data.patients.identity import identify_therapists
from ixtrial.data.patients.selection import patient_numbers
from ixtrial.data.patients.trial import arms_of
from ixtrial.data.patients.untreated import read_therapists
from ixtrial.data.reading.sheet import Sheet
from ixtrial.plans.task import Task


@dataclass(frozen=True, eq=False)
class Cohort:
    """What is given for each patient is indexed by their number, from 0 in the order of the file."""

    task: Task

    @property
    def sheet(self) -> Sheet:
        return self.task.source.sheet

    @cached_property
    def is_identified(self) -> pd.Series:
        """For each row."""
        return self._numbers.notna()

    @cached_property
    def patient_of_row(self) -> pd.Series:
        """A row with no identifier is a patient of its own."""
        alone = pd.Series(-1.0 - np.arange(len(self._numbers)), self._numbers.index)
        return pd.Series(pd.factorize(self._numbers.fillna(alone))[0], self._numbers.index)

    @cached_property
    def _numbers(self) -> pd.Series:
        roles = self.task.roles
        return patient_numbers(self.sheet, self.task.settings, roles.patient, roles.factors)

    def is_filled(self, column: str) -> pd.Series:
        return present_labels(self.sheet, column, self.task.settings).notna()

    def changes(self, column: str) -> bool:
        """Whether any patient has two values in it."""
        labels = present_labels(self.sheet, column, self.task.settings)
        return bool((labels.groupby(self.patient_of_row).nunique() > 1).any())

    def first_rows(self, preference: pd.Series) -> np.ndarray:
        """For each patient, the position of the first of their rows that is most preferred."""
        patients = self.patient_of_row.to_numpy()
        order = np.lexsort((-preference.to_numpy(), patients))
        return order[np.flatnonzero(np.diff(patients[order], prepend=-1))]

    def one_each(self, column: str, among: pd.Series | None = None) -> Sheet:
        """A sheet of that column alone, with each patient's first value in it, or in the rows marked by `among`.

        The rows are in the patients' order, and keep their numbers in the file for any message about them.
        """
        cells, filled = self.sheet.column(column), self.is_filled(column)
        written = written_labels(self.sheet, column) != ""
        if among is not None:
            cells, filled = cells.where(among), filled & among
            written &= among
        # A word that is read as missing is preferred to an empty cell, so that it can be pointed out.
        values = cells.iloc[self.first_rows(filled.astype(int) + written)]
        return replace(self.sheet, cells=values.to_frame(column))

    @cached_property
    def sizes(self) -> pd.Series:
        """How many patients each stands for."""
        if trials := self.task.roles.trials if self.task.roles.is_tallied else None:
            totals = read_numbers(self.one_each(trials), trials, self.task.settings)
            return totals.fillna(0).astype(int).reset_index(drop=True)
        return pd.Series(1, pd.RangeIndex(self.patient_of_row.max() + 1))

    @cached_property
    def arms(self) -> pd.Series:
        labels = pd.DataFrame({name: self._labels(name) for name in self.task.roles.interventions})
        return arms_of(labels, self.task.roles)

    @cached_property
    def centres(self) -> pd.Series | None:
        return self._labels(self.task.roles.centre) if self.task.roles.centre else None

    @cached_property
    def therapists(self) -> pd.Series | None:
        """Under labels that are one person each; missing in an arm that has none."""
        roles, settings = self.task.roles, self.task.settings
        if roles.therapist is None:
            return None
        sheet = self.one_each(roles.therapist)
        rows = sheet.cells.index
        arms, centres = self.arms.set_axis(rows), None if self.centres is None else self.centres.set_axis(rows)
        labels = read_therapists(sheet, roles.therapist, arms, centres, settings, [], pd.Series(True, rows)).labels
        table = pd.DataFrame({roles.therapist: labels})
        if roles.centre:
            table[roles.centre] = centres
        named = identify_therapists(table.dropna(subset=roles.therapist), roles, settings.shared_therapists, [])
        return named.reindex(rows).reset_index(drop=True)

    def _labels(self, column: str) -> pd.Series:
        sheet = self.one_each(column)
        everyone = pd.Series(True, sheet.cells.index)
        return read_labels(sheet, column, self.task.settings, [], everyone).reset_index(drop=True)
