"""Whether the paper's own `lmer` call, with R's default optimiser, stopped short of the optimum."""

from __future__ import annotations

from collections.abc import Sequence

from ixtrial.comparison.allowances import Units
from ixtrial.comparison.compare import compare, failures
from ixtrial.comparison.quantities import quantities
from ixtrial.comparison.tolerances import CRITERION_TOLERANCE
from ixtrial.engines.request import Request
from ixtrial.engines.runner import Runner


def stopped_short(
    default: Runner, tight: Runner, requests: Sequence[Request], units: Units, alpha: float
) -> str | None:
    """What stopping short did to the fixed effects' tests, or None if they are within the tolerances."""
    wanted = {request.table: request for request in requests if request.table in ("criterion", "coefficients", "anova")}
    if not wanted:
        return None
    gap = default.fit(wanted["criterion"]).criterion - tight.fit(wanted["criterion"]).criterion
    tests = [wanted["anova"], wanted["coefficients"]]
    table = compare(quantities(default, tests), quantities(tight, tests), units, alpha)
    failed = failures(table)
    if failed.empty or gap < -CRITERION_TOLERANCE:
        return None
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
