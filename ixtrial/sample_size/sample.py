"""Simulated power: trials are added, a block at a time, until it is known well enough.

The seed is fixed, and the stopping rule looks only at the results, so the same question always has the same answer.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from ixtrial.arrays import Floats
from ixtrial.sample_size.assumptions import Assumptions
from ixtrial.simulation.generalised import GeneralisedAnalyser
from ixtrial.simulation.trials import Generator

SEED = "power"
# A power that is so many standard errors from the target, and this much more, needs no further trials to say so.
CLEAR_ERRORS, CLEAR_GAP = 4, 0.02

# While its standard error is above this, a sample may go past its budget: further in a search than for one answer.
ROUGH = 0.007
OVERRUN, OVERRUN_IN_A_SEARCH = 2, 6

# From the truth's distance from the null hypothesis, each trial's chance of a significant result.
Block = Callable[[float], Floats]
MOST_RUNS, LEAST_RUNS, STACKS = 10_000, 1_000, 20


class Simulated(NamedTuple):
    power: float
    mcse: float
    runs: int


class Effort(NamedTuple):
    target: float | None = None  # the power need be known only well enough to say which side of this it lies
    precision: float = 0  # a Monte Carlo standard error that will do, if it is above the sample's own
    overrun: int = OVERRUN


class Sample(ABC):
    precision: float  # the Monte Carlo standard error to reach
    least: int  # blocks
    most: int  # its budget
    shares_layouts = False  # so that only blocks, and not the trials within one, are independent
    # Whether each trial gives its chance at every difference. If not, another difference needs every fit again.
    serves_every_difference = True
    # Whether the mean squares of an even trial give nearly the same power, where its patients would be too slow.
    has_stand_in = True
    refusal = ""  # what `analyse` would say of the latest trial that it would refuse

    def __init__(self, assumptions: Assumptions) -> None:
        self.assumptions, self._blocks = assumptions, list[Block]()

    @abstractmethod
    def _block(self, index: int) -> Block: ...

    def power(self, distance: float, effort: Effort) -> Simulated:
        chances: list[Floats] = []
        while True:
            if len(chances) == len(self._blocks):
                self._blocks.append(self._block(len(chances)))
            chances.append(self._blocks[len(chances)](distance))
            if self._is_enough(len(chances), found := self._summary(chances), effort):
                return found

    def so_far(self, distance: float) -> Simulated:
        """From the trials that have already been simulated."""
        return self._summary([block(distance) for block in self._blocks])

    def untested(self) -> float:
        """The share of those that could not be fitted, or had no test."""
        return 1 - self.so_far(1e100).power

    def _is_enough(self, blocks: int, found: Simulated, effort: Effort) -> bool:
        gap = 0 if effort.target is None else abs(found.power - effort.target)
        if 3 * blocks >= self.least and gap > CLEAR_ERRORS * found.mcse + CLEAR_GAP:
            return True
        if blocks >= max(self.most, self.least):
            return found.mcse <= max(ROUGH, effort.precision) or blocks >= effort.overrun * self.most
        return blocks >= self.least and found.mcse <= max(self.precision, effort.precision)

    def _summary(self, chances: list[Floats]) -> Simulated:
        every = np.concatenate(chances)
        units = np.mean(chances, axis=1) if self.shares_layouts else every
        mcse = units.std(ddof=1) / np.sqrt(len(units)) if len(units) > 1 else np.inf
        return Simulated(float(every.mean()), float(mcse), len(every))


def critical_f(assumptions: Assumptions, num_df: int, den_df: Floats) -> Floats:
    """Infinite for a trial that has no test."""
    return np.nan_to_num(special.fdtri(num_df, den_df, 1 - assumptions.alpha), nan=np.inf, posinf=np.inf)


def chance_beyond(assumptions: Assumptions, centres: Floats | float, bounds: Floats) -> Floats:
    """That a normal estimate, of unit variance, passes its bound: on either side, or on the good side of a margin."""
    return special.ndtr(centres - bounds) + (0 if assumptions.scenario.margin else special.ndtr(-centres - bounds))


class Refitted(Sample):
    precision = 0.006
    serves_every_difference = has_stand_in = False

    def __init__(self, assumptions: Assumptions) -> None:
        super().__init__(assumptions)
        self._analyser = analyser = GeneralisedAnalyser(Generator(assumptions.scenario))
        at_once, step = analyser.runs_at_once, analyser.generator.block
        self._runs = step * max(min(at_once, 400) // step, 1)
        self.least = -(-LEAST_RUNS // self._runs)
        self.most = max(min(STACKS * at_once, MOST_RUNS) // self._runs, self.least // 2)
        self._untested = self._fitted = 0

    def untested(self) -> float:
        return self._untested / self._fitted

    def _block(self, index: int) -> Block:
        assumptions, generator, name = self.assumptions, self._analyser.generator, self.assumptions.analysis

        @cache
        def chances(distance: float) -> Floats:
            difference, margin = assumptions.at_distance(distance).scenario.difference, assumptions.scenario.margin
            trials = generator.with_difference(generator.trials(SEED, index * self._runs, self._runs), difference)
            fits = self._analyser.fit(trials, [name])[name]
            p_value = fits.against(margin, difference).p_value if margin else fits.p_value
            if assumptions.pairwise and not margin:
                p_value = 2 * special.stdtr(fits.df, -np.abs(fits.estimate / fits.std_error))
            self._fitted += len(p_value)
            self._untested += int((fits.failed | np.isnan(p_value)).sum())
            return ((p_value < assumptions.alpha) & ~fits.failed).astype(float)

        return chances
