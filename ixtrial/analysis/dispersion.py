"""Rows that vary more than their family allows, and the model that allows for it.

Counts are made negative binomial, whose rates are right whatever the shape of the extra variation. Events out of
totals get a normal random effect for each row.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from ixtrial.data.patients.trial import Trial
from ixtrial.data.visits.measurements import unused_name
from ixtrial.engines.kinds import regression_kind
from ixtrial.engines.runner import pure_runner
from ixtrial.errors import InputError
from ixtrial.model.choice import rows_can_vary
from ixtrial.model.model import Model, RandomTerm
from ixtrial.model.strata import partition

SIGNIFICANCE = 0.05


@dataclass(frozen=True)
class Dispersion:
    is_allowed_for: bool
    term: str | None = None  # the random term with an effect for each row, if that is the means
    rival: Model | None = None  # the model that was not chosen, if the data chose
    can_be_seen: bool = True


def with_dispersion(
    trial: Trial, model: Model, coefficients: int, wanted: bool | None
) -> tuple[Trial, Model, Dispersion | None]:
    """Unless `wanted` settles it beforehand, overdispersion is allowed for if a likelihood-ratio test finds it."""
    if not rows_can_vary(trial.rows, trial.roles, model.family):
        if wanted:
            raise InputError("--overdispersion is for counts, or for events out of totals.")
        return trial, model, None
    if coefficients >= len(trial.rows):
        if wanted:
            raise InputError("The fixed effects fit every row exactly, so overdispersion cannot be estimated.")
        return trial, model, Dispersion(False, can_be_seen=False)
    for term in model.random:
        if term.among is None and partition(trial.rows, term.group).levels == len(trial.rows):
            return trial, model, Dispersion(True, term.name)
    if wanted is False:
        return trial, model, Dispersion(False)

    name, wider = None, replace(model, overdispersed=True)
    if model.family == "binary":
        name, labels = unused_name("observation", list(trial.rows)), trial.rows.index.astype(str)
        rows = trial.rows.assign(**{name: pd.Categorical.from_codes(np.arange(len(labels)), labels)})
        trial = replace(trial, patients=rows, rows=rows)
        wider = replace(model, random=(*model.random, RandomTerm((name,))))
    if wanted:
        return trial, wider, Dispersion(True, name)
    if boundary_p_value(_criterion(trial, model) - _criterion(trial, wider)) < SIGNIFICANCE:
        return trial, wider, Dispersion(True, name, rival=model)
    return trial, model, Dispersion(False, name, rival=wider)


def boundary_p_value(statistic: float) -> float:
    """Of a likelihood-ratio test of one variance. With no variance, the statistic is zero half the time."""
    return float(special.chdtrc(1, statistic)) / 2 if statistic > 1e-6 else 1.0


def _criterion(trial: Trial, model: Model) -> float:
    return pure_runner(trial.rows).fit(regression_kind(model).call(model).request("criterion", "criterion")).criterion
