"""Whether the paper's own `lmer` call, with R's default optimiser, stopped short of the optimum."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import pandas as pd

from ixtrial.engines.backends import r_failures
from ixtrial.engines.comparison.allowances import Units
from ixtrial.engines.comparison.compare import CONCLUSION, compare, failures, quantities
from ixtrial.engines.comparison.tolerances import CRITERION_TOLERANCE
from ixtrial.engines.kinds import KINDS
from ixtrial.engines.request import Request
from ixtrial.engines.runner import Runner

# The tables by which the default call is judged.
SHOWN = ("criterion", "coefficients", "anova")


def default_call(functions: Iterable[str]) -> str:
    """As a column's heading."""
    return "R, paper's call" if all(KINDS[name].is_the_papers for name in functions) else "R, default call"


def default_failure(default: Runner, requests: Iterable[Request]) -> str | None:
    """The default call is only shown beside the converged fit, so its failing must not lose that."""
    try:
        for request in requests:
            default.table(request)
    except r_failures() as error:
        return f"R's default call failed, so only its converged fit is shown: {error}"
    return None


def default_criterion(default: Runner, tight: Runner, request: Request) -> float:
    """glmer's default call finds the random effects only roughly, so its own figure can be too low to compare."""
    fit = default.fit(request)
    if KINDS[request.function].is_the_papers:
        return fit.criterion
    return tight.fit(request).criterion_at(fit.variance_components(), fit.correlations())


def stopped_short(
    default: Runner, tight: Runner, requests: Sequence[Request], units: Units, alpha: float
) -> str | None:
    """What stopping short did to the fixed effects' tests, or None if they are within the tolerances."""
    wanted = {request.table: request for request in requests if request.table in SHOWN}
    if not wanted:
        return None
    gap = default_criterion(default, tight, wanted["criterion"]) - tight.fit(wanted["criterion"]).criterion
    tests = [wanted["anova"], wanted["coefficients"]]
    table = compare(quantities(default, tests), quantities(tight, tests), units, alpha)
    failed = failures(table)
    if failed.empty or gap < -CRITERION_TOLERANCE:
        return None
    if not KINDS[wanted["criterion"].function].is_the_papers:
        return _rough(table, alpha)
    # The intervention's F test comes first, so it is the one quoted unless it is unaffected.
    name, term = failed.iloc[0][["table", "term"]]
    row = table[(table["table"] == name) & (table["term"] == term)].set_index("quantity")[["pure", "reference"]]
    row = row.reindex(["den_df", "df", "p_value"]).set_axis(["default", "tight"], axis=1)
    df, p = row.loc["den_df" if name == "anova" else "df"], row.loc["p_value"]
    # The paper has no call for a residual structure.
    call = "R's default fit" if "residual" in wanted["criterion"].options else "The paper's exact call"
    cause = (
        f"{call} stopped short: with R's default optimiser, R's own criterion is {gap:.2g} above that of the converged "
        "fit."
        if gap > CRITERION_TOLERANCE
        else f"{call} reached the same criterion as the converged fit, but the likelihood is so flat there that its "
        "tests differ."
    )
    finding = (
        f"{cause} For {term} it gives {df['default']:.4g} df and p = {p['default']:.4g}; converged, these are "
        f"{df['tight']:.4g} df and p = {p['tight']:.4g}."
    )
    if (p["default"] < alpha) != (p["tight"] < alpha):
        finding += f" That changes the conclusion at alpha = {alpha:g}."
    return finding


def _rough(table: pd.DataFrame, alpha: float) -> str:
    errors, tests = (table[table["quantity"] == name] for name in ("std_error", "p_value"))
    finding = (
        "lme4's default glmer call stops early, and takes its Hessian by rough differences: its standard errors are "
        f"up to {100 * (errors['pure'] / errors['reference'] - 1).abs().max():.2g}% from those of the converged fit."
    )
    if len(changed := tests[tests["status"] == CONCLUSION]):
        finding += f" That changes the conclusion for {changed['term'].iloc[0]} at alpha = {alpha:g}."
    return finding
