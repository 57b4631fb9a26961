"""Subgroups in `analyse`."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ixtrial
import pure
from tests.trials import ROOT, partially_nested, trial, with_events, with_visits


def with_sex(data, seed=1, missing=0.0, levels=("F", "M")):
    rng = np.random.RandomState(seed)
    sex = pd.Series(rng.choice(levels, len(data)), data.index)
    return data.assign(sex=sex.mask(rng.uniform(size=len(data)) < missing))


def balanced():
    """Half of each cell are women, and the difference between the sexes' effects varies from therapist to therapist."""
    data = trial("a", sizes=(8, 6, 1, 1))
    data["sex"] = np.where(data.groupby(["T", "I"]).cumcount() < 3, "F", "M")
    rng = np.random.RandomState(2)
    for term, spread in ((["T"], 3), (["T", "I"], 2), (["T", "sex"], 2), (["T", "I", "sex"], 1)):
        codes = data.groupby(term).ngroup()
        data["y"] += spread * rng.normal(size=codes.max() + 1)[codes]
    return data


def test_the_interaction_is_tested_against_its_variation_between_therapists():
    data = balanced()
    result = ixtrial.analyse(data, backend="pure", subgroup="sex")
    means = data.groupby(["T", "I", "sex"])["y"].mean().unstack(["I", "sex"])
    within = {sex: means[1, sex] - means[2, sex] for sex in "FM"}
    paired = stats.ttest_rel(within["F"], within["M"])
    (test,) = result.subgroup_tests.to_dict("records")
    assert test["term"] == "I:sex"
    assert [test["statistic"], test["den_df"], test["p_value"]] == pytest.approx(
        [paired.statistic**2, 7, paired.pvalue]
    )
    assert list(result.subgroups["estimate"]) == pytest.approx([within["F"].mean(), within["M"].mean()])
    assert result.subgroups[["subgroup", "patients"]].to_numpy().tolist() == [["F", 48], ["M", 48]]


def test_a_trait_of_therapists_is_tested_against_their_interaction_with_the_intervention():
    data = balanced().assign(grade=lambda rows: np.where(rows["T"] <= 4, "junior", "senior"))
    result = ixtrial.analyse(data, backend="pure", subgroup="grade")
    means = data.groupby(["T", "I"])["y"].mean().unstack()
    apart = stats.ttest_ind(*np.split((means[1] - means[2]).to_numpy(), 2))
    assert result.subgroup_tests[["den_df", "p_value"]].iloc[0].tolist() == pytest.approx([6, apart.pvalue])


def test_the_main_analysis_is_unchanged_even_where_the_subgroup_is_missing(tmp_path):
    data = with_sex(trial("a", sizes=(8, 8, 1, 1)), missing=0.2)
    with_it, without = (ixtrial.analyse(data, backend="pure", **options) for options in ({"subgroup": "sex"}, {}))
    pd.testing.assert_frame_equal(with_it.pairwise, without.pairwise)
    pd.testing.assert_frame_equal(with_it.tests, without.tests)
    known = ixtrial.analyse(data.dropna(), backend="pure", subgroup="sex")
    pd.testing.assert_frame_equal(with_it.subgroups, known.subgroups, rtol=1e-5)
    assert f"sex is missing for {data['sex'].isna().sum()} patients" in " ".join(str(with_it).split())
    assert "in each subgroup of sex" in with_it.report(tmp_path / "report.html").read_text()


def test_with_visits_the_test_is_at_the_primary_one():
    data = with_visits(with_sex(trial("a", sizes=(6, 10, 1, 1))))
    result = ixtrial.analyse(data, backend="pure", visit="visit", at=6, subgroup="sex")
    random = " + ".join(f"(1|{term}{s}{v})" for term in ("T", "I:T") for s in ("", ":sex") for v in ("", ":visit"))
    data["visit"] = pd.Categorical(data["visit"], [6, 3, 12])
    fit = pure.lmer(f"y ~ I*sex*visit + {random}", data.astype({"I": str}), residual="us(visit | patient)")
    row = fit.coefficients().set_index("term").loc["I2:sexM"]
    assert result.subgroup_tests["p_value"].item() == pytest.approx(row["p_value"], rel=1e-3)
    assert np.diff(result.subgroups["estimate"]).item() == pytest.approx(-row["estimate"], rel=1e-3)


