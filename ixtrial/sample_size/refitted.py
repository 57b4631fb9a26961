"""The power of a trial whose outcome has no residual variance, by simulating it afresh at each difference."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import special

from ixtrial.arrays import Floats
from ixtrial.sample_size.assumptions import Assumptions
from ixtrial.sample_size.sample import SEED, Block, Sample
from ixtrial.simulation.generalised import GeneralisedAnalyser
from ixtrial.simulation.trials import Generator

MOST_RUNS, LEAST_RUNS, STACKS = 10_000, 1_000, 20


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
