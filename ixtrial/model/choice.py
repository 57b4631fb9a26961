"""The model that a design dictates: every interaction of the intervention with the therapist, batch and centre."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations, permutations
from typing import Protocol

import pandas as pd

from ixtrial.data.columns.roles import Roles
from ixtrial.errors import InputError, listed
from ixtrial.findings import Finding, note
from ixtrial.model.model import Model, RandomTerm, Residual, Term
from ixtrial.model.strata import error_strata, partition
from ixtrial.model.visits import with_visits
from pure.entrances.structure import Factor


class Variation(Protocol):
    """What the choice of a model needs to know of the outcome's family."""

    has_residual: bool

    def informative(self, patients: pd.DataFrame, roles: Roles, groups: Sequence[str]) -> pd.DataFrame: ...

    def rows_can_vary(self, rows: pd.DataFrame, roles: Roles) -> bool: ...


def dictated_model(
    patients: pd.DataFrame,
    roles: Roles,
    family: Variation,
    unequal_variances: bool | None = None,
    structure: str = "us",
) -> Model:
    """The one choice of model, for data and for planned trials.

    `patients` has one row for each, and a categorical for each factor. `structure` applies if there are visits.
    """
    arms = roles.interventions
    effects = [term for size in range(1, len(arms) + 1) for term in combinations(arms, size)]
    nested = _are_therapists_nested(patients, roles)
    blocks, block_notes = _fixed_blocks(patients, roles)
    patients = family.informative(patients, roles, arms)
    random, random_notes = _random_terms(patients, roles, effects, family)
    # A therapist's effect is not all that an untreated arm lacks: its patients' own spread is apt to differ too.
    by_arm = bool(roles.treated) and family.has_residual if unequal_variances is None else unequal_variances
    has_strata = bool(random) and family.has_residual and not (by_arm or roles.treated or roles.fixed)
    model = Model(
        roles,
        fixed=(*effects, *((name,) for name in (*blocks, *roles.covariates))),
        random=tuple(random),
        residual=Residual(arms if by_arm else ()),
        nested=nested,
        strata=error_strata(patients, roles, effects, [term.group for term in random]) if has_strata else (),
        notes=(*block_notes, *random_notes),
    )
    return with_visits(model, structure)


def rows_of(patients: pd.DataFrame, among: str | None) -> pd.DataFrame:
    """The patients to whom a random term applies."""
    return patients if among is None else patients[patients[among] == 1]


def _are_therapists_nested(patients: pd.DataFrame, roles: Roles) -> bool:
    if roles.therapist is None:
        return False
    treated = rows_of(patients, roles.treated)
    treatments, therapists = partition(treated, roles.interventions), partition(treated, (roles.therapist,))
    if treatments.is_finer_than(therapists):
        raise InputError(
            "Each intervention has only one therapist, so their effects cannot be told apart. To compare the "
            "interventions as these therapists deliver them, give --therapist none."
        )
    return therapists.is_finer_than(treatments)


def _fixed_blocks(patients: pd.DataFrame, roles: Roles) -> tuple[Sequence[str], list[Finding]]:
    """The fixed centre and batch, less one whose effects are among the other's."""
    for coarse, fine in permutations(roles.fixed, 2):
        if partition(patients, (fine,)).is_finer_than(partition(patients, (coarse,))):
            return [fine], [
                note(
                    "nested-blocks", f"Each {fine} lies within one {coarse}, so the fixed effects of {fine} cover both."
                )
            ]
    return roles.fixed, []


def _random_terms(
    patients: pd.DataFrame, roles: Roles, effects: Sequence[Term], family: Variation
) -> tuple[list[RandomTerm], list[Finding]]:
    """Each candidate that the data can tell from the fixed effects, the residual and the terms before it."""
    kept: dict[RandomTerm, Factor] = {}
    notes, confounded, absorbed = [], [], []
    candidates = _candidates(roles, effects)
    all_fixed = [group for group in candidates if set(group) <= {*roles.interventions, *roles.fixed}]
    for group in (group for group in candidates if group not in all_fixed):
        is_therapists = roles.therapist in group
        term = RandomTerm(group, roles.treated if is_therapists else None)
        rows = rows_of(patients, term.among)
        if rows.empty:
            continue
        grouping = partition(rows, group)
        twins = [other for other in kept if other.among == term.among and kept[other].is_equivalent_to(grouping)]
        within = [name for name in roles.fixed if partition(rows, (name,)).is_finer_than(grouping)]
        if twins:
            if not set(twins[0].group) < set(group):
                confounded.append(f"{term.name} with {twins[0].name}")
        elif partition(rows, roles.interventions).is_finer_than(grouping):
            confounded.append(f"{term.name} with the intervention")
        elif within and not term.among:
            absorbed.append(f"{term.name} by {within[0]}")
        elif not is_therapists and any(partition(rows, other).is_equivalent_to(grouping) for other in all_fixed):
            # It is an interaction of fixed factors under another name.
            continue
        elif grouping.levels == len(rows) and not family.rows_can_vary(rows, roles):
            fate = "the residual and is pooled with it" if family.has_residual else "chance and is left out"
            text = f"With one patient a cell, {term.name} cannot be told from {fate}."
            notes.append(note("one-patient-a-cell", text))
        else:
            kept[term] = grouping
    if confounded:
        text = f"Terms that group patients alike share one variance: {listed(confounded)}."
        notes.append(note("shared-variance", text))
    if absorbed:
        text = f"Some random terms are taken up by fixed effects, and have no variance: {listed(absorbed)}."
        notes.append(note("absorbed-terms", text))
    return list(kept), notes


def _candidates(roles: Roles, effects: Sequence[Term]) -> list[Term]:
    """In the order of section 4.4's `lmer` calls."""
    therapist, batch, centre = roles.therapist, roles.batch, roles.centre
    units = [(therapist,), (batch,), (therapist, batch), (centre,), (centre, batch)]
    present = [tuple(map(str, unit)) for unit in units if None not in unit]
    return [(*effect, *unit) for effect in [(), *effects] for unit in present]
