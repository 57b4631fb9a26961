"""Each engine, in its own code, on rounding error in a label, the other byte order and the order of visits."""

import numpy as np
import pandas as pd
import pytest

import bridge
import ixtrial
import pure
from tests.trials import trial

DATA = trial("a", 3)
DOSES = DATA.assign(dose=DATA["I"].map({1: 0.1, 2: 0.3, 3: 3.0}), unit=DATA["T"] / 10)
# Every other row has the same values, reached by arithmetic that rounds another way.
ROUNDED = DOSES.assign(
    **{name: np.where(DOSES.index % 2, np.nextafter(DOSES[name], 9), DOSES[name]) for name in ("dose", "unit")}
)
WEEKS = ["Week 2", "Week 4", "Week 10"]


@pytest.fixture(params=[pure, pytest.param(bridge, marks=pytest.mark.live_r)], ids=["pure", "bridge"])
def engine(request):
    return request.param


def test_numbers_that_r_prints_alike_are_one_level(engine):
    assert 0.1 * 3 in set(ROUNDED["dose"])
    exact, rounded = (engine.lmer("y ~ factor(dose) + (1|unit)", data) for data in (DOSES, ROUNDED))
    assert list(rounded.coefficients()["term"]) == ["(Intercept)", "factor(dose)0.3", "factor(dose)3"]
    assert rounded.criterion == exact.criterion


def test_long_identifiers_stay_apart(engine):
    long = DATA.assign(T=DATA["T"] + 4e15)
    assert engine.lmer("y ~ (1|T)", long).criterion == engine.lmer("y ~ (1|T)", DATA).criterion


def test_and_so_in_a_trial_and_in_its_file(tmp_path):
    roles = {"outcome": "y", "intervention": "dose", "therapist": "unit", "backend": "pure"}
    ROUNDED.to_csv(tmp_path / "trial.csv", index=False)
    exact = ixtrial.analyse(DOSES, **roles).pairwise
    for data in (ROUNDED, tmp_path / "trial.csv"):
        found = ixtrial.analyse(data, **roles).pairwise
        assert list(found["std_error"]) == pytest.approx(list(exact["std_error"]), rel=1e-12)


def swapped(data):
    return data.astype({name: dtype.newbyteorder() for name, dtype in data.select_dtypes("number").dtypes.items()})


def test_the_other_byte_order(engine):
    formula, data = "y ~ factor(dose) + (1|T) + (1|I:T)", swapped(DOSES.assign(y=DOSES["y"].mask(DOSES.index == 3)))
    assert not data["T"].dtype.isnative
    expected = engine.lmer(formula, DOSES.drop(index=3)).criterion
    columns = dict(data.items())
    arrays = {name: column.to_numpy() for name, column in columns.items()}
    for held in (data, columns | {"y": data["y"].set_axis(data.index)[::-1]}, arrays, data.to_records()):
        assert engine.lmer(formula, held).criterion == pytest.approx(expected, abs=1e-7)


def test_the_other_byte_order_in_a_trial():
    native, other = (ixtrial.analyse(data, backend="pure") for data in (DATA, swapped(DATA)))
    assert other.to_dict() == native.to_dict()


def weekly(visits=WEEKS):
    lags = np.abs(np.subtract.outer(range(len(visits)), range(len(visits))))
    errors = np.random.default_rng(1).normal(size=(40, len(visits))) @ np.linalg.cholesky(0.7**lags).T
    rows = [
        (patient, "AB"[patient % 2], visit, round(10 + errors[patient, at] + patient % 2 * at, 2))
        for patient in range(40)
        for at, visit in enumerate(visits)
    ]
    return pd.DataFrame(rows, columns=["patient", "arm", "visit", "score"])


def on_the_order(engine, data, structure="ar1"):
    fit = engine.lmer("score ~ arm * visit", data, residual=f"{structure}(visit | patient)")
    return round(fit.criterion, 4), [note for note in fit.notes if "order" in note]


def test_categories_that_may_be_in_no_order_of_time_are_pointed_out(engine):
    data = weekly()
    _, (note,) = on_the_order(engine, data.astype({"visit": "category"}))
    assert "Week 10, Week 2, Week 4" in note
    # nlme's criterion.
    assert on_the_order(engine, data.astype({"visit": pd.CategoricalDtype(WEEKS)})) == (256.0295, [])
    assert on_the_order(engine, data) == (256.0295, [])
    assert on_the_order(engine, data.astype({"visit": "category"}), "cs")[1] == []
    stages = ["start", "middle", "end"]
    assert on_the_order(engine, weekly(stages).astype({"visit": pd.CategoricalDtype(stages)})) == (256.0295, [])
    assert "end, middle, start" in on_the_order(engine, weekly(stages).astype({"visit": "category"}))[1][0]


@pytest.mark.parametrize("visits", [[2, 4, 6, 10], ["Week 2", "Week 4", "Week 6", "Week 10"]])
def test_and_so_is_a_visit_that_no_outcome_has(engine, visits):
    data = weekly(visits)
    for lost, count in (visits[2], 1), (visits[3], 0):
        _, notes = on_the_order(engine, data.assign(score=data["score"].mask(data["visit"] == lost)))
        assert [f"visit {lost}" in note for note in notes] == count * [True]


def test_a_formula_verified_on_a_file_has_its_visits_in_order(tmp_path):
    figures = pd.DataFrame([{"table": "criterion", "term": "model", "quantity": "criterion", "value": "256.0295"}])
    model = {"formula": "score ~ arm * visit", "residual": "ar1(visit | patient)", "against": figures}
    weekly().to_csv(tmp_path / "trial.csv", index=False)
    check = ixtrial.verify(tmp_path / "trial.csv", **model)
    assert (check.verdict, check.cautions) == ("agree", [])
    assert "in the order end, middle, start" in ixtrial.verify(weekly(["start", "middle", "end"]), **model).cautions[0]
