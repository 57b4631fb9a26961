"""The numbers behind a fit, for one outcome or for a stack of them.

Every public name on a fit is promised to users. Results are internal, so they can offer what the engine's parts need.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pure.arrays import Booleans, Floats, Integers
from pure.inference.multiplicity import Means
from pure.inference.random_effects import RandomEffects
from pure.inference.solution import Estimates
from pure.inference.tables import JointTest, t_table
from pure.models.predictor import Predictor
from pure.reml.criterion import ENTRIES_AT_ONCE


class Results(ABC):
    """Arrays lead with an axis of runs. The `rows` of a test are linear functions of the coefficients."""

    usual_ddf: ClassVar[str]
    model: Predictor
    random: RandomEffects
    value: Floats  # the criterion, in the data's units
    converged: Booleans

    @abstractmethod
    def estimates(self, rows: Floats, ddf: Any) -> Estimates: ...

    @abstractmethod
    def covariance_of(self, rows: Floats, ddf: Any) -> Floats:
        """Of the first run's estimates."""

    @abstractmethod
    def f_test(self, rows: Floats, rhs: Any, ddf: Any) -> JointTest: ...

    @abstractmethod
    def refitted(self, outcome: Floats) -> Results: ...

    @abstractmethod
    def stacks(self, outcomes: Floats) -> Iterator[Stack]:
        """The fits to `outcomes` (runs, rows). A run that needs special care is left out, to be fitted alone."""

    def notes_on(self, tests: Sequence[JointTest]) -> list[str]:
        return []

    def t_tests(self, names: Sequence[str], rows: Floats, level: float, ddf: Any, rhs: Any = 0) -> pd.DataFrame:
        """Every run's rows in turn."""
        estimates, errors, df = self.estimates(rows, ddf)
        return t_table(list(names) * len(estimates), estimates.ravel(), errors.ravel(), df.ravel(), level, rhs)

    def coefficient_table(self, level: float, ddf: Any) -> pd.DataFrame:
        names = self.model.fixed.names
        return self.t_tests(names, np.eye(len(names)), level, ddf)

    def means_table(self, means: Means, level: float, ddf: Any, sign: str = " - ") -> pd.DataFrame:
        table = self.t_tests(means.rows.names(sign), means.rows.testable, level, ddf)
        return means.finished(table, level, lambda rows: self.covariance_of(rows, ddf))


# The runs that were fitted together, and their results.
Stack = tuple[Integers, Results]


def in_stacks(runs: int, entries: int) -> list[Integers]:
    """The runs' numbers, in stacks that fit in the processor's cache if each run works on `entries` numbers."""
    needed = math.ceil(runs * entries / ENTRIES_AT_ONCE)
    return np.array_split(np.arange(runs), min(runs, needed))
