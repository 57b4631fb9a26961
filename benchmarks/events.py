"""Binary outcomes, from a DataFrame to the coefficient table: python -m benchmarks.events

Beside glmer's default call, which is timed inside R, and glmm. It needs R, ../shared and `pip install glmm`.
"""

import resource
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import glmm
import numpy as np
import pandas as pd

import bridge
import ixtrial
import pure
from tests.trials import ROOT

RECOVERY = "recovered ~ arm + baseline + (1|therapist) + (1|arm:therapist)"
VERBAGG = "r2 ~ Anger + Gender + btype + situ + (1|id) + (1|item)"
SIMULATED = "outcome ~ intervention + (1|therapist) + (1|intervention:therapist)"
# Like recovery.csv, in its size and its estimates.
STUDY = {
    "design": ixtrial.Design(2, therapists=16, replicates=15),
    "difference": 0.49,
    "variances": {"T": 0.59, "I:T": 0.34},
    "risk": 0.35,
    "dropout": 0.05,
    "seed": 1,
}
RUNS = 2_000
PROGRAM = """
suppressMessages(library(lme4))
arguments <- commandArgs(TRUE)
trials <- read.csv(arguments[1], stringsAsFactors = TRUE)
if (!is.null(trials$therapist)) trials$therapist <- factor(trials$therapist)
invisible(coef(summary(glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), cbpp, binomial))))
for (data in split(trials, trials$run)) {
  started <- Sys.time()
  table <- suppressMessages(suppressWarnings(coef(summary(glmer(as.formula(arguments[2]), data, binomial)))))
  cat(as.numeric(Sys.time() - started, units = "secs"), format(table[2, 1:2], digits = 17), "\\n")
}
"""


def with_glmer(formula, trials):
    with tempfile.TemporaryDirectory() as folder:
        program, data = Path(folder, "time.R"), Path(folder, "trials.csv")
        program.write_text(PROGRAM)
        pd.concat(trial.assign(run=run) for run, trial in enumerate(trials)).to_csv(data, index=False)
        output = subprocess.run(["Rscript", program, data, formula], capture_output=True, text=True, check=True)
    return np.array([line.split() for line in output.stdout.splitlines()], float)


def with_pure(formula, data):
    return pure.glmer(formula, data).coefficients()


def with_glmm(formula, data):
    fit = glmm.fit(data, formula, "binomial")
    return {"estimate": fit.beta, "std_error": fit.se}


def timed(fit, formula, data):
    started = time.perf_counter()
    table = fit(formula, data)
    return time.perf_counter() - started, table["estimate"][1], table["std_error"][1]


def compare(name, formula, data, in_python, in_r):
    """The programs take turns, and are given the same columns."""
    results = {"pure": [], "glmm": [], "glmer": []}
    for _ in range(3):
        for _ in range(in_python):
            results["pure"].append(timed(with_pure, formula, data))
            results["glmm"].append(timed(with_glmm, formula, data))
        results["glmer"].extend(with_glmer(formula, [data] * in_r))
    medians = {program: np.median(rows, axis=0) for program, rows in results.items()}
    seconds, estimate, error = medians.pop("pure")
    print(f"{name}: pure {1000 * seconds:.1f} ms")
    for program, (theirs, their_estimate, their_error) in medians.items():
        print(
            f"  {program} {1000 * theirs:.1f} ms, x{theirs / seconds:.2f} (off by "
            f"{abs(abs(their_estimate) - abs(estimate)) / error:.0e} SE; SE {abs(their_error / error - 1):.0e})",
            flush=True,
        )


def simulation():
    """In one process. Each trial is made and fitted twice: with the true difference, and without."""
    trials = [ixtrial.simulate_trial(**STUDY, run=run).dropna() for run in range(1, 22)]
    ours, theirs = [], []
    for some in (trials[at::3] for at in range(3)):
        started = time.perf_counter()
        ixtrial.simulate(**STUDY, runs=RUNS, workers=1)
        ours.append((time.perf_counter() - started) / RUNS)
        theirs.extend(with_glmer(SIMULATED, some)[:, 0])
    ours, theirs = np.median(ours), np.median(theirs)
    print(
        f"Each of {RUNS:,} simulated trials: {1000 * ours:.2f} ms; glmer {1000 * theirs:.0f} ms, x{theirs / ours:.0f}"
    )


def many_fixed_centres():
    """X is dense, so this is the costly kind of trial."""
    design = ixtrial.Design(2, therapists=4, replicates=50, centres=150)
    data = ixtrial.simulate_trial(design, 0.3, {"C": 0.25, "T": 0.15, "I:T": 0.05}, seed=1, risk=0.3)
    started = time.perf_counter()
    ixtrial.analyse(data, family="binary", fixed="centre", backend="pure")
    seconds, peak = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"{len(data):,} patients in 150 fixed centres: {seconds:.0f} s, and the process's peak {peak / 1e6:.1f} GB")


def main():
    warnings.simplefilter("ignore")
    recovery = pd.read_csv(
        ROOT.parent / "shared/shapes/recovery.csv", dtype={"arm": "category", "therapist": "category"}
    )
    compare("recovery.csv", RECOVERY, recovery.assign(recovered=(recovery["recovered"] == "yes") * 1.0), 30, 5)
    answers = bridge.dataset("VerbAgg", "lme4")
    compare("VerbAgg", VERBAGG, answers.assign(r2=(answers["r2"] == "Y") * 1.0), 5, 1)
    simulation()
    many_fixed_centres()


if __name__ == "__main__":
    main()
