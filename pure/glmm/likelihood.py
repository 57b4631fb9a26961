"""The likelihood of a generalised linear mixed model: the effects' mode at any parameters, and the Hessian there."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pure.arrays import Booleans, Floats, Integers
from pure.blocked import Blocked
from pure.glmm.equations import Equations
from pure.glmm.laplace import Integrand, LaplacePoint, Mode
from pure.glmm.quadrature import QuadraturePoint
from pure.glmm.regression import damped
from pure.reml.chart import symmetric_directions
from pure.reml.criterion import ENTRIES_AT_ONCE

MAX_STEPS = 60
# After a Newton step this small, eta is out by about its square. The search allows for that, and ends with far less.
SMALL_STEP = 0.02
# In standard errors. The differences are of the second order, so the Hessian has about eight digits.
DIFFERENCE_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Likelihood(Integrand):
    nodes: int = 1  # of quadrature; one is Laplace's approximation

    @property
    def runs_at_once(self) -> int:
        return max(1, ENTRIES_AT_ONCE // (self.effects.entries + 4 * self.nodes * len(self.basis)))

    def of_runs(self, runs: Integers | slice) -> Likelihood:
        return replace(self, counts=self.counts.of_runs(runs))

    def at(self, parameters: Floats, guess: Floats) -> LaplacePoint:
        """Newton's method finds the mode from a `guess` at eta, which need not be one that the model can give."""
        fixed, eta = self.fixed_part(parameters), guess
        for _ in range(MAX_STEPS):
            rows = self.family.slopes(eta, self.counts)
            equations = Equations(self.effects, parameters[:, : self.effects.variances], rows.curvature)
            scores, effects = equations.solve(self.effects.totals(rows.score + rows.curvature * (eta - fixed)))
            step = fixed + self.effects.to_rows(effects) - eta
            size = np.abs(step).max(axis=1)
            eta = eta + damped(step, size)
            if not (size > SMALL_STEP).any():
                break
        return self.point(parameters, Mode(eta, scores, np.where(size <= SMALL_STEP, size**2, np.inf)))

    def hessian(self, point: LaplacePoint) -> Floats:
        """From differences of the gradient, with the mode moved along its tangent, so that none is sought again.

        A lone variance at zero is held there, and keeps the stand-in.
        """
        directions = symmetric_directions(self.effects.sizes, self.basis.shape[1])
        local = directions.T @ point.scoring @ directions
        steps = DIFFERENCE_STEP / np.sqrt(np.maximum(np.einsum("rii->ri", local), 0.01))
        is_lone = np.repeat([size == 1 for size in self.effects.sizes], [size**2 for size in self.effects.sizes])
        held = ((point.variances == 0) & is_lone) @ directions[: len(is_lone)] > 0
        if isinstance(self.basis, Blocked):
            self._differences_by_blocks(point, self.basis, local, steps, held)
        else:
            self._differences(point, directions, local, steps, held)
        back = directions / directions.sum(axis=0)
        return back @ (local + local.mT) @ back.T / 2

    def _differences(
        self, point: LaplacePoint, directions: Floats, local: Floats, steps: Floats, held: Booleans
    ) -> None:
        """Put them in `local`, for one direction at a time."""
        runs, along = np.nonzero(~held)
        at_once = max(1, self.runs_at_once // 2)
        for first in range(0, len(runs), at_once):
            run, direction = runs[first : first + at_once], along[first : first + at_once]
            step = steps[run, direction][:, None]
            moves = directions.T[direction] * step
            change = self._change_in_gradient(point, run, moves, moves) / step @ directions
            local[run, direction] = np.where(held[run], local[run, direction], change)

    def _differences_by_blocks(
        self, point: LaplacePoint, basis: Blocked, local: Floats, steps: Floats, held: Booleans
    ) -> None:
        """No block's own coefficients bear on another's gradient, so one from every block is moved at once."""
        sizes, k = self.effects.sizes, basis.own_places.shape[1]
        directions, merged = (
            symmetric_directions(sizes, basis.shape[1]),
            symmetric_directions(sizes, basis.values.shape[1]),
        )
        count = directions.shape[1] - basis.shape[1]
        places = np.where(basis.own_places >= 0, count + basis.own_places, -1)
        own = places[places >= 0]
        groups = [
            *np.arange(count)[:, None],
            *(each[each >= 0] for each in places.T),
            *(count + basis.shared_places)[:, None],
        ]
        for run, at in np.ndindex(len(local), len(groups)):
            if held[run, (moved := groups[at])].all():
                continue
            step = steps[run, moved].min()
            moves = step * directions[:, moved].sum(axis=1)[None], step * merged.T[at, None]
            change = self._change_in_gradient(point, np.array([run]), *moves)[0] / step @ directions
            if count <= at < count + k:
                blocks, others = np.nonzero((places >= 0) & (places[:, at - count, None] >= 0))
                local[run, places[blocks, at - count], places[blocks, others]] = change[places[blocks, others]]
            else:
                local[run, moved] = np.where(held[run], local[run, moved], change)
                local[run, own, moved] = change[own]

    def _change_in_gradient(self, point: LaplacePoint, runs: Integers, steps: Floats, along: Floats) -> Floats:
        """Over a step from each of the point's `runs`. `along` is the same step in the tangents' columns."""

        def moved(values: Floats, changes: Floats) -> Floats:
            return np.concatenate([values[runs] + changes, values[runs] + 2 * changes])

        def change(tangents: Floats) -> Floats:
            return along @ tangents[0].T if len(tangents) == 1 else (tangents[runs] @ along[..., None])[..., 0]

        mode, tangents, twice = point.mode, point.tangents, np.tile(runs, 2)
        there = Mode(
            moved(mode.eta, change(tangents.eta)), moved(mode.scores, change(tangents.scores)), mode.error[twice]
        )
        near, far = np.split(self.of_runs(twice).point(moved(point.parameters, steps), there).gradient, 2)
        return (4 * near - far - 3 * point.gradient[runs]) / 2

    def point(self, parameters: Floats, mode: Mode) -> LaplacePoint:
        if self.nodes == 1:
            return LaplacePoint(self, parameters, mode)
        return QuadraturePoint(self, parameters, mode, self.nodes)
