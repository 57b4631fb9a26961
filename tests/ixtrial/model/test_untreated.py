"""Trials in which an arm has no therapist."""

import json

import numpy as np
import pandas as pd
import pytest

import ixtrial
from tests.command import ixtrial_command
from tests.trials import partially_nested, shared, trial, with_visits

REFRAMED = {"outcome": "hamd", "intervention": "grp", "control": "TAU", "covariates": "hamd.b"}
ANSWER = ["estimate", "std_error", "df"]


def analyse(data, **options):
    return ixtrial.analyse(data, backend="pure", **options)


def answer(data, **options):
    return analyse(data, **options).pairwise[ANSWER].to_numpy()


def saved(data, folder):
    data.to_csv(folder / "trial.csv", index=False)
    return folder / "trial.csv"


def with_code(data, code):
    return data.assign(T=[code if np.isnan(t) else f"{t:.0f}" for t in data["T"]])


@pytest.mark.parametrize("backend", ["pure", pytest.param("r", marks=pytest.mark.live_r)])
@pytest.mark.parametrize(
    ("file", "options", "figures", "criterion"),
    [
        ("shapes/partially-nested.csv", {"covariates": "baseline"}, (-3.038459, 1.423713, 14.023), 1088.594023),
        (
            "real-trials/reframed.csv",
            REFRAMED | {"where": {"month": 7}, "fixed": "centre"},
            (-4.095758, 1.293571, 46.173),
            1262.480453,
        ),
    ],
)
def test_the_right_answers(file, options, figures, criterion, backend):
    result = ixtrial.analyse(shared(file), backend=backend, **options)
    assert list(result.pairwise.loc[0, ANSWER[:2]]) == pytest.approx(figures[:2], abs=1e-6)
    assert result.pairwise.loc[0, "df"] == pytest.approx(figures[2], abs=1e-3)
    assert f"{criterion} under treatment coding" in str(result)
    assert not result.cautions


@pytest.fixture(scope="module")
def blank_coded(design):
    """A trial whose untreated patients have no therapist's label, and its answer."""
    data = partially_nested(design, dropout=0.1)
    return data, answer(data)


@pytest.mark.parametrize("code", ["0", "none", "None", "NA", "N/A", ".", "TAU", "no therapist", "n/a - waiting", "-99"])
@pytest.mark.parametrize("design", ["a", pytest.param("c", marks=pytest.mark.slow)], scope="module")
def test_however_it_is_coded_the_answer_is_the_same(tmp_path, blank_coded, code):
    data, right = blank_coded
    for source in (with_code(data, code), saved(with_code(data, code), tmp_path)):
        result = analyse(source)
        assert result.pairwise[ANSWER].to_numpy() == pytest.approx(right)
        assert f"No therapist in I 0: column T holds only {code!r}" in " ".join(str(result).split("\nData ")[0].split())
        assert not any("--not-missing" in note or "as a label" in note or "as missing" in note for note in result.notes)


@pytest.mark.parametrize("has_visits", [False, True])
def test_an_arm_that_cannot_have_its_own_variance_is_refused_with_the_way_on(tmp_path, has_visits):
    def refusal(data):
        with pytest.raises(ixtrial.InputError, match="give --equal-variances") as error:
            analyse(saved(data, tmp_path), **options)
        assert np.isfinite(answer(saved(data, tmp_path), **options, unequal_variances=False)).all()
        return str(error.value)

    data, options = partially_nested(), {}
    data.loc[0, ["I", "T"]] = 9, np.nan
    if has_visits:
        data, options = with_visits(data, missed=0), {"visit": "visit", "baseline": "baseline"}
    assert "'9' has only one patient (see row 2)" in refusal(data)
    data = data[data["I"] != 9]


def test_a_mixture_of_blanks_and_words_is_one_code(tmp_path):
    data = partially_nested()
    mixed = with_code(data, "")
    mixed.loc[data["I"] == 0, "T"] = np.resize(["", "none", "None", "NA", "0"], (data["I"] == 0).sum())
    assert answer(saved(mixed, tmp_path)) == pytest.approx(answer(data))


