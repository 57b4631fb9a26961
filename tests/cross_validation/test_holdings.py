"""However one table is held, both engines and `analyse` give one answer, or all refuse."""

import datetime
import subprocess

import numpy as np
import pandas as pd
import pytest

import bridge
import ixtrial
import pure
from tests.cross_validation import holdings
from tests.marks import slow
from tests.trials import trial

FORMULA = "y ~ arm + age + sessions + employed + (1|therapist) + (1|arm:therapist)"
COVARIATES = ["age", "sessions", "employed"]
HOLDERS = {
    "y": holdings.NUMBERS,
    "arm": holdings.TEXT,
    "therapist": holdings.CODES,
    "age": holdings.NUMBERS,
    "sessions": holdings.WHOLE,
    "employed": holdings.TRUTHS,
}
ENGINES = [pure, pytest.param(bridge, marks=pytest.mark.live_r)]


def table(seed):
    """As lists. Its numbers are eighths, which every type holds exactly, and the arms first appear in their order."""
    rng, rows = np.random.RandomState(seed), trial("a", 3, seed, (11, 3, 1, 1)).sort_values("I", kind="stable")
    columns = {
        "y": (rows["y"] * 8).round() / 8,
        "arm": rows["I"].map({1: "CBT", 2: "Counselling", 3: "Zoë's"}),
        "therapist": rows["T"],
        "age": rng.randint(160, 640, len(rows)) / 8,
        "sessions": rng.randint(12, size=len(rows)),
        "employed": rng.uniform(size=len(rows)) < 0.5,
    }
    columns = {name: cells.tolist() for name, cells in columns.items()}
    for name in rng.choice(list(columns), seed % 4):
        columns[name][rng.randint(1, len(rows))] = None
    return columns


def held(seed):
    rng = np.random.RandomState(seed)
    return holdings.CONTAINERS[seed % len(holdings.CONTAINERS)](rng, table(seed), HOLDERS)


def right_answer(seed):
    return pure.lmer(FORMULA, pd.DataFrame(table(seed)).dropna().infer_objects()).ls_means("arm", pairwise=True)


def analysed(data):
    return ixtrial.analyse(data, covariates=COVARIATES, backend="pure").pairwise


def assert_same(found, right, tolerance=1e-6):
    columns = ["term", "estimate", "std_error", "df"]
    pd.testing.assert_frame_equal(found[columns], right[columns], check_dtype=False, rtol=tolerance, atol=1e-7)


@pytest.mark.parametrize(
    "seeds", [np.arange(60), pytest.param(np.arange(60, 120), marks=pytest.mark.slow)], ids=range(2)
)
@pytest.mark.slow
def test_pure_and_analyse(seeds):
    for seed in seeds:
        print("seed", seed)
        assert_same(pure.lmer(FORMULA, held(seed)).ls_means("arm", pairwise=True), right_answer(seed))
        assert_same(analysed(held(seed)), right_answer(seed))


@pytest.mark.live_r
@pytest.mark.parametrize("seeds", np.split(np.arange(120), 2), ids=range(2))
def test_bridge(seeds):
    """By least squares, which is quick: the columns reach R in the same way for every kind of model."""
    formula = "y ~ arm + age + sessions + employed + factor(therapist)"
    for seed in seeds:
        print("seed", seed)
        right = pure.lm(formula, pd.DataFrame(table(seed)).dropna().infer_objects()).coefficients()
        assert_same(bridge.lm(formula, held(seed)).coefficients(), right)


@pytest.mark.parametrize("name", slow("parquet with an index", "zsav", "dta of Stata 10", among=holdings.WRITERS))
@pytest.mark.slow
def test_files(tmp_path, name):
    for seed in (3, 7):
        holdings.WRITERS[name](pd.DataFrame(table(seed)), tmp_path / "trial")
        assert_same(analysed(tmp_path / "trial"), right_answer(seed))


@pytest.mark.live_r
@pytest.mark.parametrize("name", holdings.R_WRITERS)
def test_rs_files(tmp_path, name):
    pd.DataFrame(table(3)).to_csv(tmp_path / "trial.csv", index=False)
    read = "trial <- read.csv('trial.csv', na.strings = '', encoding = 'UTF-8')"
    code = f"{read}; path <- 'trial'; {holdings.R_WRITERS[name]}"
    subprocess.run(["Rscript", "-e", code], cwd=tmp_path, check=True)
    assert_same(analysed(tmp_path / "trial"), right_answer(3))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("cause", "convert"),
    [
        ("dates", lambda days: datetime.date(2025, 1, 1) + datetime.timedelta(days)),
        ("dates", lambda days: datetime.datetime(2025, 1, 1) + datetime.timedelta(days)),
        ("durations", datetime.timedelta),
    ],
)
def test_all_refuse_a_time_however_it_is_held(engine, cause, convert):
    columns = table(0) | {"age": [convert(age) for age in table(0)["age"]]}
    kind = holdings.pyarrow.array(columns["age"]).type
    for data in (
        *(pd.DataFrame(columns | {"age": hold(columns["age"])}) for hold in (*holdings.ANY, holdings.arrow(kind))),
        *(pd.DataFrame(columns).set_index("age"), holdings.polars.DataFrame(columns), holdings.pyarrow.table(columns)),
    ):
        with pytest.raises(engine.ModelError, match=cause):
            engine.lmer(FORMULA, data)
        with pytest.raises(ixtrial.InputError, match=cause):
            analysed(data)
