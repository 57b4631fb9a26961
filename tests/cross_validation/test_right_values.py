"""Inputs that once got a wrong number with no note, in each engine. The right values are lmerTest's, in R 4.2.2."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest

import bridge
import ixtrial
import pure
from tests.trials import fault

DATA = pd.read_csv(fault("small.csv"))
FORMULA = "y ~ a + x + (1|g)"
LABELLED = {"C": 1, "A": -1, "B": 0}


@pytest.fixture(params=[pure, pytest.param(bridge, marks=pytest.mark.live_r)], ids=["pure", "bridge"])
def engine(request):
    return request.param


def near(value):
    """R's figures have seven digits, and its default optimiser gave them."""
    return pytest.approx(value, abs=2e-6)


def test_means_take_functions_of_the_covariates_mean(engine):
    row = engine.lmer("y ~ a*(t + I(t^2)) + (1|g)", DATA).ls_means("a", pairwise=True).iloc[0]
    assert (row["term"], row["estimate"], row["p_value"]) == ("aA - aB", near(-1.0553668), near(0.1498306))


@pytest.mark.parametrize("weights", [LABELLED, pd.Series(LABELLED), pd.Series(LABELLED).iloc[:2]])
def test_analyse_reads_weights_by_their_labels(weights):
    result = ixtrial.analyse(DATA, "y", "a", "g", contrasts={"C - A": weights}, backend="pure")
    assert result.contrasts["estimate"].iloc[0] == near(0.4966905)


@pytest.mark.parametrize("holder", [dict, pd.Series, lambda weights: pd.DataFrame([weights])])
def test_a_test_reads_weights_by_their_labels(engine, holder):
    fit = engine.lmer(FORMULA, DATA)
    weights = holder({"x": 0, "aC": 1, "aB": -1, "(Intercept)": 0})
    assert fit.contest(weights, joint=False)["estimate"].item() == near(
        fit.coefficients()["estimate"][2] - fit.coefficients()["estimate"][1]
    )


@pytest.mark.parametrize("holder", [dict, pd.Series, lambda weights: pd.Series(weights).to_frame()])
def test_a_coding_reads_weights_by_their_labels(engine, holder):
    fit = engine.lmer(FORMULA, DATA, contrasts={"a": holder(LABELLED)})
    assert fit.coefficients()["estimate"][1] == near(0.1237297)


DECIMALS = [Decimal(str(value)) for value in DATA["x"]]


@pytest.mark.parametrize(
    "data",
    [
        DATA.assign(x=pd.array(DECIMALS, pd.ArrowDtype(pyarrow.decimal128(6, 2)))),
        DATA.assign(x=DECIMALS),
        polars.from_pandas(DATA).with_columns(polars.Series("x", DECIMALS)),
    ],
    ids=["Arrow", "object", "polars"],
)
def test_decimals_are_numbers(engine, data):
    estimates = engine.lmer(FORMULA, data).coefficients()["estimate"]
    assert (len(estimates), estimates.iloc[-1]) == (4, near(0.1160601))


DAYS = pd.to_timedelta(DATA["x"].round(), "D")
START = pd.Timestamp("2025-01-01")
TIMES = {
    "date": ((START + DAYS).dt.date, "dates"),
    "datetime64": (START + DAYS, "dates"),
    "with a time zone": ((START + DAYS).dt.tz_localize("UTC"), "dates"),
    "period": ((START + DAYS).dt.to_period("D"), "dates"),
    "time of day": ([datetime.time(8, days) for days in DAYS.dt.days % 60], "dates or times"),
    "duration": (DAYS, "durations"),
    "complex": (DATA["x"] + 1j, "complex"),
    "interval": (pd.cut(DATA["x"], 9).astype(object), "Interval"),
    "list": ([[value] for value in DATA["x"]], "list"),
    "fractions among text": (DATA["x"].astype(object).mask(DATA.index == 3, "<5"), "mixture|'<5'"),
}


@pytest.mark.parametrize("name", TIMES)
def test_what_is_neither_number_nor_label_is_refused_by_name(engine, name):
    column, cause = TIMES[name]
    with pytest.raises(engine.ModelError, match=f"'x'.*({cause})"):
        engine.lmer(FORMULA, DATA.assign(x=column))
    with pytest.raises(ixtrial.InputError, match=f"'x'.*({cause})"):
        ixtrial.analyse(DATA.assign(x=column), "y", "a", "g", covariates="x", backend="pure")


@pytest.mark.parametrize("name", ["date", "duration"])
def test_times_written_as_text_are_not_taken_for_categories(tmp_path, name):
    DATA.assign(x=TIMES[name][0]).to_csv(tmp_path / "trial.csv", index=False)
    with pytest.raises(ixtrial.InputError, match=f"'x' holds {TIMES[name][1]}"):
        ixtrial.analyse(tmp_path / "trial.csv", "y", "a", "g", covariates="x", backend="pure")


def test_a_missing_group_gets_the_populations_prediction(engine):
    fit, new = engine.lmer(FORMULA, DATA), DATA.head(3).assign(g=[None, 99, np.nan])
    assert list(fit.predict(new, allow_new_levels=True)) == pytest.approx(list(fit.predict(new, random=False)))


def test_a_covariate_given_as_text_is_said_to_be_text(engine):
    with pytest.raises(engine.ModelError, match=r"'x'.*holds.* text"):
        engine.lmer(FORMULA, DATA).predict(DATA.head(3).assign(x="50"))


def test_fits_to_different_rows_say_that_missing_values_may_be_why(engine):
    gappy = DATA.assign(x=DATA["x"].mask(DATA.index < 3))
    with pytest.raises(engine.ModelError, match=r"[Mm]issing values"):
        engine.lmer("y ~ a + (1|g)", gappy).compare(engine.lmer(FORMULA, gappy))


@pytest.mark.parametrize(
    ("arms", "control", "first"),
    [
        (DATA["s"] == "m", False, "TRUE - FALSE"),
        (DATA["s"] == "m", np.True_, "FALSE - TRUE"),
        ((DATA["s"] == "m") * 1.0, 0.0, "1 - 0"),
        ((DATA["s"] == "m") * 1, np.float64(1), "0 - 1"),
    ],
)
def test_a_control_taken_from_the_column_itself(arms, control, first):
    result = ixtrial.analyse(DATA.assign(arm=arms), "y", "arm", "g", control=control, backend="pure")
    assert result.pairwise["term"].item().replace("arm", "") == first
