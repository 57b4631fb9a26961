"""`glmer` and `glm` against the definitions, worked with dense matrices and numerical integration."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import pure
from pure.glmm.search import minimise
from tests.trials import LMER, SUM, partially_nested, trial, with_events

MEANS = {"logit": special.expit, "probit": special.ndtr, "cloglog": lambda eta: -np.expm1(-np.exp(eta)), "log": np.exp}


def sample(link="logit", groups=8, size=12, seed=1):
    rng = np.random.RandomState(seed)
    g = np.repeat(np.arange(groups), size)
    data = pd.DataFrame({"g": g, "h": rng.randint(0, 4, len(g)), "x": rng.normal(size=len(g)), "n": 6})
    data["a"] = rng.choice(["A", "B"], len(g))
    eta = -0.4 + 0.5 * (data["a"] == "A") + rng.normal(0, 0.7, groups)[g] + rng.normal(0, 0.5, 4)[data["h"]]
    mean = MEANS[link](eta + (0.2 + rng.normal(0, 0.4, groups)[g]) * data["x"])
    return data.assign(y=rng.poisson(3 * mean) if link == "log" else rng.binomial(6, mean))


def fitted(link, terms, data=None, **options):
    outcome, family = ("y", "poisson") if link == "log" else ("cbind(y, n - y)", "binomial")
    data = sample(link) if data is None else data
    return pure.glmer(f"{outcome} ~ a + x + {terms}", data, family, link=link, **options)


def log_likelihood(link, data, eta):
    mean = MEANS[link](eta)
    return (stats.poisson.logpmf(data["y"], mean) if link == "log" else stats.binom.logpmf(data["y"], 6, mean)).sum()


def fixed_part(fit, data):
    return np.column_stack([np.ones(len(data)), data["a"] == "B", data["x"]]) @ fit.coefficients()["estimate"]


@pytest.mark.parametrize("link", MEANS)
def test_the_criterion_is_laplaces_with_expected_weights(link):
    data = sample(link)
    fit = fitted(link, "(x|g) + (1|h)", data)
    first, second, third = fit.variance_components()["variance"]
    covariance = fit.correlations()["covariance"].item()
    root = np.linalg.cholesky([[first, covariance], [covariance, second + 1e-14]])
    effects = np.column_stack([np.ones(len(data)), data["x"]]) @ root
    by_group = np.eye(8)[data["g"]]
    z = np.hstack([by_group * effects[:, :1], by_group * effects[:, 1:], np.eye(4)[data["h"]] * np.sqrt(third)])
    fixed = fixed_part(fit, data)

    def penalised(u):
        return -2 * log_likelihood(link, data, fixed + z @ u) + u @ u

    found = optimize.minimize(penalised, np.zeros(20), jac="3-point", tol=1e-9)
    eta = fixed + z @ found.x
    mean, slope = MEANS[link](eta), (MEANS[link](eta + 1e-5) - MEANS[link](eta - 1e-5)) / 2e-5
    weights = mean if link == "log" else 6 * slope**2 / (mean * (1 - mean))
    assert fit.criterion == pytest.approx(found.fun + np.linalg.slogdet(np.eye(20) + z.T * weights @ z)[1], abs=1e-5)
    assert fit.predict().to_numpy() == pytest.approx(eta, abs=1e-5)


@pytest.mark.parametrize("link", MEANS)
def test_quadrature_reaches_the_integral(link):
    data = sample(link)
    fit = fitted(link, "(1|g)", data, nagq=25)
    sd, fixed = fit.variance_components()["std_dev"].item(), fixed_part(fit, data)

    def integral(rows):
        def density(u):
            return np.exp(log_likelihood(link, data.iloc[rows], fixed[rows] + sd * u)) * stats.norm.pdf(u)

        return integrate.fixed_quad(np.vectorize(density), -5, 5, n=150)[0]

    assert fit.criterion == pytest.approx(
        -2 * sum(np.log([*map(integral, data.groupby("g").indices.values())])), abs=1e-6
    )


@pytest.mark.parametrize("link", MEANS)
@pytest.mark.parametrize(("terms", "nagq"), [("(x|g) + (1|h) + (1|g:a)", 1), ("(0 + x|g)", 4)])
def test_the_gradient_and_the_hessian_are_the_criterions(link, terms, nagq):
    likelihood = fitted(link, terms, nagq=nagq)._solution.optimum.likelihood
    rng, sizes = np.random.RandomState(0), likelihood.effects.sizes

    def parameters(shift):
        roots = [rng.normal(size=(size, size)) for size in sizes]
        return np.concatenate(
            [*((root @ root.T / 4 + shift * np.eye(len(root))).ravel() for root in roots), rng.normal(0, 0.3, 3)]
        )

    def at(values):
        point = likelihood.at(values[None], likelihood.fixed_part(values[None]))
        for _ in range(3):
            point = likelihood.at(values[None], point.mode.eta)
        return point

    here, direction = parameters(0.2), parameters(0)
    point, ahead, behind = (at(here + step * direction) for step in (0, 1e-5, -1e-5))
    assert point.gradient[0] @ direction == pytest.approx((ahead.value - behind.value).item() / 2e-5, rel=1e-6)
    change = (ahead.gradient - behind.gradient)[0] / 2e-5
    assert likelihood.hessian(point)[0] @ direction == pytest.approx(change, abs=1e-6 * np.abs(change).max())


@pytest.mark.parametrize("nagq", [1, 9])
def test_a_boundary_estimate_is_exactly_zero_and_the_fit_is_glms(nagq):
    data = pd.DataFrame({"g": np.repeat(range(6), 2), "a": [*"AB"] * 6, "y": [3, 5, 4, 5, 3, 6] * 2, "n": 10})
    fit, plain = pure.glmer("cbind(y, n - y) ~ a + (1|g)", data, nagq=nagq), pure.glm("cbind(y, n - y) ~ a", data)
    assert fit.variance_components()[["variance", "at_boundary"]].to_numpy().tolist() == [[0, True]]
    assert fit.criterion == pytest.approx(plain.criterion, abs=1e-10)
    pd.testing.assert_frame_equal(fit.coefficients(), plain.coefficients(), rtol=1e-5)
    assert plain.ls_means("a", pairwise=True)["std_error"].item() ** 2 == pytest.approx(
        1 / 20 + 1 / 40 + 1 / 32 + 1 / 28
    )


def test_every_way_of_writing_a_binomial_outcome_gives_one_answer():
    tallies = sample().assign(share=lambda data: data["y"] / 6)
    patients = tallies.loc[tallies.index.repeat(6)].reset_index(drop=True)
    event = patients["y"] > patients.index % 6
    expected = fitted("logit", "(1|g)", tallies).coefficients()
    fits = [pure.glmer("share ~ a + x + (1|g)", tallies, weights="n")]
    for values in (event, event * 1, event.map({True: "yes", False: "no"}), pd.Categorical(~event, [True, False])):
        fits.append(pure.glmer("y ~ a + x + (1|g)", patients.assign(y=values)))
    for fit in fits:
        pd.testing.assert_frame_equal(fit.coefficients(), expected, rtol=1e-5)


def test_units_and_huge_counts_do_not_matter():
    data = sample("log")
    plain, rescaled = (fitted("log", "(x|g)", each) for each in (data, data.assign(x=1e6 * data["x"] + 1e9)))
    assert rescaled.criterion == pytest.approx(plain.criterion, abs=1e-7)
    assert rescaled.anova()["statistic"].to_numpy() == pytest.approx(plain.anova()["statistic"], rel=1e-5)

    rng = np.random.RandomState(1)
    rates = np.exp(11 + rng.normal(0, 1.5, 8)[data["g"]] + rng.normal(0, 1, len(data)))
    huge = data.assign(y=rng.poisson(rates), row=data.index)
    fit, linear = fitted("log", "(1|g) + (1|row)", huge), pure.lmer("log(y) ~ a + x + (1|g)", huge, reml=False)
    assert fit.converged
    assert fit.variance_components()["variance"].to_numpy() == pytest.approx(
        linear.variance_components()["variance"][::-1], rel=2e-3
    )


def test_a_symmetric_stationary_point_is_not_taken_for_the_optimum():
    """Half the groups have only events. A mean midway is level, but the approximation is lower to either side."""
    data = pd.DataFrame({"g": np.repeat(range(10), 16), "a": [*"AB"] * 80}).eval("y = g < 5")
    fit = pure.glmer("y ~ a + (1|g)", data)
    assert abs(fit.coefficients()["estimate"][0]) > 5
    assert "all but separate" in fit.notes[-1]


def test_the_optimum_is_found_from_far_away():
    optimum = pure.glmer(LMER["b"], with_events(trial("b"), "count", 20), "poisson", SUM)._solution.optimum
    starts = np.tile(optimum.point.parameters, (4, 1))
    starts[:, :6] = [[0], [1e-6], [3], [100]]
    found = minimise(optimum.likelihood.of_runs(np.zeros(4, int)), starts)
    assert found.converged.all()
    assert found.point.value == pytest.approx(optimum.point.value[0], abs=1e-7)


@pytest.mark.parametrize("link", MEANS)
def test_marginal_means_average_over_the_rows_and_the_effects(link):
    data = sample(link).assign(treated=lambda data: (data["a"] == "A") * 1.0)
    fit = fitted(link, "(0 + treated|g) + (1|h)", data)
    variances, (nodes, weights) = fit.variance_components()["variance"], special.roots_hermitenorm(80)
    expected = []
    for level, variance in (("A", variances.sum()), ("B", variances[1])):
        eta = fixed_part(fit, data.assign(a=level))
        expected.append((MEANS[link](eta[:, None] + np.sqrt(variance) * nodes) @ weights).mean() / weights.sum())
    assert variances[0] > 0.05
    assert fit.marginal_means("a")["estimate"].tolist() == pytest.approx(expected, rel=1e-8)
    assert fit.marginal_means("a", "difference")["estimate"].item() == pytest.approx(expected[0] - expected[1])
    assert fit.marginal_means("a", "ratio")["estimate"].item() == pytest.approx(expected[0] / expected[1])


def test_with_no_other_term_the_measures_are_the_textbooks():
    fit = pure.glm("cbind(y, n - y) ~ a", pd.DataFrame({"a": ["A", "B"], "y": [15, 30], "n": [100, 120]}))
    difference, ratio = (fit.marginal_means("a", contrast).iloc[0] for contrast in ("difference", "ratio"))
    assert difference["std_error"] ** 2 == pytest.approx(0.15 * 0.85 / 100 + 0.25 * 0.75 / 120)
    assert ratio["conf_high"] == pytest.approx(0.6 * np.exp(1.959964 * np.sqrt(1 / 15 - 1 / 100 + 1 / 30 - 1 / 120)))
    odds = fit.ls_means("a", pairwise=True, type="response").iloc[0]
    assert (odds["term"], odds["estimate"]) == ("aA / aB", pytest.approx(15 / 85 / (30 / 90)))


@pytest.mark.parametrize(
    ("data", "terms", "df"),
    [
        (trial("a"), "(1|T) + (1|I:T)", 7),
        (trial("a", 3), "(1|T) + (1|I:T)", 14),
        (trial("a").eval("T = T + 100 * I"), "(1|T)", 14),
        (trial("a"), "(1|T)", np.inf),
        (trial("b"), LMER["b"][4:], 3),
        (trial("b", sizes=(3, 2, 6, 1)), LMER["b"][4:], 2),
        (trial("c", sizes=(2, 2, 5, 4)), LMER["c"][4:], 3),
        (trial("c"), "factor(C) + (1|T) + (1|I:T)", 11),
        (partially_nested().fillna(0).eval("treated = 1.0 * I"), "(0 + treated|T)", 7),
    ],
)
def test_the_df_are_those_of_the_stratum(data, terms, df):
    fit = pure.glmer(f"y ~ I + {terms}", with_events(data), contrasts=SUM)
    row = fit.ls_means("I", pairwise=True, ddf="design").iloc[0]
    assert row["df"] == fit.anova(ddf="design")["den_df"][0] == df
    assert row["p_value"] == pytest.approx(2 * stats.t.sf(abs(row["statistic"]), df))


@pytest.mark.parametrize("link", MEANS)
def test_a_separated_level_leaves_the_rest_as_they_are_without_it(link):
    data = sample(link)
    data.loc[data["h"] == 0, "y"] = 0
    whole, rest = (fitted(link, "factor(h) + (1|g)", each) for each in (data, data[data["h"] > 0]))
    assert whole.separated
    assert whole.notes[0].startswith("Separation:")
    assert whole.criterion == pytest.approx(rest.criterion, abs=1e-8)
    assert whole.coefficients()["estimate"].isna().tolist() == [True, False, False, True, True, True]
    pd.testing.assert_frame_equal(whole.ls_means("a", pairwise=True), rest.ls_means("a", pairwise=True), rtol=1e-5)
    assert (whole.fitted()[data["h"] == 0] == 0).all()
    share = (data["h"] > 0).mean()
    assert whole.marginal_means("a")["estimate"].to_numpy() == pytest.approx(
        share * rest.marginal_means("a")["estimate"]
    )


def test_separation_is_exact_and_no_threshold_on_the_estimates():
    x = np.arange(40.0)
    with pytest.raises(pure.ModelError, match="complete separation"):
        pure.glm("y ~ x", pd.DataFrame({"x": x, "y": x > 20}))
    tied = pure.glm("y ~ x", pd.DataFrame({"x": [*x, 20], "y": [*(x > 20), True]}))
    assert tied.separated
    assert tied.coefficients()["p_value"].isna().all()
    overlapping = pure.glm("y ~ x", pd.DataFrame({"x": [*x, 19.99], "y": [*(x > 20), True]}))
    assert (overlapping.separated, overlapping.converged) == (False, True)
    assert overlapping.coefficients()["estimate"][1] > 4


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a + (1|g)", {}, "family='poisson'"),
        ("x ~ a + (1|g)", {"family": "poisson"}, "whole numbers"),
        ("cbind(y, 3 - y) ~ a + (1|g)", {}, "not negative"),
        ("cbind(y, n) ~ a + (1|g)", {"family": "poisson"}, "cbind"),
        ("cbind(y) ~ a + (1|g)", {}, "comma"),
        ("factor(h) ~ a + (1|g)", {}, "two labels"),
        ("I(0 * y) ~ a + (1|g)", {}, "no events"),
        ("a ~ x", {}, "use glm"),
        ("a ~ x + (1|g)", {"family": "gamma"}, "'binomial', 'poisson' or"),
        ("a ~ x + (1|g)", {"link": "log"}, "'logit' or 'probit'"),
        ("a ~ x + (x|g)", {"nagq": 5}, "single scalar"),
        ("a ~ x + (1|g)", {"nagq": 0}, "from 1 to 100"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(pure.ModelError, match=message):
        pure.glmer(formula, sample(), **options)
