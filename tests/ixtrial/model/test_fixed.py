"""Centres with no therapists, fixed centres and batches, and unequal variances in any design."""

import re

import numpy as np
import pytest
from scipy import stats

import ixtrial
import pure
from tests.trials import SUM, partially_nested, trial

THERAPISTS = "(1|T) + (1|T:B) + (1|I:T) + (1|I:T:B)"


def analyse(data, **options):
    return ixtrial.analyse(data, backend="pure", **options)


def said(result, words):
    return any(words in note for note in result.notes)


@pytest.mark.parametrize(
    ("options", "terms", "tested"),
    [
        ({"therapist": False, "batch": False}, "(1|C) + (1|I:C)", []),
        ({"therapist": False}, "(1|B) + (1|C) + (1|C:B) + (1|I:B) + (1|I:C) + (1|I:C:B)", []),
        ({"therapist": False, "batch": False, "fixed": "centre"}, "C", ["I:C"]),
        ({"therapist": False, "fixed": ["batch", "center"]}, "C + B", ["I:C", "I:B"]),
        ({"therapist": False, "fixed": "B"}, "B + (1|C) + (1|C:B) + (1|I:C) + (1|I:C:B)", ["I:B"]),
        ({"batch": False, "fixed": "centre"}, "C + (1|T) + (1|I:T)", ["I:C"]),
        ({"fixed": ["centre", "batch"]}, f"C + B + {THERAPISTS}", ["I:C", "I:B"]),
    ],
)
def test_the_model_follows_the_roles(options, terms, tested):
    result = analyse(trial("c"), **options)
    assert result.to_dict()["formula"] == f"y ~ I + {terms}"
    assert list(result.interactions["term"]) == tested
    assert isinstance(result.regression, pure.LmerFit if "|" in terms else pure.LmFit)
    assert result.tests.empty == bool(tested)


def test_random_centres_alone_give_the_paired_test_on_their_means():
    data = trial("c")
    means = data.pivot_table("y", "C", "I")
    result, paired = analyse(data, therapist=False, batch=False), stats.ttest_rel(means[1], means[2])
    assert list(result.anova_pairwise.loc[0, ["statistic", "df"]]) == pytest.approx([paired.statistic, 3])
    assert result.intraclass.empty


def test_fixed_centres_alone_are_least_squares_with_type_3_tests_and_adjusted_means():
    import statsmodels.formula.api as smf
    from statsmodels.stats.anova import anova_lm

    data = trial("c", 3, dropout=0.3).rename(columns={"I": "arm", "C": "site"}).drop(columns=["T", "B"])
    result = analyse(data, therapist=False, fixed="centre")
    main, wider = (smf.ols(f"y ~ C(arm, Sum) {sign} C(site, Sum)", data).fit() for sign in "+*")
    assert list(result.fixed_tests["statistic"]) == pytest.approx(list(anova_lm(main, typ=3)["F"][1:3]))
    assert list(result.interactions["p_value"]) == pytest.approx([anova_lm(wider, typ=3)["PR(>F)"].iloc[3]])
    assert list(result.means["estimate"][:2]) == pytest.approx(list(main.params.iloc[0] + main.params.iloc[1:3]))
    assert set(result.pairwise["df"]) == {main.df_resid}
    assert f"(least squares, {main.df_resid:.0f} df)" in " ".join(str(result).split())


def test_with_nothing_but_arms_it_is_students_test_or_welchs():
    data = trial("a", dropout=0.3).drop(columns="T")
    for unequal in (False, True):
        test = stats.ttest_ind(*(rows["y"] for _, rows in data.groupby("I")), equal_var=not unequal)
        row = analyse(data, therapist=False, unequal_variances=unequal).pairwise.iloc[0]
        assert list(row[["df", "p_value"]]) == pytest.approx([test.df, test.pvalue])


def test_the_interaction_is_tested_against_the_therapists():
    data = trial("c", variances={"T": 30, "I:T": 2}).drop(columns="B")
    by_hand = pure.multistratum("y ~ I * C + (1|T) + (1|I:T)", data, SUM | {"C": "sum"}).tests().set_index("term")
    row = analyse(data, fixed="centre").interactions.iloc[0]
    assert list(row[["den_df", "statistic"]]) == pytest.approx(list(by_hand.loc["I:C", ["den_df", "statistic"]]))
    assert row["den_df"] == pytest.approx(8)


def test_terms_that_a_fixed_factor_takes_up_leave_the_model():
    one_each = analyse(trial("c", sizes=(1, 2, 4, 6)), batch=False, fixed="centre")
    assert one_each.to_dict()["formula"] == "y ~ I + C + (1|I:T)"
    assert said(one_each, "T by C")
    assert said(one_each, "is not tested: it cannot be told from I:T")
    within = analyse(trial("c").eval("B = B + 10 * C"), fixed=["centre", "batch"])
    assert within.to_dict()["formula"] == f"y ~ I + B + {THERAPISTS}"
    assert within.means["estimate"].notna().all()
    saturated = analyse(trial("c").groupby(["C", "I"], as_index=False)["y"].mean(), therapist=False, fixed="centre")
    assert said(saturated, "no df for the residual")


def test_a_fixed_centre_with_one_level_drops_out():
    assert analyse(trial("c"), fixed="centre", where={"C": 1}).roles["fixed"] == []


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (trial("a"), {"fixed": "centre"}, "needs a centre column"),
        (trial("b"), {"fixed": "therapist"}, "takes centre or batch"),
        (trial("c").eval("I = C % 2"), {"fixed": "centre"}, "not compared within 'C'"),
        (trial("c").drop(columns="T"), {}, "--therapist none"),
        (trial("a"), {"unequal_variances": "yes"}, "True or False"),
    ],
)
def test_what_cannot_be_done_is_named(data, options, cause):
    with pytest.raises(ixtrial.InputError, match=cause):
        analyse(data, **options)


@pytest.mark.parametrize("ddf", ["satterthwaite", "kenward-roger"])
def test_it_does_not_matter_which_arm_has_the_larger_variance(ddf):
    data = trial("b", dropout=0.1)
    data["y"] += 5 * np.random.RandomState(0).normal(size=len(data)) * (data["I"] == 1)
    one, other = (analyse(data, unequal_variances=True, control=arm, ddf=ddf) for arm in (1, 2))
    columns = ["std_error", "df", "p_value"]
    assert list(one.pairwise.loc[0, columns]) == pytest.approx(list(other.pairwise.loc[0, columns]), rel=1e-7)
    assert list(one.intraclass["icc"]) == pytest.approx(list(other.intraclass["icc"])[::-1])
    assert analyse(trial("b"), unequal_variances=True).tests.empty


@pytest.mark.parametrize(
    ("data", "options", "words", "pictures"),
    [
        (partially_nested("c", 2), {"fixed": "centre"}, "Patients in I 0 had no therapist", 5),
        (trial("c"), {"therapist": False}, "random effects for batch, centre", 6),
        (trial("c"), {"therapist": False, "fixed": ["centre", "batch"]}, "fitted by least squares", 3),
        (trial("a"), {"therapist": False, "unequal_variances": True}, "Each arm had its own residual variance", 3),
    ],
)
def test_the_report_describes_the_model_that_was_fitted(tmp_path, data, options, words, pictures):
    page = analyse(data, **options).report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert words in page
    assert len(re.findall("base64,", page)) == pictures
