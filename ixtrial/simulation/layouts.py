"""The model that each simulated trial dictates.

Dropout, or a method that does not balance, can leave a trial with other terms than the plan has: a therapist may see
two patients on one intervention where the plan gave one. `analyse` goes by the trial, so `simulate` must too.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np

from ixtrial.arrays import Floats
from ixtrial.designs.systematic import TREATED
from ixtrial.errors import InputError
from ixtrial.model.model import Model
from ixtrial.simulation.trials import Generator
from pure.entrances.structure import Factor


class Layouts:
    """The model depends only on which terms group the patients alike, so it is chosen once for each such pattern."""

    def __init__(self, generator: Generator) -> None:
        self._scenario, self._cells = generator.scenario, generator.cells
        roles = generator.scenario.roles
        terms = [term for size in range(1, len(roles.factors) + 1) for term in combinations(roles.factors, size)]
        codes = [self._cells.groupby(list(term)).ngroup().to_numpy() for term in terms]
        self._terms = [Factor(each, int(each.max()) + 1) for each in codes]
        self._treatments = self._terms[terms.index(roles.interventions)]
        # The last two counts are those of the patients and of the whole trial.
        nested = [(a, b) for (a, outer), (b, inner) in combinations(enumerate(terms), 2) if set(outer) < set(inner)]
        self._pairs = np.array([*nested, *((at, end) for at in range(len(terms)) for end in (-2, -1))]).T
        self._models: dict[bytes, Model | None] = {}
        self.planned: Model = self._scenario.model(self._cells, generator.sizes)

    def models(self, sizes: Floats) -> list[Model | None]:
        """From the patients in each cell, (runs, cells). None for a trial that cannot be analysed."""
        has_every_arm = np.count_nonzero(self._treatments.totals(sizes), axis=1) == self._treatments.levels
        patterns = [self._alike(sizes), has_every_arm]
        if self._scenario.design.untreated:
            patterns.append(self._alike(sizes * self._cells[TREATED].to_numpy()))
        keys = [pattern.tobytes() for pattern in np.column_stack(patterns)]
        for run, key in enumerate(keys):
            if key not in self._models:
                self._models[key] = self._model(sizes[run]) if has_every_arm[run] else None
        return [self._models[key] for key in keys]

    def _alike(self, sizes: Floats) -> Floats:
        occupied = [np.count_nonzero(term.totals(sizes), axis=1) for term in self._terms]
        counts = np.column_stack([*occupied, sizes.sum(axis=1), np.ones(len(sizes))])
        return counts[:, self._pairs[0]] == counts[:, self._pairs[1]]

    def _model(self, sizes: Floats) -> Model | None:
        try:
            return self._scenario.model(self._cells, sizes.astype(int))
        except InputError:
            return None
