"""What binary outcomes and counts share: a generalised linear mixed model of events, with Wald tests."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ixtrial.data.columns.covariates import is_binary_text
from ixtrial.data.columns.numbers import read_numbers
from ixtrial.data.columns.roles import Roles
from ixtrial.data.patients.trial import Trial, totals_of
from ixtrial.data.reading.sheet import Sheet
from ixtrial.engines.kinds import GLM, GLMER, NEGATIVE_BINOMIAL, Kind
from ixtrial.engines.request import T_TEST, Call, Request
from ixtrial.engines.runner import Runner, pure_runner
from ixtrial.errors import InputError, counted, listed, quoted
from ixtrial.families.family import Family, Tables
from ixtrial.families.unsupported import refuse_unsupported
from ixtrial.findings import Finding, caution, note
from ixtrial.model.model import Dispersion, Model
from ixtrial.model.strata import partition
from ixtrial.settings import DISPERSION, WALD_DF_METHODS, Settings

# The level at which a test finds overdispersion.
SIGNIFICANCE = 0.05
FEW_EVENTS = 5
# Of log odds or log rates: two levels would typically differ twentyfold.
HUGE_VARIANCE = 10


class Events(Family):
    df_methods = WALD_DF_METHODS
    tables = MappingProxyType(
        {
            "events": ["intervention", "events", "total", "observed"],
            "ratios": T_TEST,
            "marginal_means": ["term", "estimate", "std_error", "df", "conf_low", "conf_high"],
            "marginal_differences": T_TEST,
            "marginal_ratios": T_TEST,
            "dispersion": ["term", "estimate", "statistic", "p_value", "allowed_for"],
        }
    )
    per_row: str  # what a row's events over its total are called

    @abstractmethod
    def without_the_event(self, events: Any, totals: Any) -> Any:
        """How many more events there could have been."""

    @abstractmethod
    def widened(self, trial: Trial, model: Model) -> tuple[Trial, Model, str | None]:
        """With overdispersion allowed for; and the random term that does that, if one does."""

    def check(self, trial: Trial, settings: Settings) -> list[Finding]:
        patients, roles = trial.patients, trial.roles
        events = patients[roles.outcome].sum()
        if events == 0 or self.without_the_event(events, totals_of(patients, roles).sum()) == 0:
            held = "nothing but events" if events else "no events"
            raise InputError(f"The outcome {quoted(roles.outcome)} has {held}, so there is nothing to compare.")
        return [*super().check(trial, settings), *self._separated_levels(trial)]

    def _separated_levels(self, trial: Trial) -> Iterator[Finding]:
        patients, roles = trial.patients, trial.roles
        for name in patients[[*roles.fixed, *roles.covariates]].select_dtypes("category"):
            uniform = self._is_uniform(patients, roles, [name])
            if uniform.any():
                yield note(
                    "separated-level",
                    f"There is separation in {name} {listed(patients.loc[uniform, name].unique())}: there are no "
                    f"events there, or nothing but events. Those {trial.patients_in_rows[uniform].sum():,} patients "
                    "say nothing about the intervention, whose estimate rests on the others and stands.",
                )

    def informative(self, patients: pd.DataFrame, roles: Roles, groups: Sequence[str]) -> pd.DataFrame:
        return patients[~self._is_uniform(patients, roles, groups)]

    def _is_uniform(self, patients: pd.DataFrame, roles: Roles, groups: Sequence[str]) -> pd.Series:
        """For each row: whether its group has no events, or nothing but events."""
        keys = [patients[name] for name in groups]
        events = patients[roles.outcome].groupby(keys, observed=True).transform("sum")
        totals = totals_of(patients, roles).groupby(keys, observed=True).transform("sum")
        return (events == 0) | (self.without_the_event(events, totals) == 0)

    def completed(self, trial: Trial, model: Model, coefficients: int, settings: Settings) -> tuple[Trial, Model]:
        """Unless an option settles it beforehand, overdispersion is allowed for if a likelihood-ratio test finds it."""
        can_vary, wanted = self.rows_can_vary(trial.rows, trial.roles), settings.overdispersion
        settings.refuse_unless(can_vary, DISPERSION)
        if not can_vary:
            return trial, model
        if coefficients >= len(trial.rows):
            if wanted:
                raise InputError("The fixed effects fit every row exactly, so overdispersion cannot be estimated.")
            return trial, replace(model, dispersion=Dispersion(False, can_be_seen=False))
        for term in model.random:
            if term.among is None and partition(trial.rows, term.group).levels == len(trial.rows):
                return trial, replace(model, dispersion=Dispersion(True, term.name))
        if wanted is False:
            return trial, replace(model, dispersion=Dispersion(False))
        trial, wider, name = self.widened(trial, model)
        if wanted:
            return trial, replace(wider, dispersion=Dispersion(True, name))
        if _boundary_p_value(self._criterion(trial, model) - self._criterion(trial, wider)) < SIGNIFICANCE:
            return trial, replace(wider, dispersion=Dispersion(True, name, rival=model))
        return trial, replace(model, dispersion=Dispersion(False, name, rival=wider))

    def _criterion(self, trial: Trial, model: Model) -> float:
        return pure_runner(trial.rows).fit(self.call(model).request("criterion", "criterion")).criterion

    def kind(self, model: Model) -> Kind:
        return GLMER if model.random else GLM

    def call(self, model: Model) -> Call:
        return self.kind(model).call(model, family=NEGATIVE_BINOMIAL if model.overdispersed else self.distribution)

    def summarised(self, trial: Trial, model: Model, tables: Tables) -> Tables:
        dispersion = pd.DataFrame(list(_dispersion_rows(model, tables)), columns=self.tables["dispersion"])
        return {"events": _event_table(trial), "dispersion": dispersion}

    def cautions(self, trial: Trial, model: Model, runner: Runner, requests: Sequence[Request]) -> Iterator[Finding]:
        pairwise = runner.table_named("pairwise", requests)
        yield from self._few_events(trial, pairwise)
        yield from _huge_variances(trial.roles, runner.fit(requests[0]).variance_components())
        yield from self._misshapen_rows(trial, model, runner, requests)

    def _few_events(self, trial: Trial, pairwise: pd.DataFrame) -> Iterator[Finding]:
        is_separated = False
        for row in _event_table(trial).to_dict("records"):
            arm, events = trial.arm_name(row["intervention"]), row["events"]
            others = self.without_the_event(events, row["total"])
            if min(events, others) == 0:
                is_separated = True
                yield caution(
                    "separation",
                    f"Separation: {arm} has {'nothing but' if events else 'no'} events, so a comparison with it has no "
                    "finite estimate, and no Wald test or interval. Report the counts, with an exact test or a "
                    "penalised (Firth) model.",
                )
            elif min(events, others) < FEW_EVENTS:
                few = counted(int(events), "event") if events <= others else f"{others:g} without the event"
                yield caution(
                    "few-events",
                    f"{arm} has only {few}, so Wald tests and intervals are rough. Check them with an exact method.",
                )
        if pairwise["estimate"].isna().any() and not is_separated:
            yield caution(
                "separation",
                "Separation: together with the other fixed effects, the intervention predicts some outcomes exactly, "
                "so it has no finite estimate, and no Wald test or interval. Try fewer covariates.",
            )

    def _misshapen_rows(
        self, trial: Trial, model: Model, runner: Runner, requests: Sequence[Request]
    ) -> Iterator[Finding]:
        """A normal effect for each row moves the averages if its shape is wrong, or its size differs between arms."""
        dispersion = model.dispersion
        if dispersion is None or not dispersion.is_allowed_for or not dispersion.term:
            return
        plain, call = pure_runner(trial.rows), self.call(replace(model, random=()))
        for request in (request for request in requests if request.table == "marginal_ratios"):
            modelled = runner.table(request)
            crude = plain.table(call.request(request.table, request.method, **request.arguments))["estimate"]
            gaps = np.abs(np.log(modelled["estimate"] / crude)) * modelled["estimate"] / modelled["std_error"]
            if (gaps > 1).any():
                at = gaps.idxmax()
                yield caution(
                    "misshapen-rows",
                    f"The model's averaged ratio for {modelled['term'][at]} is {modelled['estimate'][at]:.3g}, but "
                    f"without random effects it is {crude[at]:.3g}. The rows' own variation ({dispersion.term}) may be "
                    "skewed, or differ between arms, and the test can then mislead. Check it by analysing each row's "
                    f"{self.per_row} as a measurement, with --unequal-variances.",
                )

    def made_once(self, model: Model) -> list[str]:
        entries = ["Counted once, from the rows that both sides are given: the events and totals in each arm."]
        if model.dispersion and model.dispersion.rival:
            entries.append(
                "Decided once, from pure's two criteria: whether to allow for overdispersion. Both criteria are among "
                "the engines' values, and the test is worked out once from them."
            )
        return entries

    def tests_in_words(self, request: Request, ddf: str) -> str:
        return f"Maximum likelihood ({request.options['family']}), {WALD_DF_METHODS[ddf]}"

    def for_a_formula(self, settings: Settings, has_random_terms: bool) -> tuple[Kind, dict[str, Any], str]:
        """It gets lme4's own tests, unless others are asked for."""
        ddf = "asymptotic" if settings.ddf == Settings.ddf else self.df_method(settings)
        distribution = NEGATIVE_BINOMIAL if settings.overdispersion else self.distribution
        return GLMER if has_random_terms else GLM, {"family": distribution}, ddf


