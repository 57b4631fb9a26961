"""The grid of trials on which the engines are compared, and how they are compared."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd

from ixtrial.analysis.prepare import prepare
from ixtrial.analysis.requests import every_request
from ixtrial.engines.comparison.allowances import Units
from ixtrial.engines.comparison.compare import AGREE, compare, quantities
from ixtrial.engines.runner import pure_runner, r_runner
from ixtrial.settings import Settings
from tests.trials import flattened, partially_nested, trial, with_events, with_visits

RECORDED = Path(__file__).parent / "recorded"
CASES = [
    f"{design}-{interventions}-{condition}"
    for design, interventions, condition in itertools.product("abc", (2, 3, 4), ("balanced", "dropouts", "boundary"))
]


def case(name):
    design, interventions, condition = name.split("-")
    data = trial(design, int(interventions), seed=CASES.index(name), dropout=0.15 * (condition == "dropouts"))
    return flattened(data) if condition == "boundary" else data


def _spread(data, arm, sd):
    return data.assign(
        y=(data["y"] + sd * np.random.RandomState(0).normal(size=len(data)) * (data["I"] == arm)).round(6)
    )


def _with_baseline(data):
    return data.assign(baseline=(data["y"] + np.random.RandomState(0).normal(size=len(data))).round(3))


_FEW = 3, 2, 2, 3
_FACTORIAL = partially_nested("a", 3, sds=(1, 2, 1, 2), dropout=0.1).eval("talk = I // 2\ndrug = I % 2")
SHAPES = {
    "untreated": (partially_nested(), {}),
    "untreated-dropouts": (_with_baseline(partially_nested(dropout=0.2)), {"covariates": "baseline"}),
    "untreated-narrower": (partially_nested(dropout=0.2, sds=(0.1, 2)), {}),
    "untreated-boundary": (partially_nested(dropout=0.1, variances={"T": 0, "I:T": 0}), {}),
    "untreated-one-variance": (partially_nested(dropout=0.2), {"unequal_variances": False}),
    "untreated-two-crossed": (partially_nested("a", 2, dropout=0.2), {"control": 0}),
    "untreated-two-nested": (partially_nested("a", 2, dropout=0.2, nested=True), {}),
    "untreated-batches": (partially_nested("b", dropout=0.15), {}),
    "untreated-two-crossed-batches": (partially_nested("b", 2, sizes=(5, 2, 3, 1), dropout=0.15), {}),
    "untreated-two-nested-centres": (partially_nested("c", 2, nested=True, dropout=0.15), {"batch": False}),
    "untreated-batches-and-centres": (partially_nested("c", sizes=_FEW, dropout=0.15), {}),
    "untreated-fixed-centres": (partially_nested("c", dropout=0.15), {"batch": False, "fixed": "centre"}),
    "untreated-factorial": (
        _FACTORIAL.assign(T=_FACTORIAL["T"].where(_FACTORIAL["talk"] == 1)),
        {"intervention": ["talk", "drug"]},
    ),
    "unequal-first-wider": (_spread(trial("a", 3, dropout=0.1), 1, 4), {"unequal_variances": True}),
    "unequal-last-wider": (_spread(trial("b", sizes=(6, 2, 3, 1)), 2, 4), {"unequal_variances": True}),
    "unequal-arms-alone": (_spread(trial("a", 3, dropout=0.1), 2, 2), {"therapist": False, "unequal_variances": True}),
    "centres": (trial("c", 3), {"therapist": False, "batch": False}),
    "centres-and-batches": (trial("c", dropout=0.15), {"therapist": False}),
    "centres-fixed": (
        _with_baseline(trial("c", 3, dropout=0.15)),
        {"therapist": False, "fixed": ["centre", "batch"], "covariates": "baseline"},
    ),
    "centres-fixed-empty-cell": (
        trial("c", 3).query("not (C == 2 and I == 1)"),
        {"therapist": False, "batch": False, "fixed": "centre"},
    ),
    "fixed-batches": (trial("b", dropout=0.15), {"fixed": "batch"}),
    "fixed-centres": (trial("c", sizes=_FEW), {"fixed": "centre"}),
}
_BY_VISIT = {"visit": "visit"}
_CENTRES = with_visits(trial("c", sizes=(2, 4, 1, 5)).drop(columns="B"))
VISITS = {
    "visits-crossed": (with_visits(trial("a", dropout=0.1)), _BY_VISIT | {"baseline": "baseline", "at": 6}),
    "visits-three-arms": (
        with_visits(trial("a", 3, sizes=(6, 3, 1, 1))),
        _BY_VISIT | {"covariance": "ar1h", "adjust": "holm"},
    ),
    "visits-nested": (
        with_visits(trial("a", sizes=(5, 5, 1, 1)).eval("T = T + 100 * I")),
        _BY_VISIT | {"covariance": "toep"},
    ),
    "visits-untreated": (with_visits(partially_nested(sizes=(8, 5, 1, 1))), _BY_VISIT | {"baseline": "baseline"}),
    "visits-centres": (_CENTRES, _BY_VISIT | {"therapist": False, "covariance": "csh"}),
    "visits-fixed-centres": (_CENTRES, _BY_VISIT | {"therapist": False, "fixed": "centre", "covariance": "toeph"}),
    "visits-unequal": (
        _CENTRES,
        _BY_VISIT | {"therapist": False, "centre": False, "unequal_variances": True, "covariance": "ar1"},
    ),
    "visits-factorial": (
        with_visits(trial("a", 4, sizes=(5, 2, 1, 1)), (1, 2)).eval("talk = I // 3\ndrug = I % 2"),
        _BY_VISIT | {"intervention": ["talk", "drug"], "therapist": False, "covariance": "cs"},
    ),
}
SHAPES |= VISITS

_CROSSED, _BLOCKED = trial("a", sizes=(10, 10, 1, 1), dropout=0.1), trial("b", sizes=(6, 4, 3, 1), dropout=0.1)
_SITES = with_events(_with_baseline(trial("c", 3, sizes=(3, 4, 1, 4)).drop(columns="B")))
_NO_EVENTS = _SITES.assign(y=_SITES["y"].mask(_SITES["C"] == 1, "no"))
_COUNT, _TOTALS = {"exposure": "time"}, {"trials": "n"}
EVENTS = {
    "binary-crossed": (with_events(_with_baseline(_CROSSED)), {"covariates": "baseline"}),
    "binary-blocked": (with_events(_BLOCKED), {"ddf": "asymptotic"}),
    "binary-multicentre": (with_events(trial("c", sizes=(2, 3, 2, 3))), {}),
    "binary-nested": (with_events(_CROSSED.eval("T = T + 100 * I")), {"event": "no"}),
    "binary-untreated": (with_events(partially_nested(sizes=(10, 10, 1, 1))), {}),
    "binary-untreated-two": (with_events(partially_nested("a", 2, sizes=(8, 8, 1, 1))), {"adjust": "holm"}),
    "binary-factorial": (
        with_events(trial("a", 4, sizes=(6, 6, 1, 1))).eval("talk = I // 3\ndrug = I % 2"),
        {"intervention": ["talk", "drug"]},
    ),
    "binary-fixed-centres": (_SITES, {"fixed": "centre", "covariates": "baseline"}),
    "binary-separated-centre": (_NO_EVENTS, {"fixed": "centre"}),
    "binary-separated-arm": (_SITES.assign(y=_SITES["y"].mask(_SITES["I"] == 3, "no")), {"centre": False}),
    "binary-no-random-term": (_NO_EVENTS, {"therapist": False, "fixed": "centre"}),
    "tallies": (with_events(_CROSSED, "tallies"), _TOTALS),
    "days-overdispersed": (with_events(_CROSSED, "days", dispersion=0.7), _TOTALS),
    "count": (with_events(_CROSSED, "count", 2), _COUNT),
    "count-overdispersed": (with_events(partially_nested(sizes=(8, 8, 1, 1)), "count", 3, dispersion=0.7), _COUNT),
    "count-no-random-term": (with_events(_CROSSED, "count", 2, spread=0.1), _COUNT | {"therapist": False}),
}


def recorded(name):
    return pd.read_csv(RECORDED / f"{name}.csv", dtype={"term": str})


def results(engine, data, **settings):
    """Every table of the analysis, in the long format."""
    prepared = prepare(data, Settings.of(**settings))
    runner = pure_runner(prepared.trial.rows) if engine == "pure" else r_runner(prepared.trial.rows, "tight")
    return quantities(runner, every_request(prepared))


def failures(ours, theirs, outcome_sd=1.0):
    table = compare(ours, theirs, Units(outcome_sd))
    return table[table["status"] != AGREE]


def assert_agree(ours, theirs, outcome_sd=1.0):
    failed = failures(ours, theirs, outcome_sd)
    assert failed.empty, f"\n{failed.to_string()}"
    assert ours[["table", "term"]].equals(theirs[["table", "term"]]), "the rows are in another order"
