"""Arms that lost very different shares of their patients, so that those who remain may not be comparable."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd
from scipy import special

from ixtrial.data.clues.overlooked import visits_chosen
from ixtrial.data.columns.labels import present_labels
from ixtrial.data.patients.selection import patient_numbers
from ixtrial.data.patients.trial import Trial
from ixtrial.findings import Finding, caution
from ixtrial.settings import Settings

# The shares must differ by this much, and by more than chance would often make them.
DIFFERENCE, CHANCE = 0.15, 0.005


def unequal_losses(trial: Trial, settings: Settings) -> Iterator[Finding]:
    arms = trial.allocated.dropna().astype(str)
    counts = pd.Series(arms.index.isin(trial.patients.index), arms.index)
    if trial.visits:
        counts &= trial.visits.seen[trial.visits.primary]
    kept, sizes = counts.groupby(arms).sum(), arms.value_counts()
    sizes = sizes.add(_without_a_row(trial, settings), fill_value=0)[kept.index]
    lost = sizes - kept
    shares, overall = lost / sizes, lost.sum() / sizes.sum()
    if not shares.max() - shares.min() >= DIFFERENCE:
        return
    chi_square = (sizes * (shares - overall) ** 2).sum() / (overall * (1 - overall))
    if special.chdtrc(len(sizes) - 1, chi_square) < CHANCE:
        most, least = (
            f"{lost[arm]:,.0f} of {sizes[arm]:,.0f} in {trial.arm_name(str(arm))} ({shares[arm]:.0%})"
            for arm in (shares.idxmax(), shares.idxmin())
        )
        yield caution(
            "unequal-losses",
            f"The arms lost very different shares of their patients{trial.when}: {most}, and {least}. Those who remain "
            "may not be comparable, and the result assumes that the others are missing at random. Check that no "
            "values were lost from the file, and report the losses with the result.",
        )


def _without_a_row(trial: Trial, settings: Settings) -> pd.Series:
    """In each arm, the patients who have no row at the one visit that was chosen. A chosen population loses nobody."""
    sheet, selection, roles = trial.source.sheet, trial.selection, trial.roles
    if settings.has_visits or not selection.patients_set_aside:
        return pd.Series(dtype=float)
    if len(list(visits_chosen(sheet, selection.conditions, roles, settings))) < len(selection.conditions):
        return pd.Series(dtype=float)
    patients = patient_numbers(sheet, settings, roles.patient, roles.factors)
    absent = patients[~patients.isin(patients[selection.sheet.cells.index])]
    labels = pd.DataFrame({name: present_labels(sheet, name, settings) for name in roles.interventions})
    return pd.Series([":".join(arm) for arm in labels.groupby(absent).first().dropna().to_numpy()]).value_counts()
