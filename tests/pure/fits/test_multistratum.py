import numpy as np
import pytest

import pure
from tests.trials import LMER, SUM, flattened, trial


def test_equation_1():
    tests = pure.multistratum(LMER["b"], trial("b"), SUM).tests().set_index("term")
    it, ib, itb = tests.loc[["I:T", "I:B", "I:T:B"], "mean_sq"]
    assert tests.loc["I", "statistic"] == pytest.approx(tests.loc["I", "mean_sq"] / (it + ib - itb))
    assert tests.loc["I", "den_df"] == pytest.approx((it + ib - itb) ** 2 / (it**2 / 5 + ib**2 / 3 + itb**2 / 15))


def test_an_error_mean_square_below_zero_gives_no_test_and_a_reason():
    fit = pure.multistratum(LMER["b"], flattened(flattened(trial("b")), "I:B"), SUM)
    row = fit.tests().iloc[0]
    assert row["error_mean_sq"] < 0
    assert row[["den_df", "statistic", "p_value"]].isna().all()
    assert "I has no F test" in fit.notes[0]
    assert np.isnan(fit.differences("I").loc[0, "conf_low"])
    assert fit.variance_components().set_index("group").loc["I:T", "variance"] < 0


def test_orthogonal_contrasts_split_the_sum_of_squares():
    fit = pure.multistratum(LMER["c"], trial("c", 3), SUM)
    contrasts = fit.contrasts("I", {"first": [1, -1, 0], "second": [0.5, 0.5, -1]})
    assert contrasts["sum_sq"].sum() == pytest.approx(fit.tests().loc[0, "sum_sq"])


@pytest.mark.parametrize(
    ("formula", "rows", "cause"),
    [
        (LMER["b"], slice(1, None), "levels of T have from"),
        ("y ~ (1|I:T) + (1|I:B)", slice(None), "supremum"),
        ("y ~ I + (1|I)", slice(None), "groups the rows"),
        ("y ~ I + (I|T)", slice(None), "random intercepts only"),
    ],
)
def test_models_outside_the_theory_are_refused(formula, rows, cause):
    with pytest.raises(pure.ModelError, match=cause):
        pure.multistratum(formula, trial("b").astype({"I": str}).iloc[rows])
