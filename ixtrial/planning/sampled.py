"""The power of each analysis as it would really be run, by sampling mean squares in place of patients.

The formula takes the error df at their expectation. They are in fact estimated, which can cost the ANOVA much power,
and REML gains some by pooling strata.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ixtrial.planning.noncentral import Assumptions
from pure.entrances.many import from_mean_squares

RUNS = 4_000


def sampled_power(assumptions: Assumptions) -> dict[str, float]:
    structure, xi = assumptions.eigenvalues(pooled=True)
    at, df = structure.names.index(":".join(assumptions.term)), structure.df
    noncentrality = float(assumptions.difference / assumptions.test().std_error) ** 2
    rng = np.random.default_rng(0)
    mean_squares = xi * rng.chisquare(df, (RUNS, len(df))) / df
    effect = xi[at] * rng.noncentral_chisquare(df[at], min(noncentrality, 1e12), RUNS) / df[at]

    error, den_df = structure.error_mean_square(at, mean_squares)
    tests = {"anova": (effect / np.where(den_df > 0, error, np.nan), den_df)}

    reml = from_mean_squares(structure, mean_squares, at).estimates(np.ones((1, 1)), "satterthwaite")
    tests["reml"] = effect / reml.std_error[:, 0] ** 2, reml.df[:, 0]
    p_values = {name: special.fdtrc(df[at], den_df, statistic) for name, (statistic, den_df) in tests.items()}
    return {name: float((p < assumptions.alpha).mean()) for name, p in p_values.items()}
