"""A number of events, perhaps over a time at risk: a Poisson or negative binomial mixed model."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ixtrial.data.clues.tallies import tallies_caution
from ixtrial.data.columns.numbers import read_numbers
from ixtrial.data.columns.roles import Roles
from ixtrial.data.patients.trial import Outcome, Trial
from ixtrial.data.reading.sheet import Sheet
from ixtrial.errors import quoted
from ixtrial.families.event_wording import EventWording
from ixtrial.families.events import Events, read_counts, refuse_rows
from ixtrial.families.scale import RatioScale
from ixtrial.findings import Finding
from ixtrial.model.model import Model
from ixtrial.options import Mode
from ixtrial.output import numbers
from ixtrial.settings import DISPERSION, EXPOSURE, LINK, Settings


class CountWording(EventWording):
    plain_distribution = "Poisson"
    link = "log"

    @property
    def event(self) -> str:
        roles = self.trial.roles
        return f"{roles.outcome}, for each {f'unit of {roles.exposure}' if roles.exposure else 'patient'}"

    def arm_observed(self, row: Mapping[Any, Any]) -> str:
        return f"{row['events']:,} in {numbers.amount(row['total'])} (rate {numbers.ratio(row['observed'])})"

    def beside(self, comparison: int) -> Iterator[str]:
        """Averaging leaves a rate ratio as it is, unless only some arms have therapists."""
        if self.model.roles.treated and not math.isnan(self.tables["marginal_differences"]["estimate"][comparison]):
            yield f"Averaged over {self.averaged_over}, the ratio of the rates is {self.averaged_ratio(comparison)}."


class Count(Events):
    name = "count"
    other_names = ("poisson",)
    implied_by = ("exposure",)
    scale = RatioScale("rate ratio", "rate", "log rates", "RR")
    distribution = "poisson"
    wording = CountWording
    per_row = "rate"

    def modes(self, settings: Settings) -> set[Mode]:
        return {LINK, EXPOSURE, DISPERSION}

    def read(self, sheet: Sheet, roles: Roles, settings: Settings) -> tuple[Outcome, pd.DataFrame]:
        name, events = roles.outcome, read_counts(sheet, roles.outcome, settings)
        if roles.exposure is None:
            return Outcome(self.name), events.to_frame(name)
        times = read_numbers(sheet, roles.exposure, settings)
        refuse_rows(times < 0, times, roles.exposure, "is negative. Give the exposure itself, and not its logarithm")
        refuse_rows((events > 0) & (times == 0), events, name, f"is more events than {quoted(roles.exposure)} allows")
        # A row with an exposure of zero says nothing, and counts as lacking one.
        return Outcome(self.name), pd.DataFrame({name: events, roles.exposure: times.replace(0, np.nan)})

    def check(self, trial: Trial, settings: Settings) -> list[Finding]:
        findings = super().check(trial, settings)
        if trial.roles.exposure is None:
            findings += tallies_caution(trial.selection.sheet, trial.patients, trial.roles)
        return findings

    def without_the_event(self, events: Any, totals: Any) -> Any:
        return math.inf

    def rows_can_vary(self, rows: pd.DataFrame, roles: Roles) -> bool:
        return True

    def widened(self, trial: Trial, model: Model) -> tuple[Trial, Model, None]:
        """By the negative binomial, whose rates are right whatever the shape of the extra variation."""
        return trial, replace(model, overdispersed=True), None
