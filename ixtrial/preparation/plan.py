"""The analysis plan: a checked trial, its model, and every table to ask of an engine."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ixtrial.engines import Request
from ixtrial.errors import InputError, listed, quoted
from ixtrial.model.balance import Balance, check_balance
from ixtrial.model.contrasts import Weights, choose_contrasts
from ixtrial.model.model import Model, dictated_model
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
        return Matrices(self.model.lmer_formula, self.trial.patients, self.model.contrasts)

    def regression_requests(self) -> list[Request]:
        model, inference = self.model, {"level": self.settings.level, "ddf": self.settings.ddf}
        requests = lmer_requests(model.lmer_formula, {"contrasts": model.contrasts}, list(model.contrasts), inference)
        for name, weights in self.contrasts.items():
            arguments = {"L": self._coefficient_rows(name, weights), "joint": False, **inference}
            requests.append(replace(requests[0], table="contrasts", method="contest", arguments=arguments))
        return requests

    def strata_requests(self) -> list[Request]:
        if self.balance.structure is None:
            return []
        model, level = self.model, self.settings.level
        tests = Request("tests", "multistratum", model.lmer_formula, {"contrasts": model.contrasts}, "tests")
        return [
            tests,
            replace(tests, table="anova_variance_components", method="variance_components", keys=("group",)),
            *(
                replace(tests, table="anova_pairwise", method="differences", arguments={"term": name, "level": level})
                for name in model.contrasts
            ),
            *(
                replace(
                    tests,
                    table="anova_contrasts",
                    method="contrasts",
                    arguments={"term": name, "weights": weights, "level": level},
                )
                for name, weights in self.contrasts.items()
            ),
        ]

    def aov_requests(self) -> list[Request]:
        means = list(self.model.contrasts) if self.balance.structure else []
        return aov_requests(self.model.aov_formula, {"contrasts": self.model.contrasts}, means)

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


def lmer_requests(
    formula: str, options: dict[str, Any], factors: list[str], inference: dict[str, Any]
) -> list[Request]:
    def request(table: str, method: str, keys: tuple[str, ...] = ("term",), **arguments: Any) -> Request:
        return Request(table, "lmer", formula, options, method, arguments, keys)

    return [
        request("criterion", "criterion"),
        request("coefficients", "coefficients", **inference),
        request("variance_components", "variance_components", ("group", "term")),
        request("anova", "anova", ddf=inference["ddf"]),
        *(request("means", "ls_means", term=name, **inference) for name in factors),
        *(request("pairwise", "ls_means", term=name, pairwise=True, **inference) for name in factors),
        request("ranova", "ranova"),
        request("random_effects", "random_effects", ("group", "level", "term")),
    ]


def aov_requests(formula: str, options: dict[str, Any], factors: list[str]) -> list[Request]:
    return [
        Request("aov", "aov", formula, options, "table", keys=("stratum", "source")),
        Request("aov_coefficients", "aov", formula, options, "coefficients", keys=("stratum", "term")),
        *(
            Request(f"aov_means[{name}]", "aov", formula, options, "means", {"term": name}, ("level",))
            for name in factors
        ),
    ]
