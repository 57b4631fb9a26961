"""`pure`'s tables again, made as another program would have made them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from ixtrial.engines.comparison.compare import long_format
from ixtrial.engines.request import Request
from ixtrial.engines.runner import Runner, table_of
from pure.entrances.fitted import Elements, ModelOutline, as_in_mmrm, held_at, outline, type_3_tests
from pure.entrances.without_intercept import WithoutIntercept

# The tables that change with the coding of the factors.
CODED = ("criterion", "coefficients", "anova", "anova_type_1", "anova_type_2")
LINEAR = ("lm", "lmer")


@dataclass(frozen=True)
class Method:
    """Whatever is left empty is as the requests have it."""

    references: Mapping[str, str] = field(default_factory=dict)  # for treatment coding, by each factor's label
    sas_hypotheses: bool = False
    # For SAS's NOINT: the coefficients that are known to have been estimated, and those known to be set to zero.
    no_intercept: tuple[frozenset[str], frozenset[str]] | None = None
    reml: bool | None = None
    ddf: str | None = None
    as_mmrm: bool = False  # whether "kenward-roger-sas" stands for mmrm's version
    variances: tuple[Elements, Elements] | None = None  # covariances and correlations, in place of the optimum


class NoSuchVariances(Exception):
    """They are not a whole, valid set for the model."""


def main_request(requests: Sequence[Request]) -> Request | None:
    """The regression's, of which `aov` has none."""
    return next((request for request in requests if request.table == "criterion"), None)


def outline_of(runner: Runner, main: Request) -> ModelOutline:
    return outline(runner.fit(main), main.options.get("residual"))


class Recomputation:
    def __init__(self, runner: Runner, main: Request | None, method: Method) -> None:
        self._runner, self._main, self._method = runner, main, method
        self._fits: dict[str, Any] = {}

    def quantities(self, requests: Sequence[Request]) -> pd.DataFrame:
        return long_format((request, self._table(request)) for request in requests)

    def fit(self, request: Request) -> Any:
        restated = self._restated(request)
        if restated.model not in self._fits:
            fit = self._runner.fit(restated)
            if self._method.variances and (fit := held_at(fit, *self._method.variances)) is None:
                raise NoSuchVariances
            self._fits[restated.model] = as_in_mmrm(fit) if self._method.as_mmrm else fit
        return self._fits[restated.model]

    def _table(self, request: Request) -> pd.DataFrame:
        method, restated = self._method, self._restated(request)
        if self._main is None or request.model != self._main.model:
            return self._runner.table(restated)
        if method.no_intercept and request.table in ("coefficients", "anova"):
            recoded = WithoutIntercept(self.fit(request), method.references, *method.no_intercept)
            return (recoded.tests if request.table == "anova" else recoded.coefficients)(**restated.arguments)
        if request.table == "anova" and method.references and request.function in LINEAR:
            return type_3_tests(self.fit(request), method.references, method.sas_hypotheses, restated.arguments["ddf"])
        if method.variances or method.as_mmrm:
            return table_of(self.fit(request), restated)
        return self._runner.table(restated)

    def _restated(self, request: Request) -> Request:
        method, options, arguments = self._method, dict(request.options), dict(request.arguments)
        if method.ddf and "ddf" in arguments:
            arguments["ddf"] = method.ddf
        if method.reml is not None and request.function == "lmer":
            options["reml"] = method.reml
        if method.references and request.table in CODED and self._main:
            options["contrasts"] = {**(options.get("contrasts") or {}), **self._treatment_coding(self._main)}
        return replace(request, options=options, arguments=arguments)

    def _treatment_coding(self, main: Request) -> dict[str, dict[str, list[float]]]:
        """As weights, since a factor that is put in another order would change the lags between visits."""
        effects = outline_of(self._runner, main).fixed.values()
        levels = {variable.label: variable.levels for effect in effects for variable in effect}
        return {
            name: {own: [float(level == own) for level in levels[name]] for own in levels[name] if own != reference}
            for name, reference in self._method.references.items()
        }
