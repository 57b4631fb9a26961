"""Made-up values for one column. They follow which labels and faults it has, and never how often or for whom."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ixtrial.data.clues.suspicions import codes_among
from ixtrial.data.columns.labels import label_meant, means_missing, present_labels, written_labels
from ixtrial.data.columns.numbers import WRITTEN, looks_numeric, tidy
from ixtrial.data.columns.roles import headers_like
from ixtrial.data.reading.sheet import Sheet
from ixtrial.families import declared_family
from ixtrial.options import Mode
from ixtrial.plans.baseline import MOST_CATEGORIES
from ixtrial.plans.task import Task
from ixtrial.settings import EVENT, LINK
from pure.entrances.columns import level_order

# Far from every usual code for a missing value, so that a code is pointed out here as it will be in the real run.
MEAN, SPREAD = 50, 2
MEAN_COUNT = 3
# One cell in this many is a gap, a code or a slip, if the column has any.
ODD_ONE_IN = 20
# A label that the plan selects is this many times as common as another, to leave its analysis enough patients.
SELECTED_WEIGHT = 4


@dataclass(frozen=True, eq=False)
class Column:
    sheet: Sheet
    name: str
    tasks: Sequence[Task]
    selected: Sequence[str]  # the values that some `where` keeps
    is_categorical: bool  # whether [report] says so

    def made_up(self, like: np.ndarray, levels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A cell for each of `levels`, the patients' own standard normal effects, in the manner of the rows `like`."""
        labels = sorted(set(self._written.iloc[like]))
        odd = [label for label in labels if label in self._odd]
        usual = [label for label in labels if label not in self._odd]
        if usual and self._is_measured(usual):
            cells = self._numbers(levels, rng).astype(object)
            if chosen := self._chosen(usual):
                kept = rng.permutation(len(cells))[len(cells) // (SELECTED_WEIGHT + 1) :]
                cells[kept] = self._dealt(chosen, len(kept), rng)
        else:
            cells = self._dealt([*usual, *self._chosen(usual) * (SELECTED_WEIGHT - 1)] or odd, len(levels), rng)
        if odd:
            odd_ones = min(max(len(odd), len(cells) // ODD_ONE_IN), len(cells) // 4)
            cells[rng.permutation(len(cells))[:odd_ones]] = self._dealt(odd, odd_ones, rng)
        if chosen := self._chosen(odd):
            kept = rng.permutation(len(cells))[: len(cells) // 2]
            cells[kept] = self._dealt(chosen, len(kept), rng)
        return cells

    def _dealt(self, labels: Sequence[str], size: int, rng: np.random.Generator) -> np.ndarray:
        """In equal shares."""
        return rng.permutation(np.resize(self._cells[list(labels)].to_numpy(object), size))

    def _numbers(self, levels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self._is_counted:
            return rng.poisson(MEAN_COUNT, len(levels)).astype(float)
        measured = MEAN + SPREAD * (levels + rng.normal(size=len(levels))) / np.sqrt(2)
        return measured.round(0 if self._is_a_total else 2)

    def _is_measured(self, labels: list[str]) -> bool:
        """Even a few real numbers are not shown, unless they are the labels of the whole column."""
        if self._values.empty:
            return False
        distinct = self._values.drop(list(self._odd), errors="ignore").nunique()
        if self._is_a_total or self._is_counted:
            return True
        if distinct <= (MOST_CATEGORIES if self._is_coded else 2):
            return False
        return not set(self._values[labels]) <= {0, 1}

    def _chosen(self, labels: list[str]) -> list[str]:
        named = self.sheet.value_labels.get(self.name, {})
        meant = (label_meant(value, labels, named) for value in self.selected)
        gaps = [label for label in labels if means_missing(label)] if any(map(means_missing, self.selected)) else []
        return list(dict.fromkeys([*(label for label in meant if label is not None), *gaps]))

    @cached_property
    def _written(self) -> pd.Series:
        return written_labels(self.sheet, self.name)

    @cached_property
    def _cells(self) -> pd.Series:
        """For each label, a cell that has it."""
        is_first = ~self._written.duplicated()
        return self.sheet.column(self.name)[is_first].astype(object).set_axis(self._written[is_first])

    @cached_property
    def _values(self) -> pd.Series:
        """In a column of numbers, the value of each label that is one, read well enough to tell a code."""
        if not looks_numeric(self.sheet, self.name, self.tasks[0].settings):
            return pd.Series(dtype=float)
        numbers = [label for label in self._cells.index if _is_a_number(tidy(label))]
        return pd.Series([level_order(tidy(label).replace(",", "."))[0] for label in numbers], numbers, dtype=float)

    @cached_property
    def _odd(self) -> set[str]:
        """The labels of gaps, of codes, and of what cannot be right."""
        odd: set[str] = set()
        readings = {(task.settings.missing, task.settings.not_missing): task.settings for task in self.tasks}
        for settings in readings.values():
            odd |= set(self._written[present_labels(self.sheet, self.name, settings).isna()])
        if self._values.empty:
            return odd
        values = self._values.drop(list(odd), errors="ignore")
        values = values[np.isfinite(values)]
        is_odd = values.isin(codes_among(self._written.map(values)))
        if self._is_counted or self._is_a_total:
            is_odd |= (values < 0) | (values % 1 > 0)
        return odd | set(values.index[is_odd]) | set(self._cells.index.difference(self._values.index))

    @cached_property
    def _is_a_total(self) -> bool:
        return any(task.roles.trials == self.name for task in self.tasks)

    @cached_property
    def _is_counted(self) -> bool:
        return any(LINK in modes and EVENT not in modes for modes in self._modes)

    @cached_property
    def _is_coded(self) -> bool:
        given = [name for task in self.tasks for name in (*task.settings.categorical, task.roles.subgroup) if name]
        is_given = self.is_categorical or any(headers_like([self.name], name) for name in given)
        return any(EVENT in modes for modes in self._modes) or (is_given and not self._analyses)

    @cached_property
    def _analyses(self) -> list[Task]:
        """Those whose outcome it is."""
        return [task for task in self.tasks if self.name in task.outcomes and self.name != task.roles.out_of]

    @cached_property
    def _modes(self) -> list[set[Mode]]:
        families = [(declared_family(task.settings), task.settings) for task in self._analyses]
        return [family.modes(settings) for family, settings in families if family]


def _is_a_number(text: str) -> bool:
    return any(form.fullmatch(text) for form in WRITTEN.values())
