"""The events of a binary or count outcome, as they were observed."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from ixtrial.data.patients.outcome import is_uniform_within, totals_of
from ixtrial.data.patients.trial import Trial
from ixtrial.errors import listed

COLUMNS = ["intervention", "events", "total", "observed"]


def event_table(trial: Trial) -> pd.DataFrame:
    """For each arm: its events, the patients or exposure that they are out of, and the crude risk or rate."""
    if trial.outcome.family == "continuous":
        return pd.DataFrame(columns=COLUMNS)
    events, totals = (
        values.groupby(trial.arms, observed=True).sum()
        for values in (trial.patients[trial.roles.outcome], totals_of(trial.patients, trial.roles))
    )
    columns = [list(events.index), events.to_numpy(int), totals.to_numpy(), (events / totals).to_numpy()]
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))


def separated_levels(trial: Trial) -> Iterator[str]:
    """A note for each fixed centre, batch or categorical covariate that has a level with only one outcome."""
    if trial.outcome.family == "continuous":
        return
    patients, roles = trial.patients, trial.roles
    for name in patients[[*roles.fixed, *roles.covariates]].select_dtypes("category"):
        uniform = is_uniform_within(patients, roles, trial.outcome.family, [name])
        if uniform.any():
            yield (
                f"There is separation in {name} {listed(patients.loc[uniform, name].unique())}: there are no events "
                f"there, or nothing but events. Those {trial.patients_in_rows[uniform].sum():,} patients say nothing "
                "about the intervention, whose estimate rests on the others and stands."
            )
