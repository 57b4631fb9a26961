"""The analysis plan: a checked trial, its model, and every table to ask of an engine."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ixtrial.engines.formulas import regression_formula
from ixtrial.engines.kinds import AOV, MULTISTRATUM, regression_kind
from ixtrial.engines.request import Request, Wanted
from ixtrial.errors import InputError, listed, quoted
from ixtrial.model.choice import dictated_model
from ixtrial.model.contrasts import Weights, choose_contrasts
from ixtrial.model.model import Model
from ixtrial.preparation.balance import Balance, check_balance
from ixtrial.reading.source import read
from ixtrial.trial.patients import Trial, check_trial
from ixtrial.trial.settings import Settings
from pure.entrances.formulas import Matrices


@dataclass(frozen=True, eq=False)
class Plan:
    settings: Settings
    trial: Trial
    model: Model
    balance: Balance
    contrasts: dict[str, Weights]

    @property
    def notes(self) -> list[str]:
        return [*self.trial.notes, *self.model.notes, *self.balance.notes]

    @cached_property
    def matrices(self) -> Matrices:
        return Matrices(regression_formula(self.model), self.trial.patients, self.model.contrasts)

    @property
    def wanted(self) -> Wanted:
        return Wanted(list(self.model.roles.interventions), self.settings.level, self.settings.ddf, self.contrasts)

    def regression_requests(self) -> list[Request]:
        kind, level, ddf = regression_kind(self.model), self.settings.level, self.settings.ddf
        call = kind.call(self.model)
        requests = kind.requests(call, self.wanted)
        for name, weights in self.contrasts.items():
            rows = self._coefficient_rows(name, weights)
            requests.append(call.request("contrasts", "contest", L=rows, joint=False, level=level, ddf=ddf))
        return requests

    def strata_requests(self) -> list[Request]:
        if self.balance.structure is None:
            return []
        return MULTISTRATUM.requests(MULTISTRATUM.call(self.model), self.wanted)

    def aov_requests(self) -> list[Request]:
        # R has tables of means only for an orthogonal design.
        wanted = self.wanted if self.balance.structure else replace(self.wanted, factors=[])
        return AOV.requests(AOV.call(self.model), wanted)

    def _coefficient_rows(self, name: str, weights: Weights) -> dict[str, list[float]]:
        """Under sum-to-zero coding, the last level's effect is minus the sum of the others."""
        columns = np.array(self.matrices.terms) == name
        rows = np.zeros((len(weights), len(columns)))
        rows[:, columns] = [np.subtract(row[:-1], row[-1]) for row in weights.values()]
        return dict(zip(weights, rows.tolist(), strict=True))


def make_plan(data: Any, settings: Settings) -> Plan:
    trial = check_trial(read(data, settings.sheet, settings.encoding), settings)
    arms = trial.roles.interventions
    levels = {name: trial.levels(name) for name in arms}
    if len(trial.patients[list(arms)].drop_duplicates()) < np.prod([len(labels) for labels in levels.values()]):
        raise InputError(
            f"Some combinations of {' and '.join(arms)} have no patients, so their main effects cannot be estimated. "
            "Analyse the combinations as one intervention column."
        )
    model = dictated_model(trial.patients, trial.roles)
    contrasts = choose_contrasts(levels, trial.levels_as_read, settings.contrasts)
    plan = Plan(settings, trial, model, check_balance(trial.patients, model), contrasts)
    if trial.roles.covariates:
        _refuse_confounded_covariates(plan.matrices, arms)
    return plan


def _refuse_confounded_covariates(matrices: Matrices, arms: Sequence[str]) -> None:
    if not all(map(matrices.can_compare, arms)):
        names = listed(map(quoted, matrices.aliased_terms))
        raise InputError(
            f"The covariate {names} is confounded with the intervention, so their effects cannot be told apart. "
            "Leave it out: a covariate should be measured before randomisation."
        )
