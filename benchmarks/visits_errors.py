"""The Type I error at the primary visit: python -m benchmarks.visits_errors [--runs 2000]"""

import argparse
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import ixtrial
import pure
from ixtrial.analysis.prepare import prepare
from ixtrial.engines.formulas import regression_formula, residual_text
from ixtrial.settings import Settings

THERAPISTS = 8, 16
# In both, therapists account for 0.1 of a residual variance of 1 at each visit.
TRUTHS = {
    "constant": {"T": 0.05, "I:T": 0.05, "Residual": 1},
    "changing": {"T": 0.01, "I:T": 0.01, "T:visit": 0.04, "I:T:visit": 0.04, "Residual": 1},
}


def simulated(therapists: int, truth: str, run: int) -> pd.DataFrame:
    design = ixtrial.Design(2, therapists, 10)
    return ixtrial.simulate_trial(design, 0, TRUTHS[truth], seed=0, run=run, visits=4, correlation=0.6, dropout=0.2)


def models(data: pd.DataFrame) -> dict[str, tuple[str, str | None]]:
    """As `analyse` chooses them."""
    default, ignoring = (prepare(data, Settings.of(visit="visit", therapist=given)).model for given in (None, False))
    return {
        name: (regression_formula(model), residual_text(model))
        for name, model in {"Default": default, "Ignoring therapists": ignoring}.items()
    }


def p_values(therapists: int, truth: str, runs: range) -> pd.DataFrame:
    chosen, rows = models(simulated(therapists, truth, 1)), []
    for run in runs:
        data = simulated(therapists, truth, run).astype({"intervention": "category", "visit": "category"})
        fits = {name: pure.lmer(formula, data, residual=residual) for name, (formula, residual) in chosen.items()}
        tests = {name: fit.ls_means("intervention", pairwise=True, at={"visit": 4}) for name, fit in fits.items()}
        rows.append({name: tests[name]["p_value"][0] if fit.converged else np.nan for name, fit in fits.items()})
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2_000)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    for therapists, truth in product(THERAPISTS, TRUTHS):
        parts = (range(first, options.runs + 1, 8) for first in range(1, 9))
        p = pd.concat(Parallel(options.jobs)(delayed(p_values)(therapists, truth, runs) for runs in parts))
        rates = ", ".join(f"{name} {(column.dropna() < 0.05).mean():.3f}" for name, column in p.items())
        print(f"{therapists} therapists, {truth} effects: {rates}; {p.isna().sum().sum()} did not converge", flush=True)


if __name__ == "__main__":
    main()
