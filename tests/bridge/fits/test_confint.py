"""Profile-likelihood limits, against lme4's confint, and against deviances that are minimised apart from the engine."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bridge
from tests.bridge.events import event_trial
from tests.bridge.therapy import FORMULA, same, therapy_trial
from tests.bridge.witness import ask_r

pytestmark = pytest.mark.live_r

QUANTILE = stats.chi2.ppf(0.95, 1)
# Near a limit the deviance rises by about 4 quantiles over one width, so this is 1e-5 of the width.
RISE_TOLERANCE = 4e-5 * QUANTILE
LIMITS = ["conf_low", "conf_high"]


def assert_near_lme4(table, theirs):
    """lme4 interpolates its profiles, so it is held only to a thousandth of the width."""
    gaps = table[LIMITS].to_numpy() - theirs.reshape(-1, 2)
    assert (np.abs(gaps).max(axis=1) < 1e-3 * (table["conf_high"] - table["conf_low"])).all(), gaps


def test_sleepstudy_has_lme4s_rows_and_limits():
    data = bridge.dataset("sleepstudy", "lme4")
    formula = "Reaction ~ Days + (Days | Subject)"
    table = bridge.lmer(formula, data).confint()
    names = ["sd_(Intercept)|Subject", "cor_Days.(Intercept)|Subject", "sd_Days|Subject", "sigma"]
    assert list(table["term"]) == [*names, "(Intercept)", "Days"]
    theirs = ask_r(f"m <- lmer({formula}, d, REML = FALSE); say('l', confint(m)); say('s', sigma(m))", data, "lme4")
    assert_near_lme4(table, theirs["l"])
    assert table["estimate"][3] == pytest.approx(theirs["s"][0], rel=1e-4)


def test_each_limit_with_unequal_variances_and_weights_is_where_the_deviance_has_risen():
    data = therapy_trial(therapist_sd=3).assign(w=lambda d: 1 + d.index % 3)
    table = bridge.lmer(FORMULA, data, residual="by(arm)", weights="w", offset="treated").confint()
    assert list(table["term"]) == ["sd_treated|therapist", "sigma|a0", "sigma|a1", "(Intercept)", "arma1", "x"]
    arms = pd.get_dummies(data["arm"]).to_numpy(float)
    X, y = np.column_stack([np.ones(len(data)), arms[:, 1], data["x"]]), (data["y"] - data["treated"]).to_numpy()
    parts = np.array([same(data["therapist"]) * np.outer(arms[:, 1], arms[:, 1]), *map(np.diag, arms.T / [data["w"]])])

    def deviance(par):
        V, left = np.tensordot(par[:3] ** 2, parts, 1), y - X @ par[3:]
        return np.linalg.slogdet(V)[1] + left @ np.linalg.solve(V, left)

    def least_with(place, value):
        start = np.delete(table["estimate"].to_numpy(), place)
        return optimize.minimize(lambda free: deviance(np.insert(free, place, value)), start).fun

    for place, limits in enumerate(table[LIMITS].to_numpy()):
        rises = [least_with(place, limit) - deviance(table["estimate"].to_numpy()) for limit in limits]
        assert rises == pytest.approx([QUANTILE] * 2, abs=RISE_TOLERANCE), table["term"][place]


def test_a_variance_of_zero_leaves_its_correlation_unknown():
    data = event_trial(therapists=6, each=4)
    noise = np.sin(data.index**2)
    data["z"] = noise - pd.Series(noise).groupby([data["therapist"], data["treated"]]).transform("mean")
    table = bridge.lmer("z ~ 1 + (treated | therapist)", data).confint()
    assert list(table["conf_low"][:3]) == [0, -1, 0]
    assert table["conf_high"][1] == 1
    assert np.isnan(table["estimate"][1])


def test_generalised_limits_are_where_rs_deviances_have_risen():
    data = event_trial(therapists=8, each=3)
    mixed = bridge.glmer("cbind(events, n - events) ~ treated + (1 | therapist)", data, nagq=5).confint()
    plain = bridge.glm("count ~ x + offset(log_time)", data, "poisson").confint()
    assert list(mixed["term"]) == ["sd_(Intercept)|therapist", "(Intercept)", "treated"]

    def vector(values):
        return f"c({', '.join(map(repr, np.ravel(values).tolist()))})"

    rises = ask_r(
        f"""f <- glmer(cbind(events, n - events) ~ treated + (1 | therapist), d, binomial, nAGQ = 5, devFunOnly = TRUE,
                       control = glmerControl(tolPwrss = 1e-12))
        best <- {vector(mixed["estimate"])}
        held <- function(i, at) optim(best[-i], function(p) f(append(p, at, i - 1)), control = list(reltol = 1e-12))
        say("mixed", mapply(function(...) held(...)$value, rep(1:3, each = 2), {vector(mixed[LIMITS])}) - f(best))
        slope <- function(b) deviance(glm(count ~ offset(log_time + b * x), poisson, d))
        say("plain", sapply({vector(plain.loc[1, LIMITS])}, slope) - slope({plain["estimate"][1]}))""",
        data,
        "lme4",
    )
    np.testing.assert_allclose([*rises["mixed"], *rises["plain"]], QUANTILE, rtol=0, atol=RISE_TOLERANCE)


def test_lm_has_t_limits_and_other_fits_are_refused_by_name():
    data = event_trial(therapists=6, each=4).assign(person=lambda d: d.index // 4)
    fit = bridge.lm("x ~ arm", data)
    assert fit.confint(level=0.9).equals(fit.coefficients(level=0.9)[["term", "estimate", *LIMITS]])
    refused = {
        "visits": bridge.lmer("x ~ arm", data, residual="cs(patient | person)"),
        "negative binomial": bridge.glm("count ~ arm", data, "negative-binomial"),
        "separated": bridge.glm("I(y * treated) ~ arm", data),
    }
    for words, each in refused.items():
        with pytest.raises(bridge.ModelError, match=words):
            each.confint()
