"""Allocation in a service whose therapists are not always available.

`allocate` gives each unused row whose therapist is available the same chance, and so does this.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ixtrial.arrays import Booleans, Floats, Integers
from ixtrial.designs.design import Design
from ixtrial.designs.outline import positions
from ixtrial.designs.roster import therapist_names
from ixtrial.errors import InputError
from ixtrial.options import number
from ixtrial.scenario_settings import ScenarioSettings

AT_RANDOM, BY_PROGNOSIS, STEERED = 6, 7, 8
USUAL_PROGNOSIS = 0.5
# A therapist who is there still more seldom would hold up the last patients of a block for ever.
LEAST_AVAILABILITY = 0.01


@dataclass(frozen=True)
class Service:
    availability: list[float]  # the chance that each therapist is available when a patient comes
    filled: float  # the share of each block's rows that are used before its batch closes
    prognosis: float  # the correlation of what the recruiter knows of a patient with the residual

    @classmethod
    def of(cls, design: Design, settings: ScenarioSettings) -> Service:
        availability, filled, prognosis = settings.availability, settings.filled, settings.prognosis
        if design.therapists is False:
            raise InputError("Methods 6 to 8 are about therapists' availability, and the design has no therapists.")
        names = therapist_names(design)
        chances: list[Any] = [1.0 if availability is None else availability] * len(names)
        if isinstance(availability, Mapping):
            own = dict(
                zip(positions(availability, names, "therapists", "availability"), availability.values(), strict=True)
            )
            chances = [own.get(at, 1.0) for at in range(len(names))]
        chances = [_within("The availability", chance, LEAST_AVAILABILITY, 1) for chance in chances]
        return cls(
            chances,
            _within("The share of a block that is filled", 1 if filled is None else filled, 0.1, 1),
            _within("The prognosis", USUAL_PROGNOSIS if prognosis is None else prognosis, 0, 1),
        )

    def recruited(self, rows: int) -> int:
        return max(int(self.filled * rows + 0.5), 1)

    def allocated(
        self, method: int, rng: np.random.Generator, holders: Integers, signs: Floats, prognoses: Floats
    ) -> Integers:
        """The row of one block that each patient gets: (runs, patients). The rows left over come last.

        Each row has its holder, and the sign of its arm in the difference. `prognoses` is (runs, patients).
        """
        team, holder = np.unique(holders, return_inverse=True)
        holds = np.eye(len(team))[holder]
        unused, runs = np.ones(prognoses.shape, bool), np.arange(len(prognoses))
        order = np.empty(prognoses.shape, int)
        for patient in range(recruited := self.recruited(len(holders))):
            left, is_good = unused @ holds, prognoses[:, patient, None] > 0
            offered = _available(rng, np.array(self.availability)[team] * (left > 0))
            if method == BY_PROGNOSIS:
                suited = offered & ((np.arange(len(team)) < len(team) / 2) == is_good)
                offered = np.where(suited.any(axis=1, keepdims=True), suited, offered)
            elif method == STEERED:
                lean = np.where(is_good, 1, -1) * (unused * signs) @ holds / np.maximum(left, 1)
                tie_break = 1e-9 * rng.random(lean.shape)
                offered = np.eye(len(team), dtype=bool)[np.where(offered, lean + tie_break, -np.inf).argmax(axis=1)]
            order[:, patient] = np.where(unused & offered[:, holder], rng.random(unused.shape), -1).argmax(axis=1)
            unused[runs, order[:, patient]] = False
        order[:, recruited:] = unused.nonzero()[1].reshape(len(runs), -1)
        return order


def _available(rng: np.random.Generator, chances: Floats) -> Booleans:
    """A patient for whom nobody is available waits until somebody is."""
    available = rng.random(chances.shape) < chances
    while (waiting := ~available.any(axis=1)).any():
        available[waiting] = rng.random(chances[waiting].shape) < chances[waiting]
    return available


def _within(what: str, value: object, least: float, most: float) -> float:
    if not least <= (given := number(what, value)) <= most:
        raise InputError(f"{what} must be from {least:g} to {most:g}; {given:g} is not.")
    return given
