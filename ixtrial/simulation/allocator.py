"""The cell that each simulated patient is allocated to, by each of the methods (docs/simulation.md)."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ixtrial import limits
from ixtrial.arrays import Booleans, Floats, Integers
from ixtrial.designs.systematic import arm_numbers, holders
from ixtrial.simulation.scenario import Scenario

# Allocating a block patient by patient takes a time that grows with the square of its size.
LARGEST_BLOCK = 2_000


class Allocator:
    """`planned` has the cell of each of the systematic design's `rows`."""

    def __init__(self, scenario: Scenario, rows: pd.DataFrame, planned: Integers) -> None:
        self._scenario, self._planned = scenario, planned
        self._blocks = list(rows.groupby(["C", "B"]).indices.values())
        # Those who come before their batch closes.
        self.recruited: Booleans = np.ones(len(rows), bool)
        if scenario.service:
            limits.check("patients in a block", max(map(len, self._blocks)), LARGEST_BLOCK, "Give more batches.")
            self._holders, self._signs = (
                holders(scenario.design, rows),
                scenario.signs[arm_numbers(scenario.design, rows)],
            )
            for block in self._blocks:
                self.recruited[block[scenario.service.recruited(len(block)) :]] = False

    def in_a_service(self, rng: np.random.Generator, prognoses: Floats) -> Integers:
        service, method = self._scenario.service, self._scenario.method
        assert service
        cells = np.empty(prognoses.shape, int)
        for block in self._blocks:
            order = service.allocated(method, rng, self._holders[block], self._signs[block], prognoses[:, block])
            cells[:, block] = self._planned[block][order]
        return cells

    def by_the_paper(self, rng: np.random.Generator, runs: int) -> Integers:
        """But for method 4, a cell's treatment is its number modulo theirs, as the treatment changes fastest."""
        method, design, planned = self._scenario.method, self._scenario.design, self._planned
        blocks, treatments = len(self._blocks), design.treatments

        def permuted(values: Integers, groups: int) -> Integers:
            return rng.permuted(np.tile(values, (runs, 1)).reshape(runs, groups, -1), axis=2).reshape(runs, -1)

        if method == 4 and len(set(map(len, self._blocks))) > 1:
            return np.hstack([permuted(planned[block], 1) for block in self._blocks])
        if method == 4:
            return permuted(planned, blocks)
        if method == 3:
            return permuted(planned, blocks * design.sizes["therapists"])
        treatment = planned % treatments
        given = permuted(treatment, blocks)
        if method < 3:
            return planned - treatment + given
        # In random order within each treatment, a block's patients take that treatment's planned cells.
        order = (given + rng.random(given.shape)).reshape(runs, blocks, -1).argsort(axis=2)
        by_treatment = np.argsort(treatment.reshape(blocks, -1), axis=1, kind="stable")
        cells = np.empty_like(order)
        np.put_along_axis(cells, order, np.take_along_axis(planned.reshape(blocks, -1), by_treatment, 1), axis=2)
        return cells.reshape(runs, -1)
