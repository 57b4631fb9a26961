"""How far two answers may differ. A case outside these is a finding to explain, never a reason to widen them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from ixtrial.settings import ADJUSTMENTS

CRITERION_TOLERANCE = 1e-6
P_TOLERANCE = 2e-4
LEAST_SHARE_FOR_A_CORRELATION = 2e-3
ADJUSTED_P_VALUES = tuple(f"p_{method}" for method in ADJUSTMENTS)
LIMITS = ("conf_low", "conf_high", "simultaneous_low", "simultaneous_high")


@dataclass(frozen=True)
class Context:
    """What a tolerance may be relative to. All of it comes from the reference or the data, and none from `pure`."""

    value: float
    row: Mapping[str, float]  # the other quantities of the same term
    outcome_sd: float
    total_variance: float
    # The sizes of the columns that the row's random effects multiply, by which slopes are put in the outcome's units.
    loadings: tuple[float, float] = (1, 1)


@dataclass(frozen=True)
class Tolerance:
    quantities: str
    statement: str
    size: Callable[[Context], float]


def _of_a_variance(context: Context) -> float:
    return 1e-4 * context.total_variance / math.prod(context.loadings)


def _on_the_root(context: Context) -> float:
    return math.sqrt(context.value**2 + _of_a_variance(context)) - abs(context.value)


def _of_a_correlation(context: Context) -> float:
    """What the tolerances of its covariance and two variances come to. NaN if either variance is too near zero."""
    share = context.row["least_variance"] / context.total_variance
    return 2e-4 / share if share >= LEAST_SHARE_FOR_A_CORRELATION else math.nan


def _of_an_estimate(context: Context) -> float:
    """One that has no standard error, since its error mean square is not positive, is held as closely as a mean."""
    error = context.row.get("std_error", math.nan)
    return 1e-4 * error if math.isfinite(error) else MEANS.size(context)


def _of_a_limit(context: Context) -> float:
    """An interval that is given in part, or is infinite, counts as four standard errors wide."""
    row = context.row
    low, high, wider_low, wider_high = (row.get(name, math.nan) for name in LIMITS)
    widths = high - low, wider_high - wider_low, 4 * row.get("std_error", math.nan)
    return 1e-3 * next(filter(math.isfinite, widths), abs(context.value))


def _of_a_tail(context: Context) -> float:
    """What the tolerances of the statistic and its df come to. Near 1e-308, doubles lose their digits."""
    p = context.value
    return p * min(4e-3 * (1 - math.log(p)), 0.5) if p > 1e-300 else 1e-300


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
CRITERION = Tolerance("REML criterion", "1e-6 absolute; likewise -2 log likelihood", lambda c: CRITERION_TOLERANCE)
ESTIMATE = Tolerance("Estimates", "1e-4 of their standard error", _of_an_estimate)
ERROR = Tolerance("Standard errors", "1e-4 relative", lambda c: 1e-4 * abs(c.value))
LIMIT = Tolerance("Confidence limits", "1e-3 of the interval's width", _of_a_limit)
VARIANCE = Tolerance("Variance components", "1e-4 of their total, with slopes in the outcome's units", _of_a_variance)
CORRELATION = Tolerance("Correlations", "2e-4 over the smaller variance's share of the total", _of_a_correlation)
DEVIATION = Tolerance("Standard deviations of random effects", "their squares, as variances", _on_the_root)
# pure flags a variance of exactly zero, and lme4 one below a threshold of its own.
BOUNDARY = Tolerance(
    "Boundary flags",
    "exactly, unless the variance is within its tolerance of zero",
    lambda c: float(c.row["own_variance"] <= _of_a_variance(c)),
)
PREDICTION = Tolerance(
    "Predicted random effects",
    "1e-4 of the total standard deviation",
    lambda c: 1e-4 * math.sqrt(c.total_variance) / c.loadings[0],
)
OF_A_LEVEL = Tolerance(
    "A level's own coefficients",
    "that of the estimate, plus that of any random effect",
    lambda c: 1e-4 * c.row["fixed_error"] + c.row["is_random"] * PREDICTION.size(c),
)
STANDARDISER = Tolerance("The SD that standardises differences", "1e-8 relative", lambda c: 1e-8 * abs(c.value))
INTRACLASS = Tolerance("Intraclass correlations", "1e-4 absolute; likewise R squared", lambda c: 1e-4)
DISPERSION = Tolerance("The negative binomial's dispersion", "1e-4 of 1 plus itself", lambda c: 1e-4 * (1 + c.value))
DF = Tolerance("Satterthwaite and Kenward-Roger df", "2e-3 relative", lambda c: 2e-3 * abs(c.value))
STATISTIC = Tolerance("Test statistics", "1e-3 of max(1, value)", lambda c: 1e-3 * max(1, abs(c.value)))
P_VALUE = Tolerance(
    "p-values",
    "the least of 2e-4, 4e-3 p(1 - ln p) and p/2, and on the same side of alpha",
    lambda c: min(P_TOLERANCE, _of_a_tail(c)),
)
# It is a multiple of an unadjusted one, so no absolute bound can be the same for both.
ADJUSTED = Tolerance("Adjusted p-values", "the less of 4e-3 p(1 - ln p) and p/2, and on the same side", _of_a_tail)

TOLERANCES = (
    *(SQUARES, ANOVA, MEANS, CRITERION, ESTIMATE, ERROR, LIMIT, VARIANCE, CORRELATION, DEVIATION, BOUNDARY),
    *(PREDICTION, OF_A_LEVEL, STANDARDISER, INTRACLASS, DISPERSION, DF, STATISTIC, P_VALUE, ADJUSTED, EXACT),
)

_BY_QUANTITY = {
    "criterion": CRITERION,
    "sum_sq": SQUARES,
    "mean_sq": SQUARES,
    "error_mean_sq": SQUARES,
    "mean": MEANS,
    "estimate": ESTIMATE,
    "std_error": ERROR,
    **dict.fromkeys(LIMITS, LIMIT),
    "variance": VARIANCE,
    "covariance": VARIANCE,
    "correlation": CORRELATION,
    "std_dev": DEVIATION,
    "at_boundary": BOUNDARY,
    "icc": INTRACLASS,
    "r2": INTRACLASS,
    "coefficient": OF_A_LEVEL,
    "dispersion": DISPERSION,
    "df": DF,
    "den_df": DF,
    "statistic": STATISTIC,
    "p_value": P_VALUE,
    **dict.fromkeys(ADJUSTED_P_VALUES, ADJUSTED),
}
_ANOVA_TABLES = ("aov", "tests", "anova_pairwise", "anova_contrasts")


def tolerance_for(table: str, quantity: str) -> Tolerance:
    if table in _ANOVA_TABLES and quantity in ("df", "den_df", "statistic"):
        return ANOVA
    if table == "random_effects":
        return PREDICTION if quantity == "estimate" else DEVIATION
    if (table, quantity) == ("standardised", "std_dev"):
        return STANDARDISER
    if table.startswith("confint"):
        return LIMIT
    if table == "aov_coefficients":
        return MEANS
    return EXACT if (table, quantity) == ("ranova", "df") else _BY_QUANTITY.get(quantity, EXACT)
