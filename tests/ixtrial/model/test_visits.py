"""Trials with repeated visits, through `analyse`."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import ixtrial
import pure
from tests.command import ixtrial_command
from tests.trials import partially_nested, shared, trial, with_visits

DATA = with_visits(trial("a", sizes=(6, 4, 1, 1)), (2, 6, 10))
WEEKS = DATA.assign(visit="Week " + DATA["visit"].astype(str))
WORDS = DATA.assign(visit=DATA["visit"].map({2: "start", 6: "middle", 10: "end"}))
ANSWER = ["estimate", "std_error", "df"]


def analyse(data=DATA, **options):
    return ixtrial.analyse(data, backend="pure", **({} if "visits" in options else {"visit": "visit"}) | options)


def assert_same(first, second):
    np.testing.assert_allclose(first.visit_pairwise[ANSWER], second.visit_pairwise[ANSWER], rtol=1e-6)
    np.testing.assert_allclose(first.pairwise[ANSWER], second.pairwise[ANSWER], rtol=1e-6)


def refusal(data=DATA, **options):
    with pytest.raises(ixtrial.InputError) as raised:
        analyse(data, **options)
    return str(raised.value)


def wide(data=DATA):
    table = data.pivot(index=["patient", "I", "T", "baseline"], columns="visit", values="y")
    return table.add_prefix("score_").reset_index().rename_axis(columns=None)


REFRAMED = {"outcome": "hamd", "intervention": "grp", "visit": "month", "fixed": "site", "at": 12}
ANTIDEPRESSANT = {"outcome": "CHANGE", "intervention": "THERAPY", "therapist": False, "centre": "POOLINV"}
ANTIDEPRESSANT |= {"visit": "VISIT", "baseline": "BASVAL"}
IN_REFRAMED = -1.986642, 1.180997, 66.689, 3550.899263


@pytest.mark.parametrize(
    ("file", "options", "expected"),
    [
        ("shapes/visits.csv", {"visit": "month", "baseline": "baseline"}, (-2.564904, 0.965554, 31.651, 5132.241182)),
        ("real-trials/reframed.csv", REFRAMED | {"baseline": "hamd.b", "where": {"month": [7, 12, 18]}}, IN_REFRAMED),
        ("real-trials/reframed.csv", REFRAMED | {"baseline": "hamd.b"}, IN_REFRAMED),
        ("real-trials/reframed.csv", REFRAMED | {"baseline": 0}, IN_REFRAMED),
        ("real-trials/reframed.csv", REFRAMED | {"baseline": "0", "where": {"month": [7, 12, 18]}}, IN_REFRAMED),
        (
            "real-trials/antidepressant_data.rda",
            ANTIDEPRESSANT | {"fixed": "centre"},
            (-2.644095, 1.010097, 124.073, 3413.411340),
        ),
        ("real-trials/antidepressant_data.rda", ANTIDEPRESSANT, (-2.411161, 1.158190, 46.039, 3460.497833)),
    ],
)
def test_right_answers(file, options, expected):
    result = analyse(shared(file), **options)
    assert list(result.pairwise.loc[0, ANSWER]) == pytest.approx(expected[:3], rel=2e-5)
    assert float(re.search(r"which is\s+([0-9.]+)", str(result))[1]) == pytest.approx(expected[3], abs=2e-6)
    assert result.cautions == []


def test_the_default_model():
    result = analyse(baseline="baseline").to_dict()
    assert result["formula"] == (
        "y ~ I * visit + baseline + visit:baseline + (1|T) + (1|I:T) + (1|T:visit) + (1|I:T:visit)"
    )
    assert (result["residual"], result["primary_visit"], result["patients"]) == ("us(visit | patient)", "10", 47)
    untreated = analyse(with_visits(partially_nested()), covariance="AR1").to_dict()
    assert untreated["formula"] == "y ~ I * visit + (0 + treated|T) + (0 + treated|T:visit)"
    assert untreated["residual"] == "ar1(visit | I/patient)"


def test_with_no_visit_missed_and_no_therapists_each_visit_is_a_t_test():
    data = with_visits(trial("a", 3), missed=0)
    result = analyse(data, therapist=False, at=6, contrasts={"first": [1, -0.5, -0.5]})
    for visit in 3, 6, 12:
        alone = ixtrial.analyse(data, therapist=False, where={"visit": visit}, backend="pure")
        rows = result.visit_pairwise[result.visit_pairwise["visit"] == str(visit)]
        np.testing.assert_allclose(rows[ANSWER], alone.pairwise[ANSWER], rtol=1e-6)
    alone = ixtrial.analyse(
        data, therapist=False, where={"visit": 6}, contrasts={"first": [1, -0.5, -0.5]}, backend="pure"
    )
    for table in "pairwise", "means", "contrasts", "standardised":
        pd.testing.assert_frame_equal(result.tables[table], alone.tables[table], rtol=1e-6)
    pd.testing.assert_frame_equal(result.primary_tests, alone.fixed_tests, rtol=1e-6, check_dtype=False)
    means = data.groupby(["patient", "I"], as_index=False)["y"].mean()
    averaged = ixtrial.analyse(means, therapist=False, backend="pure")
    np.testing.assert_allclose(result.average_pairwise[ANSWER], averaged.pairwise[ANSWER], rtol=1e-6)


def test_a_factorial_trials_tests_are_at_the_primary_visit():
    data = with_visits(trial("a", 6, sizes=(4, 2, 1, 1)), missed=0).eval("talk = I % 3\ndrug = I % 2")
    options = {"intervention": ["talk", "drug"], "therapist": False, "control": "0"}
    alone = ixtrial.analyse(data, where={"visit": 12}, backend="pure", **options)
    result = analyse(data, **options)
    pd.testing.assert_frame_equal(result.primary_tests, alone.fixed_tests, rtol=1e-6, check_dtype=False)
    pd.testing.assert_frame_equal(result.contrasts, alone.contrasts, rtol=1e-6)
    assert "Any difference between levels of talk at visit 12" in str(result)


def test_wide_and_long_and_any_order_of_rows_give_one_answer():
    long, columns = analyse(baseline="baseline"), ["score_2", "score_6", "score_10"]
    assert_same(long, analyse(DATA.sample(frac=1, random_state=0), baseline="baseline"))
    assert_same(long, analyse(wide(), visits=columns, baseline="baseline"))
    assert_same(long, analyse(wide().drop(columns="patient"), visits=["baseline", *columns], baseline="baseline"))
    result = analyse(wide(), visits=columns, at=6)
    assert result.to_dict()["finding"].startswith("Difference in mean score at score_6,")


def test_a_baseline_from_a_visit_leaves_the_outcome():
    first = DATA.drop_duplicates("patient").assign(visit=0, y=lambda rows: rows["baseline"])
    both, expected = pd.concat([first, DATA], ignore_index=True), analyse(baseline="baseline")
    assert_same(expected, analyse(both.drop(columns="baseline"), baseline=0))
    assert_same(expected, analyse(both, baseline="baseline"))
    assert "Give --baseline baseline" in refusal(both, covariates="baseline")
    assert "give --baseline 0" in analyse(both).cautions[0]
    assert "At visit '0', y is 0 for all 47 patients" in refusal(both.eval("y = y - baseline"), baseline="baseline")
    named = both.assign(visit=both["visit"].astype(str).replace("0", "baseline"))
    assert_same(expected, analyse(named, baseline="baseline"))
    assert "could be column 'baseline' or visit 'baseline'" in refusal(named.eval("y = y + 1"), baseline="baseline")


def test_a_redcap_export_has_the_allocation_and_the_population_on_one_row():
    export = DATA.assign(pp=np.where(DATA["patient"] % 7 == 0, 0, 1)).astype(object)
    first = export.drop_duplicates("patient").assign(visit="baseline_arm_1", y=lambda rows: rows["baseline"])
    later = export.assign(visit="week_" + DATA["visit"].astype(str) + "_arm_1", I=None, T=None, pp=None)
    export = pd.concat([first, later], ignore_index=True).drop(columns="baseline")
    result = analyse(export, baseline="baseline_arm_1", where={"pp": 1}, covariance="ar1")
    assert_same(analyse(DATA[DATA["patient"] % 7 > 0], baseline="baseline", covariance="ar1"), result)


def test_a_flag_on_rows_of_several_visits_is_not_filled_in():
    flagged = DATA.assign(flag=np.where(DATA.index % 9 == 0, None, "Y"))
    assert_same(analyse(DATA[DATA.index % 9 > 0]), analyse(flagged, where={"flag": "Y"}))


def test_a_baseline_and_one_visit_is_an_analysis_of_covariance():
    result = analyse(DATA[DATA["visit"] < 10], baseline=2)
    expected = ixtrial.analyse(wide(), "score_6", covariates="score_2", backend="pure")
    pd.testing.assert_frame_equal(result.pairwise, expected.pairwise, rtol=1e-6)
    assert result.visit_pairwise.empty


def test_a_covariate_that_changes():
    changing = DATA.assign(weight=60 + DATA["patient"] % 11 + DATA["visit"])
    assert "The covariate of patient '1' changes: column 'weight'" in refusal(changing, covariates="weight")
    at_first = changing.assign(weight=62 + DATA["patient"] % 11)
    assert_same(*(analyse(data, covariates="weight", baseline=2) for data in (changing, at_first)))


def test_patients_numbered_again_in_each_centre():
    data = with_visits(trial("c", sizes=(2, 4, 1, 4)).drop(columns="B"))
    renumbered = data.assign(patient=data.groupby("C")["patient"].rank("dense").astype(int))
    assert_same(analyse(data, therapist=False), analyse(renumbered, therapist=False))


@pytest.mark.parametrize(
    "labels",
    [
        ["Week 2", "Week 6", "Week 10"],
        ["V1", "V2", "V10"],
        ["Day 10", "Week 6", "Month 3"],
        ["1 month", "6 months", "1 year"],
        ["month_3_arm_1", "month_6_arm_1", "month_12_arm_1"],
        ["-1", "0.5", "10"],
        ["2024-12-01", "2025-01-15", "2025-10-01"],
        ["20/12/2024", "15/01/2025", "01/10/2025"],
        ["12/20/2024", "01/15/2025", "10/01/2025"],
        ["9 Dec 2024", "15 Jan 2025", "1 Apr 2025"],
        pd.to_datetime(["2024-12-01", "2025-01-15", "2025-10-01"]),
        pd.to_timedelta([7, 28, 112], "D"),
    ],
    ids=lambda labels: str(labels[0]),
)
def test_visits_order_by_number_or_date(labels):
    data = DATA.assign(visit=DATA["visit"].map(dict(zip((2, 6, 10), labels, strict=True))))
    expected = analyse(covariance="ar1")
    assert_same(expected, analyse(data.iloc[::-1], covariance="ar1"))
    # R sorts a factor's levels as text.
    assert_same(expected, analyse(data.astype({"visit": "category"}), covariance="ar1"))


def test_words_go_by_the_sources_own_order():
    expected, order = analyse(covariance="ar1"), ["start", "middle", "end"]
    assert_same(expected, analyse(WORDS.assign(visit=pd.Categorical(WORDS["visit"], order)), covariance="ar1"))
    assert_same(expected, analyse(WORDS, visit="visit", visits=order, covariance="ar1"))
    assert_same(expected, analyse(wide(WORDS), visits=[f"score_{name}" for name in order], covariance="ar1"))
    by_rows = analyse(WORDS)
    assert_same(analyse(), by_rows)
    assert any("order of each patient's rows (start, middle, end)" in text for text in by_rows.cautions)


def test_an_unclear_order_is_refused_where_it_matters():
    shuffled = WORDS.sample(frac=1, random_state=0)
    two_ways = DATA.assign(visit=DATA["visit"].map({2: "01/03/2025", 6: "02/02/2025", 10: "03/01/2025"}))
    for data in WORDS, shuffled, WORDS.astype({"visit": "category"}), two_ways:
        assert "depends on the order" in refusal(data, covariance="toep", at=data["visit"].iloc[0])
    for data in shuffled, WORDS.sort_values(["patient", "visit"]):
        assert "Name the primary visit with --at" in refusal(data)
    np.testing.assert_allclose(analyse(shuffled, at="end").pairwise[ANSWER], analyse().pairwise[ANSWER], rtol=1e-6)


def changed(column, value):
    data = DATA.astype({column: object})
    data.loc[data.index[data["patient"] == 7][-1], column] = value
    return data


LONG = with_visits(trial("a", sizes=(3, 2, 1, 1)), range(1, 15), missed=0)
REFUSALS = {
    "Patient '7' has more than one outcome at visit '6'": (
        pd.concat([DATA, DATA.query("patient == 7 and visit == 6")]),
        {},
    ),
    "The intervention of patient '7' changes": (changed("I", 3), {}),
    "The therapist of patient '7' changes": (changed("T", 99), {}),
    "has an outcome but no patient": (changed("patient", None), {}),
    "The primary visit '8' is not among": (DATA, {"at": 8}),
    "The primary visit '2' is not among": (DATA, {"at": 2, "baseline": 2}),
    "There is no visit '8'": (DATA, {"where": {"visit": [2, 8]}}),
    "no column and no visit 'pre'": (DATA, {"baseline": "pre"}),
    "with --patient": (DATA.drop(columns="patient"), {}),
    "'2' has no patient to analyse at visit '6'": (DATA.query("not (I == 2 and visit == 6)"), {}),
    "No patient has both visit '2' and visit '10'.*simpler structure, such as": (
        DATA.query("visit != 2 + 8 * (patient % 2)"),
        {},
    ),
    "us matrix of 14 visits cannot be estimated.*simpler structure, such as": (LONG, {}),
    "us matrix of 3 visits cannot be estimated": (
        wide().eval("score_10 = score_2 + score_6"),
        {"visits": ["score_2", "score_6", "score_10"]},
    ),
    "21, and the limit is 20": (with_visits(trial(), range(1, 22)), {}),
    "covariance must be 'us' or": (DATA, {"covariance": "ante"}),
    "--at is for repeated visits": (DATA, {"visit": None, "at": 6}),
    "Analyse every visit with --visit visit": (DATA, {"visit": None}),
    "'score_2' is given twice": (wide(), {"visits": ["score_2", "score_2"]}),
    "both a visit and a covariate": (wide(), {"visits": ["score_2", "score_6"], "covariates": "score_2"}),
    "repeats patient": (pd.concat([wide(), wide().head(1)]), {"visits": ["score_2", "score_6"]}),
    "both the visit and the patient": (DATA, {"visit": "patient", "patient": "patient"}),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_refusal_names_its_cause(cause):
    data, options = REFUSALS[cause]
    assert re.search(cause, refusal(data, **options))


def test_a_simpler_structure_is_used_only_when_it_is_asked_for():
    assert analyse(LONG, covariance="ar1").to_dict()["residual"] == "ar1(visit | patient)"


def test_a_large_blocked_trial_is_left_to_pure_and_has_no_refits():
    result = ixtrial.analyse(with_visits(trial("b", sizes=(10, 5, 3, 1)), missed=0), visit="visit", covariance="cs")
    assert (result.backend, len(result.ranova), len(result.variance_components)) == ("pure", 0, 15)
    assert "result.regression.ranova()" in " ".join(str(result).split())


def test_a_therapist_who_changes_at_a_visit_that_is_set_aside():
    data = changed("T", 99)
    assert data.query("T == 99")["visit"].item() == 10
    assert_same(analyse(where={"visit": [2, 6]}), analyse(data, where={"visit": [2, 6]}))


def test_follow_up_counts_every_patient_and_accounts_for_every_row():
    data = DATA.assign(y=DATA["y"].mask(DATA["patient"] == 1), baseline=DATA["baseline"].mask(DATA["patient"] == 2))
    result, seen = analyse(data, baseline="baseline"), data.dropna(subset="y")
    assert list(result.attendance["seen"]) == list(seen.groupby(["visit", "I"]).size())
    assert list(result.attendance["analysed"]) == list(seen.dropna().groupby(["visit", "I"]).size())
    assert set(result.attendance["patients"]) == {23, 24}
    assert list(result.left_out["row"]) == list(data.index[data["patient"] <= 2] + 1)
    assert len(result.left_out) + result.to_dict()["rows_used"] == len(data)

    kinds, visits = result.patterns.groupby("kind")["patients"].sum(), seen.groupby("patient")["visit"].agg(tuple)
    assert kinds["complete"] == sum(own == (2, 6, 10) for own in visits)
    assert kinds["dropped out"] == sum(own in ((2,), (2, 6)) for own in visits)
    assert (kinds["never seen"], kinds.sum()) == (1, 47)
    assert result.caseloads["patients"].sum() == 45


def test_an_outcome_with_no_visit_is_left_out_and_said_to_be():
    result = analyse(DATA.assign(visit=DATA["visit"].mask(DATA.index == 5)))
    assert "Left out for having y but no visit: row 6." in result.notes
    assert result.left_out[["row", "reason"]].to_numpy().tolist() == [[6, "no visit"]]


@pytest.mark.parametrize("name", ["treated", "wave", "my `visit`", "a:b"])
def test_the_visits_column_may_have_any_name(name):
    data = with_visits(partially_nested())
    assert_same(analyse(data), analyse(data.rename(columns={"visit": name}), visit=name))


def test_a_code_for_missing_at_an_earlier_visit_is_pointed_out():
    data = DATA.assign(y=DATA["y"].mask(DATA.index == 3, -99))
    assert any("-99 in row 4" in text for text in analyse(data).cautions)
    assert_same(analyse(DATA.drop(index=3)), analyse(data, missing=-99))


def test_the_report_and_the_command(tmp_path):
    data = WEEKS.replace({"Week 10": "Week 10<b>", "Week 6": "Week 6<b>", "Week 2": "Week 2<b>"})
    data.to_csv(tmp_path / "trial.csv", index=False)
    flags = (
        "--visit",
        "visit",
        "--baseline",
        "baseline",
        "--at",
        "Week 6<b>",
        "--covariance",
        "csh",
        "--backend",
        "pure",
    )
    done = ixtrial_command(
        "analyse", tmp_path / "trial.csv", *flags, "--report", tmp_path / "r.html", "--format", "json"
    )
    printed, page = json.loads(done.stdout), (tmp_path / "r.html").read_text(encoding="utf-8")
    expected = analyse(baseline="baseline", at=6, covariance="csh")
    assert printed["pairwise"][0]["estimate"] == pytest.approx(expected.pairwise["estimate"][0])
    assert [row["visit"] for row in printed["visit_pairwise"]] == ["Week 2<b>", "Week 6<b>", "Week 10<b>"]
    for words in (
        "missing at random",
        "mean at each visit",
        "Patients seen",
        "dropped out",
        "Average",
        "Week 10&lt;b&gt;",
    ):
        assert words in page
    assert "10<b>" not in page


def test_the_allocation_on_a_first_row_alone():
    options = {"visit": "redcap_event_name", "where": {"redcap_event_name": "month_6_arm_1"}}
    result = analyse(shared("faults/redcap-events.csv"), **options)
    assert list(result.pairwise.loc[0, ANSWER]) == pytest.approx([-2.284028, 0.661488, 7.138], rel=1e-4)


def test_a_simulated_trial_has_what_was_asked_for():
    variances = {"T": 0.5, "I:T": 0.3, "T:visit": 0.4, "I:T:visit": 0.2, "Residual": 2}
    data = ixtrial.simulate_trial(
        ixtrial.Design(2, 400, 5), [0, 1, 2], variances, seed=1, visits=[3, 6, 12], correlation=0.7, dropout=0.3
    )
    assert list(data.groupby("visit")["outcome"].count() / 4000) == pytest.approx([1, 0.85, 0.7], abs=0.03)
    terms = "therapist", "intervention:therapist", "therapist:visit", "intervention:therapist:visit"
    formula = " + ".join(["outcome ~ factor(intervention) * factor(visit)", *(f"(1 | {term})" for term in terms)])
    fit = pure.lmer(formula, data, residual="ar1(visit | patient)")
    found = fit.variance_components().groupby("group")["variance"].first()
    assert list(found[[*terms, "Residual"]]) == pytest.approx(list(variances.values()), abs=0.17)
    assert fit.residual_matrix(correlation=True).iloc[0, 1] == pytest.approx(0.7, abs=0.03)
    differences = fit.ls_means("factor(intervention)", pairwise=True, by="visit")
    assert list(differences["estimate"]) == pytest.approx([0, 1, 2], abs=4 * differences["std_error"].max())


def test_a_simulated_trial_is_ready_for_analyse():
    arguments = ixtrial.Design(2, 6, 5), 0.5, {"T": 0.1, "Residual": 1}
    options = {"seed": 3, "visits": ["start", "middle", "end"], "baseline": 0.8, "dropout": 0.2}
    data = ixtrial.simulate_trial(*arguments, **options)
    pd.testing.assert_frame_equal(data, ixtrial.simulate_trial(*arguments, **options))
    assert analyse(data, baseline="baseline", covariance="ar1").to_dict()["primary_visit"] == "end"
    assert data.query("visit == 'start'")[["baseline", "outcome"]].corr().iloc[0, 1] > 0.6


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"visits": 1}, "2 or more"),
        ({"visits": "abc"}, "2 or more"),
        ({"visits": [1, 1]}, "different label"),
        ({"visits": 10**9}, "limit is 20"),
        ({"visits": 3, "difference": [1, 2]}, "one for each of the 3"),
        ({"visits": 3, "correlation": 1}, "between -1 and 1"),
        ({"visits": 3, "correlation": np.eye(2)}, "matrix of 3 visits"),
        ({"visits": 3, "baseline": 1.5}, "between -1 and 1"),
        ({"visits": 3, "variances": {"visit": 1, "Residual": 1}}, "only with a random term"),
        ({"correlation": 0.5}, "give visits too"),
    ],
)
def test_a_trial_that_cannot_be_simulated(options, cause):
    with pytest.raises(ixtrial.InputError, match=cause):
        ixtrial.simulate_trial(ixtrial.Design(2, 4, 2), **{"difference": 0, "variances": {"Residual": 1}} | options)
