"""Repeated visits, from a DataFrame to the coefficient table with df: python -m benchmarks.visits

First beside R, which is timed inside R; then with more and more patients. It needs ../shared.
"""

import subprocess
import time
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd

import ixtrial
import pure
from tests.trials import ROOT

SHARED = ROOT.parent / "shared"
FEV = "FEV1 ~ ARMCD * AVISIT + RACE + SEX"
THERAPISTS = "score ~ arm * month + baseline * month + (1 | therapist) + (1 | arm:therapist)"
GLS = f"""gls({FEV}, data, corSymm(form = ~ as.integer(AVISIT) | USUBJID), varIdent(form = ~ 1 | AVISIT),
  na.action = na.omit)"""
LMER = f"""lmerTest::lmer({THERAPISTS} + (0 + month | patient), data,
  control = lme4::lmerControl(check.nobs.vs.nlev = "ignore", check.nobs.vs.nRE = "ignore"))"""
PROGRAM = """
library(nlme)
data <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
if (!is.null(data$month)) data$month <- factor(data$month)
for (turn in 1:4) {{
  started <- Sys.time()
  fit <- suppressWarnings(suppressMessages({call}))
  table <- coef(summary(fit))
  cat(as.numeric(Sys.time() - started, units = "secs"), format(-2 * logLik(fit), digits = 15), "\\n")
}}
"""


def in_r(call: str, path) -> np.ndarray:
    """Seconds and the criterion, for each fit but the first, which warms R up."""
    command = ["Rscript", "-e", PROGRAM.format(call=call), path]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return np.array([line.split() for line in lines[1:]], float)


def in_pure(formula: str, data: pd.DataFrame, residual: str) -> tuple[float, float]:
    started = time.perf_counter()
    fit = pure.lmer(formula, data, residual=residual)
    fit.coefficients()
    return time.perf_counter() - started, fit.criterion


def beside_r(name: str, call: str, path, fit) -> None:
    fit()
    turns = [(np.array([fit() for _ in range(15)]), in_r(call, path)) for _ in range(3)]
    (ours, criterion), (theirs, in_theirs) = (np.median(np.vstack(side), axis=0) for side in zip(*turns, strict=True))
    print(
        f"{name}: pure {1000 * ours:.1f} ms, R {1000 * theirs:.0f} ms, x{theirs / ours:.0f}; "
        f"R's criterion is {in_theirs - criterion:.2g} above pure's"
    )


def large_trial(therapists: int, replicates: int) -> pd.DataFrame:
    """Eight visits. A quarter drop out, and a tenth of the other visits are missed, so there are many patterns."""
    design = ixtrial.Design(2, therapists, replicates)
    variances = {"T": 0.1, "I:T": 0.1, "T:visit": 0.05, "I:T:visit": 0.05, "Residual": 1}
    data = ixtrial.simulate_trial(design, 0.3, variances, seed=1, visits=8, dropout=0.25).astype({"visit": "category"})
    return data[np.random.default_rng(0).random(len(data)) > 0.1].astype({"intervention": "category"})


def cost(formula: str, data: pd.DataFrame) -> tuple[float, float]:
    fit = partial(in_pure, formula, data, "us(visit | patient)")
    seconds = min(fit()[0] for _ in range(3))
    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


def main() -> None:
    fev, visits = SHARED / "references" / "fev.csv", SHARED / "shapes" / "visits.csv"
    beside_r("fev.csv, gls", GLS, fev, partial(in_pure, FEV, pd.read_csv(fev), "us(AVISIT | USUBJID)"))
    data = pd.read_csv(visits).astype({"month": "category"})
    beside_r("visits.csv, lmer", LMER, visits, partial(in_pure, THERAPISTS, data, "us(month | patient)"))

    terms = "therapist", "intervention:therapist", "therapist:visit", "intervention:therapist:visit"
    formula = " + ".join(["outcome ~ intervention * visit", *(f"(1 | {term})" for term in terms)])
    for sizes in ((10, 10), (10, 100), (10, 1000)), ((10, 10), (100, 10), (1000, 10)):
        before = None
        for therapists, replicates in sizes:
            now = cost(formula, large_trial(therapists, replicates))
            times, memory = np.divide(now, before or now)
            print(
                f"{2 * therapists * replicates:6,} patients, {therapists:5,} therapists: "
                f"{now[0]:5.2f} s (x{times:.1f}), {now[1]:4.0f} MB (x{memory:.1f})",
                flush=True,
            )
            before = now


if __name__ == "__main__":
    main()
