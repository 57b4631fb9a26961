import itertools

import numpy as np
import pandas as pd
import pytest

import bridge

pytestmark = pytest.mark.live_r

BLOCKS = "y ~ I + (1|T) + (1|B) + (1|T:B) + (1|I:T) + (1|I:B)"


def errors(fit):
    return fit.tests().set_index("term")["error"]


def test_aov_strata_coefficients_and_means(trial):
    fit = bridge.aov("y ~ I + Error(T + I:T)", trial.astype({"I": int, "T": int}), {"I": "sum"})
    table = fit.table()
    assert table[["stratum", "source", "df"]].to_numpy().tolist() == [
        ["T", "Residuals", 5],
        ["T:I", "I", 2],
        ["T:I", "Residuals", 10],
        ["Within", "Residuals", 36],
    ]
    assert table["sum_sq"].sum() == pytest.approx(trial["y"].var() * 53)
    means = trial.groupby("I")["y"].mean()
    np.testing.assert_allclose(fit.means("I")["mean"], means)
    np.testing.assert_allclose(fit.coefficients()["estimate"], [means.mean(), *(means - means.mean())[:2]])
    assert "Error: T:I" in fit.summary()


def test_interaction_means_run_first_factor_fastest(trial):
    fit = bridge.aov("y ~ I*T", trial)
    assert set(fit.table()["stratum"]) == {"Within"}
    assert list(fit.means("I:T")["level"][:4]) == ["1:1", "2:1", "3:1", "1:2"]
    np.testing.assert_allclose(fit.means("I:T")["mean"], trial.groupby(["T", "I"])["y"].mean())
    with pytest.raises(bridge.ModelError, match="which has I, T, I:T"):
        fit.means("B")


def test_mean_squares_agree_with_reml_off_the_boundary(trial):
    formula = "y ~ I + (1|T) + (1|I:T)"
    by_hand, reml = bridge.multistratum(formula, trial), bridge.lmer(formula, trial, optimiser="tight")
    assert not reml.singular
    differences = by_hand.differences("I", 0.9)
    pd.testing.assert_frame_equal(differences, reml.ls_means("I", True, level=0.9)[differences.columns], rtol=1e-4)
    variances = by_hand.variance_components().set_index("group")["variance"]
    np.testing.assert_allclose(variances[["I:T", "T", "Residual"]], reml.variance_components()["variance"], 1e-4)


def test_orthogonal_contrasts_split_the_sum_of_squares(trial):
    fit = bridge.multistratum("y ~ I + (1|T) + (1|I:T)", trial)
    split = fit.contrasts("I", {"a": [1, -1, 0], "b": [0.5, 0.5, -1]})
    assert split["sum_sq"].sum() == pytest.approx(fit.tests()["sum_sq"][0])
    assert split["statistic"].mean() == pytest.approx(fit.tests()["statistic"][0])
    with pytest.raises(bridge.ModelError, match="sum to zero"):
        fit.contrasts("I", {"a": [1, 1, 0]})


def test_one_patient_a_cell(layout):
    assert errors(bridge.multistratum(BLOCKS, layout(I=2, T=4, B=3)))["I"] == "+ I:T + I:B - Residual"


def test_a_mean_square_can_count_twice(layout):
    fit = bridge.multistratum("y ~ I + (1|I:T) + (1|I:B) + (1|I:C) + (1|I:T:B:C)", layout(I=2, T=3, B=3, C=3, R=2))
    assert errors(fit)["I"] == "+ I:T + I:B + I:C - 2 I:T:B:C"


def test_two_intervention_factors(layout):
    groups = map("".join, itertools.product(["", "D:", "M:", "D:M:"], ["T", "B", "T:B"]))
    formula = "y ~ D*M + " + " + ".join(f"(1|{group})" for group in groups)
    error = errors(bridge.multistratum(formula, layout(D=2, M=3, T=3, B=3, R=2)))
    assert error["D:M"] == "+ D:M:T + D:M:B - D:M:T:B"
    assert error["D"] == "+ D:T + D:B - D:T:B"


def test_therapists_nested_in_interventions(layout):
    data = layout(I=2, C=3, T=2, B=3, R=2)
    data["T"] = data["I"] + data["C"] + data["T"]
    assert errors(bridge.multistratum("y ~ I + (1|T)", data))["I"] == "+ T"
    formula = "y ~ I + (1|T) + (1|B) + (1|I:B) + (1|T:B)"
    assert errors(bridge.multistratum(formula, data))["I"] == "+ T + I:B - T:B"
    assert errors(bridge.multistratum(formula + " + (1|C) + (1|I:C)", data))["I"] == "+ I:B - T:B + I:C"


def test_a_negative_error_mean_square_gives_no_test(layout):
    data = layout(I=2, T=2, B=2, R=2)
    data["y"] += 100 * (-1) ** data[["I", "T", "B"]].astype(int).sum(axis=1)
    fit = bridge.multistratum(BLOCKS + " + (1|I:T:B)", data)
    row = fit.tests().iloc[0]
    assert row["error_mean_sq"] < 0
    assert row[["den_df", "statistic", "p_value"]].isna().all()
    assert any(note.startswith("There is no F test for I:") for note in fit.notes)
    assert list(fit.differences("I").dropna(axis=1).columns) == ["term", "estimate"]
    assert fit.variance_components()["variance"].min() < 0


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ I + (1|T) + (1|uneven)", "not balanced"),
        ("y ~ I + (1|T) + (1|askew)", "not orthogonal"),
        ("y ~ I + (1|I:T) + (1|T:B)", "in common"),
        ("y ~ I + x + (1|T)", "x is numeric"),
        ("y ~ I + (x|T)", "only random intercepts"),
        ("y ~ 0 + I + (1|T)", "intercept"),
        ("y ~ I + (1|I)", "no degrees of freedom"),
        ("y ~ I:T + (1|T)", "nested in the random term T"),
        ("y ~ I + (1|I:T:B:R)", "it is the residual"),
    ],
)
def test_other_models_are_refused(layout, formula, cause):
    data = layout(I=2, T=3, B=3, R=2)
    row = np.arange(len(data))
    with pytest.raises(bridge.ModelError, match=cause):
        bridge.multistratum(formula, data.assign(x=row, uneven=row % 5, askew=row // 4))
