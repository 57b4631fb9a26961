"""Repeated measurements, long or wide, in one form: a row for each patient, and their outcome at each visit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from ixtrial.data.columns.roles import Roles
from ixtrial.data.columns.visit_order import Listing, Order
from ixtrial.data.patients.selection import Selection
from ixtrial.data.patients.trial import Outcome
from ixtrial.findings import Finding


@dataclass(frozen=True, eq=False)
class Measurements:
    roles: Roles
    outcome: Outcome
    selection: Selection  # its sheet has one row for each patient, with their allocation and covariates
    identifiers: pd.Series  # a different label for each patient
    outcomes: pd.DataFrame  # for those rows, a column for each visit
    listing: Listing
    baseline_visit: str | None  # its label or its column, if the baseline was one of the visits
    places: pd.DataFrame | None  # in long data, the row of each of `outcomes`
    unmeasured: pd.DataFrame  # in long data, the rows with no outcome or no visit: their patient's row, and the reason
    notes: list[Finding]

    @cached_property
    def order(self) -> Order:
        return self.listing.order(list(self.outcomes))
