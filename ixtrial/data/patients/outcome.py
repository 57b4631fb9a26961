"""What a trial keeps of its outcome, beside the numbers. Each family reads its own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from ixtrial.data.columns.roles import Roles
from ixtrial.data.reading.sheet import Sheet
from ixtrial.settings import Settings


@dataclass(frozen=True)
class Outcome:
    family: str  # its name
    event: str | None = None  # the label that is coded 1, where each row is one patient's event
    other: str | None = None
    is_guessed: bool = False  # whether nothing but the order of the labels says which is the event


# Gives the outcome's column as numbers, with those that go with it.
OutcomeReader = Callable[[Sheet, Roles, Settings], tuple[Outcome, pd.DataFrame]]


def totals_of(rows: pd.DataFrame, roles: Roles) -> pd.Series:
    """What each row's outcome is out of: its total, its exposure, or one patient."""
    return rows[roles.out_of] if roles.out_of else pd.Series(1.0, rows.index)
