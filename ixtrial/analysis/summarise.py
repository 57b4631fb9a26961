"""The third step: the tables that a user gets, and all that was found on the way to them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from ixtrial.analysis.cautions import cautions
from ixtrial.analysis.fit import NOT_CONVERGED, Fitted
from ixtrial.analysis.prepare import Prepared
from ixtrial.analysis.tables import adjustment_of, differ_in_test, limits_of, tables_of
from ixtrial.data.patients.trial import Trial
from ixtrial.engines.runner import RegressionFit
from ixtrial.errors import counted, listed
from ixtrial.families.scale import Scale
from ixtrial.families.wording import Wording
from ixtrial.findings import Finding, note
from ixtrial.model.model import Model
from ixtrial.output import numbers
from ixtrial.settings import DF_METHODS

FEW_LEVELS = 4


@dataclass(frozen=True, eq=False)
class Summary:
    prepared: Prepared
    tables: dict[str, pd.DataFrame]
    findings: list[Finding]
    regression: RegressionFit
    backend: str
    reason: str  # for that backend

    @property
    def trial(self) -> Trial:
        return self.prepared.trial

    @property
    def model(self) -> Model:
        return self.prepared.model

    @property
    def scale(self) -> Scale:
        return self.prepared.family.scale

    @property
    def level(self) -> str:
        return numbers.percent(self.prepared.settings.level)

    @cached_property
    def wording(self) -> Wording:
        return self.prepared.family.wording(
            self.trial, self.model, self.tables, self.scale, self.prepared.ddf, self.level
        )

    @property
    def converged(self) -> bool:
        return NOT_CONVERGED not in self.findings

    @property
    def methods_differ(self) -> bool:
        return differ_in_test(self.tables)

    @property
    def adjustment(self) -> str | None:
        return adjustment_of(self.prepared)

    @property
    def has_simultaneous_limits(self) -> bool:
        """Holm's method adjusts only the p-values."""
        return self.adjustment is not None and "simultaneous_low" in self.tables["pairwise"]

    def reported(self) -> list[int]:
        """The rows of `pairwise` that are the answer. With Dunnett's method, those with the control."""
        trial = self.trial
        return [
            at
            for at, (factor, _, other) in enumerate(trial.pairs)
            if self.adjustment != "dunnett" or other == trial.levels(factor)[-1]
        ]

    def limits(self, row: Mapping[Any, Any]) -> tuple[float, float]:
        return limits_of(row, self.adjustment)

    def p_value(self, row: Mapping[Any, Any]) -> float:
        return row[f"p_{self.adjustment}" if self.adjustment else "p_value"]


def summarise(prepared: Prepared, fitted: Fitted) -> Summary:
    runner, tables = fitted.runner, tables_of(prepared, fitted)
    doubts = cautions(prepared, runner, fitted.requests)
    findings = [*prepared.findings, *doubts, *_variances_at_zero(prepared, tables), *fitted.findings]
    return Summary(prepared, tables, findings, runner.fit(fitted.requests[0]), fitted.backend, fitted.reason)


def _variances_at_zero(prepared: Prepared, tables: Mapping[str, pd.DataFrame]) -> Iterator[Finding]:
    components = tables["variance_components"]
    if at_zero := components.loc[components["at_boundary"], "group"].tolist():
        yield note("variance-at-zero", _what_follows(prepared, tables, at_zero))


def _what_follows(prepared: Prepared, tables: Mapping[str, pd.DataFrame], at_zero: list[str]) -> str:
    terms, anova = listed(at_zero, most=12), tables["anova_variance_components"]
    if prepared.ddf not in DF_METHODS:
        return f"The variance of {terms} is estimated as zero. The tests keep their df."
    text = f"REML estimates the variance of {terms} as zero, a boundary estimate."
    if anova.empty:
        text += " The tests then take it as known to be zero, which can raise their df."
        return " ".join([text, *_too_few_to_tell(prepared, at_zero)])
    if negative := [f"{group} ({variance:.3g})" for group, variance in anova.itertuples(index=False) if variance < 0]:
        text += (
            f" The mean squares give a negative variance for {listed(negative, most=12)}, which REML does not allow."
        )
    if differ_in_test(tables):
        return (
            f"{text} REML therefore pools strata, which changes the intervention's standard error and df; the ANOVA "
            "keeps the error term that the design dictates. Both are shown: report the one named in the analysis plan."
        )
    return f"{text} The two methods' variance components differ, but their test of the intervention is the same."


def _too_few_to_tell(prepared: Prepared, at_zero: list[str]) -> Iterator[str]:
    """A zero from so few levels is no evidence of a zero, and it hides the few df that they would otherwise give."""
    trial, roles = prepared.trial, prepared.trial.roles
    zeros = [term.group for term in prepared.model.random if term.name in at_zero]
    for role, column in (("centre", roles.centre), ("batch", roles.batch)):
        if column and (*roles.interventions, column) in zeros and len(trial.levels(column)) <= FEW_LEVELS:
            units = counted(len(trial.levels(column)), role)
            yield f"A variance cannot be estimated well from {units}: consider --fixed {role}."
