"""Running totals from which a summary follows, so that a million runs take no more memory than a few."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from ixtrial.simulation.fits import Fits

# The paper counts a boundary estimate below this: for therapists as a variance, for the interaction as an SD.
PAPERS_THRESHOLD = 0.005
QUANTILES = {"df_05": 0.05, "df_median": 0.5, "df_95": 0.95}


@dataclass
class Totals:
    sums: dict[str, list[float]] = field(default_factory=dict)  # a quantity's count, sum and sum of squares
    df: Counter[str] = field(default_factory=Counter)  # runs by df, to three significant digits

    @classmethod
    def of(cls, fits: Fits, components: Sequence[str], truth: float, alpha: float) -> Totals:
        """A failed fit, or one with no test, counts as not rejecting; other means are over the runs that have them."""
        good = ~fits.failed
        tested = good & np.isfinite(fits.std_error) & np.isfinite(fits.p_value)
        error, df = fits.estimate - truth, fits.df[tested]
        quantities = {
            "failed": fits.failed,
            "no_test": good & ~tested,
            "type1": good & (fits.null_p_value < alpha),
            "type2": ~(tested & (fits.p_value < alpha)),
            "bias": error[good & np.isfinite(error)],
            "std_error": fits.std_error[tested],
            "coverage": 2 * special.stdtr(df, -np.abs(error[tested] / fits.std_error[tested])) >= alpha,
            "boundary": fits.boundary[good & np.isfinite(error)],
            "df_mean": df[np.isfinite(df)],
        }
        variances = dict(zip(components, fits.variances[good].T, strict=True))
        quantities |= {f"var_{name}": values[np.isfinite(values)] for name, values in variances.items()}
        if {"T", "I:T", "Residual"} <= set(variances) and (
            has_both := np.isfinite(variances["T"] + variances["I:T"])
        ).any():
            therapist, interaction = (np.sqrt(np.maximum(variances[name][has_both], 0)) for name in ("T", "I:T"))
            at_zero = (therapist**2 < PAPERS_THRESHOLD) | (interaction < PAPERS_THRESHOLD)
            quantities |= {
                "paper_var_therapist": therapist,
                "paper_var_interaction": interaction,
                "paper_boundary": at_zero,
            }
        sums = {name: [len(x), float(x.sum()), float(x.astype(float) @ x)] for name, x in quantities.items()}
        return cls(sums, Counter(map("{:.3g}".format, df.tolist())))

    def add(self, other: Totals) -> None:
        for name, sums in other.sums.items():
            self.sums[name] = [a + b for a, b in zip(self.sums.get(name, (0, 0, 0)), sums, strict=True)]
        self.df.update(other.df)

    def summary(self, truth: float) -> dict[str, Any]:
        """Each mean or rate is followed by its Monte Carlo standard error."""
        runs, failed, _ = self.sums["failed"]
        _, no_test, _ = self.sums["no_test"]
        row: dict[str, Any] = {"runs": int(runs), "failed": int(failed), "no_test": int(no_test)}
        bias, error = self._mean("bias")
        fitted, _, _ = self.sums["bias"]
        spread = error * np.sqrt(fitted)
        row |= {"delta1": truth, "estimate": truth + bias, "estimate_mcse": error}
        row |= {"empirical_se": spread, "empirical_se_mcse": spread / np.sqrt(2 * max(fitted - 1, 1))}
        for name in self.sums:
            if name not in ("failed", "no_test"):
                mean, error = self._mean(name)
                if name.startswith("paper_var"):
                    # The paper's variances are the squares of mean standard deviations.
                    mean, error = mean**2, 2 * mean * error
                row |= {name: mean, f"{name}_mcse": error}
        values = sorted(self.df, key=float)
        reached = np.cumsum([self.df[value] for value in values])
        for name, share in QUANTILES.items():
            row[name] = float(values[np.searchsorted(reached, share * reached[-1])]) if values else np.nan
        return row

    def _mean(self, name: str) -> tuple[float, float]:
        count, total, squares = self.sums[name]
        if count == 0:
            return np.nan, np.nan
        if count == 1:
            return total, np.nan
        return total / count, float(np.sqrt(max(squares - total**2 / count, 0) / (count - 1) / count))
