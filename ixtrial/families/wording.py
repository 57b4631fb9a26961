"""A family's own phrases about one fit, from which `report` makes its sentences, tables and plots."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ixtrial.data.patients.trial import Trial
from ixtrial.errors import listed
from ixtrial.families.scale import Scale
from ixtrial.model.model import Model
from ixtrial.output.document import Block, Figure

# For an arm whose outcome is constant, which the one model refuses and the other misdescribes.
NO_MODEL_SUITS = (
    "Neither one residual variance nor one for each arm suits such data. Check that column. If it is right, describe "
    "the arms, or compare them on a yes-or-no outcome."
)


@dataclass(frozen=True, eq=False)
class Wording(ABC):
    trial: Trial
    model: Model
    tables: Mapping[str, pd.DataFrame]
    scale: Scale
    ddf: str
    level: str  # as a percentage

    @property
    @abstractmethod
    def method(self) -> str:
        """Such as "REML"."""

    @property
    def averaged_over(self) -> str:
        return listed(
            ["patients", *(f"{role}es" if role == "batch" else f"{role}s" for role in self.model.random_roles)]
        )

    @property
    def standardised_by(self) -> str | None:
        return None

    # The opening sentences, in order

    def observations(self) -> Iterable[str]:
        return ()

    @property
    def effect(self) -> str:
        """What a comparison's estimate is called."""
        return self.scale.effect.capitalize()

    @abstractmethod
    def basis(self, df: float) -> str:
        """How one comparison was tested."""

    def beside(self, comparison: int) -> Iterable[str]:
        """Other measures of one comparison, by its row in `pairwise`."""
        return ()

    @property
    @abstractmethod
    def joint_basis(self) -> str:
        """How an F test was made."""

    def explanations(self) -> Iterable[str]:
        return ()

    @abstractmethod
    def margin_meaning(self, margin: float) -> str: ...

    # The notes

    def table_notes(self) -> Iterable[str]:
        """For a table that is read without the report."""
        return ()

    # The methods paragraph

    @abstractmethod
    def modelling(self, effects: str) -> Iterable[str]:
        """`effects` are the model's fixed and random terms, in words."""

    @abstractmethod
    def testing(self) -> str: ...

    def summaries(self) -> Iterable[str]:
        return ()

    # Tables and plots

    def observed(self) -> Iterable[Block]:
        """The outcome in each arm, before any model."""
        return ()

    @abstractmethod
    def regression_facts(self, coding: str, criterion: float) -> list[tuple[str, str]]: ...

    @property
    @abstractmethod
    def mean_label(self) -> str:
        """For a plot's axis."""

    @abstractmethod
    def check_of_fit(self, fit: Any) -> Figure: ...
