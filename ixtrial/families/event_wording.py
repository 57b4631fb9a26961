"""The phrases that binary outcomes and counts share."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ixtrial.data.patients.trial import totals_of
from ixtrial.errors import listed
from ixtrial.families.wording import Wording
from ixtrial.output import document, numbers
from ixtrial.output.drawing import BLUE, INK, WIDE, Drawing, dots, shortened
from ixtrial.output.numbers import Numbers, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class EventWording(Wording):
    method = "maximum likelihood"
    joint_basis = "Wald test"
    plain_distribution: str  # with no overdispersion
    link: str

    @property
    def distribution(self) -> str:
        return "negative binomial" if self.model.overdispersed else self.plain_distribution

    @property
    def regression(self) -> str:
        """The word that names the model."""
        return self.distribution

    @property
    @abstractmethod
    def event(self) -> str:
        """What counts as one."""

    @abstractmethod
    def arm_observed(self, row: Mapping[Any, Any]) -> str:
        """A row of the table `events`."""

    def observations(self) -> Iterator[str]:
        rows = self.tables["events"].to_dict("records")
        arms = [f"{self.arm_observed(row)} in {self.trial.arm_name(row['intervention'])}" for row in rows]
        yield f"Events ({self.event}): {listed(arms, most=8)}."

    def basis(self, df: float) -> str:
        return (
            f"{self._model_name}, t on {numbers.degrees(df)} df" if math.isfinite(df) else f"{self._model_name}, z test"
        )

    @property
    def _model_name(self) -> str:
        return f"{self.regression} mixed model" if self.model.random else f"{self.regression} model"

    def averaged_ratio(self, comparison: int) -> str:
        row = self.tables["marginal_ratios"].iloc[comparison]
        estimate, low, high = map(numbers.ratio, row[["estimate", "conf_low", "conf_high"]])
        return f"{estimate}, {self.level} CI {low} to {high}"

    def explanations(self) -> Iterator[str]:
        if self.tables["pairwise"]["estimate"].notna().any():
            yield from self._conditioning()
        yield from self._dispersion()

    def _conditioning(self) -> Iterator[str]:
        """What the model's own ratio holds constant."""
        roles, dispersion = self.model.roles, self.model.dispersion
        held = [f"the {role}" for role in self.model.random_roles]
        if dispersion and dispersion.is_allowed_for and dispersion.term and not held:
            held.append("each row's own effect")
        parts = [f"conditional on {listed(held)}"] if held else []
        if adjusted := [*roles.fixed, *roles.covariates]:
            parts.append(f"adjusted for {listed(adjusted)}")
        if not parts:
            return
        sentence = f"The {self.scale.effect} is {', and '.join(parts)}."
        if roles.treated and "therapist" in self.model.random_roles:
            sentence += " Against an arm with no therapist, it is that of a typical therapist's patients."
        yield sentence

    def _dispersion(self) -> Iterator[str]:
        dispersion, plain = self.model.dispersion, self.plain_distribution
        if dispersion is None:
            return
        if not dispersion.can_be_seen:
            yield f"So few rows cannot show overdispersion, so the counts are taken to be {plain}."
        elif not (dispersion.is_allowed_for or dispersion.rival):
            yield "Overdispersion was neither tested for nor allowed for, as asked."
        else:
            (row,) = self.tables["dispersion"].to_dict("records")
            means = f"a negative binomial model, in which a count's variance is mean + {row['estimate']:.3g} × mean²"
            if dispersion.term:
                means = f"{dispersion.term}, a normal random effect for each row"
            test = f"likelihood ratio {row['statistic']:.2f}, {numbers.p_phrase(row['p_value'])}"
            if not dispersion.rival:
                yield f"Any overdispersion is allowed for by {means}."
            elif dispersion.is_allowed_for:
                found = f"The counts are overdispersed: they vary more than {plain} counts do ({test})."
                yield f"{found} That is allowed for by {means}."
            else:
                yield f"No overdispersion was found ({test}), so the counts are taken to be {plain}."

    def margin_meaning(self, margin: float) -> str:
        better = "more" if margin < 0 else "fewer"
        return (
            f"The margin is a log {self.scale.effect}, {margin:g}, and its sign says that {better} events are better."
        )

    def table_notes(self) -> Iterator[str]:
        yield (
            f"The events are {self.event}. The tables pairwise, means and contrasts are on the scale of "
            f"{self.scale.link}; ratios has each {self.scale.effect}, and marginal_means each {self.scale.mean}."
        )

    def modelling(self, effects: str) -> Iterator[str]:
        method = "maximum likelihood with Laplace's approximation" if self.model.random else "maximum likelihood"
        yield f"The events ({self.event}) were modelled by a {self._model_name} fitted by {method}, with {effects}."
        yield from self._dispersion()
        yield from self._conditioning()
        yield (
            f"Each arm's {self.scale.mean} was the model's average over {self.averaged_over}, with every patient given "
            "that arm. Intervals for these, and for their difference and ratio, are by the delta method."
        )

    def testing(self) -> str:
        reference = "the normal distribution"
        if self.tables["pairwise"]["df"].min() < math.inf:
            reference = "t, on the degrees of freedom of the coarsest random term that bears on each comparison"
        return f"Tests and {self.level} confidence intervals are Wald's, two-sided, and referred to {reference}."

    def observed(self) -> Iterator[document.Table]:
        rows, roles = self.tables["events"], self.trial.roles
        total = "Exposure" if roles.exposure else "Out of" if roles.trials else "Patients"
        columns = {
            "Observed": [self.trial.arm_name(arm) for arm in rows["intervention"]],
            "Events": Numbers(f"{count:,}" for count in rows["events"]),
            total: Numbers(map(numbers.amount, rows["total"])),
            self.scale.mean.capitalize(): Numbers(numbers.aligned(rows["observed"])),
        }
        yield table(columns)

    def regression_facts(self, coding: str, criterion: float) -> list[tuple[str, str]]:
        method = ", by Laplace's approximation" if self.model.random else ""
        return [
            ("Family", f"{self.distribution}, with the {self.link} link"),
            ("Coding", coding),
            ("Criterion", f"{criterion:.6f}: -2 log likelihood{method}"),
        ]

    @property
    def mean_label(self) -> str:
        event = f" = {shortened(self.trial.outcome.event, 14)}" if self.trial.outcome.event else ""
        return f"{self.scale.mean.capitalize()} of {shortened(self.trial.roles.outcome)}{event}"

    def check_of_fit(self, fit: Any) -> document.Figure:
        caption = "Observed against fitted events, in up to ten groups of rows; and each row's Pearson residual."
        if self.model.random:
            caption += " Predicted effects are shrunk, so the groups lie on a slope a little steeper than the line's."
        return document.Figure(Drawing(partial(self._draw_calibration, fit=fit), WIDE), caption, wide=True)

    def _draw_calibration(self, figure: Figure, fit: Any) -> None:
        agreement, spread = figure.subplots(1, 2)
        trial, fitted, mean = self.trial, fit.fitted(), self.scale.mean
        totals = totals_of(trial.rows, trial.roles)
        # A fitted count has its exposure in it already.
        means = fitted / totals if trial.roles.exposure else fitted
        tenths = np.ceil(10 * means.round(9).rank(pct=True))
        sizes, events, expected = (
            each.groupby(tenths).sum() for each in (totals, trial.rows[trial.roles.outcome], means * totals)
        )
        agreement.axline((means.mean(), means.mean()), slope=1, color=INK, lw=0.8)
        agreement.plot(expected / sizes, events / sizes, "o", color=BLUE)
        agreement.set(xlabel=f"Fitted {mean}", ylabel=f"Observed {mean}")
        spread.axhline(0, color=INK, lw=0.8)
        spread.scatter(means, fit.residuals("pearson"), **dots(len(means)))
        spread.set(xlabel=f"Fitted {mean}", ylabel="Pearson residual")
