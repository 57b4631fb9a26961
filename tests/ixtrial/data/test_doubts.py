"""What may change the answer is a caution, its advice works, and sound data get none."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ixtrial
from ixtrial.data.clues.suspicions import codes_among
from tests.ixtrial.data.prepared import advised, analysed, cautions, patients, prepared, refusal, visits
from tests.trials import shared

SEEDED = settings(derandomize=True, deadline=None, max_examples=80, database=None)
SCALES = {
    "yes or no": (lambda rng: rng.randint(0, 2, 80), [9, 8, 99, -9, -99]),
    "five points": (lambda rng: rng.randint(1, 6, 80), [9, 88, 99, -9]),
    "symptoms": (lambda rng: rng.randint(0, 28, 80), [99, 999, -9, -99, 888]),
    "age": (lambda rng: rng.randint(18, 76, 80), [99, 999, -1, -99]),
    "change": (lambda rng: rng.normal(-4, 6, 80).round(), [-99, 99.9, 999]),
    "percentage": (lambda rng: rng.randint(0, 101, 80), [999, -99]),
}


@SEEDED
@given(st.sampled_from(list(SCALES)), st.integers(0, 999), st.integers(3, 12), st.data())
def test_a_code_is_found_and_a_sound_column_has_none(scale, seed, count, data):
    draw, codes = SCALES[scale]
    values, code = draw(np.random.RandomState(seed)), data.draw(st.sampled_from(codes))
    assert codes_among(pd.Series(values, dtype=float)) == []
    assert codes_among(pd.Series([*values, *[code] * count], dtype=float)) == [code]


def test_a_code_is_declared_for_its_own_column_alone():
    data = patients().assign(therapist=np.arange(40) // 4, score=[9, 9, *[0, 1, 1] * 12, 0, 0])
    missing = advised(cautions(data)["missing-code"], "--missing")
    assert missing == "score=9"
    assert list(prepared(data, missing=missing).trial.left_out["row"]) == [2, 3]
    assert list(cautions(data, missing=missing)) == ["looks-binary"]
    assert "in therapist it follows 8" in cautions(data, missing=9)["label-declared-missing"]
    assert "--missing COLUMN=9" in refusal(visits([3, 6]), visit="visit", missing=9)


def test_a_code_that_would_be_the_primary_visit():
    data = visits([3, 6, 12, 99])
    assert "The primary visit is 99" in cautions(data, visit="visit")["coded-visit"]
    assert cautions(data, visit="visit", visits=[3, 6, 12]) == cautions(data, visit="visit", at=99) == {}


@pytest.mark.parametrize("row", [0, 1])
def test_a_code_at_the_baseline_or_a_later_visit_of_long_or_wide_data(row):
    long = visits(["hamd_0", "hamd_3", "hamd_6"], 30)
    long.loc[row, "score"] = 99
    wide = long.pivot(index=["patient", "arm"], columns="visit", values="score").reset_index()
    for data, options in (long, {"visit": "visit"}), (wide, {"visits": list(wide)[2:]}):
        missing = advised(cautions(data, baseline="hamd_0", **options)["missing-code"], "--missing")
        assert cautions(data, baseline="hamd_0", missing=missing, **options) == {}


@pytest.mark.parametrize("labels", [["+", "+", "-", "-"], ["EU", "AS", "NA", "NA"], ["present"] * 2 + ["null"] * 2])
def test_a_label_that_is_read_as_missing(labels):
    data = patients(48).assign(marker=np.repeat(labels * 6, 2))
    label = advised(cautions(data, covariates="marker")["read-as-missing"], "--not-missing")
    assert len(prepared(data, covariates="marker", not_missing=label).trial.patients) == 48
    assert cautions(data, covariates="marker", not_missing=label) == {}


def test_an_ordinary_gap_is_no_doubt():
    assert cautions(patients().assign(sex=["F", "F", "M", "M", "NA"] * 8), covariates="sex") == {}


def test_a_formulas_columns_get_the_same_checks():
    data = patients().assign(age=[-99, *range(30, 69)], therapist=np.arange(40) // 8)
    check = ixtrial.verify(data, formula="score ~ arm + age + (1|therapist)", against="statsmodels")
    assert "-99 in row 1" in check.to_dict()["cautions"][0]


def test_a_covariate_that_leaves_the_model():
    assert "not adjusted" in cautions(patients().assign(ill=0), covariates="ill")["constant-role"]
    assert cautions(patients().assign(ill=[0, 0, 1, 1] * 10), covariates="ill", where={"ill": 1}) == {}


def test_a_covariate_with_units():
    data = patients().assign(dose=[f"{at // 5} mg" for at in range(40)])
    column = advised(cautions(data, covariates="dose")["covariate-with-units"], "--categorical")
    assert cautions(data, covariates="dose", categorical=column) == {}


def test_therapists_numbered_again_are_a_guess_until_it_is_said():
    data = patients().assign(centre=np.arange(40) // 20, therapist=np.arange(40) // 4 % 5)
    reading = advised(cautions(data)["therapists-nested-in-centres"], "--shared-therapists")
    assert cautions(data, shared_therapists=reading) == {}


def test_a_mistyped_therapist_is_a_caution_and_a_small_one_is_not():
    sizes = [20, 12, 20, 6, 1]
    assert (
        "'Smiht'"
        in cautions(patients(59).assign(therapist=np.repeat(["Smith", "B", "C", "D", "Smiht"], sizes)))["rare-label"]
    )
    findings = prepared(patients(59).assign(therapist=np.repeat(range(5), sizes))).findings
    assert "rare-label" not in [finding.code for finding in findings]


@pytest.mark.parametrize("options", [{"visit": "visit"}, {"where": {"visit": 12}}])
@pytest.mark.parametrize("has_rows", [True, False])
def test_an_arm_that_lost_far_more_patients(options, has_rows):
    data = visits([3, 12], 60)
    lost = (data["visit"] == 12) & (data["patient"] <= 36)

    def without(rows):
        return data.assign(score=data["score"].mask(rows)) if has_rows else data[~rows]

    text = cautions(without(lost & (data["arm"] == "B")), **options)["unequal-losses"]
    assert "18 of 30 in B (60%), and 0 of 30 in A (0%)" in text
    assert cautions(without(lost), **options) == {}


def test_an_arm_with_a_constant_outcome_is_sent_to_neither_model():
    data = patients().assign(score=lambda rows: rows["score"].mask(rows["arm"] == "B", 0))
    for text in refusal(data, unequal_variances=True), *analysed(data).cautions:
        assert "Neither one residual variance nor one for each arm" in text
        assert "--" not in text
    assert len(analysed(data).cautions) == 1


def test_a_patients_own_outcome_may_be_taken_from_the_baseline_row():
    data = visits([0, 6]).assign(recovered=lambda rows: np.where(rows["patient"] % 3, "yes", "no"))
    assert cautions(data, outcome="recovered", where={"visit": 0}) == {}
    assert "baseline-as-outcome" in cautions(data, where={"visit": 0})


def test_a_yes_or_no_column_is_not_taken_for_the_patient():
    assert cautions(shared("real-trials/bladder0.rda"), outcome="Status", family="binary", intervention="Chemo") == {}


@pytest.mark.parametrize("options", [{"where": {"visit": "month_6"}}, {"visit": "visit", "baseline": "baseline"}])
def test_the_rows_of_a_repeating_instrument_are_set_aside(options):
    plain = visits(["baseline", "month_6"])
    diary = plain[["patient", "visit"]].assign(redcap_repeat_instrument="diary", minutes=5)
    export = pd.concat([plain, diary, diary], ignore_index=True)
    result = analysed(export, **options)
    pd.testing.assert_frame_equal(result.pairwise, analysed(plain, **options).pairwise)
    assert result.left_out.empty
    assert any("rows of other REDCap instruments" in text for text in result.notes)


@pytest.mark.parametrize("quoting", [0, 2])
@pytest.mark.parametrize(("delimiter", "inside"), [(",", ";"), (",", "|"), (",", "\t"), (";", ","), ("|", ";")])
def test_another_delimiter_inside_every_row(delimiter, inside, quoting):
    text = patients().assign(codes=f"F32{inside} F41").to_csv(index=False, sep=delimiter, quoting=quoting)
    assert list(prepared(io.StringIO(text)).trial.patients["score"]) == list(patients()["score"])


def test_the_delimiter_can_be_given():
    text = patients().assign(**{"a;b": "c;d"}).to_csv(index=False)
    assert len(prepared(io.StringIO(text), delimiter=",").trial.patients) == 40
    assert len(prepared(io.StringIO(text.replace(",", "\t")), delimiter="tab").trial.patients) == 40
    assert "must be one character" in refusal(io.StringIO(text), delimiter=";;")


def test_a_code_for_a_misspelt_column_does_not_pass_in_silence():
    data = patients()
    assert "There is no column 'scroe'" in cautions(data, missing="scroe=9")["code-not-applied"]
    assert "code-not-applied" not in cautions(data, missing="Score=9")
    labelled = data.assign(remark=["9=unknown", *["seen"] * (len(data) - 1)])
    assert "code-not-applied" not in cautions(labelled, missing="9=unknown")
