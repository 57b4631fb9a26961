"""A residual variance for each level of a factor, and the models that have no random term."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pure
from pure.entrances.many import SameRows
from tests.trials import SUM, partially_nested, trial

FORMULA = "y ~ I + (0 + treated | T)"


def coded(data):
    return data.assign(treated=data["T"].notna() * 1.0, T=data["T"].fillna(0), I=data["I"].astype(str))


def two_samples(ratio):
    rng = np.random.RandomState(0)
    return rng.normal(0, 1, 12), rng.normal(1, ratio, 31)


def as_table(first, second):
    return pd.DataFrame({"y": [*first, *second], "arm": ["a"] * len(first) + ["b"] * len(second)})


@pytest.mark.parametrize("ddf", ["satterthwaite", "kenward-roger"])
@pytest.mark.parametrize("ratio", [1e-4, 0.3, 1, 3, 1e4])
def test_with_no_random_term_it_is_welchs_test(ratio, ddf):
    first, second = two_samples(ratio)
    fit = pure.lmer("y ~ arm", as_table(first, second), residual="by(arm)")
    row, welch = fit.ls_means("arm", pairwise=True, ddf=ddf).iloc[0], stats.ttest_ind(first, second, equal_var=False)
    assert list(row[["statistic", "df", "p_value"]]) == pytest.approx([welch.statistic, welch.df, welch.pvalue])
    assert list(fit.variance_components()["variance"]) == pytest.approx([first.var(ddof=1), second.var(ddof=1)])


def test_exactly_equal_variances_are_no_boundary():
    first, _ = two_samples(1)
    fit = pure.lmer("y ~ arm", as_table(first, 3 - first), residual="by(arm)")
    assert not fit.singular
    assert fit.coefficients()["df"].tolist() == pytest.approx([11, 22])


@pytest.mark.parametrize("ddf", ["satterthwaite", "kenward-roger"])
@pytest.mark.parametrize("sds", [(1, 1), (30, 1), (0.03, 1)])
def test_a_balanced_partially_nested_trial_is_welchs_test_on_the_therapists_means(sds, ddf):
    data = coded(partially_nested(sds=sds))
    welch = stats.ttest_ind(
        data.query("I == '0'")["y"], data.query("I == '1'").groupby("T")["y"].mean(), equal_var=False
    )
    for order in (["0", "1"], ["1", "0"]):
        fit = pure.lmer(FORMULA, data.assign(I=pd.Categorical(data["I"], order)), residual="by(I)")
        row = fit.ls_means("I", pairwise=True, ddf=ddf).iloc[0]
        assert [abs(row["statistic"]), row["df"]] == pytest.approx([abs(welch.statistic), welch.df], rel=1e-8)


def test_the_tables_count_and_name_each_variance():
    data = coded(partially_nested("b", 2, dropout=0.1))
    fit, pooled = pure.lmer(FORMULA, data, residual=" by( `I` ) "), pure.lmer(FORMULA, data)
    names = fit.variance_components()[["group", "term"]].to_numpy().tolist()
    assert names == [["T", "treated"], ["Residual", "0"], ["Residual", "1"], ["Residual", "2"]]
    assert pooled.compare(fit)["df"].iloc[1] == 2
    without = pure.lmer("y ~ I", data, residual="by(I)")
    (row,) = fit.ranova(reduce_terms=False).to_dict("records")
    assert (row["term"], row["df"]) == ("(0 + treated | T)", 1)
    assert row["statistic"] == pytest.approx(without.criterion - fit.criterion)


def test_many_outcomes_are_fitted_as_one_is():
    trials = [coded(partially_nested(seed=seed)).sort_values(["I", "T"]) for seed in range(6)]
    many = SameRows(FORMULA, trials[0], SUM, "by(I)").fit(np.array([data["y"] for data in trials]))
    for data, *values in zip(trials, *many.estimates(np.array([[0, 1.0]]), "satterthwaite"), strict=True):
        one = pure.lmer(FORMULA, data, SUM, residual="by(I)").coefficients().iloc[1]
        assert np.ravel(values) == pytest.approx(list(one[["estimate", "std_error", "df"]]), rel=1e-3)


@pytest.mark.parametrize(
    ("residual", "cause"),
    [
        *((text, "residual takes by") for text in ("I", "by()", "by(I + T)", "un(I | T)", "by(log(y))", "by(I", 3)),
        ("by(absent)", "no column 'absent'"),
        ("by(one)", "only one level"),
        ("by(lone)", "'TRUE' of lone has only one row"),
        ("by(floor)", "'TRUE' of floor has the same outcome"),
    ],
)
def test_bad_residual_structures(residual, cause):
    data = trial("a").assign(one=1, lone=lambda d: d.index == 0, floor=lambda d: d.index < 5)
    with pytest.raises(pure.ModelError, match=cause):
        pure.lmer("y ~ I + (1|T)", data.assign(y=data["y"].mask(data["floor"], 0)), residual=residual)


@pytest.mark.parametrize("ddf", ["satterthwaite", "kenward-roger"])
def test_lm_is_students_test(ddf):
    first, second = two_samples(2)
    fit, student = pure.lm("y ~ arm", as_table(first, second)), stats.ttest_ind(first, second)
    row = fit.ls_means("arm", pairwise=True, ddf=ddf).iloc[0]
    assert row["df"] == fit.anova(ddf=ddf)["den_df"][0] == 41
    assert list(row[["statistic", "p_value"]]) == pytest.approx([student.statistic, student.pvalue], rel=1e-12)
    assert fit.ranova().empty
    assert fit.random_effects().empty


def test_each_function_points_to_the_other():
    with pytest.raises(pure.FormulaError, match="use lm"):
        pure.lmer("y ~ I", trial("a"))
    with pytest.raises(pure.FormulaError, match="belong to lmer"):
        pure.lm("y ~ I + (1|T)", trial("a"))
