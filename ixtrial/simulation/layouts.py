"""The model that each simulated trial dictates, and its rows as that model takes them.

Dropout, or a method that does not balance, can leave a trial with other terms than the design has: a therapist may see
two patients on one intervention where the design gave one. `analyse` goes by the trial, so `simulate` must too.
"""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ixtrial.arrays import Floats
from ixtrial.designs.outline import size
from ixtrial.designs.systematic import TREATED, arm_numbers
from ixtrial.engines.formulas import regression_formula, residual_text
from ixtrial.errors import InputError
from ixtrial.model.contrasts import coefficient_rows, on_effects
from ixtrial.model.model import Model
from ixtrial.simulation.scenario import Scenario
from ixtrial.simulation.trials import Generator
from pure import ModelError
from pure.entrances.many import ENTRIES_AT_ONCE, SameRows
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
        self.refusal = ""  # why the latest trial that had no model had none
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
        except InputError as error:
            self.refusal = str(error)
            return None


def as_analysed(table: pd.DataFrame, model: Model) -> pd.DataFrame:
    """The rows of `Generator.table` that have an outcome, with their levels as categories."""
    factors = [name for name in (*model.roles.factors, model.roles.visit) if name]
    return table.dropna(subset="y").astype(dict.fromkeys(factors, "category"))


class OneLayout:
    """The linear model of one trial's rows, ready for any number of outcomes.

    `pair` and `hypothesis` are rows over the coefficients: the difference, and the F test that `analyse` makes.
    """

    def __init__(self, scenario: Scenario, model: Model, table: pd.DataFrame) -> None:
        self.rows = as_analysed(table, model)
        self.fits = fits = SameRows(regression_formula(model), self.rows, model.contrasts, residual_text(model))
        effect, visit = scenario.effect, model.roles.visit
        is_primary = [at == scenario.primary for at in range(len(scenario.attendance))]
        sizes = [size(scenario.design.factors[name]) for name in effect]
        weights: Any = np.ones((1, 1))
        for levels in sizes:
            # The first factor's coefficients change fastest.
            weights = np.kron(on_effects(np.eye(levels)[0] - np.eye(levels)[1]), weights)
        columns = sum(term in (":".join(effect), ":".join((*effect, str(visit)))) for term in fits.terms)
        if columns != weights.size * len(is_primary):
            raise ModelError("The interventions cannot be compared in these rows.")
        self.pair = coefficient_rows(fits.terms, effect, weights, visit, is_primary)
        if visit:
            self.hypothesis = coefficient_rows(fits.terms, effect, np.eye(weights.size), visit, is_primary)
        else:
            self.hypothesis = fits.hypothesis(":".join(effect))
        means = scenario.signs[arm_numbers(scenario.design, self.rows)] / 2 ** len(effect)
        # The true coefficients, were the difference 1 at every visit.
        self.per_difference: Floats = np.linalg.lstsq(fits.matrix, means, rcond=None)[0]

    @property
    def runs_at_once(self) -> int:
        return max(1, ENTRIES_AT_ONCE // self.fits.entries)
