"""Error rates when one arm has no therapist: python -m benchmarks.partial_nesting [--runs 10000]"""

import argparse
from itertools import product

import numpy as np
import pandas as pd
from scipy import special

import pure
from ixtrial.analysis.prepare import prepare
from ixtrial.engines.formulas import regression_formula, residual_text
from ixtrial.settings import Settings
from pure.entrances.many import SameRows

THERAPISTS = 4, 6, 10, 20
# The untreated arm's variance over the treated arm's residual variance.
RATIOS = 1 / 3, 1, 3
ICC = 0.1
ANALYSES = {
    "Default": {},
    "Default, Kenward-Roger": {"ddf": "kenward-roger"},
    "One variance": {"unequal_variances": False},
    "Ignoring therapists": {"therapist": False},
}
STACK = 1_000


def layout(therapists: int) -> pd.DataFrame:
    """Caseloads spread evenly from 5 to 15, and as many untreated patients as treated ones."""
    treated = np.repeat(np.arange(therapists), np.rint(np.linspace(5, 15, therapists)).astype(int))
    arms = ["therapy"] * len(treated) + ["waiting"] * len(treated)
    return pd.DataFrame({"arm": arms, "therapist": [*treated, *[np.nan] * len(treated)]})


def outcomes(rows: pd.DataFrame, ratio: float, icc: float, runs: int, rng: np.random.Generator) -> np.ndarray:
    """With no difference between the arms."""
    therapist = rows["therapist"].dropna().to_numpy(int)
    effects = rng.normal(0, np.sqrt(icc / (1 - icc)), (runs, therapist.max() + 1))[:, therapist]
    return np.hstack([effects + rng.normal(size=effects.shape), rng.normal(0, np.sqrt(ratio), effects.shape)])


def rejections(rows: pd.DataFrame, stack: np.ndarray, options: dict) -> tuple[float, int]:
    """The share with p < 0.05 under the model that `analyse` chooses, and the fits that did not converge."""
    prepared = prepare(rows.assign(y=stack[0]), Settings.of(**options))
    model, p_values, failed = prepared.model, [], 0
    for part in np.array_split(stack, max(1, len(stack) // STACK)):
        fits = SameRows(regression_formula(model), prepared.trial.patients, model.contrasts, residual_text(model)).fit(
            part
        )
        estimate, std_error, df = fits.estimates(np.array([[0, 1.0]]), prepared.settings.ddf)
        p_values.append(2 * special.stdtr(df, -np.abs(estimate / std_error)))
        failed += int((~fits.optimum.converged).sum())
    return float((np.concatenate(p_values) < 0.05).mean()), failed


def coverage(rows: pd.DataFrame, stack: np.ndarray, icc: float) -> float:
    prepared = prepare(rows.assign(y=stack[0]), Settings())
    formula, residual, covered = regression_formula(prepared.model), residual_text(prepared.model), 0
    for y in stack:
        row = pure.lmer(formula, prepared.trial.patients.assign(y=y), residual=residual).intraclass("therapist", "arm")
        covered += row["conf_low"][0] <= icc <= row["conf_high"][0]
    return covered / len(stack)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10_000, help="for each Type I error")
    parser.add_argument("--intervals", type=int, default=1_000, help="for each coverage")
    options, rng = parser.parse_args(), np.random.default_rng(0)

    rates, failed = [], 0
    for therapists, ratio in product(THERAPISTS, RATIOS):
        rows = layout(therapists)
        stack = outcomes(rows, ratio, ICC, options.runs, rng)
        results = {name: rejections(rows, stack, settings) for name, settings in ANALYSES.items()}
        failed += sum(failures for _, failures in results.values())
        rates.append({"Therapists": therapists, "Ratio": ratio} | {name: rate for name, (rate, _) in results.items()})
    print(f"Type I error at 0.05; {failed} fits did not converge")
    print(pd.DataFrame(rates).to_string(index=False, float_format="{:.3f}".format))

    print("\nCoverage of the intraclass correlation's 95% interval")
    for therapists, icc in product(THERAPISTS, (0.02, 0.1, 0.3)):
        rows = layout(therapists)
        print(
            f"{therapists} therapists, {icc}: {coverage(rows, outcomes(rows, 1, icc, options.intervals, rng), icc):.3f}"
        )


if __name__ == "__main__":
    main()
