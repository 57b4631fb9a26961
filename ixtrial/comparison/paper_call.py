"""Whether the paper's own `lmer` call, with R's default optimiser, stopped short of the optimum."""

from __future__ import annotations

from collections.abc import Sequence

from ixtrial.comparison.compare import AGREE, compare
from ixtrial.comparison.quantities import quantities
from ixtrial.engines.request import Request
from ixtrial.engines.runner import Runner


def stopped_short(
    default: Runner, tight: Runner, requests: Sequence[Request], outcome_sd: float, alpha: float
) -> str | None:
    """What stopping short did to the fixed effects' tests, or None if they are within the tolerances."""
    wanted = {request.table: request for request in requests if request.table in ("criterion", "coefficients", "anova")}
    if not wanted:
        return None
    gap = default.fit(wanted["criterion"]).criterion - tight.fit(wanted["criterion"]).criterion
    tests = [wanted["anova"], wanted["coefficients"]]
    table = compare(quantities(tight, tests), quantities(default, tests), outcome_sd, alpha)
    failed = table[table["status"] != AGREE]
    if failed.empty or gap <= 0:
        return None
    # The intervention's F test comes first, so it is the one quoted unless it is unaffected.
    name, term = failed.iloc[0][["table", "term"]]
    row = table[(table["table"] == name) & (table["term"] == term)].set_index("quantity")
    df, p = row.loc["den_df" if name == "anova" else "df"], row.loc["p_value"]
    finding = (
        f"The paper's exact call stopped short: with R's default optimiser, R's own criterion is {gap:.2g} above "
        f"that of the converged fit. For {term} it gives {df['reference']:.4g} df and p = {p['reference']:.4g}; "
        f"converged, these are {df['pure']:.4g} df and p = {p['pure']:.4g}."
    )
    if (p["pure"] < alpha) != (p["reference"] < alpha):
        finding += f" That changes the conclusion at alpha = {alpha:g}."
    return finding
