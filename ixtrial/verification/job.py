"""What is to be verified: the analysed rows, and the tables to ask of each engine."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ixtrial.analysis.prepare import Prepared, prepare
from ixtrial.analysis.requests import every_request
from ixtrial.data.patients.selection import Selection
from ixtrial.data.reading.source import Source
from ixtrial.engines.comparison.allowances import Units
from ixtrial.engines.formulas import aov_formula, regression_formula, residual_text
from ixtrial.engines.request import Request
from ixtrial.findings import Finding
from ixtrial.settings import Settings


@dataclass(frozen=True, eq=False)
class Job:
    source: Source
    data: pd.DataFrame
    left_out: pd.DataFrame
    requests: list[Request]
    units: Units
    description: dict[str, str]
    findings: list[Finding]
    selection: Selection
    not_verified: list[str]  # whichever the second source is
    prepared: Prepared | None = None  # None for a formula of the user's own

    @property
    def rows_used(self) -> int:
        """The data of a formula keep their incomplete rows, if it learns a centre or a basis from them."""
        return len(self.data if self.prepared else self.data.dropna())

    def request(self, table: str) -> Request | None:
        return next((request for request in self.requests if request.table == table), None)


def trial_job(data: Any, settings: Settings) -> Job:
    prepared = prepare(data, settings)
    trial, requests = prepared.trial, every_request(prepared)
    return Job(
        trial.source,
        trial.rows,
        trial.left_out,
        requests,
        prepared.units,
        _description(prepared, requests[0]),
        prepared.findings,
        trial.selection,
        list(_made_once(prepared)),
        prepared,
    )


def _description(prepared: Prepared, regression: Request) -> dict[str, str]:
    trial, model = prepared.trial, prepared.model
    coding = [f"{name}: sum to zero over {', '.join(trial.levels(name))}" for name in model.contrasts]
    weights = [
        f"{name} = ({', '.join(f'{weight:.6g}' for weight in row)})"
        for contrasts in prepared.contrasts.values()
        for name, row in contrasts.items()
    ]
    description = {"Design": model.name.capitalize(), "Roles": str(trial.roles)}
    if model.strata:
        description["aov"] = aov_formula(model)
    description[regression.function] = regression.formula
    if residual := residual_text(model):
        description["Residual"] = residual
    if trial.visits:
        description["Visits"] = f"{', '.join(trial.visits.labels)}; the primary visit is {trial.visits.primary}"
    if prepared.interaction:
        description["Interactions"] = regression_formula(prepared.interaction)
    if prepared.subgroup:
        description["Subgroups"] = regression_formula(prepared.subgroup)
    if trial.outcome.event:
        description["Event"] = f"{trial.outcome.event}, coded 1; {trial.outcome.other} is 0"
    tests = f"{prepared.family.tests_in_words(regression, prepared.ddf)}, confidence level {prepared.settings.level:g}"
    return description | {"Contrasts": "; ".join(coding + weights), "Tests": tests}


def _made_once(prepared: Prepared) -> Iterator[str]:
    """What `analyse` prints that comes from code the engines share, so that no comparison of them can check it."""
    counts = "patients, levels and rows left out"
    if prepared.trial.roles.therapist:
        counts += ", and the therapists' caseloads"
    if prepared.trial.visits:
        counts += "; the patients seen at each visit, and the patterns of dropout"
    yield f"Counted once, from the rows that both sides are given: {counts}."
    if prepared.trial.visits:
        yield "Given to both sides: the order of the visits, and the weights of the F tests at the primary one."
    if prepared.contrasts:
        yield "Given to both sides: the weights of the contrasts."
    if prepared.settings.margin:
        yield "Worked out once, from the engines' values: the test and the conclusion against the margin."
    if prepared.subgroup and prepared.family.scale.is_ratio:
        yield "Worked out once, from the engines' logarithms: the ratios within subgroups."
    yield from prepared.family.made_once(prepared.model)
    if prepared.balance.structure:
        yield (
            "Worked out once, from the design: the expected mean squares, and the df of the mean and the total. The "
            "error terms that follow from them are among the engines' values."
        )
    yield "Figures quoted in notes and cautions, and the report's plots and diagram."
