"""Generalised least squares at the true variances: the best that an analysis could do, if it knew them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ixtrial.arrays import Floats, Integers
from ixtrial.designs.systematic import arm_numbers, planned_cells
from ixtrial.simulation.scenario import Scenario
from ixtrial.simulation.trials import RandomSource, sources


@dataclass(frozen=True, eq=False)
class Covariance:
    """V = Z Z' + R, where R = root root' and its inverse is whitener' whitener."""

    loadings: sparse.csr_array  # Z, for effects that are independent and standard
    root: sparse.csr_array
    whitener: sparse.csr_array

    def draw(self, rng: np.random.Generator, runs: int) -> Floats:
        """(runs, rows)"""
        effects, residuals = (rng.standard_normal((part.shape[1], runs)) for part in (self.loadings, self.root))
        return (self.loadings @ effects + self.root @ residuals).T

    def best_estimator(self, matrix: Floats, rows: Floats) -> tuple[Floats, Floats]:
        """For `rows` times the coefficients of `matrix`: the weights on the outcomes, and the covariance."""
        loadings, solved = self.whitener @ self.loadings, self.whitener @ matrix
        if loadings.shape[1]:
            # Woodbury's identity, so that nothing as large as V is formed.
            inner = splu((loadings.T @ loadings + sparse.eye_array(loadings.shape[1])).tocsc())
            solved = solved - loadings @ inner.solve(loadings.T @ solved)
        solved = self.whitener.T @ solved
        reach = np.linalg.solve(matrix.T @ solved, rows.T)
        return (solved @ reach).T, rows @ reach


def loadings(random: Sequence[RandomSource], cells: Integers, visits: Integers) -> sparse.csr_array:
    """For rows that lie in these cells, at these visits."""
    parts = [sparse.csr_array((len(cells), 0))]
    for levels, acts, lasting, passing in random:
        for deviation, codes in ((lasting, levels[cells]), (passing, levels[cells] * (visits.max() + 1) + visits)):
            if deviation:
                parts.append(sparse.csr_array((deviation * acts[cells], (np.arange(len(cells)), codes))))
    return sparse.hstack(parts, format="csr")


def variance_of_difference(scenario: Scenario, residuals: Floats) -> float:
    """At one visit, from the cells' means, given each arm's residual variance."""
    cells, sizes = planned_cells(scenario.design)
    arms, every = arm_numbers(scenario.design, cells), np.arange(len(cells))
    blocks = [np.eye(cells[name].max() + 1)[cells[name], 1:] for name in scenario.roles.fixed]
    matrix = np.hstack([np.eye(len(residuals))[arms], *blocks])
    contrast = np.zeros((1, matrix.shape[1]))
    contrast[0, : len(residuals)] = scenario.contrast
    deviations = np.sqrt(residuals[arms] / sizes)
    root, whitener = (sparse.diags_array(each, format="csr") for each in (deviations, 1 / deviations))
    covariance = Covariance(loadings(sources(scenario, cells), every, 0 * every), root, whitener)
    return float(covariance.best_estimator(matrix, contrast)[1][0, 0])