@pytest.mark.parametrize("code", ["", "NA", "none"])
def test_a_few_without_a_therapist_in_a_treated_arm_are_missing(tmp_path, code):
    data = partially_nested()
    gaps = data.index[data["I"] == 1][:3]
    result = analyse(saved(with_code(data.assign(T=data["T"].drop(gaps)), code), tmp_path))
    assert result.pairwise[ANSWER].to_numpy() == pytest.approx(answer(data.drop(gaps)))
    assert result.left_out[["reason", "intervention"]].to_numpy().tolist() == [["no T", "1"]] * 3


def test_a_zero_that_may_be_a_therapist_is_refused():
    data = with_code(partially_nested().replace({"T": {1: np.nan}}), "0")
    with pytest.raises(ixtrial.InputError, match=r"leave the cell empty.*--not-missing 0"):
        analyse(data)
    assert "therapist 0 has 32 of the 32 patients" in analyse(data, not_missing="0").cautions[0]


def test_a_therapist_called_na_is_kept_beside_a_blank_arm(tmp_path):
    data = partially_nested()
    initials = data.assign(T=data["T"].map(dict(enumerate(["NA", "JB", "KL", "MS", "RT", "AW", "EO", "PH"], 1))))
    assert answer(saved(initials, tmp_path)) == pytest.approx(answer(data))


def test_an_arm_that_is_mostly_blank_is_not_thinned_in_silence():
    data = partially_nested()
    untreated = data.index[data["I"] == 0]
    data.loc[untreated[:2], "T"] = [1, 2]
    with pytest.raises(ixtrial.InputError, match="30 of 32 patients have no therapist"):
        analyse(data)
    data.loc[untreated[:12], "T"] = np.arange(12) % 8 + 1
    assert "20 of 32 patients have no therapist" in analyse(data).cautions[0]


@pytest.mark.parametrize(("unit", "labels"), [("centre", lambda d: 100 + d["C"]), ("patient", lambda d: 100 + d.index)])
def test_stand_ins_that_were_analysed_as_therapists_are_pointed_out(unit, labels):
    data = partially_nested("c", 2, sizes=(3, 5, 1, 6), nested=True).drop(columns="B")
    data["T"] = np.where(data["I"] == 0, labels(data), data["T"])
    assert f"I 0 has one therapist's label for each {unit}" in " ".join(analyse(data).cautions)


def test_a_selection_that_leaves_an_arm_one_therapist_does_not_make_it_untreated():
    data = trial("a").eval("T = T + 10 * I").assign(kept=lambda d: (d["I"] == 1) | (d["T"] == 24))
    assert analyse(data, where={"kept": 1}).to_dict()["untreated"] == []


def test_a_variance_from_a_handful_of_patients_is_pointed_out():
    data = partially_nested()
    assert "rests on 3 patients" in analyse(data.drop(data.index[data["I"] == 0][3:])).cautions[0]


@pytest.mark.parametrize(
    ("design", "treated", "nested", "random"),
    [
        ("a", 1, False, "(0 + treated|T)"),
        ("a", 2, True, "(0 + treated|T)"),
        ("a", 2, False, "(0 + treated|T) + (0 + treated|I:T)"),
        ("b", 1, False, "(0 + treated|T) + (1|B) + (0 + treated|T:B) + (1|I:B)"),
        (
            "c",
            2,
            False,
            "(0 + treated|T) + (1|B) + (0 + treated|T:B) + (1|C) + (1|C:B) + (0 + treated|I:T) + (1|I:B) + "
            "(0 + treated|I:T:B) + (1|I:C) + (1|I:C:B)",
        ),
    ],
)
def test_therapist_terms_apply_to_the_treated_arms_alone(design, treated, nested, random):
    record = analyse(partially_nested(design, treated, nested=nested)).to_dict()
    assert (record["formula"], record["residual"], record["untreated"]) == (f"y ~ I + {random}", "by(I)", ["0"])
    assert [row["term"] for row in record["intraclass"]] == ["1", "2"][:treated]
    assert [row["df"] for row in record["ranova"]] == [1] * random.count("|")


