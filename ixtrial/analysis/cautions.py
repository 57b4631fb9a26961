"""Cautions: signs that the model, however well computed, does not suit the trial. Each says what to do."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ixtrial.analysis.prepare import Prepared
from ixtrial.data.patients.trial import Trial
from ixtrial.data.patients.untreated import is_a_code
from ixtrial.engines.request import Request
from ixtrial.engines.runner import Runner
from ixtrial.errors import counted, quoted
from ixtrial.findings import Finding, caution
from ixtrial.output import numbers
from ixtrial.spelling import bare

# Just under 4, so that a design with exactly 4 df is not flagged through rounding.
FEW_DF = 3.95
# An error term of several mean squares can have far fewer df than any of them, so this many can be too few.
FEW_LEVELS = 8
# In a smaller arm, losing a patient or two decides who has the most.
LEAST_ARM = 8


def cautions(prepared: Prepared, runner: Runner, requests: Sequence[Request]) -> list[Finding]:
    """From one engine's fit. Those that the rows alone show are among the prepared analysis's findings."""
    trial = prepared.trial
    pairwise = runner.table_named("pairwise", requests)
    return [
        *prepared.family.cautions(trial, prepared.model, runner, requests),
        *_few_df(trial, pairwise["df"].min()),
        *_dominant_therapists(trial),
        *_doubtful_labels(trial),
    ]


def _few_df(trial: Trial, df: float) -> Iterator[Finding]:
    if not df < FEW_DF:
        return
    roles, remedies = trial.roles, []
    for role, column in (("centre", roles.centre), ("batch", roles.batch)):
        if column and column not in roles.fixed and _is_too_few(trial, column):
            units = counted(len(trial.levels(column)), role)
            remedies.append(f"For a conclusion about these {units} alone, give --fixed {role}.")
    if not remedies:
        units = "therapists" if roles.therapist else "patients"
        remedies.append(f"Only more {units} would mend that: report the interval, and do not read p as no effect.")
    yield caution(
        "few-df",
        f"The intervention is tested on only {numbers.degrees(df)} df, so the interval is wide and the test has little "
        f"power. {' '.join(remedies)}",
    )


def _is_too_few(trial: Trial, column: str) -> bool:
    """Whether a random centre or batch is a likely cause, and could be fixed."""
    is_within_arms = trial.arms.groupby(trial.patients[column], observed=True).nunique().max() == 1
    return len(trial.levels(column)) <= FEW_LEVELS and not is_within_arms


def _dominant_therapists(trial: Trial) -> Iterator[Finding]:
    for arm, sizes in trial.caseloads.items():
        patients, most = int(sizes.sum()), int(sizes.iloc[0])
        # Of two therapists, one is bound to have half.
        if patients >= LEAST_ARM and most > patients * (0.5 if len(sizes) > 2 else 0.75):
            yield caution(
                "dominant-therapist",
                f"In {trial.arm_name(arm)}, therapist {sizes.index[0]} has {most:,} of the {patients:,} patients, so "
                "the arm's result is largely that one therapist's. If the label means that there was no therapist, "
                "leave the arm's therapist cells empty. If it is a person, also analyse the trial without them.",
            )


def _doubtful_labels(trial: Trial) -> Iterator[Finding]:
    """A person who may have been read as no therapist, and stand-ins that may have been read as people."""
    for arm, labels in trial.untreated.items():
        if names := [label for label in labels if not is_a_code(label) and bare(label) != bare(arm)]:
            yield caution(
                "person-read-as-nobody",
                f"{quoted(names[0])} was read as no therapist, since it fills {trial.arm_name(arm)}. If it is a "
                "person, their effect cannot be told from the arm's, and the interval is too narrow: give "
                f"--not-missing {names[0]}.",
            )
    by_arm = trial.caseloads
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
            yield caution(
                "stand-ins-read-as-people",
                f"{trial.arm_name(arm)} has one therapist's label for each {for_each}, and these were analysed as "
                "people. If they only stand in for no therapist, leave the arm's therapist cells empty.",
            )
