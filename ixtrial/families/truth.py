"""What `power` and `simulate` ask of a family.

A simulated patient has a latent outcome: the sum of the intervention's effect, the random effects and a residual. The
family draws that residual, and says what is then observed.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd

from ixtrial.arrays import Booleans, Floats, Integers
from ixtrial.model.model import Model
from ixtrial.options import Mode
from ixtrial.scenario_settings import ScenarioSettings
from pure.entrances.structure import Factor


class Procedure(NamedTuple):
    """One way to analyse a simulated trial."""

    words: str
    ddf: str = ""  # the engines' df method, if it fits a model
    is_foil: bool = False  # it is known to be wrong, so it can be simulated but has no power to aim at


@dataclass(frozen=True)
class Truth(ABC):
    """How an outcome arises. Its fields, such as a risk, are stored in checkpoints under their own names."""

    implied_by: ClassVar[tuple[str, ...]] = ()  # the options that say which family it is, when `family` does not
    modes: ClassVar[tuple[Mode, ...]]  # those of `scenario_settings.BY_FAMILY` whose options it takes
    analyses: ClassVar[Mapping[str, Procedure]]  # the first is the one that `analyse` makes
    effect: ClassVar[str]  # what the difference is called, such as "log odds ratio"
    why_no_test: ClassVar[str] = ""  # a note, for a study in which some runs had none

    @classmethod
    @abstractmethod
    def read(cls, settings: ScenarioSettings) -> tuple[Self, Any]:
        """With the difference, as it was given or as the family's own options imply."""

    @abstractmethod
    def residuals(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats: ...

    @abstractmethod
    def residuals_from(self, normals: Floats) -> Floats:
        """Those at the same quantiles as these standard normal values."""

    @abstractmethod
    def outcomes(self, latent: Floats, residuals: Floats, second: float) -> Floats | Booleans:
        """What is observed. `latent` includes the `residuals`, and `second` is its mean in the second intervention."""

    def labelled(self, outcomes: pd.Series) -> pd.Series:
        """As a trial's own file would have them."""
        return outcomes

    @abstractmethod
    def in_words(self, difference: float, first: str, second: str) -> str:
        """`first` and `second` name the interventions."""

    def margin_in_words(self, margin: float) -> str:
        """What follows the margin, if it is not on the outcome's own scale."""
        return ""


class Stack(NamedTuple):
    """Simulated trials that are fitted together. Each array is (runs, patients)."""

    cells: Integers
    outcomes: Floats | Booleans
    observed: Booleans
    arms: Factor  # of the cells
    blocks: Sequence[Factor]  # of the cells, for each of the centre and the batch that is fixed


class StackFitter(Protocol):
    """One of `pure`'s fitters of many trials. Rows are over the coefficients of its solutions."""

    @property
    def runs_at_once(self) -> int: ...

    def differences(self, term: str) -> Floats: ...

    def hypothesis(self, term: str) -> Floats: ...

    def design_df(self, rows: Floats, sizes: Floats) -> Floats: ...


class StackFit(NamedTuple):
    has_estimate: Booleans  # for each run
    solution: Any  # of the runs that have; None if none has
    sizes: Floats  # (runs, cells): the patients who say something of the intervention


class GeneralisedTruth(Truth):
    """That of a family with no residual variance, whose model is not linear in the outcome."""

    latent_variance: ClassVar[float]  # the residual's, against which shares of variance are reckoned

    @abstractmethod
    def information(self, differences: Floats) -> Floats:
        """One patient's, in arms that lie so far from the second. Its inverse is the formula's residual variance."""

    @abstractmethod
    def fitter(self, model: Model, rows: pd.DataFrame, cells: Integers) -> StackFitter:
        """`rows` has every patient of the design, and no outcome."""

    @abstractmethod
    def fit(self, fitter: Any, stack: Stack) -> StackFit:
        """By a `fitter` of its own."""


def by_cell(cells: Integers, values: Floats | Booleans, count: int) -> Floats:
    """The total of the patients' `values` in each of so many cells: (runs, cells)."""
    runs = len(cells)
    index = (cells + count * np.arange(runs)[:, None]).ravel()
    return np.bincount(index, values.ravel(), runs * count).astype(float).reshape(runs, count)