def test_two_untreated_arms_and_a_factorial():
    data = partially_nested("a", 3, sds=(1, 2, 1, 2))
    data = data.assign(talk=data["I"] // 2, drug=data["I"] % 2, T=data["T"].where(data["I"] > 1, 99)).drop(columns="I")
    record = analyse(data, intervention=["talk", "drug"]).to_dict()
    assert record["untreated"] == ["0:0", "0:1"]
    assert record["formula"] == "y ~ talk * drug + (0 + treated|T) + (0 + treated|drug:T)"
    assert record["residual"] == "by(talk:drug)"


def test_therapists_numbered_again_in_each_centre():
    data = partially_nested("c")
    assert answer(with_code(data.assign(T=(data["T"] - 1) % 3 + 1), "0")) == pytest.approx(answer(data))


def test_an_arms_one_label_can_be_a_person():
    data = trial("c").assign(I=lambda d: np.where((d["T"] - 1) % 3, 2, 1))
    renumbered = analyse(data.assign(T=(data["T"] - 1) % 3 + 1))
    assert renumbered.pairwise[ANSWER].to_numpy() == pytest.approx(answer(data))
    alone = with_code(partially_nested(), "Jo")
    assert "give --not-missing Jo" in analyse(alone).cautions[0]
    assert "therapist Jo has 32 of the 32 patients" in " ".join(analyse(alone, not_missing="Jo").cautions)


def test_our_own_names_never_clash_with_the_users():
    data = partially_nested()
    awkward = data.rename(columns={"y": "treated"}).assign(T=data["T"].replace({1.0: "(none)"}))
    assert answer(awkward, outcome="treated") == pytest.approx(answer(data))


def test_what_a_trial_report_has_to_state():
    data = partially_nested(dropout=0.2)
    result, treated = analyse(data), data.dropna()["T"].value_counts()
    assert result.caseloads.fillna(0).to_numpy().tolist() == [
        ["0", (data["I"] == 0).sum(), 0, 0, 0, 0],
        ["1", treated.sum(), 8, treated.min(), treated.median(), treated.max()],
    ]
    therapists, _, residual = result.variance_components["variance"]
    assert result.intraclass["icc"].tolist() == pytest.approx([therapists / (therapists + residual)])
    assert result.standardised["std_dev"][0] == pytest.approx(data.query("I == 0")["y"].std())
    assert result.to_dict()["standardised_by"] == "the unadjusted SD of y in I 0"
    assert "8 therapists" in str(result)
    assert "pooled within arms" in str(analyse(data, unequal_variances=False))


@pytest.mark.parametrize("lacking", ["y", "age"])
def test_an_arm_is_never_dropped_whole(lacking):
    data = trial("a", 3).assign(age=lambda d: np.arange(len(d)) % 17)
    data[lacking] = data[lacking].mask(data["I"] == 3)
    with pytest.raises(
        ixtrial.InputError, match=f"Intervention '3' has no complete row: of its 32, 32 with no {lacking}"
    ):
        analyse(data, covariates="age")
    assert len(analyse(data, covariates="age", where={"I": [1, 2]}).pairwise) == 1


@pytest.mark.parametrize("therapist", [np.nan, 1.0])
def test_with_no_second_therapist_the_way_on_is_named(therapist):
    data = partially_nested()
    with pytest.raises(ixtrial.InputError, match="--therapist none"):
        analyse(data.assign(T=data["T"].mask(data["I"] == 1, therapist)))


def test_a_repeated_patient_is_found_in_the_untreated_arm():
    data = partially_nested().assign(patient=lambda d: d.index)
    with pytest.raises(ixtrial.InputError, match="repeats patient"):
        analyse(pd.concat([data, data.query("I == 0").head(1)]))


def test_the_flags(tmp_path):
    path = saved(partially_nested(), tmp_path)
    for flags, residual in (([], "by(I)"), (["--equal-variances"], None), (["--unequal-variances"], "by(I)")):
        run = ixtrial_command("analyse", path, "--backend", "pure", "--format", "json", *flags)
        assert json.loads(run.stdout)["residual"] == residual


def test_power_does_not_take_such_an_analysis_for_a_crossed_one():
    for options in ({}, {"unequal_variances": False}):
        with pytest.raises(ixtrial.InputError, match="cannot be split into T and I:T"):
            ixtrial.power(ixtrial.Design(2, 8, 4), 0.5, analyse(partially_nested(), **options))
