import itertools
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bridge
from tests.bridge.therapy import plain_r, therapy_trial

pytestmark = pytest.mark.live_r

FORMULA = "y ~ arm * site + x"


@pytest.fixture(scope="module")
def data():
    trial = therapy_trial((1, 1, 1, 1))
    return trial.assign(w=1 + np.arange(len(trial)) % 3, o=np.sin(np.arange(len(trial))))


def without(data, *cells):
    return data[~(data["arm"] + ":" + data["site"]).isin(cells)]


def lmer_at_zero(formula, data, contrasts):
    """Each row twice, once in each group: the groups' variance is then zero, and the estimates are lm's."""
    twice = pd.concat([data.assign(g="one"), data.assign(g="two")])
    return bridge.lmer(formula + " + (1|g)", twice, contrasts, optimiser="tight")


def test_the_numbers_are_lms(data, tmp_path):
    fit = bridge.lm(FORMULA, data, {"arm": "sum", "site": "sum"}, weights="w", offset="o")
    code = f"""
        m <- lm({FORMULA}, d, weights = w, offset = o, contrasts = list(arm = "contr.sum", site = "contr.sum"))
        c(-2 * logLik(m, REML = TRUE), logLik(m), AIC(m), BIC(m), sigma(m)^2, coef(summary(m)), confint(m, level = 0.9),
          vcov(m), fitted(m), drop1(m, ~ ., test = "F")[-1, "Pr(>F)"])
    """
    rows = fit.coefficients(level=0.9, ddf="kenward-roger")
    ours = [
        [fit.criterion, fit.log_likelihood, fit.aic, fit.bic],
        fit.variance_components()["variance"],
        *(rows[name] for name in ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]),
        fit.vcov().ravel(),
        fit.fitted(),
        fit.anova()["p_value"],
    ]
    np.testing.assert_allclose(np.concatenate(ours), plain_r(code, data, tmp_path), rtol=1e-8, atol=1e-14)
    assert set(rows["df"]) == {len(data) - 13}
    assert (fit.reml, fit.converged, fit.singular, fit.n_obs, fit.notes) == (True, True, False, len(data), [])
    np.testing.assert_allclose(fit.predict(data), fit.fitted())
    np.testing.assert_allclose(fit.predict(random=False) + fit.residuals(), data["y"])
    assert fit.criterion_at(fit.variance_components()) == fit.criterion


def test_the_tables_have_lmers_columns(data):
    fits = bridge.lm(FORMULA, data), bridge.lmer(FORMULA + " + (1|therapist)", data)
    calls = dict.fromkeys(
        ["coefficients", "anova", "variance_components", "correlations", "random_effects", "ranova"], ()
    )
    for method, arguments in (calls | {"ls_means": ("arm",), "contest": ([1] * 13,), "standardised": ("arm",)}).items():
        ours, lmers = (getattr(fit, method)(*arguments) for fit in fits)
        assert list(ours) == list(lmers)
        assert list(ours.select_dtypes("float")) == list(lmers.select_dtypes("float"))
        assert ours.empty == (method in ("correlations", "random_effects", "ranova"))
    assert fits[0].variance_components()[["group", "term"]].to_numpy().tolist() == [["Residual", ""]]


@pytest.mark.parametrize(
    ("formula", "empty"),
    [
        (FORMULA, ()),
        (FORMULA, ("a1:south",)),
        ("y ~ 0 + arm + site:x", ()),
        ("y ~ arm + treated + arm:x", ()),
        ("y ~ arm / site", ("a0:north",)),
    ],
)
def test_the_hypotheses_are_lmertests(data, formula, empty):
    data = without(data, *empty)
    fit, mixed = bridge.lm(formula, data, {"arm": "sum"}), lmer_at_zero(formula, data, {"arm": "sum"})
    rank = len(fit.coefficients())
    gain = (2 * len(data) - rank) / (len(data) - rank)
    for kind in (1, 2, 3):
        ours, theirs = fit.anova(kind), mixed.anova(kind)
        pd.testing.assert_frame_equal(ours[["term", "num_df"]], theirs[["term", "num_df"]])
        np.testing.assert_allclose(ours["statistic"] * gain, theirs["statistic"], rtol=1e-6)
    for pairwise in (False, True):
        ours, theirs = fit.ls_means("arm", pairwise), mixed.ls_means("arm", pairwise)
        pd.testing.assert_frame_equal(
            ours[["term", "estimate", "estimable"]], theirs[["term", "estimate", "estimable"]]
        )
        np.testing.assert_allclose(ours["std_error"] / np.sqrt(gain), theirs["std_error"], rtol=1e-6)


