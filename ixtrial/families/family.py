"""What every kind of outcome must answer. The methods are in the order in which an analysis asks them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from ixtrial.data.columns.roles import Roles
from ixtrial.data.patients.trial import Outcome, Trial
from ixtrial.data.reading.sheet import Sheet
from ixtrial.engines.kinds import Kind
from ixtrial.engines.request import Call, Request, Wanted
from ixtrial.engines.runner import Runner
from ixtrial.errors import InputError, quoted
from ixtrial.families.scale import Scale
from ixtrial.families.truth import Truth
from ixtrial.families.wording import Wording
from ixtrial.findings import Finding
from ixtrial.model.model import Model
from ixtrial.options import Mode
from ixtrial.settings import BY_FAMILY, Settings

Tables = Mapping[str, pd.DataFrame]


class Family(ABC):
    name: str
    other_names: tuple[str, ...] = ()
    implied_by: tuple[str, ...] = ()  # the options that say which family it is, when `family` does not
    scale: Scale
    distribution: str | None = None  # the engines' `family`, if they need one
    has_residual: bool = False
    df_methods: Mapping[str, str]  # the first is the default
    tables: Mapping[str, Sequence[str]]  # those that it adds to an analysis, with their columns
    wording: type[Wording]
    truth: type[Truth] | None = None  # for `power` and `simulate`; a `GeneralisedTruth` unless it has a residual

    # The options

    @abstractmethod
    def modes(self, settings: Settings) -> set[Mode]:
        """Those of `settings.BY_FAMILY` whose options it takes."""

    def refuse_other_options(self, settings: Settings) -> None:
        for mode in BY_FAMILY:
            settings.refuse_unless(mode in self.modes(settings), mode, because=f"This is a {self.name} outcome, and")

    def df_method(self, settings: Settings) -> str:
        """The option's default cannot be told from a choice of it, so it stands for the family's own."""
        if settings.ddf == Settings.ddf:
            return next(iter(self.df_methods))
        if settings.ddf not in self.df_methods:
            raise InputError(f"For a {self.name} outcome, ddf must be {' or '.join(map(repr, self.df_methods))}.")
        return settings.ddf

    # The data

    def recognises(self, sheet: Sheet, name: str, settings: Settings) -> bool:
        """Whether a column that is not numbers is plainly an outcome of this family."""
        return False

    @abstractmethod
    def read(self, sheet: Sheet, roles: Roles, settings: Settings) -> tuple[Outcome, pd.DataFrame]:
        """Its column as numbers, with those that go with it."""

    def check(self, trial: Trial, settings: Settings) -> list[Finding]:
        """Refuses an outcome that cannot be analysed, and gives what is doubtful about one that can."""
        values = trial.rows[trial.roles.outcome]
        if values.nunique() == 1 and not trial.roles.out_of:
            raise InputError(
                f"The outcome {quoted(values.name)} is constant ({values.iloc[0]:g}), so there is nothing to analyse."
            )
        return []

    # The model

    def informative(self, patients: pd.DataFrame, roles: Roles, groups: Sequence[str]) -> pd.DataFrame:
        """The rows of the groups that a finite effect can fit. The others say nothing about any variance."""
        return patients

    def rows_can_vary(self, rows: pd.DataFrame, roles: Roles) -> bool:
        """Whether a row can vary more than the family allows, so that an effect for each has a variance to estimate."""
        return False

    def completed(self, trial: Trial, model: Model, coefficients: int, settings: Settings) -> tuple[Trial, Model]:
        """With whatever it adds to the model that the design dictates, and any column that that needs."""
        return trial, model

    @abstractmethod
    def kind(self, model: Model) -> Kind:
        """The engines' function that fits the model."""

    def call(self, model: Model) -> Call:
        return self.kind(model).call(model)

    def requests(self, trial: Trial, model: Model, wanted: Wanted) -> list[Request]:
        """Beyond those of its kind."""
        return []

    # The results

    def summarised(self, trial: Trial, model: Model, tables: Tables) -> Tables:
        """Those of its `tables` that are not just an engine's."""
        return {}

    @abstractmethod
    def cautions(self, trial: Trial, model: Model, runner: Runner, requests: Sequence[Request]) -> Iterable[Finding]:
        """Signs that the fitted model does not suit the trial. Each says what to do."""

    # A verification

    @abstractmethod
    def made_once(self, model: Model) -> list[str]:
        """What is printed of it that comes from neither engine, and so cannot be verified."""

    @abstractmethod
    def tests_in_words(self, request: Request, ddf: str) -> str: ...

    @abstractmethod
    def for_a_formula(self, settings: Settings, has_random_terms: bool) -> tuple[Kind, dict[str, Any], str]:
        """The function that fits a user's own formula, the options that it needs, and the df method."""

    def read_response(self, sheet: Sheet, name: str, settings: Settings, notes: list[Finding]) -> pd.Series | None:
        """The left side of a user's own formula, unless it is to be read as any other column of numbers is."""
        return None
