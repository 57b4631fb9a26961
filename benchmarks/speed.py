"""From a DataFrame to the coefficient table, beside lmerTest and mixedlm: python -m benchmarks.speed [--quick]

It needs R, and `pip install mixedlm`.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import mixedlm
import numpy as np
import pandas as pd

import bridge
import pure
from benchmarks.lmertest import time_lmertest
from tests.trials import AOV, LMER, PAPER, SUM, TABLE_2, trial

INSTEVAL = "y ~ service + (1|s) + (1|d) + (1|dept:service)"


def with_pure(formula, data):
    table = pure.lmer(formula, data, SUM if "I" in data else None).coefficients()
    return table[["estimate", "std_error", "df"]].to_numpy()[1]


def with_mixedlm(formula, data):
    table = mixedlm.lmer(formula, data, contrasts=SUM if "I" in data else None).tidy()
    return table[["estimate", "std.error", "df"]].to_numpy(float)[1]


def timed(fit, formula, trials):
    if len(trials) > 3:
        fit(formula, trials[-1])
    rows = []
    for data in trials:
        started = time.perf_counter()
        answer = fit(formula, data)
        rows.append([time.perf_counter() - started, *answer])
    return np.array(rows)


def compare(name, formula, trials):
    # Taking turns spreads any change in the machine's speed over all three.
    timers = {"pure": partial(timed, with_pure), "lmerTest": time_lmertest, "mixedlm": partial(timed, with_mixedlm)}
    rounds = [[timer(formula, some) for timer in timers.values()] for some in (trials[at::3] for at in range(3))]
    results = dict(zip(timers, map(np.vstack, zip(*rounds, strict=True)), strict=True))
    our_seconds, our_estimate, our_error, our_df = results.pop("pure").T
    line = f"{name:<26}pure {1000 * np.median(our_seconds):7.1f} ms"
    for peer, theirs in results.items():
        their_seconds, their_estimate, their_error, their_df = theirs.T
        estimate = (np.abs(np.abs(their_estimate) - np.abs(our_estimate)) / our_error).max()
        error = np.abs(their_error / our_error - 1).max()
        df = np.abs(their_df / our_df - 1).max()
        ratio = np.median(their_seconds) / np.median(our_seconds)
        line += (
            f" | {peer} {1000 * np.median(their_seconds):7.0f} ms, x{ratio:<6.1f}"
            f" (off by {estimate:.0e} SE; SE {error:.0e}, df {df:.0e})"
        )
    print(line, flush=True)


def generated(design, dropout=0.0):
    trials = [trial(design, 2, seed, PAPER[design], dropout, TABLE_2[design]) for seed in range(21)]
    return [data.astype(dict.fromkeys(data.columns[:-1], "category")) for data in trials]


def seconds(command):
    started = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - started


def whole_command(folder):
    generated("c")[0].to_csv(folder / "trial.csv", index=False)
    (folder / "paper.R").write_text(
        f"library(lmerTest); d <- read.csv('{folder}/trial.csv', colClasses = c(rep('factor', 4), 'numeric'))\n"
        f"a <- aov({AOV['c']}, contrasts = list(I = contr.sum), data = d)\n"
        "summary(a); coefficients(a); print(model.tables(a, 'means'))\n"
        f"r <- lmer({LMER['c']}, contrasts = list(I = contr.sum), data = d)\n"
        "summary(r); ls_means(r, which = 'I', pairwise = TRUE); ranova(r)\n"
    )
    command = [sys.executable, "-m", "ixtrial", "analyse", folder / "trial.csv", "--backend", "pure"]
    ours, theirs = np.median([[seconds(command), seconds(["Rscript", folder / "paper.R"])] for _ in range(3)], axis=0)
    print(f"ixtrial analyse on (c): {ours:.2f} s; the paper's calls in Rscript: {theirs:.1f} s, x{theirs / ours:.1f}")


def peak_memory(folder, data):
    data.to_pickle(folder / "data.pickle")
    fit = f"pure.lmer({INSTEVAL!r}, pandas.read_pickle({str(folder / 'data.pickle')!r})).coefficients()"
    program = f"import pandas, pure; {fit}; print(open('/proc/self/status').read())"
    status = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    print(f"InstEval: the whole process peaks at {int(re.search(r'VmHWM:[^0-9]*([0-9]+)', status)[1]) / 1000:.0f} MB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the paper's designs")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for design in "abc":
        compare(f"Design ({design})", LMER[design], generated(design))
    compare("Design (c), 10% dropouts", LMER["c"], generated("c", 0.1))
    if not options.quick:
        ratings: pd.DataFrame = bridge.dataset("InstEval", "lme4")[["s", "d", "dept", "service", "y"]]
        compare("InstEval", INSTEVAL, [ratings] * 3)
        with tempfile.TemporaryDirectory() as folder:
            peak_memory(Path(folder), ratings)
            whole_command(Path(folder))


if __name__ == "__main__":
    main()
