"""How many patients each therapist had in each arm."""

from __future__ import annotations

import pandas as pd

from ixtrial.data.patients.trial import Trial

COLUMNS = ["intervention", "patients", "therapists", "least_caseload", "median_caseload", "greatest_caseload"]


def caseloads(trial: Trial) -> dict[str, pd.Series]:
    """For each arm that has therapists, their numbers of patients analysed, largest first."""
    if trial.roles.therapist is None:
        return {}
    therapists = trial.treated_patients[trial.roles.therapist].astype(object)
    return {
        str(arm): trial.patients_in_rows[own.index].groupby(own, sort=False).sum().sort_values(ascending=False)
        for arm, own in therapists.groupby(trial.arms, observed=True)
    }


def caseload_table(trial: Trial) -> pd.DataFrame:
    """A row for each arm, whether it has therapists or not."""
    by_arm, rows = caseloads(trial), []
    for arm, patients in trial.patients_in_rows.groupby(trial.arms, observed=False).sum().items():
        sizes = by_arm.get(str(arm), pd.Series(dtype=float))
        rows.append((arm, patients, len(sizes), float(sizes.min()), float(sizes.median()), float(sizes.max())))
    return pd.DataFrame(rows, columns=COLUMNS)
