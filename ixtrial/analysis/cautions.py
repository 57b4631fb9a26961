"""Cautions: signs that the model, however well computed, does not suit the trial. Each says what to do."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from ixtrial.analysis.event_cautions import event_cautions
from ixtrial.analysis.prepare import HOW_TO_SIMPLIFY, Plan
from ixtrial.analysis.wording import arm_name
from ixtrial.data.patients.caseloads import caseloads
from ixtrial.data.patients.trial import arms_of
from ixtrial.data.patients.untreated import is_a_code
from ixtrial.engines.runner import Runner
from ixtrial.errors import InputError, counted, quoted
from ixtrial.model.strata import partition
from ixtrial.output import numbers
from ixtrial.spelling import bare
from pure import ModelError

# Just under 4, so that a design with exactly 4 df is not flagged through rounding.
FEW_DF = 3.95
# An error term of several mean squares can have far fewer df than any of them, so this many can be too few.
FEW_LEVELS = 8
# In a smaller arm, losing a patient or two decides who has the most.
LEAST_ARM = 8
LEAST_FOR_A_VARIANCE = 5
SPREAD_RATIO, SPREAD_CHANCE = 1.7, 0.002


def cautions(plan: Plan, runner: Runner) -> list[str]:
    """From the trial's rows and from one engine's fit."""
    requests = plan.regression_requests()
    differences = [request for request in requests if request.table == "pairwise" and not request.columns]
    pairwise = pd.concat(map(runner.table, differences))
    doubts = [*plan.trial.cautions, *few_df(plan, pairwise["df"].min()), *dominant_therapists(plan)]
    doubts += doubtful_labels(plan)
    if plan.has_events:
        return [*event_cautions(plan, runner, pairwise), *doubts]
    residuals = _swept(plan) if plan.balance.structure else runner.fit(requests[0]).residuals()
    return [*doubts, *small_arms(plan), *unequal_spread(plan, residuals)]


def refuse_inestimable_matrix(plan: Plan, runner: Runner) -> None:
    """A search that ends at a singular matrix has no results, and the next structure is the user's to choose."""
    if plan.trial.visits is None:
        return
    try:
        if runner.fit(plan.regression_requests()[0]).converged:
            return
    except ModelError:
        pass
    patients, visits = len(plan.trial.patients), len(plan.trial.visits.labels)
    raise InputError(
        f"The {plan.settings.structure} matrix of {visits} visits cannot be estimated from these "
        f"{counted(patients, 'patient')}: its fit does not converge, as happens when too few have some pair of visits, "
        f"or when one visit's outcome follows from the others.{plan.matrices.simpler} {HOW_TO_SIMPLIFY}"
    )


def few_df(plan: Plan, df: float) -> Iterator[str]:
    if not df < FEW_DF:
        return
    trial, roles = plan.trial, plan.trial.roles
    remedies = []
    for role, column in (("centre", roles.centre), ("batch", roles.batch)):
        if column and column not in roles.fixed and _is_too_few(plan, column):
            units = counted(len(trial.levels(column)), role)
            remedies.append(f"For a conclusion about these {units} alone, give --fixed {role}.")
    if not remedies:
        units = "therapists" if roles.therapist else "patients"
        remedies.append(f"Only more {units} would mend that: report the interval, and do not read p as no effect.")
    yield (
        f"The intervention is tested on only {numbers.degrees(df)} df, so the interval is wide and the test has little "
        f"power. {' '.join(remedies)}"
    )


def _is_too_few(plan: Plan, column: str) -> bool:
    """Whether a random centre or batch is a likely cause, and could be fixed."""
    trial = plan.trial
    is_within_arms = trial.arms.groupby(trial.patients[column], observed=True).nunique().max() == 1
    return len(trial.levels(column)) <= FEW_LEVELS and not is_within_arms


def dominant_therapists(plan: Plan) -> Iterator[str]:
    for arm, sizes in caseloads(plan.trial).items():
        patients, most = int(sizes.sum()), int(sizes.iloc[0])
        # Of two therapists, one is bound to have half.
        if patients >= LEAST_ARM and most > patients * (0.5 if len(sizes) > 2 else 0.75):
            yield (
                f"In {arm_name(plan, arm)}, therapist {sizes.index[0]} has {most:,} of the {patients:,} patients, so "
                "the arm's result is largely that one therapist's. If the label means that there was no therapist, "
                "leave the arm's therapist cells empty. If it is a person, also analyse the trial without them."
            )


