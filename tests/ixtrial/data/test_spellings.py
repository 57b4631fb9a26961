"""One thing under two names, or two under one."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ixtrial
from ixtrial.spelling import identifier_key
from tests.ixtrial.data.prepared import advised, cautions, patients, prepared, refusal, visits

SEEDED = settings(derandomize=True, deadline=None, max_examples=60, database=None)
FORMS = st.sampled_from(["P{}", "p{:03}", "P-{:04}", "P {}", "p_{:02}."])


@SEEDED
@given(st.integers(0, 120), st.integers(0, 120), FORMS, FORMS)
def test_identifiers_are_one_exactly_when_their_numbers_are(first, second, one, other):
    assert identifier_key(one.format(first)) == identifier_key(other.format(first))
    assert (identifier_key(one.format(first)) == identifier_key(other.format(second))) == (first == second)


@pytest.mark.parametrize("pair", [("1.05", "1.5"), ("1-11", "11-1"), ("10", "100"), ("-1", "1"), ("A1", "B1")])
def test_different_identifiers_stay_apart(pair):
    assert identifier_key(pair[0]) != identifier_key(pair[1])


@settings(SEEDED, max_examples=12)
@given(st.integers(0, 35), st.sampled_from([{"visit": "visit"}, {"where": {"visit": 6}}]))
def test_one_padded_identifier_in_any_row_is_named(row, options):
    data = visits([3, 6, 12]).astype({"patient": str})
    plain = data.loc[row, "patient"]
    data.loc[row, "patient"] = f"00{plain}"
    text = refusal(data, **options)
    assert f"'00{plain}' (row {row + 2})" in text
    assert f"'{plain}' (row" in text


def test_a_padded_patient_without_visits():
    data = patients().astype({"patient": str}).replace({"patient": {"40": "001"}})
    assert "'1' (row 2) and '001' (row 41)" in refusal(data)


def test_centres_may_pad_their_own_numbers_differently():
    numbers = [*map(str, range(1, 21)), *(f"{number:03}" for number in range(1, 21))]
    data = patients().assign(patient=numbers, centre=np.repeat(["North", "South"], 20))
    assert len(prepared(data).trial.patients) == len(prepared(data, where={"arm": ["A", "B"]}).trial.patients) == 40


@pytest.mark.parametrize("role", ["therapist", "centre", "batch"])
def test_a_level_that_is_split_between_two_spellings(role):
    data = patients().assign(**{role: np.repeat(["T1", "T01", "T2", "T3", "T4"], [6, 4, 10, 10, 10])})
    assert "'T1' (row 2) and 'T01' (row 8)" in refusal(data)
    assert "'T1' (row 2) and 'T01' (row 8)" in refusal(data, where={role: ["T1", "T2"]})
    whole = data.assign(**{role: np.repeat(["T1", "T01", "T2", "T3"], 10)})
    assert "analysed as two" in cautions(whole)["two-spellings"]


@pytest.mark.parametrize(
    ("usual", "other"),
    [
        *(("Week 10", other) for other in ("wk 10", "10 weeks", "W010", "week_10", "10", "Day 70")),
        ("Visit 3", "V3"),
        ("Follow-up", "follow up"),
    ],
)
def test_a_visit_that_is_split_between_two_spellings(usual, other):
    data = visits(["Week 2", "Week 6", usual])
    data.loc[[29, 32, 35], "visit"] = other
    for options in {"visit": "visit", "at": usual}, {"where": {"visit": usual}}:
        assert f"'{usual}' (row 4) and '{other}' (row 31)" in refusal(data, **options)
    assert len(prepared(data, where={"visit": [usual, other]}).trial.patients) == 12


def test_a_formula_gets_the_same_refusals():
    data = visits(["Week 2", "Week 6", "Week 10"]).astype({"patient": str})
    for column, label in ("visit", "wk 10"), ("patient", "001"):
        respelt = data.assign(**{column: data[column].mask(data.index == 2, label)})
        with pytest.raises(ixtrial.InputError, match=f"'{label}' \\(row 3\\)"):
            ixtrial.verify(respelt, formula="score ~ arm * visit", residual="cs(visit | patient)")


def test_a_label_is_not_another_with_a_letter_added():
    data = patients().assign(ward=np.repeat(["1", "1b"], 20))
    assert len(prepared(data, where={"ward": 1}).trial.patients) == 20


def test_two_visits_that_patients_both_have_are_two():
    labels = ["Day 7", "Week 1", "Week 2"]
    assert prepared(visits(labels), visit="visit", visits=labels).trial.visits.labels == labels


def cohort(patient_sd):
    rng, numbers = np.random.RandomState(1), np.arange(60).repeat(3)
    data = pd.DataFrame({"patient": numbers + 1, "centre": numbers // 10, "batch": [1, 2, 3] * 60})
    score = patient_sd * rng.normal(size=60)[numbers] + rng.normal(size=180)
    return data.assign(arm=np.where(data["batch"] > data["centre"] // 3 + 1, "New", "Usual"), score=score)


@pytest.mark.parametrize(
    "data",
    [cohort(0), cohort(3).drop(columns="centre"), cohort(3).eval("patient = (patient - 1) % 10")],
    ids=["by centre", "by outcome", "numbered in each centre"],
)
def test_a_patient_in_several_batches_is_refused_with_a_way_on(data):
    text = refusal(data, fixed="batch")
    assert "in rows 2, 3 and 4" in text
    assert "60 people and not 180" in text
    assert advised(text, "--where") == "batch=VALUE"
    assert len(prepared(data, fixed="batch", where={"batch": 2}).trial.patients) == 60


def test_numbers_that_only_start_again_in_each_batch_are_a_caution():
    data = cohort(0).drop(columns="centre")
    assert "taken for different patients" in cautions(data)["patients-numbered-again"]
    assert len(prepared(data).trial.patients) == 180


def test_one_year_of_a_trial_whose_arms_change():
    data = cohort(3).rename(columns={"batch": "year"}).query("year > 1")
    trial = prepared(data, where={"year": 2}).trial
    assert trial.arms.value_counts().to_dict() == {"New": 30, "Usual": 30}
    some = data.assign(arm=data["arm"].mask(data["centre"] > 3, "Usual"))
    assert "It changes for 10 patients" in cautions(some, where={"year": 2})["allocation-changes"]


def test_one_patient_who_changes_arm_is_refused_with_a_way_on():
    data = visits([1, 2])
    data.loc[1, "arm"] = "B"
    patient = advised(refusal(data, where={"visit": 1}), "--patient")
    assert len(prepared(data, where={"visit": 1}, patient=patient).trial.patients) == 12
