"""What is to be verified: the analysed rows, and the tables to ask of each engine."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from ixtrial.analysis.prepare import Plan, make_plan
from ixtrial.data.patients.selection import Selection
from ixtrial.data.reading.source import Source
from ixtrial.engines.comparison.allowances import Units
from ixtrial.engines.formulas import aov_formula, regression_formula, residual_text
from ixtrial.engines.request import Request
from ixtrial.engines.runner import is_iterative
from ixtrial.settings import DF_METHODS, EVENT_DF_METHODS, Settings
from ixtrial.verification.made_once import made_once


@dataclass(frozen=True, eq=False)
class Job:
    source: Source
    data: pd.DataFrame
    left_out: pd.DataFrame
    requests: list[Request]
    units: Units
    description: dict[str, str]
    notes: list[str]
    selection: Selection
    not_verified: list[str]  # whichever the second source is
    plan: Plan | None = None  # None for a formula of the user's own

    @property
    def rows_used(self) -> int:
        """The data of a formula keep their incomplete rows, if it learns a centre or a basis from them."""
        return len(self.data if self.plan else self.data.dropna())

    def request(self, table: str) -> Request | None:
        return next((request for request in self.requests if request.table == table), None)


def trial_job(data: Any, settings: Settings) -> Job:
    plan = make_plan(data, settings)
    trial, model = plan.trial, plan.model
    coding = [f"{name}: sum to zero over {', '.join(trial.levels(name))}" for name in model.contrasts]
    weights = [
        f"{name} = ({', '.join(f'{weight:.6g}' for weight in row)})"
        for contrasts in plan.contrasts.values()
        for name, row in contrasts.items()
    ]
    regression = plan.regression_requests()[0]
    description = {"Design": model.name.capitalize(), "Roles": str(trial.roles)}
    if model.strata:
        description["aov"] = aov_formula(model)
    description[regression.function] = regression.formula
    if residual := residual_text(model):
        description["Residual"] = residual
    if trial.visits:
        description["Visits"] = f"{', '.join(trial.visits.labels)}; the primary visit is {trial.visits.primary}"
    if plan.interaction:
        description["Interactions"] = regression_formula(plan.interaction)
    if plan.subgroup:
        description["Subgroups"] = regression_formula(plan.subgroup)
    if trial.outcome.event:
        description["Event"] = f"{trial.outcome.event}, coded 1; {trial.outcome.other} is 0"
    tests = tests_in_words(regression, plan.ddf)
    description |= {"Contrasts": "; ".join(coding + weights), "Tests": f"{tests}, confidence level {settings.level:g}"}
    rows, units = (trial.rows, trial.left_out), Units(trial.outcome_sd, of_a_link=plan.has_events)
    return Job(
        trial.source, *rows, plan.requests(), units, description, plan.notes, trial.selection, made_once(plan), plan
    )


def tests_in_words(request: Request, ddf: str) -> str:
    options = request.options
    if "family" in options:
        return f"Maximum likelihood ({options['family']}), {EVENT_DF_METHODS[ddf]}"
    if not is_iterative(request):
        return "Least squares"
    return f"{'REML' if options.get('reml', True) else 'ML'}, {DF_METHODS[ddf]} df"
