"""Profiles, predictions' errors, simulation and refits, against N x N algebra and against single fits."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pure
from pure.entrances.fitted import held_at
from pure.inference.satterthwaite import satterthwaite_df
from tests.trials import LMER, ROOT, fault, trial

DATA = pd.read_csv(fault("small.csv")).assign(w=lambda d: 1 + d.index % 3)
EVENTS = pd.read_csv(ROOT / "examples/events.csv")
VISITS = pd.read_csv(ROOT / "examples/visits.csv").astype({"month": "category"}).dropna().head(150)
CUT = stats.chi2.ppf(0.95, 1)


def with_slopes(seed, groups=12):
    rng, g, x = np.random.RandomState(seed), np.arange(6 * groups) // 6, np.arange(6 * groups) % 6
    effects = rng.normal(size=(groups, 2)) @ [[2, 0.2], [0, 0.7]]
    return pd.DataFrame({"g": g, "x": x, "y": effects[g, 0] + (1 + effects[g, 1]) * x + rng.normal(size=len(g))})


def test_the_deviance_has_risen_by_the_quantile_at_each_limit():
    data = with_slopes(0)
    fit, columns = pure.lmer("y ~ x + (x|g)", data), np.column_stack([np.ones(len(data)), data["x"]])
    table, same = fit.confint(), np.equal.outer(*[data["g"].to_numpy()] * 2)
    assert list(table["term"]) == ["sd_(Intercept)|g", "cor_x.(Intercept)|g", "sd_x|g", "sigma", "(Intercept)", "x"]

    def deviance(values):
        a, r, b, sigma, *beta = values
        covariance = same * (columns @ [[a * a, r * a * b], [r * a * b, b * b]] @ columns.T) + sigma**2 * np.eye(
            len(data)
        )
        gaps = data["y"] - columns @ beta
        return np.linalg.slogdet(2 * np.pi * covariance)[1] + gaps @ np.linalg.solve(covariance, gaps)

    best = table["estimate"].to_numpy()
    assert deviance(best) == pytest.approx(pure.lmer("y ~ x + (x|g)", data, reml=False).criterion)
    for at, side in zip(range(6), ["conf_low", "conf_high"] * 3, strict=True):
        bounds = [(0, None), (-1, 1), (0, None), (0.1, None), (None, None), (None, None)]
        bounds[at] = (table[side][at],) * 2
        assert optimize.minimize(deviance, best, bounds=bounds, tol=1e-12).fun - deviance(best) == pytest.approx(
            CUT, abs=1e-5
        )


def test_a_limit_at_the_boundary_is_exact_and_frees_the_correlation():
    table = pure.lmer("y ~ a + (w|g)", DATA).confint().set_index("term")
    assert table["conf_low"]["sd_w|g"] == 0
    assert list(table.loc["cor_w.(Intercept)|g", ["conf_low", "conf_high"]]) == [-1, 1]


def test_a_correlations_limit_is_found_where_there_is_no_optimum_beyond_it():
    rng, data = np.random.default_rng(5), pd.DataFrame({"g": np.arange(120) // 12, "x": np.arange(120) // 6 % 2})
    data["y"] = rng.normal(0, 0.7, 10)[data["g"]] + rng.normal(0, 0.9, 10)[data["g"]] * data["x"] + rng.normal(size=120)
    # From minimising the N x N deviance.
    assert pure.lmer("y ~ x + (x|g)", data).confint()["conf_low"][1] == pytest.approx(-0.4241, abs=1e-4)


def test_a_prediction_for_an_empty_cell_is_missing():
    fit = pure.lm("y ~ a * s", DATA.query("a != 'A' or s != 'f'"))
    assert list(fit.predict({"a": ["A", "A"], "s": ["f", "m"]}).isna()) == [True, False]


def test_profile_limits_follow_the_units():
    data = with_slopes(1)
    plain, scaled = (pure.lmer("y ~ x + (x|g)", rows).confint() for rows in (data, data * [1, 1e-4, 1e5]))
    factors = np.array([1e5, 1, 1e9, 1e5, 1e5, 1e9])[:, None]
    assert scaled.iloc[:, 1:].to_numpy() / factors == pytest.approx(plain.iloc[:, 1:].to_numpy(), rel=1e-6)


@pytest.mark.parametrize("random", ["", " + (1|therapist)"])
def test_a_generalised_coefficients_limit_is_where_an_offset_raises_the_deviance(random):
    function, data = pure.glmer if random else pure.glm, EVENTS.assign(z=EVENTS["arm"] == "CBT")
    fit = function(f"recovered ~ z{random}", data)
    for limit in fit.confint().iloc[-1][["conf_low", "conf_high"]]:
        held = function(f"recovered ~ offset({float(limit)} * z){random}", data)
        assert held.criterion - fit.criterion == pytest.approx(CUT, abs=1e-6)


def test_prediction_errors_against_their_definition():
    fit = pure.lmer("y ~ x + (1|g)", DATA, weights="w", residual="by(s)")
    between, *within = fit.variance_components()["variance"]
    groups, columns = DATA["g"].to_numpy(), np.column_stack([np.ones(len(DATA)), DATA["x"]])
    inverse = np.linalg.inv(
        between * np.equal.outer(groups, groups) + np.diag(np.where(DATA["s"] == "f", *within) / DATA["w"])
    )
    new = pd.DataFrame({"x": [30, 60, 45, None], "g": [1, 2, 99, 1]}, index=[*"pqrs"])
    table, shared = (
        fit.predict(new, allow_new_levels=True, interval="confidence"),
        between * np.equal.outer(new["g"].to_numpy(), groups),
    )
    left = np.column_stack([np.ones(4), new["x"]]) - shared @ inverse @ columns
    expected = between - np.diag(shared @ inverse @ shared.T) + np.diag(left @ fit.vcov() @ left.T)
    np.testing.assert_allclose(table["std_error"] ** 2, expected, rtol=1e-9)
    pd.testing.assert_series_equal(table["estimate"], fit.predict(new, allow_new_levels=True), check_names=False)


def test_a_prediction_without_random_effects_is_a_test_of_the_coefficients():
    fit = pure.lmer("y ~ a + x + (1|g)", DATA)
    table = fit.predict({"a": ["B"], "x": [40]}, random=False, interval="confidence", ddf="kenward-roger")
    pd.testing.assert_frame_equal(table, fit.contest([1, 1, 0, 40], False, ddf="kenward-roger")[table.columns])


def test_simulated_outcomes_have_the_models_mean_and_covariances():
    data = VISITS.assign(w=lambda d: 1 + d.index % 2, o=lambda d: d.index / 10)
    fit = pure.lmer("score ~ month + offset(o) + (1|therapist)", data, residual="us(month | patient)", weights="w")
    outcomes, visit = fit.simulate(40_000, seed=1), data["month"].astype(str)
    same = {name: np.equal.outer(*[data[name].to_numpy()] * 2) for name in ("patient", "therapist")}
    expected = (
        same["patient"] * fit.residual_matrix().loc[visit, visit].to_numpy() / np.sqrt(np.outer(data["w"], data["w"]))
    )
    expected += same["therapist"] * fit.variance_components()["variance"][0]
    spreads = np.sqrt(expected.diagonal())
    # Six standard errors.
    assert np.abs((np.cov(outcomes) - expected) / np.outer(spreads, spreads)).max() < 6 * np.sqrt(2 / 40_000)
    assert np.abs((outcomes.mean(axis=1) - fit.predict(random=False)) / spreads).max() < 6 / np.sqrt(40_000)
    pd.testing.assert_frame_equal(fit.simulate(2, seed=1), outcomes.iloc[:, :2])


def test_simulated_counts_have_the_negative_binomials_variance():
    fit = pure.glm("consultations ~ arm + offset(log(months))", EVENTS, "negative-binomial")
    outcomes, means = fit.simulate(3000, seed=1), fit.fitted()
    assert outcomes.mean(axis=None) == pytest.approx(means.mean(), rel=0.01)
    expected = means + fit.dispersion()["dispersion"][0] * means**2
    assert outcomes.var(axis=1).mean() == pytest.approx(expected.mean(), rel=0.02)


MODELS = {
    "balanced": (pure.lmer, LMER["b"], trial("b").astype({"I": "category"}), {}),
    "dropouts": (pure.lmer, LMER["b"], trial("b", dropout=0.2).astype({"I": "category"}), {"reml": False}),
    "slopes": (pure.lmer, "y ~ a * scale(x) + offset(t) + (t|g)", DATA, {"weights": "w"}),
    "visits": (pure.lmer, "score ~ month + (1|therapist)", VISITS, {"residual": "ar1(month | patient)"}),
    "lm": (pure.lm, "y ~ a + x", DATA, {}),
    "glmer": (pure.glmer, "recovered ~ arm + (1|therapist)", EVENTS, {"nagq": 5}),
    "often separated": (pure.glm, "recovered ~ arm", EVENTS.iloc[::40], {}),
    "negative binomial": (pure.glm, "consultations ~ arm", EVENTS, {"family": "negative-binomial"}),
}


@pytest.mark.parametrize("name", MODELS)
def test_refits_are_the_fits_of_each_outcome(name):
    function, formula, data, options = MODELS[name]
    fit, (outcome, factor, *_) = function(formula, data, **options), re.findall(r"\w+", formula)
    outcomes = fit.simulate(12, seed=1)
    if function is not pure.glm and function is not pure.glmer:
        outcomes["sim_2"] *= 1e7
    outcomes["sim_3"] = 0
    refits = fit.refit(outcomes)
    assert not refits.converged[2]
    assert np.isnan(refits.criterion[2])
    runs = np.flatnonzero(refits.converged)
    assert len(runs) >= 10
    singles = {run + 1: function(formula, data.assign(**{outcome: outcomes.iloc[:, run]}), **options) for run in runs}
    assert refits.criterion[runs] == pytest.approx([each.criterion for each in singles.values()], abs=1e-8)
    assert list(refits.singular[runs]) == [each.singular for each in singles.values()]
    for ask in (
        lambda fit: fit.coefficients(),
        lambda fit: fit.variance_components(),
        lambda fit: fit.correlations(),
        lambda fit: fit.ls_means(factor, True),
        lambda fit: fit.ls_means(factor, True, adjust="holm"),
    ):
        expected = pd.concat({run: ask(each) for run, each in singles.items()}, names=["run"]).reset_index(0)
        pd.testing.assert_frame_equal(ask(refits), expected.reset_index(drop=True), check_dtype=False, rtol=1e-5)


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda fit: fit.refit(fit.simulate(3).T), "shape"),
        (lambda fit: fit.refit(fit.simulate(3)[::-1]), "index is not that of the rows used"),
        (lambda fit: fit.refit(DATA["y"].mask(DATA.index == 4)), "Row 5"),
        (lambda fit: fit.simulate(10**9), "limit"),
        (lambda fit: fit.simulate(seed=1.5), "whole number"),
        (lambda fit: fit.predict(interval="prediction"), "use simulate"),
        (lambda fit: fit.confint(level=95), "between 0 and 1"),
        (lambda _: pure.glm("recovered ~ arm", EVENTS).refit(np.full(len(EVENTS), 2)), "no more than any total"),
        (lambda _: pure.glmer("consultations ~ (1|therapist)", EVENTS, "poisson").icc(), "no residual variance"),
        (lambda _: pure.lmer("score ~ month", VISITS, residual="cs(month | patient)").confint(), "no profile"),
    ],
)
def test_refusals_name_the_cause(ask, cause):
    with pytest.raises(pure.ModelError, match=cause):
        ask(pure.lmer("y ~ a + (1|g)", DATA))


def test_a_fit_held_at_other_variances_has_the_df_of_those():
    fit = pure.lmer("y ~ x + (1|g)", DATA)
    given = {
        (group, term, term): 1.2 * variance for group, term, variance in fit.variance_components().to_numpy()[:, :3]
    }
    point = fit._results.criterion.at(1.2 * fit._optimum.variances)
    covariance = 2 * np.linalg.inv(point.derivatives().observed)
    (expected,) = satterthwaite_df(fit._model.fixed.to_coefficients, point.fixed_effects(), covariance)
    assert list(held_at(fit, given, {}).coefficients()["df"]) == pytest.approx(list(expected))