@pytest.mark.parametrize("contrast", ["helmert", "poly", {"first two": [1, -1, 0, 0]}], ids=str)
def test_the_contrasts_change_no_test(data, contrast):
    data = without(data, "a2:west")
    fit, plain = bridge.lm(FORMULA, data, {"arm": contrast, "site": "sum"}), bridge.lm(FORMULA, data)
    for kind in (1, 2, 3):
        pd.testing.assert_frame_equal(fit.anova(kind), plain.anova(kind))
    pd.testing.assert_frame_equal(fit.ls_means("arm", True), plain.ls_means("arm", True))


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e5, 0), (1e9, 0), (1, 1e6)])
def test_a_covariates_units_change_no_test(data, scale, shift):
    fit, plain = (bridge.lm("y ~ I(x) + arm * site", data.assign(x=x)) for x in (data["x"] * scale + shift, data["x"]))
    for kind in (1, 2, 3):
        pd.testing.assert_frame_equal(fit.anova(kind), plain.anova(kind), rtol=1e-6)


def test_no_mean_over_an_empty_cell_is_estimable(data):
    cells = [f"{arm}:{site}" for arm in ("a0", "a1", "a2") for site in ("north", "south")]
    for empty in itertools.combinations(cells, 2):
        rows = bridge.lm(FORMULA, without(data, *empty)).ls_means("arm", pairwise=True)
        expected = [not any(cell[:2] in term for cell in empty) for term in rows["term"]]
        assert list(rows["estimable"]) == list(rows["std_error"].notna()) == expected


def test_a_wholly_aliased_term_has_no_test(data):
    fit = bridge.lm("y ~ arm + treated + x", data)
    assert "treated" not in list(fit.coefficients()["term"])
    assert fit.notes == ["These columns are aliased, and were dropped: treated"]
    assert fit.anova(1).set_index("term").loc["treated"].isna().all()
    assert re.search(r"\ntreated +NA", fit.summary())
    assert not re.search(r"[vL]\d+_", fit.summary())


def test_contest(data):
    fit = bridge.lm("y ~ site + x", data)
    rows, L, rhs = fit.coefficients(), np.array([[0, 1, 0, 0], [0, 0, 0, 1]]), np.array([0.5, 1])
    departure = L @ rows["estimate"] - rhs
    statistic = departure @ np.linalg.solve(L @ fit.vcov() @ L.T, departure) / 2
    expected = [2, len(data) - 4, statistic, stats.f.sf(statistic, 2, len(data) - 4)]
    assert list(fit.contest(L, rhs=rhs).iloc[0, 1:]) == pytest.approx(expected)
    assert list(fit.contest([L[0], 2 * L[0], L[1]], rhs=[0.5, 1, 1]).iloc[0, 1:]) == pytest.approx(expected)
    np.testing.assert_allclose(fit.contest(L, joint=False, rhs=rhs)["statistic"], departure / (L @ rows["std_error"]))
    with pytest.raises(bridge.ModelError, match="contradicts"):
        fit.contest([L[0], L[0]], rhs=[0, 1])


@pytest.mark.parametrize(("formula", "count"), [("y ~ 1", 1), ("y ~ 0", 0)])
def test_a_model_with_no_term(data, formula, count):
    fit = bridge.lm(formula, data)
    assert (len(fit.coefficients()), len(fit.anova()), fit.vcov().shape) == (count, 0, (count, count))
    assert np.isfinite(fit.criterion)
    assert "Residual standard error" in fit.summary()


def test_compare_with_any_linear_fit(data):
    small = bridge.lm("y ~ arm", data)
    mixed = bridge.lmer("y ~ arm + (1|therapist)", data, reml=False)
    for large in (
        bridge.lm("y ~ arm + x", data),
        mixed,
        bridge.lmer("y ~ arm", data, reml=False, residual="by(treated)"),
    ):
        table = small.compare(large)
        pd.testing.assert_frame_equal(table, large.compare(small))
        assert list(table["aic"]) == pytest.approx([small.aic, large.aic])
        assert list(table["bic"]) == pytest.approx([small.bic, large.bic])
        assert (table["df"][1], table["statistic"][1]) == (1, pytest.approx(small.aic - large.aic + 2))


def test_the_criterion_stands_beside_lmers(data):
    mixed = bridge.lmer("y ~ arm + (1|therapist)", data, {"arm": "sum"}, weights="w", offset="o")
    fit = bridge.lm("y ~ arm", data, {"arm": "sum"}, weights="w", offset="o")
    assert mixed.criterion_at(mixed.variance_components().assign(variance=[0, 1])) == pytest.approx(fit.criterion)
    assert mixed.ranova(reduce_terms=False)["statistic"][0] == pytest.approx(fit.criterion - mixed.criterion)


@pytest.mark.parametrize(
    ("function", "formula", "cause"),
    [
        (bridge.lm, "y ~ arm + (1|site)", "lmer fits them"),
        (bridge.lm, "y ~ arm + Error(site)", "aov fits them"),
        (bridge.lm, "y ~ factor(x)", "no residual variance"),
        (bridge.lmer, "y ~ arm", "lm fits a model that has none"),
    ],
)
def test_refusals(data, function, formula, cause):
    with pytest.raises(bridge.ModelError, match=cause):
        function(formula, data)