def doubtful_labels(plan: Plan) -> Iterator[str]:
    """A person who may have been read as no therapist, and stand-ins that may have been read as people."""
    trial = plan.trial
    for arm, labels in trial.untreated.items():
        if names := [label for label in labels if not is_a_code(label) and bare(label) != bare(arm)]:
            yield (
                f"{quoted(names[0])} was read as no therapist, since it fills {arm_name(plan, arm)}. If it is a "
                "person, their effect cannot be told from the arm's, and the interval is too narrow: give "
                f"--not-missing {names[0]}."
            )
    by_arm = caseloads(trial)
    centres = len(trial.levels(trial.roles.centre)) if trial.roles.centre else 0
    for arm, sizes in by_arm.items():
        others = [other for name, other in by_arm.items() if name != arm]
        if not others or any(sizes.index.isin(other.index).any() for other in others):
            continue
        for_each = None
        if len(sizes) >= LEAST_ARM and sizes.max() == 1 and max(other.median() for other in others) > 2:
            for_each = "patient"
        elif len(sizes) == centres and max(map(len, others)) >= 2 * centres:
            for_each = "centre"
        if for_each:
            yield (
                f"{arm_name(plan, arm)} has one therapist's label for each {for_each}, and these were analysed as "
                "people. If they only stand in for no therapist, leave the arm's therapist cells empty."
            )


def small_arms(plan: Plan) -> Iterator[str]:
    sizes = plan.trial.arms.value_counts()
    if plan.model.residual.by and sizes.min() < LEAST_FOR_A_VARIANCE:
        yield (
            f"The residual variance of {arm_name(plan, str(sizes.idxmin()))} rests on {sizes.min()} patients, and may "
            "be far too small by chance. Check the result with --equal-variances."
        )


def unequal_spread(plan: Plan, residuals: pd.Series) -> Iterator[str]:
    if plan.model.residual.by:
        return
    rows = plan.trial.at_primary_visit
    residuals = residuals[residuals.index.isin(rows.index)]
    arms = arms_of(rows, plan.trial.roles)[residuals.index]
    spread = residuals.groupby(arms, observed=True).std()
    if spread.max() > SPREAD_RATIO * spread.min() and _brown_forsythe(residuals, arms) < SPREAD_CHANCE:
        widest, narrowest = (arm_name(plan, str(arm)) for arm in (spread.idxmax(), spread.idxmin()))
        yield (
            f"The arms' spreads are very unequal: the residuals' SD is {spread.max():.3g} in {widest} and "
            f"{spread.min():.3g} in {narrowest}, and the model has one variance for all. Give --unequal-variances."
        )


def _swept(plan: Plan) -> pd.Series:
    """An orthogonal trial's residuals within each arm, without the predicted effects that are slow in a large one."""
    patients, roles = plan.trial.patients, plan.trial.roles
    residuals = patients[roles.outcome]
    replicates = patients.duplicated(roles.factors)
    for group in [tuple(roles.factors)] if replicates.any() else [(), *plan.model.groups]:
        cells = partition(patients, (*roles.interventions, *group))
        if cells.levels < len(patients):
            residuals = residuals - cells.means(residuals.to_numpy())[cells.codes]
    if not replicates.any():
        return residuals
    # A cell's deviations add up to zero, so one of them says nothing new, and each is smaller than its error.
    return residuals[replicates] / np.sqrt(replicates.mean())


def _brown_forsythe(values: pd.Series, groups: pd.Series) -> float:
    """The p-value for equal spread, by a test that skewed outcomes do not upset."""
    distances = (values - values.groupby(groups, observed=True).transform("median")).abs()
    means = distances.groupby(groups, observed=True).transform("mean")
    between, within = ((means - distances.mean()) ** 2).sum(), ((distances - means) ** 2).sum()
    df = groups.nunique() - 1, len(values) - groups.nunique()
    # With two patients an arm, both are as far from their median.
    if df[1] <= groups.nunique() or not within > 0:
        return np.nan
    return float(special.fdtrc(*df, between / df[0] / (within / df[1])))
