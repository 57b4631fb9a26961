"""Means and trends against predictions on the whole grid, and adjustments against published distributions."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import pure
from pure.inference.simultaneous import Maximum
from tests.trials import fault

DATA = pd.read_csv(fault("small.csv")).assign(w=lambda d: d.index % 2)
FORMULAS = [
    "a * ns(x, 3) + s * t",
    "interaction(a, s) * log(x, 2) + I(t > 1)",
    "relevel(a, 'C') * poly(x, 2) + s + I((a == 'B') * sqrt(t + 1) / x)",
    "a + s * scale(x) + I(abs(x - 30)^1.5) + exp(t / 4)",
]


def on_the_grid(fit, shift=0):
    grid = pd.DataFrame(product("ABC", "fm", [40, 55], [0.5, 3]), columns=[*"asxt"])
    return fit.predict(grid.assign(x=grid["x"] + shift), random=False).groupby([grid["x"], grid["a"]]).mean()


@pytest.mark.parametrize("right", FORMULAS)
def test_means_and_trends_are_averages_of_predictions(right):
    fit, place = pure.lmer(f"y ~ {right} + (1|g)", DATA), {"by": "x", "at": {"x": [40, 55], "t": [0.5, 3]}}
    means = fit.ls_means("a", **place)
    assert (list(means["term"]), list(means["by"])) == (["aA", "aB", "aC"] * 2, ["40"] * 3 + ["55"] * 3)
    assert list(means["estimate"]) == pytest.approx(list(on_the_grid(fit)))
    slopes = (on_the_grid(fit, 1e-4) - on_the_grid(fit, -1e-4)) / 2e-4
    assert list(fit.trends("a", "x", **place)["estimate"]) == pytest.approx(list(slopes), abs=1e-7)


def test_a_column_can_be_a_factor_in_one_term_and_a_number_in_another():
    fit = pure.lm("y ~ factor(t) + a + a:t", DATA)
    grid = pd.DataFrame(product(sorted(DATA["t"].unique()), "ABC"), columns=["t", "a"])
    assert list(fit.ls_means("a", by="t")["estimate"]) == pytest.approx(list(fit.predict(grid)))


def test_a_covariate_with_two_values_is_at_its_mean_unless_it_is_named():
    fit = pure.lm("y ~ a + w", DATA.iloc[1:])
    assert list(fit.ls_means("w")["term"]) == ["w0", "w1"]
    assert fit.ls_means("a").equals(fit.ls_means("a", at={"w": DATA["w"][1:].mean()}))


def test_slopes_that_the_model_makes_equal_differ_by_nothing_and_have_no_test():
    table = pure.lmer("y ~ a + x + (1|g)", DATA).trends("a", "x", pairwise=True, adjust="tukey")
    assert (table[["estimate", "std_error"]] == 0).all(axis=None)
    assert table["p_value"].isna().all()


def test_an_empty_cell_of_an_interaction_is_not_estimable():
    fit = pure.lm("y ~ interaction(a, s)", DATA[(DATA["a"] != "B") | (DATA["s"] != "f")])
    assert list(fit.ls_means("a")["estimable"]) == [True, False, True]


def test_marginal_means_move_every_term_that_has_the_factors_column():
    data = DATA.assign(high=DATA["y"] > 15)
    fit = pure.glm("high ~ a + I((a == 'B') * x)", data)
    expected = [fit.predict(data.assign(a=arm), type="response").mean() for arm in "ABC"]
    assert list(fit.marginal_means("a")["estimate"]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda fit: fit.trends("a", "t", at={"t": 1}), "no slope in t there"),
        (lambda fit: fit.trends("a", "x", at={"x": 30}), "no slope in x there"),
        (lambda fit: fit.trends("x", "a"), "is a factor"),
        (lambda fit: fit.ls_means("I(t > 1)"), "make it a factor"),
        (lambda fit: fit.ls_means("x", pairwise=True), "needs values in at"),
        (lambda fit: fit.ls_means("a", adjust="tukey"), "pairwise=True"),
        (lambda fit: fit.ls_means("a", True, adjust="tukey", control="A"), "use 'dunnett'"),
        (lambda fit: fit.ls_means("a", True, control="D"), "one of A, B, C"),
        (lambda fit: fit.ls_means("x", True, at={"x": range(500)}), "limit is 100,000"),
        (lambda fit: fit.ls_means("x", True, at={"x": range(31, 60)}, adjust="dunnett"), "at most 20"),
    ],
)
def test_refusals_name_the_cause(ask, cause):
    with pytest.raises(pure.ModelError, match=cause):
        ask(pure.lm("y ~ a + abs(x - 30) + I(t > 1)", DATA))


@pytest.mark.parametrize(("means", "df"), [(3, 1.3), (4, 7.5), (12, 30), (100, 200)])
def test_tukey_against_scipys_studentised_range(means, df):
    maximum, t, df = Maximum.of_all_pairs(means), np.array([0.5, 2.5, 5]), np.full(3, df)
    p_values = 2 * special.stdtr(df, -t) * maximum.excess(t, df)
    assert p_values == pytest.approx(stats.studentized_range.sf(np.sqrt(2) * t, means, df), rel=1e-5)
    critical = -special.stdtrit(df[0], maximum.tail_for(0.05, df[:1])[0] / 2)
    assert stats.studentized_range.sf(np.sqrt(2) * critical, means, df[0]) == pytest.approx(0.05, rel=1e-5)


@pytest.mark.parametrize("loadings", [[0.7, 0.7], [0.95, 0.9, 0.3], [0.7, 0.6, 0.8, 0.5, 0.7]])
@pytest.mark.parametrize("cut", [1, 2.5, 12])
def test_dunnett_against_the_integral_over_the_controls_mean(loadings, cut):
    loadings, control = np.array(loadings), np.linspace(-25, 25, 5001)
    own = np.sqrt(1 - loadings**2)
    passes = sum(special.ndtr((side * np.outer(control, loadings) - cut) / own) for side in (-1, 1))
    expected = integrate.trapezoid(-np.expm1(special.log1p(-passes).sum(axis=1)) * stats.norm.pdf(control), control)
    maximum = Maximum.of_correlated(np.outer(loadings, loadings) + np.diag(own**2))
    found = 2 * special.ndtr(-cut) * maximum.excess(np.array([cut]), np.array([np.inf]))[0]
    assert found == pytest.approx(expected, rel=1e-4, abs=0)


@pytest.mark.parametrize("adjust", ["bonferroni", "tukey", "dunnett"])
def test_a_limit_is_zero_at_the_level_of_the_adjusted_p_value(adjust):
    fit = pure.lmer("y ~ a + x + (1|g)", DATA)
    first = fit.ls_means("a", True, adjust=adjust).iloc[0]
    limits = fit.ls_means("a", True, adjust=adjust, level=1 - first["p_value"]).iloc[0][["conf_low", "conf_high"]]
    assert limits.abs().min() == pytest.approx(0, abs=1e-7)
    assert first["p_value"] > fit.ls_means("a", True)["p_value"][0]
