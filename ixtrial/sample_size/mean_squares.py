"""An orthogonal trial's power, by sampling mean squares in place of patients.

The formula takes the error df at their expectation. They are in fact estimated, which can cost the ANOVA much power,
and REML gains some by pooling strata. The effect's own mean square is independent of the others, so it is not sampled:
each trial gives its exact chance of significance.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from ixtrial.arrays import Floats
from ixtrial.sample_size.assumptions import Assumptions
from ixtrial.sample_size.noncentral import LARGEST_NONCENTRALITY, eigenvalues, even_formula, formula
from ixtrial.sample_size.sample import SEED, Block, Sample, chance_beyond, critical_f
from ixtrial.simulation.trials import random_stream
from pure.entrances.many import from_mean_squares

RUNS = 1_500
# The blocks that may be sampled, times the variances that each must estimate.
BUDGET = 45


class MeanSquares(Sample):
    precision, least = 0.0025, 1

    def __init__(self, assumptions: Assumptions, **sizes: Any) -> None:
        """A trial that is not orthogonal is taken as the even one that the formula takes it for."""
        super().__init__(assumptions)
        test = even_formula(assumptions, **sizes) if sizes else formula(assumptions)
        self._std_error, self._num_df = float(test.std_error), int(test.num_df)
        self._structure, self._xi = eigenvalues(assumptions.scenario, **sizes)
        self.most = max(BUDGET // len(self._structure.components), 2)
        self._effect = self._structure.names.index(":".join(assumptions.scenario.effect))

    def _block(self, index: int) -> Block:
        df = np.maximum(self._structure.df, 1)
        # With a stream for each stratum, designs of nearly one size have nearly the same errors.
        draws = [random_stream(f"{SEED}/{index}/{at}").chisquare(each, RUNS) for at, each in enumerate(df)]
        error, den_df = self._error(self._xi * np.column_stack(draws) / df)
        q = self._num_df
        bounds = np.nan_to_num(
            q * critical_f(self.assumptions, q, den_df) * error / self._xi[self._effect], nan=np.inf, posinf=np.inf
        )

        def chances(distance: float) -> Floats:
            centre = distance / self._std_error
            if q == 1:
                return chance_beyond(self.assumptions, centre, np.sqrt(bounds))
            if centre**2 > LARGEST_NONCENTRALITY:
                return (bounds < centre**2).astype(float)
            return 1 - special.chndtr(np.minimum(bounds, 1e12), q, centre**2)

        return chances

    def _error(self, mean_squares: Floats) -> tuple[Floats, Floats]:
        """What the analysis divides the effect's mean square by, and its df; NaN where it has no test."""
        if self.assumptions.analysis == "anova":
            error, den_df = self._structure.error_mean_square(self._effect, mean_squares)
            return np.where(den_df > 0, error, np.nan), den_df
        # Every contrast of the effect has the same error term, so both methods' F tests have the df of any one.
        solution = from_mean_squares(self._structure, mean_squares, self._effect)
        _, std_error, den_df = solution.estimates(np.ones((1, 1)), self.assumptions.procedure.ddf)
        return np.where(solution.optimum.converged, std_error[:, 0] ** 2, np.nan), den_df[:, 0]
