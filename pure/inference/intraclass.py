"""The intraclass correlation, with an interval that is the exact F interval in a balanced one-way layout.

With u the variance between groups and v that within them, c is chosen so that the estimates of u + cv and of v are
uncorrelated, as the two mean squares of that layout are. Each is then taken as a chi-square on Satterthwaite's df.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from pure.arrays import Booleans, Floats
from pure.errors import ModelError
from pure.inference.ls_means import levels_of
from pure.inference.tables import check_level
from pure.models.linear import MixedModel
from pure.reml.optimiser import Optimum

# An eigenvalue of the scaled information below which the variances are too nearly confounded for an interval.
CONFOUNDED = 1e-9
# Below this share of v, u + cv is rounding error, and has no df.
NEGLIGIBLE = 1e-8


def intraclass(
    model: MixedModel, optimum: Optimum, groups: Sequence[str], by: str | None, level: float
) -> pd.DataFrame:
    check_level(level)
    known = list(dict.fromkeys(part.term.group_label for part in model.random))
    if not groups or set(groups) - set(known):
        raise ModelError(f"Name one or more of the model's grouping factors: {', '.join(known) or 'it has none'}.")
    if model.is_weighted:
        raise ModelError("With weights, each row has an intraclass correlation of its own, so none is given.")
    variances, covariance = optimum.variances[0], optimum.expected_covariance()[0]
    if not optimum.identified(CONFOUNDED)[0]:
        covariance = np.full_like(covariance, np.nan)
    rows = []
    for name, members in levels_of(model, by).items():
        between, within = _shares(model, groups, members)
        if between.any():
            rows.append((name, *_with_limits(between, within, variances, covariance, level)))
    return pd.DataFrame(rows, columns=["term", "icc", "conf_low", "conf_high"])


def _shares(model: MixedModel, groups: Sequence[str], members: Booleans) -> tuple[Floats, Floats]:
    """The weights on the variances that give u and v for these rows."""
    terms = []
    for part in model.random:
        values = part.design.values[members]
        products = (values.T @ values / len(values)).ravel()
        terms.append(products if part.term.group_label in groups else np.zeros_like(products))
    random, residual = np.concatenate(terms), model.residual.groups.totals(members.astype(float)) / members.sum()
    residual = np.concatenate([np.zeros(model.residual.correlations), residual])
    return np.concatenate([random, np.zeros_like(residual)]), np.concatenate([np.zeros_like(random), residual])


def _with_limits(
    between: Floats, within: Floats, variances: Floats, covariance: Floats, level: float
) -> tuple[float, float, float]:
    u, v = float(between @ variances), float(within @ variances)
    c = np.maximum(-(between @ covariance @ within) / (within @ covariance @ within), 0)
    combined = between + c * within
    mean_square = u + c * v
    if not mean_square >= NEGLIGIBLE * v:
        return u / (u + v), np.nan, np.nan
    df = 2 * mean_square**2 / (combined @ covariance @ combined), 2 * v**2 / (within @ covariance @ within)
    quantiles = special.fdtri(*df, [(1 + level) / 2, (1 - level) / 2])
    # On almost no df the upper quantile falls below 1, and the interval would leave out the estimate.
    quantiles[0] = np.maximum(quantiles[0], 1)
    with np.errstate(divide="ignore", over="ignore"):
        ratios = np.maximum(mean_square / v / quantiles - c, 0)
    low, high = 1 - 1 / (1 + ratios)
    return u / (u + v), low, high
