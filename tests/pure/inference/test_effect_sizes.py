import numpy as np
import pytest
from scipy import stats

import pure
from pure.inference.intraclass import _with_limits
from tests.trials import LMER, SUM, trial


@pytest.mark.parametrize("level", [0.9, 0.95])
def test_in_a_balanced_one_way_layout_the_interval_is_the_exact_one(level):
    data = trial("a", variances={"T": 4}).query("I == 1")
    f = stats.f_oneway(*(rows["y"] for _, rows in data.groupby("T"))).statistic
    ratios = f / np.array([1, *stats.f.ppf([(1 + level) / 2, (1 - level) / 2], 7, 24)])
    row = pure.lmer("y ~ 1 + (1|T)", data).intraclass("T", level=level).iloc[0]
    assert row["conf_low"] > 0
    assert list(row[["icc", "conf_low", "conf_high"]]) == pytest.approx((ratios - 1) / (ratios + 3))


def test_an_estimate_of_zero_still_has_an_upper_limit():
    data = trial("a").query("I == 1")
    data = data.assign(y=data["y"] - data.groupby("T")["y"].transform("mean"))
    row = pure.lmer("y ~ 1 + (1|T)", data).intraclass("T").iloc[0]
    ratio = stats.f.ppf(0.975, 24, 7)
    assert list(row[["icc", "conf_low", "conf_high"]]) == pytest.approx([0, 0, (ratio - 1) / (ratio + 3)])


def test_other_random_terms_are_conditioned_on():
    fit = pure.lmer(LMER["b"], trial("b"), SUM)
    variances, groups = fit.variance_components().set_index("group")["variance"], ["T", "I:T", "T:B", "I:T:B"]
    expected = variances[groups].sum() / variances[[*groups, "Residual"]].sum()
    assert fit.intraclass(groups, "I")["icc"].tolist() == pytest.approx([expected] * 2)
    with pytest.raises(pure.ModelError, match="grouping factors: T, B"):
        fit.intraclass("therapist")


def test_variances_that_cannot_be_told_apart_give_no_interval():
    fit = pure.lmer("y ~ I + (1|T) + (1|U)", trial("a").eval("U = T"), SUM)
    assert fit.intraclass("T")[["conf_low", "conf_high"]].isna().all(axis=None)


def test_standardised_differences_name_their_denominator():
    data = trial("a", 3, dropout=0.2)
    fit, arms = pure.lmer(LMER["a"], data, SUM), data.groupby("I")["y"]
    pooled = np.sqrt((arms.var() * (arms.size() - 1)).sum() / (len(data) - 3))
    for table, std_dev in ((fit.standardised("I"), pooled), (fit.standardised("I", reference="3"), arms.std()[3])):
        assert table["std_dev"].tolist() == pytest.approx([std_dev] * 3)
        assert list(table["conf_low"] * std_dev) == pytest.approx(list(fit.ls_means("I", pairwise=True)["conf_low"]))
    with pytest.raises(pure.ModelError, match="'4' is not a level"):
        fit.standardised("I", reference="4")


def test_on_almost_no_df_the_interval_still_holds_the_estimate():
    between, within = np.eye(2)
    covariance = np.array([[1, -1e-3], [-1e-3, 0.1]])
    assert _with_limits(between, within, np.array([0, 1.0]), covariance, 0.95) == (0, 0, 1)
