"""Many trials of one layout with a binary or count outcome, fitted at once by the code that fits one."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pure.arrays import Booleans, Floats, Integers
from pure.blocked import dense
from pure.entrances.many import TOLERANCE, USUAL_STACK
from pure.factors import Factor
from pure.glmm.equations import Effects
from pure.glmm.family import Counts, read_family
from pure.glmm.regression import regression
from pure.inference.design_df import DesignDf
from pure.inference.hypotheses import type_3_rows
from pure.inference.ls_means import mean_rows
from pure.inference.solution import GeneralisedSolution
from pure.matrices.contrasts import Contrasts
from pure.models.generalised import Basis, generalised_model
from pure.reml.criterion import ENTRIES_AT_ONCE
from pure.reml.layout import arrange
from pure.reml.restarts import doubtful_terms

__all__ = ["EventReplications", "GeneralisedSolution"]


class EventReplications:
    """Trials of one design, by Laplace's approximation. Rows of contrasts are over the solution's own coefficients.

    `planned` has a row for each patient, and any outcome that varies. `cells` numbers the classes within which all
    the terms are constant.
    """

    def __init__(
        self, formula: str, planned: pd.DataFrame, contrasts: Contrasts, cells: Integers, family: str = "binomial"
    ) -> None:
        self._model = model = generalised_model(formula, planned, read_family(family), contrasts)
        self._basis = Basis.of(model.fixed.columns, np.ones(len(planned), bool))
        designs = model.designs
        self._cells, rows = cells, Factor(cells, int(cells.max()) + 1).representatives
        self._columns, self._offset = dense(self._basis.columns)[rows], np.zeros(len(rows))
        self._effects, self._doubtful = None, tuple[int, ...]()
        if designs:
            self._doubtful, suprema = doubtful_terms(designs, self._basis.columns, np.ones(len(planned)))
            by_cell = [design.of_rows(rows) for design in designs]
            above = [Factor(supremum.codes[rows], supremum.levels) for supremum in suprema]
            self._effects = Effects(arrange(by_cell, self._columns.shape[1], above, USUAL_STACK))

    @property
    def runs_at_once(self) -> int:
        """How many trials to give `from_cells` at a time."""
        entries = self._effects.entries if self._effects else self._columns.size
        return max(1, ENTRIES_AT_ONCE // (entries + 4 * len(self._columns)))

    def differences(self, term: str) -> Floats:
        """The pairwise differences between a factor's means."""
        return mean_rows(self._model, term, pairwise=True).rows @ self._basis.to_coefficients

    def hypothesis(self, term: str) -> Floats:
        """The rows of a term's Type III test."""
        return type_3_rows(self._model, term) @ self._basis.to_coefficients

    def from_cells(self, events: Floats, sizes: Floats) -> tuple[Booleans, GeneralisedSolution | None]:
        """From each cell's events and patients, (runs, cells): which runs have finite estimates, and their fits."""
        family, counts = self._model.family, Counts(events, sizes)
        start = regression(family, counts, self._columns, self._offset)
        if not (finite := ~start.may_be_separated).any():
            return finite, None
        runs = np.flatnonzero(finite)
        start, counts = start.of_runs(runs), counts.of_runs(runs)
        return finite, GeneralisedSolution(
            family, counts, self._columns, self._offset, start, self._effects, self._doubtful, tolerance=TOLERANCE
        )

    def design_df(self, rows: Floats, sizes: Floats) -> Floats:
        """Of the test of `rows` in each run. They depend only on which cells are empty."""
        if self._effects is None:
            return np.full(len(sizes), np.inf)
        found = {}
        for occupied in sizes > 0:
            if (key := occupied.tobytes()) not in found:
                # Empty cells can take a coefficient with them, so the basis is made again for those that are left.
                in_use = occupied[self._cells]
                _, lengths, axes = np.linalg.svd(dense(self._basis.columns)[in_use], full_matrices=False)
                change = (axes.T / np.maximum(lengths, 1e-300))[:, lengths > 1e-9 * lengths[0]]
                found[key] = DesignDf(self._model, self._basis.columns @ change, in_use).of(rows @ change)
        return np.array([found[occupied.tobytes()] for occupied in sizes > 0])
