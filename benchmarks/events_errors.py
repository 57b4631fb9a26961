"""The Type I error and power of tests for events: python -m benchmarks.events_errors [--counts] [--scale 1]

For a binary outcome, `analyse`'s test beside lme4's z test. With --counts, with and without overdispersion allowed for.
"""

import argparse
import itertools

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

from ixtrial.analysis.prepare import prepare
from ixtrial.analysis.requests import regression_requests
from ixtrial.engines.formulas import regression_formula
from ixtrial.engines.runner import pure_runner
from ixtrial.settings import Settings
from pure.entrances.many import f_tail
from pure.entrances.many_events import EventReplications

# Each design, with its runs.
DESIGNS = {"(a)": 10_000, "(b)": 2_000, "(c)": 2_000, "Partially nested": 10_000, "(a), uneven caseloads": 10_000}
# Each number of therapists, with the centres that they are shared among in design (c).
THERAPISTS = {6: 3, 12: 4, 30: 6}
RISKS = 0.1, 0.3, 0.5
BATCHES, IN_EACH_ARM = 5, 20
# Of log odds.
VARIANCES = {
    "small": {"T": 0.15, "I:T": 0.05, "B": 0.05, "I:B": 0.02, "C": 0.1, "I:C": 0.02},
    "large": {"T": 0.5, "I:T": 0.35, "B": 0.1, "I:B": 0.15, "C": 0.2, "I:C": 0.15, "T:B": 0.05, "I:T:B": 0.05},
}
LOG_ODDS_RATIO = np.log(2)


def patients_of(design: str, therapists: int) -> pd.DataFrame:
    caseloads = np.full(therapists, IN_EACH_ARM)
    if "uneven" in design:
        # The busiest therapist has ten times the patients of the least busy.
        shares = np.geomspace(1, 10, therapists)
        caseloads = np.rint(shares / shares.mean() * IN_EACH_ARM).astype(int)
    rows = [(t, i, n % BATCHES) for t in range(therapists) for i in (0, 1) for n in range(caseloads[t])]
    patients = pd.DataFrame(rows, columns=[*"TIB"])
    patients["C"] = patients["T"] % THERAPISTS[therapists]
    if design == "Partially nested":
        patients["T"] = (patients["T"] + 1).where(patients["I"] == 0)
    return patients[[*{"(b)": "BTI", "(c)": "CBTI"}.get(design, "TI")]]


def rejections(design: str, therapists: int, risk: float, size: str, effect: float, runs: int) -> dict:
    """A run that failed or had no test counts as not rejecting."""
    rng = np.random.default_rng([therapists, int(100 * risk), len(design), len(size), bool(effect)])
    patients = patients_of(design, therapists)
    prepared = prepare(patients.assign(y=rng.integers(0, 2, len(patients))), Settings.of(family="binary"))
    rows, model = prepared.trial.rows, prepared.model
    codes = rows.groupby(model.roles.factors, observed=True).ngroup().to_numpy()
    cells, sizes = rows.groupby(codes).first(), np.tile(np.bincount(codes) * 1.0, (runs, 1))
    eta = np.tile(special.logit(risk) + effect * (cells["I"] == "0").to_numpy(), (runs, 1))
    for term in model.random:
        levels = cells.groupby(list(term.group), observed=True).ngroup().to_numpy()
        effects = rng.normal(0, np.sqrt(VARIANCES[size].get(term.name, 0)), (runs, levels.max() + 1))[:, levels]
        eta += effects * cells[term.among].to_numpy() if term.among else effects
    events = rng.binomial(sizes.astype(int), special.expit(eta)) * 1.0

    replications = EventReplications(regression_formula(model), rows, model.contrasts, codes)
    hypothesis, counts = replications.hypothesis("I"), {"t": 0, "z": 0, "untested": 0}
    (df,) = replications.design_df(hypothesis, sizes[:1])
    for part in np.array_split(np.arange(runs), -(-runs // replications.runs_at_once)):
        _, solution = replications.from_cells(events[part], sizes[part])
        statistic = solution.f_statistic(hypothesis, 0)[1][solution.converged]
        counts["t"] += (f_tail(statistic, 1, df) < 0.05).sum()
        counts["z"] += (f_tail(statistic, 1, np.inf) < 0.05).sum()
        counts["untested"] += len(part) - len(statistic)
    return {"df": df} | {name: count / runs for name, count in counts.items()}


def binary(design: str, therapists: int, risk: float, size: str, scale: float) -> dict:
    runs = int(DESIGNS[design] * scale)
    null, power = (
        rejections(design, therapists, risk, size, *each) for each in ((0, runs), (LOG_ODDS_RATIO, runs // 4))
    )
    scenario = {"design": design, "therapists": therapists, "variances": size, "risk": risk}
    return scenario | null | {"t power": power["t"], "z power": power["z"]}


def counts(therapists: int | None, shapes: tuple[float, float], runs: int) -> dict:
    """Counts of mean 2, whose rates have a gamma distribution of each arm's shape. An infinite one gives Poisson's."""
    rng, patients, results = np.random.default_rng(0), patients_of("(a)", therapists or 6), []
    for _ in range(runs):
        means = np.full(len(patients), 2.0)
        for term, variance in {"T": 0.05, "I:T": 0.02}.items() if therapists else ():
            levels = patients.groupby(term.split(":")).ngroup()
            means *= np.exp(rng.normal(0, np.sqrt(variance), levels.max() + 1))[levels]
        shape = np.take(shapes, patients["I"])
        frailty = rng.gamma(shape, 1 / shape) if np.isfinite(shapes[0]) else 1
        data, row = patients.assign(y=rng.poisson(means * frailty)), {}
        for name, given in {"analyse": None, "no allowance": False}.items():
            settings = Settings.of(family="count", overdispersion=given, therapist="T" if therapists else False)
            prepared = prepare(data, settings)
            (request,) = (request for request in regression_requests(prepared) if request.table == "pairwise")
            row[name] = pure_runner(prepared.trial.rows).table(request)["p_value"][0] < 0.05
            row.setdefault("detected", prepared.model.dispersion.is_allowed_for)
        results.append(row)
    return {"therapists": therapists, "shapes": shapes, **pd.DataFrame(results).mean()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--counts", action="store_true")
    parser.add_argument("--scale", type=float, default=1, help="multiplies every number of runs")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    if options.counts:
        grid = itertools.product((None, 12), ((np.inf, np.inf), (10, 10), (1, 1), (0.5, 5)))
        tasks = (delayed(counts)(*scenario, int(1_000 * options.scale)) for scenario in grid)
    else:
        grid = itertools.product(DESIGNS, THERAPISTS, RISKS, VARIANCES)
        tasks = (delayed(binary)(*scenario, options.scale) for scenario in grid)
    table = pd.DataFrame(Parallel(options.jobs)(tasks))
    print(table.to_string(index=False, float_format="{:.3f}".format))
    if not options.counts:
        columns = {"df": "first", "t": ["min", "max"], "z": ["min", "max"], "t power": "mean", "z power": "mean"}
        summary = table.groupby(["design", "therapists"], sort=False).agg(columns)
        print(f"\nOver the risks and variances:\n{summary.to_string(float_format='{:.3f}'.format)}")


if __name__ == "__main__":
    main()
