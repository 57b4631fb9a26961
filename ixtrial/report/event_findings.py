"""The answer for a binary or count outcome, in sentences."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from ixtrial.analysis.dispersion import boundary_p_value
from ixtrial.analysis.wording import arm_name
from ixtrial.data.patients.events import event_table
from ixtrial.errors import listed, quoted
from ixtrial.output import numbers
from ixtrial.output.document import Lead
from ixtrial.report.leads import DISPERSION_COLUMNS, MOST_DIFFERENCES, Findings


class EventFindings(Findings):
    @property
    def is_least_squares(self) -> bool:
        return False

    @property
    def method(self) -> str:
        return "maximum likelihood"

    @property
    def is_binary(self) -> bool:
        return self.plan.model.family == "binary"

    @property
    def model_name(self) -> str:
        kind = "logistic" if self.is_binary else self.distribution
        return f"{kind} mixed model" if self.plan.model.random else f"{kind} model"

    @property
    def distribution(self) -> str:
        if self.is_binary:
            return "binomial"
        return "negative binomial" if self.plan.model.overdispersed else "Poisson"

    @property
    def ratio(self) -> str:
        return "odds ratio" if self.is_binary else "rate ratio"

    @property
    def mean(self) -> str:
        return "risk" if self.is_binary else "rate"

    @property
    def ratio_names(self) -> list[str]:
        return self.names_of_pairs("/")

    @property
    def denominator(self) -> None:
        return None

    @property
    def df_method(self) -> str:
        return "the design's" if self.plan.ddf == "design" else "infinitely many"

    @property
    def event(self) -> str:
        """What counts as one."""
        outcome, roles = self.plan.trial.outcome, self.plan.trial.roles
        if roles.trials:
            return f"{roles.outcome}, out of {roles.trials}"
        if not self.is_binary:
            return f"{roles.outcome}, for each {f'unit of {roles.exposure}' if roles.exposure else 'patient'}"
        return f"{roles.outcome} = {quoted(outcome.event)}, and not {quoted(outcome.other)}"

    @property
    def scale(self) -> list[str]:
        scale = "odds" if self.is_binary else "rates"
        return [
            f"The events are {self.event}. The tables pairwise, means and contrasts are on the scale of log "
            f"{scale}; ratios has each {self.ratio}, and marginal_means each {self.mean}."
        ]

    @property
    def averaged_over(self) -> str:
        return listed(["patients", *(f"{role}es" if role == "batch" else f"{role}s" for role in self._random_roles)])

    @property
    def _random_roles(self) -> list[str]:
        model = self.plan.model
        columns = {"therapist": model.roles.therapist, "centre": model.roles.centre, "batch": model.roles.batch}
        return [role for role, column in columns.items() if any(column in group for group in model.groups)]

    @property
    def conditioning(self) -> str:
        """What the model's own ratio holds constant."""
        roles, dispersion = self.plan.model.roles, self.plan.dispersion
        held = [f"the {role}" for role in self._random_roles]
        if dispersion and dispersion.is_allowed_for and dispersion.term and not held:
            held.append("each row's own effect")
        parts = [f"conditional on {listed(held)}"] if held else []
        if adjusted := [*roles.fixed, *roles.covariates]:
            parts.append(f"adjusted for {listed(adjusted)}")
        if not parts:
            return ""
        sentence = f"The {self.ratio} is {', and '.join(parts)}."
        if roles.treated and roles.therapist and "therapist" in self._random_roles:
            return f"{sentence} Against an arm with no therapist, it is that of a typical therapist's patients."
        return sentence

    @property
    def dispersion(self) -> pd.DataFrame:
        """The negative binomial's k, or the variance of the rows' effects; and the test, if the data chose."""
        dispersion, tables = self.plan.dispersion, self.tables
        if dispersion is None or not (dispersion.is_allowed_for or dispersion.rival):
            return super().dispersion
        estimate, statistic, p_value = math.nan, math.nan, math.nan
        if dispersion.is_allowed_for and dispersion.term:
            estimate = tables["variance_components"].set_index("group")["variance"][dispersion.term]
        elif dispersion.is_allowed_for:
            estimate = tables["dispersion"]["dispersion"][0]
        if dispersion.rival:
            gain = tables["dispersion_test"]["criterion"][0] - tables["criterion"]["criterion"][0]
            statistic = max(0.0, gain if dispersion.is_allowed_for else -gain)
            p_value = boundary_p_value(statistic)
        row = dispersion.term or "negative binomial", estimate, statistic, p_value, dispersion.is_allowed_for
        return pd.DataFrame([row], columns=DISPERSION_COLUMNS)

    @property
    def dispersion_in_words(self) -> str:
        dispersion, family = self.plan.dispersion, "binomial" if self.is_binary else "Poisson"
        if dispersion is None:
            return ""
        if not dispersion.can_be_seen:
            return f"So few rows cannot show overdispersion, so the counts are taken to be {family}."
        if not (dispersion.is_allowed_for or dispersion.rival):
            return "Overdispersion was neither tested for nor allowed for, as asked."
        (row,) = self.dispersion.to_dict("records")
        means = f"a negative binomial model, in which a count's variance is mean + {row['estimate']:.3g} × mean²"
        if dispersion.term:
            means = f"{dispersion.term}, a normal random effect for each row"
        if not dispersion.rival:
            return f"Any overdispersion is allowed for by {means}."
        test = f"likelihood ratio {row['statistic']:.2f}, {numbers.p_phrase(row['p_value'])}"
        if not dispersion.is_allowed_for:
            return f"No overdispersion was found ({test}), so the counts are taken to be {family}."
        found = f"The counts are overdispersed: they vary more than {family} counts do ({test})."
        return f"{found} That is allowed for by {means}."

    def leads(self) -> list[Lead]:
        leads = [] if self.converged else [Lead("The fit did not converge: do not rely on these results.", "bad")]
        leads.append(Lead(f"Events ({self.event}): {self._observed}."))
        if (outcome := self.plan.trial.outcome).is_guessed:
            guess = f"{quoted(outcome.event)} was taken as the event only because it is the later label."
            leads.append(Lead(f"{guess} For {quoted(outcome.other)}, give it as --event.", "warning"))
        if len(self.tables["pairwise"]) <= MOST_DIFFERENCES:
            leads += map(Lead, self._comparisons())
        leads += self._joint_tests("Wald test")
        explanations = [self.conditioning if self.tables["pairwise"]["estimate"].notna().any() else ""]
        leads += map(Lead, filter(None, [*explanations, self.dispersion_in_words]))
        return [*leads, *(Lead(caution, "warning") for caution in self.cautions), *map(Lead, self.shape)]

    @property
    def _observed(self) -> str:
        def in_words(row: Mapping[Any, Any]) -> str:
            events, total, arm = (
                f"{row['events']:,}",
                numbers.amount(row["total"]),
                arm_name(self.plan, row["intervention"]),
            )
            if not self.is_binary:
                return f"{events} in {total} (rate {numbers.ratio(row['observed'])}) in {arm}"
            share = 100 * row["observed"]
            return f"{events} of {total} ({numbers.fixed(share, max(numbers.decimals_for(share, 2), 1))}%) in {arm}"

        return listed(map(in_words, event_table(self.plan.trial).to_dict("records")), most=8)

    def _comparisons(self) -> Iterator[str]:
        names = "pairwise", "ratios", "marginal_differences", "marginal_ratios"
        tables = [self.tables[name].to_dict("records") for name in names]
        for pair, test, ratio, difference, averaged in zip(self.ratio_names, *tables, strict=True):
            opening = f"{self.ratio.capitalize()}, {pair}:"
            if not self._is_in_the_family(test):
                continue
            if math.isnan(test["estimate"]):
                yield f"{opening} no estimate, because of separation."
                continue
            on = f"t on {numbers.degrees(test['df'])} df" if math.isfinite(test["df"]) else "z test"
            yield f"{opening} {self._ratio(ratio)}, {self._p_phrase(test)} ({self.model_name}, {on})."
            if not math.isnan(difference["estimate"]):
                yield from self._averaged(difference, averaged)

    def _averaged(self, difference: Mapping[Any, Any], ratio: Mapping[Any, Any]) -> Iterator[str]:
        """Averaging leaves a rate ratio as it is, unless only some arms have therapists."""
        opening = f"Averaged over {self.averaged_over}, the"
        if self.is_binary:
            estimate, error, *limits = (
                100 * difference[name] for name in ("estimate", "std_error", "conf_low", "conf_high")
            )
            decimals = max(numbers.decimals_for(error, 2), 1)
            points = f"{numbers.fixed(estimate, decimals)} percentage points"
            interval = f"{self._level} CI {numbers.interval(limits[0], limits[1], decimals)}"
            yield f"{opening} risk difference is {points}, {interval}; the risk ratio is {self._ratio(ratio)}."
        elif self.plan.model.roles.treated:
            yield f"{opening} ratio of the rates is {self._ratio(ratio)}."

    def _ratio(self, row: Mapping[Any, Any]) -> str:
        name, low, high = self.interval(row)
        return f"{numbers.ratio(row['estimate'])}, {name} {numbers.ratio(low)} to {numbers.ratio(high)}"

    @property
    def _level(self) -> str:
        return numbers.percent(self.plan.settings.level)
