"""icc, r2, coef, intervals of predictions, simulate and refit, against lme4 and N x N algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bridge
from tests.bridge.events import event_trial
from tests.bridge.therapy import same
from tests.bridge.witness import ask_r

pytestmark = pytest.mark.live_r

DATA = event_trial(therapists=6, each=4).assign(
    z=lambda d: d["x"] * (d["number"] % 3) + d["events"] / d["n"] + np.sin(d.index**2) + d["number"] / 2,
    person=lambda d: d.index // 4,
)
SLOPES = "z ~ arm + (x | therapist) + (1 | person)"
BINOMIAL = "cbind(events, n - events) ~ arm + x + offset(log_time) + (1 | therapist)"


@pytest.fixture(scope="module")
def lme4():
    return ask_r(
        f"""m <- lmer({SLOPES}, d, weights = w); for (g in names(coef(m))) say(g, coef(m)[[g]])
        G <- VarCorr(m); Z <- cbind(1, d$x)
        say("parts", c(var(predict(m, re.form = NA)), mean(rowSums(Z %*% G$therapist * Z)) + G$person, sigma(m)^2))
        X <- model.matrix(m)[c(1, 70), ]; say("fixed", contest(m, X, joint = FALSE)[c(1:3, 5:6)])
        say("KR", contest(lmer({SLOPES}, d), X, joint = FALSE, ddf = "Kenward-Roger")[c(1:3, 5:6)])
        m <- glmer({BINOMIAL}, d, binomial("probit")); say("glmer", coef(m)$therapist)
        say("latent", c(var(rep(model.matrix(m) %*% fixef(m), d$n)), VarCorr(m)$therapist, 1))
        new <- data.frame(x = c(0, 3), arm = "B", time = 2)
        say("lm", predict(lm(z ~ arm * poly(x, 2), d, weights = w), new, interval = "confidence", level = 0.9))
        m <- glm(count ~ arm + x + offset(log(time)), poisson, d, epsilon = 1e-13)
        say("glm", do.call(cbind, predict(m, new, type = "response", se.fit = TRUE)[1:2]))""",
        DATA,
        "lmerTest",
        "pbkrtest",
    )


def test_coef_icc_and_r2_follow_from_lme4s_fit(lme4):
    linear = bridge.lmer(SLOPES, DATA, weights="w")
    binomial = bridge.glmer(BINOMIAL, DATA, link="probit")
    tables = linear.coef()
    assert list(tables) == ["person", "therapist"]
    assert list(tables["person"].columns) == ["x", "(Intercept)", "armB", "armC"]
    assert list(tables["person"].index) == [str(each) for each in range(18)]
    for name, table in (tables | {"glmer": binomial.coef()["therapist"]}).items():
        np.testing.assert_allclose(table.to_numpy().ravel(), lme4[name], rtol=1e-5, atol=1e-8)
    for fit, parts in ((linear, lme4["parts"]), (binomial, lme4["latent"])):
        assert fit.icc() == pytest.approx(parts[1] / parts[1:].sum(), rel=1e-5)
        assert fit.r2() == pytest.approx(np.cumsum(parts[:2]) / parts.sum(), rel=1e-5)


def test_intervals_without_random_effects_are_rs(lme4):
    rows = DATA.iloc[[0, 69]]
    ours = {
        "fixed": bridge.lmer(SLOPES, DATA, weights="w").predict(rows, random=False, interval="confidence"),
        "KR": bridge.lmer(SLOPES, DATA).predict(rows, random=False, interval="confidence", ddf="kenward-roger"),
    }
    new = pd.DataFrame({"x": [0, None, 3], "arm": "B", "time": 2}, index=list("abc"))
    table = bridge.lm("z ~ arm * poly(x, 2)", DATA, weights="w").predict(new, interval="confidence", level=0.9)
    assert table.loc["b"].isna().all()
    ours["lm"] = table.dropna()[["estimate", "conf_low", "conf_high"]]
    counts = bridge.glm("count ~ arm + x + offset(log(time))", DATA, "poisson")
    ours["glm"] = counts.predict(new, interval="confidence", type="response").dropna()[["estimate", "std_error"]]
    for name, table in ours.items():
        np.testing.assert_allclose(table.to_numpy().ravel(), lme4[name], rtol=1e-5, err_msg=name)


def test_a_row_that_aliasing_leaves_inestimable_has_no_interval():
    fit = bridge.lmer("z ~ arm * sex + (1 | therapist)", DATA.query("arm != 'C' or sex == 'f'"))
    table = fit.predict(DATA, interval="confidence")
    assert table.isna().all(axis=1).equals((DATA["arm"] == "C") & (DATA["sex"] == "m"))


def covariances(fit):
    """Of the random part and of the residual, for a fit with (1 | therapist) and weights."""
    variances = fit.variance_components().set_index("term")["variance"]
    if len(fit.correlations()):
        residual = fit.residual_matrix().to_numpy()[np.ix_(DATA["patient"], DATA["patient"])] * same(DATA["person"])
    else:
        residual = np.diag(variances[DATA["arm"]] if "A" in variances else np.full(len(DATA), variances[""]))
    return variances.iloc[0] * same(DATA["therapist"]), residual / np.sqrt(np.outer(DATA["w"], DATA["w"]))


@pytest.mark.parametrize("residual", [None, "by(arm)", "ar1h(patient | person)"])
def test_prediction_errors_and_simulations_have_the_fits_covariance(residual):
    fit = bridge.lmer("z ~ x + (1 | therapist)", DATA, weights="w", offset="time", residual=residual)
    random, errors = covariances(fit)
    V, X = random + errors, np.column_stack([np.ones(len(DATA)), DATA["x"]])
    gain = random @ np.linalg.inv(V)
    gap = X - gain @ X
    variance = np.diag(random - gain @ random + gap @ fit.vcov() @ gap.T)
    table = fit.predict(interval="confidence")
    np.testing.assert_allclose(table["std_error"] ** 2, variance, rtol=1e-7)
    np.testing.assert_allclose(table["estimate"], fit.fitted())
    new = fit.predict(DATA.assign(therapist=None), allow_new_levels=True, interval="confidence")
    np.testing.assert_allclose(new["std_error"] ** 2, np.diag(random + X @ fit.vcov() @ X.T), rtol=1e-7)

    runs = 5000
    departures = fit.simulate(runs, seed=1).to_numpy() - fit.predict(random=False).to_numpy()[:, None]
    white = np.linalg.solve(np.linalg.cholesky(V), departures)
    assert np.abs(white.mean(axis=1)).max() < 5 / np.sqrt(runs)
    assert np.abs(white @ white.T / runs - np.eye(len(DATA))).max() < 5 * np.sqrt(2 / runs)


def test_simulated_events_have_the_fits_mean_and_variance():
    runs = 4000
    fit = bridge.glmer(BINOMIAL, DATA, link="probit")
    spread = np.sqrt(1 + fit.variance_components()["variance"][0])
    events = fit.simulate(runs, seed=2**70)
    gap = events.mean(axis=1) - DATA["n"] * special.ndtr(fit.predict(random=False) / spread)
    assert (gap.abs() < 5 * events.std(axis=1) / np.sqrt(runs)).all()
    assert events.equals(fit.simulate(runs, seed=2**70))
    assert not fit.simulate().equals(fit.simulate())

    fit = bridge.glm("I(count^2) ~ arm", DATA, "negative-binomial")
    mean, k = fit.fitted(), fit.dispersion()["dispersion"][0]
    assert (fit.simulate(runs, seed=0).var(axis=1) / (mean + k * mean**2)).mean() == pytest.approx(1, abs=0.05)


def test_a_refit_is_the_fit_to_that_outcome_with_what_the_formula_learnt():
    data = DATA.assign(time=DATA["time"].mask(DATA["x"] > 1))
    fit = bridge.lmer("log(time) ~ scale(x) + I(time > 2) + (1 | therapist)", data)
    outcomes = fit.simulate(2, seed=3)
    direct = bridge.lmer("sim_2 ~ scale(x) + I(time > 2) + (1 | therapist)", data.join(outcomes))
    pd.testing.assert_frame_equal(fit.refit(outcomes["sim_2"]).coefficients(), direct.coefficients())
    refits = fit.refit(outcomes)
    assert (len(refits), refits.criterion[1], refits[-1].aic) == (2, direct.criterion, direct.aic)
    assert list(refits.variance_components()["run"]) == [1, 1, 2, 2]


@pytest.mark.parametrize(("response", "weights"), [("cbind(events, n - events)", None), ("I(events / n)", "n")])
def test_refits_take_numbers_of_events_and_pass_over_a_run_that_cannot_be_fitted(response, weights):
    fit = bridge.glm(f"{response} ~ arm", DATA, weights=weights)
    refits = fit.refit(np.column_stack([0 * DATA["n"], DATA["n"] - DATA["events"]]))
    assert list(refits.converged) == [False, True]
    assert np.isnan(refits.criterion[0])
    table = refits.ls_means("arm", type="response")
    assert list(table["run"]) == [2, 2, 2]
    np.testing.assert_allclose(table["estimate"], 1 - fit.ls_means("arm", type="response")["estimate"])
    with pytest.raises(bridge.ModelError, match=r"run 1 cannot be fitted.*no events"):
        refits[0]


def test_refusals_name_the_cause():
    linear = bridge.lmer("z ~ arm + (1 | therapist)", DATA)
    counts = bridge.glmer("count ~ (1 | therapist)", DATA, "poisson", weights="n")
    calls = {
        "Satterthwaite": lambda: linear.predict(interval="confidence", ddf="kenward-roger"),
        "'confidence'": lambda: linear.predict(interval="prediction"),
        "random=False": lambda: counts.predict(interval="confidence"),
        "for counts": counts.icc,
        "weights other than 1": counts.simulate,
        "50,000,000": lambda: linear.simulate(10**6),
        "seed must": lambda: linear.simulate(seed=-1),
        "72 rows used": lambda: linear.refit([1, 2]),
        "finite": lambda: linear.refit(DATA["z"].shift()),
        "index": lambda: linear.refit(DATA["z"][::-1]),
        "numbers of events": lambda: bridge.glm("y ~ arm", DATA).refit(DATA["n"]),
    }
    for words, call in calls.items():
        with pytest.raises(bridge.ModelError, match=words):
            call()
