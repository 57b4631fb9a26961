"""The checked trial: one row for each patient analysed, and an account of the rest."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import pandas as pd

from ixtrial.data.columns.roles import Roles
from ixtrial.data.patients.attendance import NO_VISITS, Visits
from ixtrial.data.patients.selection import Selection
from ixtrial.data.reading.sheet import Sheet
from ixtrial.data.reading.source import Source
from ixtrial.errors import InputError
from ixtrial.findings import Finding
from ixtrial.settings import Settings


@dataclass(frozen=True)
class Outcome:
    """What a trial keeps of it, beside the numbers. Each family reads its own."""

    family: str  # its name
    event: str | None = None  # the label that is coded 1, where each row is one patient's event
    other: str | None = None
    is_guessed: bool = False  # whether nothing but the order of the labels says which is the event


# Gives the outcome's column as numbers, with those that go with it.
OutcomeReader = Callable[[Sheet, Roles, Settings], tuple[Outcome, pd.DataFrame]]


@dataclass(frozen=True, eq=False)
class Trial:
    source: Source
    selection: Selection
    roles: Roles
    patients: pd.DataFrame  # complete rows, indexed by row number; factors are categorical, any control last
    rows: pd.DataFrame  # what the engines are given: `patients`, or a row for each of their visits
    allocated: pd.Series  # the arm of every patient selected, complete or not
    left_out: pd.DataFrame  # row, reason, intervention: the selected rows that lack a value
    levels_as_read: dict[str, list[str]]  # of the interventions, before any control was moved
    controls: list[str]
    untreated: dict[str, list[str]]  # the arms with no therapist, and what their cells held other than blanks
    findings: list[Finding]
    outcome: Outcome
    visits: Visits = NO_VISITS

    def levels(self, column: str) -> list[str]:
        """Without the labels that stand in for no therapist."""
        if self.roles.treated and column == self.roles.therapist:
            return list(self.treated_patients[column].cat.remove_unused_categories().cat.categories)
        return list(self.rows[column].cat.categories)

    @cached_property
    def arms(self) -> pd.Series:
        return arms_of(self.patients, self.roles)

    def arm_name(self, arm: str) -> str:
        """With the name of its column, if the label is only a code or there are several columns."""
        columns = self.roles.interventions
        return arm if len(columns) == 1 and arm[0].isalpha() else f"{':'.join(columns)} {arm}"

    def visit_name(self, visit: str) -> str:
        """With the name of its column, if the label is only a number."""
        return visit if any(map(str.isalpha, visit)) else f"{self.roles.visit} {visit}"

    @property
    def when(self) -> str:
        """Gives " at month 12", or nothing if there is only one visit."""
        return f" at {self.visit_name(self.visits.primary)}" if self.visits else ""

    @property
    def pairs(self) -> list[tuple[str, str, str]]:
        """Each factor with two of its levels, in the order of a table of pairwise differences."""
        return [(name, *pair) for name in self.roles.interventions for pair in combinations(self.levels(name), 2)]

    @property
    def patients_in_rows(self) -> pd.Series:
        """For each row of `patients`."""
        if self.roles.is_tallied:
            return self.patients[self.roles.trials].astype(int)
        return pd.Series(1, self.patients.index)

    @property
    def at_primary_visit(self) -> pd.DataFrame:
        """At most one row for each patient, with the outcome that the answer is about."""
        return self.rows[self.rows[self.roles.visit] == self.visits.primary] if self.visits else self.rows

    @property
    def treated_patients(self) -> pd.DataFrame:
        """All but those in an arm with no therapist."""
        return self.patients[self.patients[self.roles.treated] == 1] if self.roles.treated else self.patients

    @cached_property
    def caseloads(self) -> dict[str, pd.Series]:
        """For each arm that has therapists, their numbers of patients analysed, largest first."""
        if self.roles.therapist is None:
            return {}
        therapists = self.treated_patients[self.roles.therapist].astype(object)
        return {
            str(arm): self.patients_in_rows[own.index].groupby(own, sort=False).sum().sort_values(ascending=False)
            for arm, own in therapists.groupby(self.arms, observed=True)
        }


def arms_of(table: pd.DataFrame, roles: Roles) -> pd.Series:
    """Each row's intervention, or its combination of several with their labels joined by colons."""
    groups = table.groupby(list(roles.interventions), observed=True)
    names = [":".join(labels) for labels in groups.size().index.to_frame().to_numpy()]
    if len(set(names)) < len(names):
        raise InputError("The interventions' labels hold colons, so that two combinations share a name. Rename one.")
    codes = groups.ngroup().fillna(-1).astype(int)
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(names, dtype=object)), table.index)


def totals_of(rows: pd.DataFrame, roles: Roles) -> pd.Series:
    """What each row's outcome is out of: its total, its exposure, or one patient."""
    return rows[roles.out_of] if roles.out_of else pd.Series(1.0, rows.index)
