"""Signs that a logistic or count model does not suit the trial. Each says what to do."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ixtrial.analysis.prepare import Plan
from ixtrial.analysis.wording import arm_name
from ixtrial.data.patients.events import event_table
from ixtrial.engines.kinds import GLM
from ixtrial.engines.runner import Runner, pure_runner
from ixtrial.errors import counted, listed

FEW_EVENTS = 5
# Of log odds or log rates: two levels would typically differ twentyfold.
HUGE_VARIANCE = 10


def event_cautions(plan: Plan, runner: Runner, pairwise: pd.DataFrame) -> Iterator[str]:
    yield from few_events(plan, pairwise)
    yield from huge_variances(plan, runner.fit(plan.regression_requests()[0]).variance_components())
    yield from misshapen_rows(plan, runner)


def few_events(plan: Plan, pairwise: pd.DataFrame) -> Iterator[str]:
    is_separated = False
    for row in event_table(plan.trial).to_dict("records"):
        arm, events = arm_name(plan, row["intervention"]), row["events"]
        others = row["total"] - events if plan.model.family == "binary" else np.inf
        if min(events, others) == 0:
            is_separated = True
            yield (
                f"Separation: {arm} has {'nothing but' if events else 'no'} events, so a comparison with it has no "
                "finite estimate, and no Wald test or interval. Report the counts, with an exact test or a penalised "
                "(Firth) model."
            )
        elif min(events, others) < FEW_EVENTS:
            few = counted(int(events), "event") if events <= others else f"{others:g} without the event"
            yield f"{arm} has only {few}, so Wald tests and intervals are rough. Check them with an exact method."
    if pairwise["estimate"].isna().any() and not is_separated:
        yield (
            "Separation: together with the other fixed effects, the intervention predicts some outcomes exactly, so "
            "it has no finite estimate, and no Wald test or interval. Try fewer covariates."
        )


def huge_variances(plan: Plan, components: pd.DataFrame) -> Iterator[str]:
    """With few events in many small groups, Laplace's approximation can peak where the groups explain them all."""
    huge = components[components["variance"] > HUGE_VARIANCE]
    if len(huge):
        roles = plan.trial.roles
        simpler = [role for role in ("batch", "centre") if getattr(roles, role)]
        remedy = f" Check them with a simpler model: --{simpler[0]} none." if simpler else ""
        yield (
            f"The variance of {listed(huge['group'])} is estimated as {huge['variance'].max():.3g}, so large that its "
            "levels all but explain the outcome. The likelihood is then poorly approximated, and the "
            f"estimates are not reliable.{remedy}"
        )


def misshapen_rows(plan: Plan, runner: Runner) -> Iterator[str]:
    """A normal effect for each row moves the averages if it is of the wrong shape, or differs in size between arms."""
    dispersion = plan.dispersion
    if dispersion is None or not dispersion.is_allowed_for or not dispersion.term:
        return
    measure = "proportion" if plan.model.family == "binary" else "rate"
    plain, call = pure_runner(plan.trial.rows), GLM.call(replace(plan.model, random=()))
    for request in (request for request in plan.regression_requests() if request.table == "marginal_ratios"):
        modelled = runner.table(request)
        crude = plain.table(call.request(request.table, request.method, **request.arguments))
        gaps = np.abs(np.log(modelled["estimate"] / crude["estimate"])) * modelled["estimate"] / modelled["std_error"]
        if (gaps > 1).any():
            at = gaps.idxmax()
            yield (
                f"The model's averaged ratio for {modelled['term'][at]} is {modelled['estimate'][at]:.3g}, but without "
                f"random effects it is {crude['estimate'][at]:.3g}. The rows' own variation ({dispersion.term}) may be "
                "skewed, or differ between arms, and the test can then mislead. Check it by analysing each row's "
                f"{measure} as a measurement, with --unequal-variances."
            )