def read_counts(sheet: Sheet, name: str, settings: Settings) -> pd.Series:
    try:
        values = read_numbers(sheet, name, settings)
    except InputError as error:
        refuse_unsupported(sheet, name, settings)
        if is_binary_text(sheet, name, settings):
            raise InputError(
                f"Column {quoted(name)} has labels, and must hold numbers of events, as 0 and 1 are."
            ) from error
        raise
    cause = "is no count. Give the number of events, and not a proportion or a rate"
    refuse_rows((values < 0) | (values % 1 > 0), values, name, cause)
    return values


def refuse_rows(wrong: pd.Series, values: pd.Series, name: str, cause: str) -> None:
    if wrong.any():
        raise InputError(f"Row {values.index[wrong][0]}, column {quoted(name)}: {values[wrong].iloc[0]:g} {cause}.")


def _event_table(trial: Trial) -> pd.DataFrame:
    """For each arm: its events, the patients or exposure that they are out of, and the crude risk or rate."""
    events = trial.patients[trial.roles.outcome].groupby(trial.arms, observed=True).sum()
    totals = totals_of(trial.patients, trial.roles).groupby(trial.arms, observed=True).sum()
    columns = [list(events.index), events.to_numpy(int), totals.to_numpy(), (events / totals).to_numpy()]
    return pd.DataFrame(dict(zip(Events.tables["events"], columns, strict=True)))


