"""Each caution fires where the model does not suit the data, says what to do, and is quiet otherwise."""

import numpy as np
import pandas as pd
import pytest

import ixtrial
from benchmarks.cautions import dressed
from tests.trials import partially_nested, shared, trial


def cautions(data, **options):
    return ixtrial.analyse(data, backend="pure", **options).cautions


def with_visits(data, identifier):
    rng = np.random.RandomState(0)
    visits = [data.assign(code=identifier, t0=at, y=data["y"] + rng.normal(size=len(data))) for at in range(3)]
    return pd.concat(visits).sample(frac=0.85, random_state=0)


def tallies(seed=0):
    rng = np.random.RandomState(seed)
    table = pd.DataFrame({"site": np.repeat(range(10), 2), "arm": ["a", "b"] * 10, "p": rng.randint(15, 60, 20)})
    return table.assign(q=rng.binomial(table["p"], 0.35))


def test_few_random_centres():
    data = trial("c", variances={"I:C": 3}).drop(columns="B")
    (caution,) = cautions(data)
    assert "only 3 df" in caution
    assert "these 4 centres alone, give --fixed centre" in caution
    assert not cautions(data, fixed="centre")


def test_few_batches_and_few_therapists():
    assert "--fixed batch" in cautions(trial("b", sizes=(12, 2, 3, 1)).eval("y = y + 3 * B * I"))[0]
    assert "Only more therapists" in cautions(trial("a", sizes=(4, 9, 1, 1), variances={"I:T": 3}))[0]
    assert not cautions(trial("a", sizes=(5, 9, 1, 1), variances={"I:T": 3}))


@pytest.mark.parametrize("design", "ab")
@pytest.mark.parametrize("identifier", [lambda d: d.index + 500, lambda d: [f"x{i * 7}" for i in d.index]])
def test_visits_whatever_the_columns_are_called(design, identifier):
    data = trial(design)
    rows = with_visits(data, identifier(data))
    assert "--patient code and --where t0=VALUE" in cautions(rows)[0]
    assert "look like visits" in cautions(rows.drop(columns="t0"), therapist=False)[0]
    assert not any("visits" in caution for caution in cautions(rows, patient="code", where={"t0": 2}))


def test_visits_numbered_again_in_each_centre_or_held_as_batches():
    data = trial("c")
    assert "column code" in cautions(with_visits(data, data.groupby("C").cumcount()))[0]
    data = trial("a")
    assert "column code" in cautions(with_visits(data, data.index).rename(columns={"t0": "wave"}))[0]


@pytest.mark.parametrize("within", [["I"], ["I", "T"]])
def test_visits_numbered_again_in_each_arm_or_for_each_therapist(within):
    data = trial("a", sizes=(8, 10, 1, 1))
    assert "--where t0=VALUE" in cautions(with_visits(data, data.groupby(within).cumcount()))[0]


def test_visits_with_no_identifier_are_known_only_by_name():
    rows = with_visits(trial("a"), 0).rename(columns={"t0": "AVISIT"})
    assert "--where AVISIT=VALUE" in cautions(rows)[0]


def test_a_dose_is_no_identifier():
    data = trial("a", sizes=(10, 10, 1, 1), variances={"T": 0, "I:T": 0}).drop(columns="T")
    assert not cautions(data.assign(dose=40 * data["I"] + data.index % 30), therapist=False)


def test_visits_for_only_a_few_patients():
    data = trial("a").assign(code=lambda d: d.index)
    assert "look like visits" in cautions(pd.concat([data, data[:8].assign(y=lambda d: d["y"] + 0.3)]))[0]


@pytest.mark.parametrize("seed", range(5))
def test_events_and_totals_whatever_the_columns_are_called(seed):
    table = tallies(seed)
    tables = table, table.assign(p=60), pd.concat([table.assign(sex="f"), tallies(seed + 9).assign(sex="m")])
    for rows in tables:
        assert "q is a count that never exceeds p" in cautions(rows, outcome="q", therapist=False)[0]
    percentages = table.assign(y=(100 * table["q"] / table["p"]).round(1))
    assert "events and totals" in cautions(percentages, therapist=False)[0]


def test_the_clinics_of_beitler_and_landis():
    (caution,) = cautions(shared("real-trials/Clinical.RData"), outcome="Favorable", therapist=False)
    assert "Favorable is a count that never exceeds Total" in caution


def test_one_therapist_who_holds_most_of_an_arm():
    data = partially_nested(sizes=(12, 5, 1, 1))
    assert "In I 1, therapist 1 has 35 of the 60" in " ".join(cautions(data.assign(T=data["T"].mask(data["T"] < 8, 1))))
    assert not cautions(data.assign(T=data["T"].mask(data["T"] < 6, 1)))


@pytest.mark.parametrize("dropout", [0, 0.1])
@pytest.mark.parametrize(("design", "sizes"), [("a", (10, 8, 1, 1)), ("b", (12, 2, 8, 1)), ("b", (12, 1, 10, 1))])
def test_very_unequal_spread(design, sizes, dropout):
    data = trial(design, sizes=sizes, dropout=dropout)
    data["y"] += 3 * np.random.RandomState(0).normal(size=len(data)) * (data["I"] == 2)
    (caution,) = cautions(data)
    assert "in I 2 and" in caution
    assert "--unequal-variances" in caution
    assert not cautions(data, unequal_variances=True)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("sizes", [(8, 4, 1, 1), (8, 1, 8, 1)])
def test_an_ordinary_file_with_many_columns_gets_none(sizes, seed):
    assert not cautions(dressed(trial("a" if sizes[2] == 1 else "b", seed=seed, sizes=sizes), seed))


@pytest.mark.parametrize("number", "123")
def test_the_papers_data_get_none(number):
    assert not cautions(shared(f"paper/data/CrossedDataset{number}.csv"))


def test_cautions_stand_beside_the_answer_and_beside_the_verdict(tmp_path):
    data = trial("a", sizes=(3, 9, 1, 1), variances={"I:T": 3})
    result, check = ixtrial.analyse(data, backend="pure"), ixtrial.verify(data, against="statsmodels")
    assert check.verdict == "agree"
    assert check.cautions == result.cautions == result.notes[:1] == check.to_dict()["cautions"]
    for shown in (result, check):
        assert "tested on only 2 df" in str(shown).split("\nData ")[0]
    assert "tested on only 2 df" in (check.save(tmp_path / "evidence") / "report.html").read_text(encoding="utf-8")


def test_visits_with_no_visit_column_and_an_identifier_of_any_name():
    data = pd.read_csv(shared("shapes/visits.csv")).drop(columns="month").rename(columns={"patient": "SID"})
    assert "column SID marks" in cautions(data)[0]
