import numpy as np
import pandas as pd
import pytest

import bridge
from tests.cross_validation.random_models import random_model

pytestmark = pytest.mark.live_r


@pytest.fixture(scope="module")
def sleep():
    return bridge.dataset("sleepstudy", "lme4")


@pytest.fixture(scope="module")
def slopes(sleep):
    return bridge.lmer("Reaction ~ Days + (Days|Subject)", sleep, optimiser="tight")


def test_random_slopes(slopes):
    assert slopes.criterion == pytest.approx(1743.628, abs=5e-4)
    assert (slopes.converged, slopes.singular, slopes.notes) == (True, False, [])
    assert list(slopes.variance_components()["term"]) == ["(Intercept)", "Days", ""]
    assert slopes.correlations()["correlation"][0] == pytest.approx(0.066, abs=5e-4)
    assert list(slopes.ranova()["term"]) == ["Days in (Days | Subject)"]
    np.testing.assert_allclose(np.diag(slopes.vcov()), slopes.coefficients()["std_error"] ** 2)


def test_the_criterion_is_least_at_the_fit(slopes):
    variances, correlations = slopes.variance_components(), slopes.correlations()
    assert slopes.criterion_at(variances[::-1], correlations) == pytest.approx(slopes.criterion, abs=1e-8)
    assert slopes.criterion_at(variances, correlations.assign(covariance=100.0)) > slopes.criterion + 1
    with pytest.raises(bridge.ModelError, match="needs one covariance"):
        slopes.criterion_at(variances)


def test_contest(slopes):
    slope = slopes.coefficients().iloc[1]
    rows = slopes.contest({"mean": [1, 0], "slope": [0, 1]}, joint=False, rhs=[0, 10]).set_index("term")
    assert rows["statistic"]["slope"] == pytest.approx((slope["estimate"] - 10) / slope["std_error"])
    assert slopes.contest([0, 1])["statistic"][0] == pytest.approx(slope["statistic"] ** 2)
    with pytest.raises(bridge.ModelError, match="needs 2 weights"):
        slopes.contest([1])


def test_kenward_roger_differs_on_unbalanced_data(trial):
    fit = bridge.lmer("y ~ I + (1|T) + (1|I:T)", trial[5:])
    assert fit.coefficients(ddf="kenward-roger")["std_error"][1] > fit.coefficients()["std_error"][1]
    assert fit.anova(ddf="kenward-roger")["den_df"][0] != fit.anova()["den_df"][0]


@pytest.mark.parametrize("optimiser", ["default", "tight"])
def test_compare_refits_by_maximum_likelihood(sleep, slopes, optimiser):
    smaller = bridge.lmer("Reaction ~ Days + (1|Subject)", sleep, optimiser=optimiser)
    table = slopes.compare(smaller)
    assert list(table["model"]) == [smaller.formula, slopes.formula]
    assert table["deviance"][0] == pytest.approx(bridge.lmer(smaller.formula, sleep, reml=False).criterion)
    assert (table["df"][1], round(table["statistic"][1], 2)) == (2, 42.14)
    for formula, data in [(smaller.formula, sleep[1:]), ("log(Reaction) ~ (1|Subject)", sleep)]:
        with pytest.raises(bridge.ModelError, match="different data"):
            slopes.compare(bridge.lmer(formula, data))


def test_prediction(sleep):
    data = sleep.assign(o=sleep["Days"] ** 2, w=sleep["Days"] + 1)
    fit = bridge.lmer("Reaction ~ Days + (1|Subject)", data, weights="w", offset="o")
    np.testing.assert_allclose(fit.fitted() + fit.residuals(), data["Reaction"])
    np.testing.assert_allclose(fit.predict(), fit.fitted())
    new = pd.DataFrame({"Days": [2, 2, None], "Subject": [308, 1, 308], "o": 5.0}, index=list("abc"))
    mean = fit.coefficients()["estimate"] @ [1, 2] + 5
    effect = fit.random_effects().set_index("level")["estimate"]["308"]
    np.testing.assert_allclose(fit.predict(new, allow_new_levels=True), [mean + effect, mean, np.nan])
    np.testing.assert_allclose(fit.predict(new[["Days", "o"]], random=False), [mean, mean, np.nan])
    with pytest.raises(bridge.ModelError, match="new level '1'"):
        fit.predict(new)


@pytest.mark.parametrize(
    ("contrast", "terms"),
    [
        ("poly", ["I.L", "I.Q"]),
        ([[1], [-1], [0]], ["I1", "I2"]),
        ({" a": [1, -1, 0], " b": [1, 1, -2]}, ["I a", "I b"]),
    ],
)
def test_contrast_names(trial, contrast, terms):
    assert list(bridge.lmer("y ~ I + (1|T)", trial, {"I": contrast}).coefficients()["term"][1:]) == terms


def test_ls_means_of_a_column_that_appears_only_inside_a_function(sleep):
    means = bridge.lmer("Reaction ~ factor(Days) + (1|Subject)", sleep).ls_means("factor(Days)")
    assert list(means["estimate"]) == pytest.approx(list(sleep.groupby("Days")["Reaction"].mean()))


def test_a_boundary_is_converged(trial):
    trial["y"] -= trial.groupby("T")["y"].transform("mean")
    fit = bridge.lmer("y ~ I + (1|T)", trial)
    assert (fit.singular, fit.converged) == (True, True)
    assert list(fit.variance_components()["at_boundary"]) == [True, False]


def test_later_messages_become_notes_in_the_users_names(trial, capfd):
    fit = bridge.lmer("y ~ I*R + (1|T)", trial.query("I != '1' or R != '1'"))
    assert len(fit.notes) == 1
    assert list(fit.ls_means("I")["estimable"]) == [False, True, True]
    fit.anova()
    assert "Missing cells for: I1:R1" in fit.notes[1]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        pytest.param("y ~ " + "I+" * 4000 + "(1|T)", "stack|nested too deeply", id="long"),
        ("y ~ (1|I:T:R)", r"problems: I:T:R\)"),
        ("log(y) ~ (1|T)", r"log\(y\) is not a finite number"),
    ],
)
def test_refusals_use_the_users_names(trial, formula, cause):
    with pytest.raises(bridge.ModelError, match=cause):
        bridge.lmer(formula, trial)


@pytest.mark.live_r
def test_the_tight_optimiser_leaves_a_false_boundary():
    # Plain bobyqa stops here with the slope's correlation at the wrong sign, 2.9 above the optimum.
    data, formula, options = random_model(30)
    assert bridge.lmer(formula, data, **options, optimiser="tight").criterion == pytest.approx(635.7083, abs=1e-4)


def test_a_tight_fit_with_something_to_report_has_a_summary(trial):
    trial["y"] -= trial.groupby("T")["y"].transform("mean")
    assert "boundary (singular) fit" in bridge.lmer("y ~ I + (1|T)", trial, optimiser="tight").summary()


def test_ranova_can_drop_whole_terms(slopes):
    row = slopes.ranova(reduce_terms=False).iloc[0]
    assert (row["term"], row["df"], round(row["statistic"], 2)) == ("(Days | Subject)", 3, 150.04)
