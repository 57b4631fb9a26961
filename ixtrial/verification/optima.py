"""How much of a difference between the engines lies in their optima, and how much in their arithmetic.

R evaluates its own tables at `pure`'s variances, with no optimising. A difference that remains there is no fault of an
optimiser. `pure`'s answer never feeds one of R's searches.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import pandas as pd

import bridge
from ixtrial.engines.comparison.allowances import Key
from ixtrial.engines.comparison.compare import P_VALUES, compare, failures, keys_of, long_format, quantities
from ixtrial.engines.comparison.tolerances import CRITERION_TOLERANCE, LIMITS
from ixtrial.engines.request import Request
from ixtrial.engines.runner import Runner, is_linear, r_runner, table_of
from ixtrial.errors import counted, listed
from ixtrial.findings import Finding, alarm, caution, note
from ixtrial.output.terminal import working
from ixtrial.verification.job import Job
from pure.entrances.formulas import formula_parts

# Two criteria that are closer than this differ by rounding error.
ROUNDING = 1e-9
# These take the variances to be at an optimum, or take their common scale from one.
OF_AN_OPTIMUM = (
    *("criterion", "variance", "std_dev", "covariance", "std_error", "df", "den_df", "statistic"),
    *P_VALUES,
    *LIMITS,
)
R_NOT_CONVERGED = caution("r-not-converged", "R reports that its fit did not converge, even with the tight optimiser.")


class Optima:
    """Of the one model that `requests` are about."""

    def __init__(self, job: Job, requests: list[Request], pure: Runner, tight: Runner, alpha: float) -> None:
        self._job, self._requests, self._pure, self._tight, self._alpha = job, requests, pure, tight, alpha
        self.ours, self.theirs = pure.fit(requests[0]), tight.fit(requests[0])
        self._variances = self.ours.variance_components(), self.ours.correlations()
        self._refusal = ""  # why R cannot work at those variances, once it has been asked and could not

    @cached_property
    def gap(self) -> float:
        """How far R's criterion falls from its own answer to `pure`'s. NaN if `pure`'s is not one of this model."""
        try:
            return self.theirs.criterion - self.theirs.criterion_at(*self._variances)
        except bridge.ModelError as error:
            self._refusal = str(error)
            return math.nan

    @property
    def criteria(self) -> dict[str, float]:
        at_ours = {} if math.isnan(self.gap) else {"pure": self.theirs.criterion - self.gap}
        return {"R, converged": self.theirs.criterion, **at_ours}

    def account_for(self, failed: pd.DataFrame) -> tuple[list[Key], list[Finding]]:
        """Those of the `failed` comparisons that a fit's stopping short explains, and the evidence in words."""
        findings = [] if self.theirs.converged else [R_NOT_CONVERGED]
        if failed.empty:
            return [], findings
        if math.isnan(self.gap):
            return [], [*findings, self._refused()]
        if self.ours.converged and self.gap < -CRITERION_TOLERANCE:
            better = f"R's answer is the better one: its criterion is {-self.gap:.2g} higher at pure's answer."
            return [], [*findings, alarm("r-is-better", better), *self._boundaries()]
        remaining = set(keys_of(failed if self._differences_there is None else self._differences_there))
        excused = [key for key in keys_of(failed) if key not in remaining]
        if not self.ours.converged:
            return self._beside_no_optimum(failed, excused), findings
        if self.gap < -ROUNDING:
            excused = [key for key in excused if key[0] == "ranova"]
        account = [*self._on_stopping_short(excused), *self._on_the_rest(failed, excused)]
        return excused, [*account, *findings, *self._boundaries()]

    def hidden(self, failed: pd.DataFrame) -> pd.DataFrame:
        """Differences at `pure`'s variances that are not among `failed`: a fault may land just where R stopped."""
        there = self._differences_there
        if there is None or not self.ours.converged:
            return failed.iloc[:0]
        known = set(keys_of(failed))
        return there.loc[[key not in known for key in keys_of(there)]]

    @cached_property
    def _differences_there(self) -> pd.DataFrame | None:
        """At `pure`'s variances. None if R can make no tables there."""
        try:
            with working("R is working at pure's variances"):
                there = self.theirs.evaluated_at(*self._variances)
                theirs = long_format(
                    (request, self._ranova(request) if request.method == "ranova" else table_of(there, request))
                    for request in self._requests
                )
        except bridge.ModelError as error:
            self._refusal = str(error)
            return None
        return failures(compare(quantities(self._pure, self._requests), theirs, self._job.units, self._alpha))

    def _refused(self) -> Finding:
        return alarm("no-valid-set", f"R cannot evaluate the model at pure's variances: {self._refusal}")

    def _ranova(self, request: Request) -> pd.DataFrame:
        terms = self._tight.table(request)["term"]
        refits = {term: self.ours.ranova_variances(term, **request.arguments) for term in terms}
        given = {term: variances for term, variances in refits.items() if variances is not None}
        return self.theirs.ranova_at(self._variances, given, **request.arguments)

    def _beside_no_optimum(self, failed: pd.DataFrame, excused: list[Key]) -> list[Key]:
        """Where `pure` says that it stopped short, the estimates can still be checked, and what is no number."""
        are_numbers = failed[["pure", "reference"]].abs().lt(math.inf).all(axis=1)
        return list(dict.fromkeys([*excused, *keys_of(failed[are_numbers & failed["quantity"].isin(OF_AN_OPTIMUM)])]))

    def _on_stopping_short(self, excused: list[Key]) -> Iterator[Finding]:
        if self.gap > CRITERION_TOLERANCE:
            yield caution(
                "r-stopped-short",
                f"R did not reach the optimum even with the tight optimiser: its own criterion is {self.gap:.2g} lower "
                "at pure's answer than at its own.",
            )
        elif any(table != "ranova" for table, _, _ in excused):
            yield caution(
                "flat-likelihood",
                "The likelihood is so flat that the two answers differ, although R's criterion is within "
                f"{CRITERION_TOLERANCE:g} at both, and no higher at pure's.",
            )
        elif refits := list(dict.fromkeys(term for _, term, _ in excused)):
            yield caution(
                "refit-stopped-short",
                f"R's ranova refit without {listed(refits)} stopped short: R's own criterion is lower at pure's refit.",
            )

    def _on_the_rest(self, failed: pd.DataFrame, excused: list[Key]) -> Iterator[Finding]:
        if not (left := len(failed) - len(excused)):
            yield note("same-arithmetic", "At pure's variances, R's own arithmetic gives pure's values.")
            return
        if self.gap < -ROUNDING:
            text = f"R's answer is slightly the better one: its criterion is {-self.gap:.2g} higher at pure's answer."
            yield caution("r-is-slightly-better", text)
        elif self._differences_there is None:
            yield self._refused()
        else:
            cause = "R's own arithmetic does not give pure's values at pure's variances"
            if any(key[0] == "ranova" and key not in excused for key in keys_of(failed)):
                cause += ", or one of its refits is the better"
            yield alarm(
                "not-the-optimiser", f"R's optimiser is not to blame for {counted(left, 'difference')}: {cause}."
            )
        yield from self._on_units(failed)

    def _boundaries(self) -> Iterator[Finding]:
        tables = self._variances[0], self.theirs.variance_components()
        ours, theirs = (
            dict.fromkeys(row["group"] for row in table.to_dict("records") if row.get("at_boundary") == 1)
            for table in tables
        )
        if set(ours) != set(theirs):
            yield caution(
                "boundaries-differ",
                f"The boundary estimates differ: pure has {listed(ours) or 'none'} at zero, and R has "
                f"{listed(theirs) or 'none'}. A variance at zero is held fixed in the df, which can change them "
                "sharply.",
            )

    def _on_units(self, failed: pd.DataFrame) -> Iterator[Finding]:
        """lmerTest differentiates numerically, so its df depend on the outcome's units; try it without them."""
        failed = failed.query("table == 'coefficients' and quantity == 'df'").dropna()
        request = self._job.request("coefficients")
        if failed.empty or request is None or request.options.get("offset") or not is_linear(request):
            return
        parts = formula_parts(request.formula)
        if parts.plain_response is None:
            return
        outcome = self._job.data[parts.plain_response]
        centre = outcome.mean() if parts.has_intercept else 0
        rescaled = self._job.data.assign(**{parts.plain_response: (outcome - centre) / outcome.std()})
        ours = failed.set_index("term")["pure"]
        theirs = r_runner(rescaled, "tight").table(request).groupby("term")["df"].first()
        gap = (theirs.reindex(ours.index) / ours - 1).abs().max(skipna=False)
        if gap < (failed["tolerance"] / failed["reference"]).min():
            yield note(
                "df-depend-on-units",
                "R's df depend on the outcome's units, because lmerTest differentiates numerically: with the outcome "
                f"standardised, R's df are within {gap:.1g} (relative) of pure's. Rescale the outcome and verify "
                "again.",
            )