@pytest.mark.parametrize("options", [{"where": {"month": 12}}, {"visit": "month"}])
def test_a_subgroup_that_changes_between_visits_is_refused(options):
    with pytest.raises(ixtrial.InputError, match="must be known before treatment"):
        ixtrial.analyse(ROOT / "examples" / "whole-trial.csv", backend="pure", subgroup="recovered", **options)


def separated():
    data = with_sex(with_events(trial("a", sizes=(6, 12, 1, 1))))
    return data.assign(y=data["y"].mask((data["sex"] == "F") & (data["I"] == 1), "no"))


def test_a_subgroup_with_no_events_in_an_arm_has_no_estimate(tmp_path):
    result = ixtrial.analyse(separated(), backend="pure", subgroup="sex")
    assert result.subgroups["estimate"].isna().tolist() == [True, False]
    assert "no test, because in some subgroup" in " ".join(str(result).split())
    assert result.report(tmp_path / "report.html").exists()


SHAPES = {
    "gaps": (with_sex(trial("a", 3, sizes=(6, 8, 1, 1)), missing=0.1, levels=("F", "M", "X")), {}),
    "a covariate too": (with_sex(trial("a", sizes=(6, 8, 1, 1)), levels=(0, 1)), {"covariates": ["sex"]}),
    "untreated": (with_sex(partially_nested(sizes=(6, 8, 1, 1)), missing=0.1), {}),
    "binary": (with_sex(with_events(trial("a", sizes=(6, 16, 1, 1))), missing=0.1), {}),
    "visits": (
        with_visits(with_sex(trial("c", sizes=(2, 4, 1, 4)), missing=0.1), visits=(3, 6)),
        {"visit": "visit", "therapist": False, "fixed": "centre"},
    ),
    "fixed centres": (trial("c", sizes=(3, 3, 1, 3)), {"subgroup": "C", "fixed": "centre"}),
    "a trait of fixed centres": (
        trial("c", sizes=(3, 3, 1, 4)).assign(sex=lambda rows: np.where(rows["C"] <= 2, "F", "M")),
        {"fixed": "centre"},
    ),
}


@pytest.mark.live_r
@pytest.mark.parametrize(("data", "options"), SHAPES.values(), ids=SHAPES)
def test_both_engines_agree(tmp_path, data, options):
    check = ixtrial.verify(data, **{"subgroup": "sex"} | options)
    assert check.verdict == "agree", check
    compared = check.table[check.table["table"].str.startswith("subgroup")]
    assert set(compared["table"]) == {"subgroups", "subgroup_tests"}
    assert np.isfinite(compared.query("table == 'subgroups' and quantity == 'estimate'")["pure"]).all()
    if data.isna().any(axis=None):
        assert ixtrial.recheck(check.save(tmp_path / "evidence")).intact


@pytest.mark.parametrize(
    ("column", "options", "cause"),
    [
        (lambda rows: "F", {}, "fewer than two values"),
        (lambda rows: rows["y"], {}, "Too many subgroups"),
        (lambda rows: rows["T"] * 1.5, {"covariates": ["sex"]}, "is a measurement"),
        (lambda rows: np.where((rows["I"] == 1) & (rows["T"] < 3), "F", "M"), {}, "there are none in sex F, 2"),
        (lambda rows: rows["T"], {}, "cannot be told from T"),
        (lambda rows: 1, {"subgroup": "C"}, "give --fixed centre too"),
        (lambda rows: 1, {"subgroup": "sexe"}, "no column 'sexe' for the subgroup"),
        (lambda rows: 1, {"subgroup": "T"}, "both the therapist and the subgroup"),
    ],
)
def test_subgroups_that_cannot_be_analysed(column, options, cause):
    with pytest.raises(ixtrial.InputError, match=cause):
        ixtrial.analyse(
            trial("c", sizes=(2, 4, 1, 3)).assign(sex=column), backend="pure", **{"subgroup": "sex"} | options
        )
