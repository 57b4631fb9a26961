"""How far two answers may differ. A case outside these is a finding to explain, never a reason to widen them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Context:
    """What a tolerance may be relative to."""

    value: float
    row: Mapping[str, float]  # the other quantities of the same term
    outcome_sd: float
    total_variance: float


@dataclass(frozen=True)
class Tolerance:
    quantities: str
    statement: str
    size: Callable[[Context], float]


def _on_the_root(context: Context) -> float:
    return math.sqrt(context.value**2 + VARIANCE.size(context)) - abs(context.value)


EXACT = Tolerance("Counts, estimability and error terms", "exactly", lambda c: 0)
# The second parts are rounding error: they matter only where the true value is zero, and nothing is relative to it.
SQUARES = Tolerance(
    "ANOVA sums of squares and mean squares",
    "1e-8 relative, or 1e-14 of the outcome's variance",
    lambda c: max(1e-8 * abs(c.value), 1e-14 * c.outcome_sd**2),
)
ANOVA = Tolerance("ANOVA F and df", "1e-8 relative, or 1e-14 absolute", lambda c: max(1e-8 * abs(c.value), 1e-14))
MEANS = Tolerance(
    "aov coefficients and means",
    "1e-8 of the value or of the outcome's SD",
    lambda c: 1e-8 * max(abs(c.value), c.outcome_sd),
)
CRITERION_TOLERANCE = 1e-6
CRITERION = Tolerance("REML criterion", "1e-6 absolute", lambda c: CRITERION_TOLERANCE)
ESTIMATE = Tolerance("Estimates", "1e-4 of their standard error", lambda c: 1e-4 * c.row["std_error"])
ERROR = Tolerance("Standard errors", "1e-4 relative", lambda c: 1e-4 * abs(c.value))
LIMIT = Tolerance(
    "Confidence limits", "1e-3 of the interval's width", lambda c: 1e-3 * (c.row["conf_high"] - c.row["conf_low"])
)
VARIANCE = Tolerance("Variance components", "1e-4 of their total", lambda c: 1e-4 * c.total_variance)
DEVIATION = Tolerance("Standard deviations of random effects", "their squares, as variances", _on_the_root)
# pure flags a variance of exactly zero, and lme4 one below a threshold of its own.
BOUNDARY = Tolerance(
    "Boundary flags",
    "exactly, unless the variance is within its tolerance of zero",
    lambda c: float(c.row["own_variance"] <= VARIANCE.size(c)),
)
PREDICTION = Tolerance(
    "Predicted random effects", "1e-4 of the total standard deviation", lambda c: 1e-4 * math.sqrt(c.total_variance)
)
STANDARDISER = Tolerance("The SD that standardises differences", "1e-8 relative", lambda c: 1e-8 * abs(c.value))
INTRACLASS = Tolerance("Intraclass correlations", "1e-4 absolute", lambda c: 1e-4)
DF = Tolerance("Satterthwaite and Kenward-Roger df", "2e-3 relative", lambda c: 2e-3 * abs(c.value))
STATISTIC = Tolerance("Test statistics", "1e-3 of max(1, value)", lambda c: 1e-3 * max(1, abs(c.value)))
P_VALUE = Tolerance("p-values", "2e-4 absolute, and on the same side of alpha", lambda c: 2e-4)

TOLERANCES = (
    *(SQUARES, ANOVA, MEANS, CRITERION, ESTIMATE, ERROR, LIMIT),
    *(VARIANCE, DEVIATION, BOUNDARY, PREDICTION, STANDARDISER, INTRACLASS, DF, STATISTIC, P_VALUE, EXACT),
)

_BY_QUANTITY = {
    "criterion": CRITERION,
    "sum_sq": SQUARES,
    "mean_sq": SQUARES,
    "error_mean_sq": SQUARES,
    "mean": MEANS,
    "estimate": ESTIMATE,
    "std_error": ERROR,
    "conf_low": LIMIT,
    "conf_high": LIMIT,
    "variance": VARIANCE,
    "covariance": VARIANCE,
    "std_dev": DEVIATION,
    "at_boundary": BOUNDARY,
    "icc": INTRACLASS,
    "df": DF,
    "den_df": DF,
    "statistic": STATISTIC,
    "p_value": P_VALUE,
}
_ANOVA_TABLES = ("aov", "tests", "anova_pairwise", "anova_contrasts")


def tolerance_for(table: str, quantity: str, row: Mapping[str, float]) -> Tolerance:
    if table in _ANOVA_TABLES and quantity in ("df", "den_df", "statistic"):
        return ANOVA
    if table == "random_effects":
        return PREDICTION if quantity == "estimate" else DEVIATION
    if (table, quantity) == ("standardised", "std_dev"):
        return STANDARDISER
    if quantity == "estimate" and math.isnan(row.get("std_error", math.nan)):
        return MEANS
    return EXACT if (table, quantity) == ("ranova", "df") else _BY_QUANTITY.get(quantity, EXACT)
