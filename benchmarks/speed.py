"""From a DataFrame to the coefficient table, beside lmerTest, mixedlm and glmm: python -m benchmarks.speed [--quick]

It needs R, and `pip install mixedlm glmm`. All are given the same columns, with the factors as categoricals.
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

import glmm
import mixedlm
import numpy as np
import pandas as pd

import bridge
import pure
from benchmarks.command import seconds
from benchmarks.lmertest import time_lmertest
from pure.inference.solution import Solution
from pure.inference.tables import t_table
from pure.models.linear import mixed_model
from tests.trials import AOV, LMER, PAPER, TABLE_2, trial

INSTEVAL = "y ~ service + (1|s) + (1|d) + (1|dept)"
SLEEPSTUDY = "Reaction ~ Days + (Days|Subject)"


def with_pure(formula, data):
    table = pure.lmer(formula, data).coefficients()
    return lambda: table[["estimate", "std_error", "df"]].to_numpy()[1]


def with_mixedlm(formula, data):
    table = mixedlm.lmer(formula, data).tidy()
    return lambda: table[["estimate", "std.error", "df"]].to_numpy(float)[1]


def with_glmm(formula, data):
    fit = glmm.fit(data, formula)
    answer = fit.beta[1], fit.se[1], fit.coef_df[1]
    return lambda: answer


def timed(fit, formula, trials):
    """A `fit` gives a function that picks out the second coefficient, which is no part of the work."""
    if len(trials) > 3:
        fit(formula, trials[-1])
    rows = []
    for data in trials:
        started = time.perf_counter()
        answer = fit(formula, data)
        rows.append([time.perf_counter() - started, *answer()])
    return np.array(rows)


def with_cells_as_columns(formula, trials):
    """glmm cannot read a group of three factors."""
    for group in set(re.findall(r"\w+:\w+:\w+", formula)):
        factors, name = group.split(":"), group.replace(":", "")
        cells = (data.groupby(factors, observed=True).ngroup().astype("category") for data in trials)
        trials = [data.assign(**{name: column}) for data, column in zip(trials, cells, strict=True)]
        formula = formula.replace(group, name)
    return formula, trials


def compare(name, formula, trials, peers=("lmerTest", "mixedlm", "glmm")):
    formula, trials = with_cells_as_columns(formula, trials)
    # Taking turns spreads any change in the machine's speed over all of them.
    others = {"lmerTest": time_lmertest, "mixedlm": partial(timed, with_mixedlm), "glmm": partial(timed, with_glmm)}
    timers = {"pure": partial(timed, with_pure), **{peer: others[peer] for peer in peers}}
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
            f"\n  {peer:<10}{1000 * np.median(their_seconds):9.1f} ms, x{ratio:<7.2f}"
            f" (off by {estimate:.0e} SE; SE {error:.0e}, df {df:.0e})"
        )
    print(line, flush=True)


def generated(design, dropout=0.0):
    trials = [trial(design, 2, seed, PAPER[design], dropout, TABLE_2[design]) for seed in range(21)]
    return [data.astype(dict.fromkeys(data.columns[:-1], "category")) for data in trials]


def refits():
    formula, data, ratios = LMER["a"], generated("a", 0.1)[0], []
    fit = pure.lmer(formula, data)
    outcomes = fit.simulate(1000, seed=1)
    trials = [data.assign(y=outcome) for _, outcome in outcomes.items()]
    for _ in range(3):
        started = time.perf_counter()
        fit.refit(outcomes).coefficients()
        ours = time.perf_counter() - started
        ratios.append([ours, *(timed(each, formula, trials)[:, 0].sum() / ours for each in (with_glmm, with_pure))])
    print(
        "refit of 1,000 outcomes: {:.2f} s; a loop of glmm x{:.1f}, of pure x{:.1f}".format(*np.median(ratios, axis=0))
    )


def stages(name, formula, trials):
    """Where the time of a small fit goes, in units of glmm's whole fit."""
    rows = []
    for data in trials * 5:
        times = [time.perf_counter()]
        model = mixed_model(formula, data, {})
        times.append(time.perf_counter())
        criterion = model.criterion(True)
        times.append(time.perf_counter())
        solution = Solution(criterion, model.fixed.to_coefficients, model.fixed.least_squares)
        times.append(time.perf_counter())
        t_table(model.fixed.names, *(row[0] for row in solution.estimates(np.eye(2), "satterthwaite")), 0.95)
        rows.append([*np.diff([*times, time.perf_counter()]), solution.optimum.evaluations])
    *parts, evaluations = np.median(rows, axis=0)
    shares = np.array(parts) / np.median(timed(with_glmm, formula, trials * 5)[:, 0])
    line = "model matrices {:.2f}, cross-products {:.2f}, search {:.2f}, df and table {:.2f}".format(*shares)
    print(f"{name}, in fits of glmm: {line}; {evaluations:.0f} evaluations")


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
    parser.add_argument("--quick", action="store_true", help="only the small models and refit, beside glmm alone")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    nights = bridge.dataset("sleepstudy", "lme4")
    for work in ("Design (a), 10% dropouts", LMER["a"], generated("a", 0.1)), ("sleepstudy", SLEEPSTUDY, [nights] * 21):
        compare(*work, **({"peers": ["glmm"]} if options.quick else {}))
        stages(*work)
    refits()
    if not options.quick:
        for design in "abc":
            compare(f"Design ({design})", LMER[design], generated(design))
        compare("Design (c), 10% dropouts", LMER["c"], generated("c", 0.1))
        ratings: pd.DataFrame = bridge.dataset("InstEval", "lme4")[["s", "d", "dept", "service", "y"]]
        compare("InstEval", INSTEVAL, [ratings] * 3)
        with tempfile.TemporaryDirectory() as folder:
            peak_memory(Path(folder), ratings)
            whole_command(Path(folder))


if __name__ == "__main__":
    main()
