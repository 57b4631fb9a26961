"""The analysis of one trial's rows, whatever its model, ready for any number of outcomes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ixtrial.arrays import Floats
from ixtrial.designs.levels import size
from ixtrial.designs.systematic import arm_numbers
from ixtrial.engines.formulas import regression_formula, residual_text
from ixtrial.model.contrasts import coefficient_rows, on_effects
from ixtrial.model.model import Model
from ixtrial.simulation.scenario import Scenario
from pure import ModelError
from pure.entrances.many import ENTRIES_AT_ONCE, SameRows


def as_analysed(table: pd.DataFrame, model: Model) -> pd.DataFrame:
    """The rows of `Generator.table` that have an outcome, with their levels as categories."""
    roles = model.roles
    factors = [name for name in (*roles.factors, roles.visit) if name]
    return table.dropna(subset="y").astype(dict.fromkeys(factors, "category"))


class OneLayout:
    """`pair` and `hypothesis` are rows over the coefficients: the difference, and the F test that `analyse` makes."""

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
