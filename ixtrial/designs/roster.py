"""Who treats how many patients, of which intervention, in which batch."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import product
from typing import Any

import numpy as np

from ixtrial import limits
from ixtrial.arrays import Booleans, Integers
from ixtrial.designs.outline import Outline, checked_count, labels, positions, size
from ixtrial.errors import InputError, counted, listed, quoted


@dataclass(frozen=True, eq=False)
class Roster:
    """Where a design has no therapists, each centre stands as its own one."""

    names: list[str]
    centre: Integers  # (therapists,)
    delivers: Booleans  # (therapists, interventions)
    replicates: Integers  # (therapists, batches): the patients on each intervention that the therapist delivers
    untreated: Integers  # (centres, batches): the patients in each arm that has no therapist

    @property
    def caseloads(self) -> Integers:
        return self.replicates * self.delivers.sum(axis=1, keepdims=True)

    @property
    def is_even(self) -> bool:
        """Whether every centre, therapist and batch is like every other."""
        teams = np.zeros((len(self.untreated), self.delivers.shape[1]), int)
        np.add.at(teams, self.centre, self.delivers)
        return bool(np.ptp(self.replicates) == 0 and np.ptp(teams[:, self.delivers.any(axis=0)]) == 0)

    @classmethod
    def of(cls, design: Outline) -> Roster:
        teams, batches = team_sizes(design), size(design.batches)
        limits.check("therapists and batches", sum(teams) * batches, limits.DESIGN_CELLS)
        names, centre = therapist_names(design), np.repeat(np.arange(len(teams)), teams)
        delivers = _delivered(design, names, centre)
        replicates = np.full((len(names), batches), design.replicates)
        for at, caseload in _by_therapist(design, design.caseloads, names, "caseloads"):
            replicates[at] = _replicates(names[at], caseload, batches, int(delivers[at].sum()))
        for at, batch in _by_therapist(design, design.first_batch, names, "first_batch"):
            replicates[at, : _batch(design, batch, "first_batch")] = 0
        for at, batch in _by_therapist(design, design.last_batch, names, "last_batch"):
            replicates[at, _batch(design, batch, "last_batch") + 1 :] = 0
        if idle := [name for name, own in zip(names, replicates, strict=True) if not own.any()]:
            raise InputError(
                f"The design gives no patients to {listed(map(quoted, idle))}: see their caseloads and batches."
            )
        if empty := [name for name, own in zip(labels(design.batches), replicates.T, strict=True) if not own.any()]:
            raise InputError(f"The design has no patients in batch {listed(map(quoted, empty))}.")

        treated = np.zeros((len(teams), batches), int)
        np.add.at(treated, centre, replicates * delivers.sum(axis=1, keepdims=True))
        untreated = np.array([[untreated_patients(design, int(count)) for count in block] for block in treated])
        return cls(names, centre, delivers, replicates, untreated)


def arm_names(design: Outline) -> list[str]:
    """Each intervention, or each combination of several factors with their levels joined by colons."""
    return [":".join(levels) for levels in product(*map(labels, design.factors.values()))]


def treated_arms(design: Outline) -> int:
    return design.treatments - len(design.untreated)


def has_therapist(design: Outline) -> Booleans:
    """For each intervention."""
    return ~np.isin(arm_names(design), design.untreated)


def team_sizes(design: Outline) -> list[int]:
    if isinstance(design.therapists, Mapping):
        return [size(team) for team in design.therapists.values()]
    return [max(design.sizes["therapists"], 1)] * size(design.centres)


def therapist_names(design: Outline) -> list[str]:
    """Numbers run on from centre to centre."""
    therapists: Any = design.therapists
    if therapists is False:
        return labels(design.centres)
    if isinstance(therapists, Mapping) and not any(isinstance(team, int) for team in therapists.values()):
        return [name for team in therapists.values() for name in team]
    return list(therapists) if isinstance(therapists, tuple) else labels(sum(team_sizes(design)))


def untreated_patients(design: Outline, treated: int) -> int:
    """In each arm with no therapist, in a block whose therapists treat so many. A half is rounded up."""
    if not design.untreated or not treated:
        return 0
    exact = Fraction(str(design.ratio or 1)) * treated / treated_arms(design)
    return max(int(exact + Fraction(1, 2)), 1)


def _by_therapist(
    design: Outline, table: Mapping[str, Any] | None, names: list[str], key: str
) -> list[tuple[int, Any]]:
    places = positions(table or {}, names, "centres" if design.therapists is False else "therapists", key)
    if len(set(places)) < len(places):
        raise InputError(f"{key} names {quoted(names[max(places, key=places.count)])} twice.")
    return list(zip(places, (table or {}).values(), strict=True))


def _batch(design: Outline, label: object, key: str) -> int:
    return positions([label], labels(design.batches), "batches", key)[0]


def _replicates(name: str, caseload: Any, batches: int, arms: int) -> list[int]:
    given = list(caseload) if isinstance(caseload, Sequence) and not isinstance(caseload, str) else [caseload] * batches
    if len(given) != batches:
        raise InputError(
            f"The caseloads of {quoted(name)} are for {counted(len(given), 'batch')}, and the design has {batches}. "
            "Give one number, or one for each batch, with 0 where there are no patients."
        )
    counts = [checked_count(f"patients of {quoted(name)}", count, least=0) for count in given]
    limits.check("patients", sum(counts), limits.PLANNED_PATIENTS)
    if odd := [count for count in counts if count % arms]:
        lower = odd[0] - odd[0] % arms
        raise InputError(
            f"{quoted(name)} cannot share a caseload of {odd[0]} equally between {arms} interventions. Give "
            f"{lower} or {lower + arms}."
        )
    return [count // arms for count in counts]


def _delivered(design: Outline, names: list[str], centre: Integers) -> Booleans:
    is_treated = has_therapist(design)
    if not design.nested:
        return np.tile(is_treated, (len(names), 1))
    arms, own = np.flatnonzero(is_treated), np.full(len(names), -1)
    choices = [name for name in arm_names(design) if name not in design.untreated]
    for at, arm in _by_therapist(design, design.delivers, names, "delivers"):
        own[at] = arms[positions([arm], choices, "interventions that have therapists", "delivers")[0]]
    for team in np.split(np.arange(len(names)), np.flatnonzero(np.diff(centre)) + 1):
        others = team[own[team] < 0]
        if len(others) % len(arms):
            raise InputError(
                f"{counted(len(others), 'therapist')} cannot be shared evenly by {len(arms)} interventions. In a "
                "design file, the table [delivers] can say who delivers which."
            )
        own[others] = arms.repeat(len(others) // len(arms))
    return own[:, None] == np.arange(design.treatments)