def _dispersion_rows(model: Model, tables: Tables) -> Iterator[tuple[str, float, float, float, bool]]:
    """The negative binomial's k, or the variance of the rows' effects; and the test, if the data chose."""
    dispersion = model.dispersion
    if dispersion is None or not (dispersion.is_allowed_for or dispersion.rival):
        return
    estimate, statistic, p_value = math.nan, math.nan, math.nan
    if dispersion.is_allowed_for and dispersion.term:
        estimate = tables["variance_components"].set_index("group")["variance"][dispersion.term]
    elif dispersion.is_allowed_for:
        estimate = tables["dispersion"]["dispersion"][0]
    if dispersion.rival:
        gain = tables["dispersion_test"]["criterion"][0] - tables["criterion"]["criterion"][0]
        statistic = max(0.0, gain if dispersion.is_allowed_for else -gain)
        p_value = _boundary_p_value(statistic)
    yield dispersion.term or "negative binomial", estimate, statistic, p_value, dispersion.is_allowed_for


def _boundary_p_value(statistic: float) -> float:
    """Of a likelihood-ratio test of one variance. With no variance, the statistic is zero half the time."""
    return float(special.chdtrc(1, statistic)) / 2 if statistic > 1e-6 else 1.0


def _huge_variances(roles: Roles, components: pd.DataFrame) -> Iterator[Finding]:
    """With few events in many small groups, Laplace's approximation can peak where the groups explain them all."""
    huge = components[components["variance"] > HUGE_VARIANCE]
    if len(huge):
        simpler = [role for role in ("batch", "centre") if getattr(roles, role)]
        remedy = f" Check them with a simpler model: --{simpler[0]} none." if simpler else ""
        yield caution(
            "huge-variance",
            f"The variance of {listed(huge['group'])} is estimated as {huge['variance'].max():.3g}, so large that its "
            "levels all but explain the outcome. The likelihood is then poorly approximated, and the "
            f"estimates are not reliable.{remedy}",
        )
