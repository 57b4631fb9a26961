"""How many patients each therapist had in each arm."""

from __future__ import annotations

import pandas as pd

from ixtrial.trial.patients import Trial

COLUMNS = ["intervention", "patients", "therapists", "least_caseload", "median_caseload", "greatest_caseload"]


def caseloads(trial: Trial) -> dict[str, pd.Series]:
    """For each arm that has therapists, their numbers of patients analysed, largest first."""
    if trial.roles.therapist is None:
        return {}
    by_arm = trial.treated_patients[trial.roles.therapist].astype(object).groupby(trial.arms, observed=True)
    return {str(arm): therapists.value_counts() for arm, therapists in by_arm}


def caseload_table(trial: Trial) -> pd.DataFrame:
    """A row for each arm, whether it has therapists or not."""
    by_arm, rows = caseloads(trial), []
    for arm, patients in trial.arms.value_counts(sort=False).items():
        sizes = by_arm.get(str(arm), pd.Series(dtype=float))
        rows.append((arm, patients, len(sizes), float(sizes.min()), float(sizes.median()), float(sizes.max())))
    return pd.DataFrame(rows, columns=COLUMNS)
