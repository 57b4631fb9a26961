"""The model that a design dictates: every interaction of the intervention with the therapist, batch and centre."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import pandas as pd

from ixtrial.errors import InputError, listed
from ixtrial.model.model import Model, RandomTerm, Term
from ixtrial.model.strata import error_strata, partition
from ixtrial.trial.roles import Roles
from pure.entrances.structure import Factor


def dictated_model(patients: pd.DataFrame, roles: Roles) -> Model:
    """The one choice of model, for data and for planned trials. `patients` has a categorical for each factor."""
    arms = roles.interventions
    effects = [term for size in range(1, len(arms) + 1) for term in combinations(arms, size)]
    treatments, therapists = partition(patients, arms), partition(patients, (roles.therapist,))
    if treatments.is_finer_than(therapists):
        raise InputError("Each intervention has only one therapist, so their effects cannot be told apart.")

    kept: dict[Term, Factor] = {}
    notes, confounded = [], []
    for term in _candidates(roles, effects):
        grouping, name = partition(patients, term), ":".join(term)
        if twin := next((other for other in kept if kept[other].is_equivalent_to(grouping)), None):
            if not set(twin) < set(term):
                confounded.append(f"{name} with {':'.join(twin)}")
        elif treatments.is_finer_than(grouping):
            confounded.append(f"{name} with the intervention")
        elif grouping.levels == len(patients):
            notes.append(f"With one patient a cell, {name} cannot be told from the residual and is pooled with it.")
        else:
            kept[term] = grouping
    if confounded:
        notes.append(f"Terms that group patients alike share one variance: {listed(confounded)}.")
    return Model(
        roles,
        fixed=(*effects, *((name,) for name in roles.covariates)),
        random=tuple(map(RandomTerm, kept)),
        nested=therapists.is_finer_than(treatments),
        strata=error_strata(patients, roles, effects, list(kept)),
        notes=tuple(notes),
    )


def _candidates(roles: Roles, effects: Sequence[Term]) -> list[Term]:
    """In the order of section 4.4's `lmer` calls."""
    therapist, batch, centre = roles.therapist, roles.batch, roles.centre
    units = [(therapist,), (batch,), (therapist, batch), (centre,), (centre, batch)]
    present = [tuple(map(str, unit)) for unit in units if None not in unit]
    return [(*effect, *unit) for effect in [(), *effects] for unit in present]
