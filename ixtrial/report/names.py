"""What a trial's arms, its comparisons and its size are called."""

from __future__ import annotations

from ixtrial.data.patients.trial import Trial
from ixtrial.errors import counted, listed


def mean_names(trial: Trial) -> list[str]:
    """A name for each row of `means`."""
    return [_level_name(trial, factor, label) for factor in trial.roles.interventions for label in trial.levels(factor)]


def pair_names(trial: Trial, sign: str = "-") -> list[str]:
    """A name for each row of `pairwise`."""
    return [
        f"{_level_name(trial, factor, one)} {sign} {_level_name(trial, factor, other)}"
        for factor, one, other in trial.pairs
    ]


def pair_at(trial: Trial, at: int) -> tuple[str, str]:
    """The two arms of one row of `pairwise`."""
    factor, one, other = trial.pairs[at]
    return _level_name(trial, factor, one), _level_name(trial, factor, other)


def _level_name(trial: Trial, factor: str, label: str) -> str:
    return trial.arm_name(label) if len(trial.roles.interventions) == 1 else f"{factor} {label}"


def sizes(trial: Trial) -> str:
    roles = trial.roles
    arms = " x ".join(str(len(trial.levels(arm))) for arm in roles.interventions)
    columns = {"therapist": roles.therapist, "batch": roles.batch, "centre": roles.centre, "visit": roles.visit}
    units = [counted(len(trial.levels(column)), noun) for noun, column in columns.items() if column]
    patients = counted(int(trial.patients_in_rows.sum()), "patient")
    if roles.exposure and not roles.patient and not trial.patients.duplicated(roles.factors).any():
        # Each is a whole cell of the design, so how many patients it holds is not known.
        patients = counted(len(trial.patients), "row")
    elif roles.is_tallied:
        patients += f" in {counted(len(trial.patients), 'row')}"
    return listed([patients, f"{arms} interventions", *units])
