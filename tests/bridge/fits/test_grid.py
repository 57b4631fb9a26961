"""The reference grid, trends and adjustments, against emmeans, mvtnorm and direct integration."""

import re

import numpy as np
import pytest
from scipy import integrate, stats

import bridge
from tests.bridge.events import event_trial
from tests.bridge.witness import ask_r

pytestmark = pytest.mark.live_r

DATA = event_trial(therapists=6, each=6).assign(
    z=lambda d: d["x"] + d["events"] / d["n"] + np.sin(d.index**2) + d["number"] / 3, t=lambda d: d["patient"] % 3
)
FORMULA = "z ~ arm * ns(x, 2) + sex * poly(time, 2) + factor(t) + arm:t + log(w):x + (1 | therapist)"
SHOWN = ["estimate", "std_error", "df", "conf_low", "conf_high", "statistic", "p_value"]
CASES = {
    "emmeans(m, ~ t)": lambda fit: fit.ls_means("t"),
    "emmeans(m, ~ arm * sex)": lambda fit: fit.ls_means(["sex", "arm"]),
    "emmeans(m, ~ x | arm, at = list(x = c(1, -1), time = c(1.5, 2)))": lambda fit: fit.ls_means(
        "x", by="arm", at={"x": [1, -1, 1], "time": [1.5, 2]}
    ),
    "pairs(emmeans(m, ~ arm | t))": lambda fit: fit.ls_means("arm", True, by="factor(t)", adjust="tukey"),
    "contrast(emmeans(m, ~ arm), 'trt.vs.ctrl', ref = 2, adjust = 'bonferroni')": lambda fit: fit.ls_means(
        "arm", True, control="B", adjust="bonferroni"
    ),
}
# emtrends takes a forward difference, whose error is of the order of its step.
TRENDS = {
    "emtrends(m, ~ arm, 'x', delta.var = 1e-7)": lambda fit: fit.trends("arm", "x"),
    "emtrends(m, ~ 1, 'w', delta.var = 1e-7)": lambda fit: fit.trends(None, "w"),
    "pairs(emtrends(m, ~ sex, 'time', delta.var = 1e-7))": lambda fit: fit.trends("sex", "time", True),
    "emtrends(m, ~ x, 'x', delta.var = 1e-7, at = list(x = c(-9, 9)))": lambda fit: fit.trends(
        "x", "x", at={"x": [-9, 9]}
    ),
}


def test_means_and_trends_are_emmeans():
    cases = CASES | TRENDS
    code = f"m <- lmer({FORMULA}, d); emm_options(lmer.df = 'satterthwaite')\n" + "".join(
        f"s <- summary({call}, infer = TRUE); say('c{i}', as.data.frame(s)[ncol(s) - 6:0])\n"
        for i, call in enumerate(cases)
    )
    theirs = ask_r(code, DATA, "lmerTest", "emmeans", "splines")
    fit = bridge.lmer(FORMULA, DATA)
    for i, (call, ask) in enumerate(cases.items()):
        np.testing.assert_allclose(ask(fit)[SHOWN].to_numpy().ravel(), theirs[f"c{i}"], 1e-5, 1e-7, err_msg=call)


def test_rows_are_named_as_the_user_named_the_axes():
    fit = bridge.lm("z ~ relevel(arm, 'B') + interaction(sex, t) + treated:x", DATA)
    assert list(fit.ls_means('relevel(arm, "B")')["term"]) == [f'relevel(arm, "B"){arm}' for arm in "ABC"]
    assert list(fit.ls_means("interaction(sex, t)")["term"][:3]) == ["sexf:t0", "sexm:t0", "sexf:t1"]
    assert list(fit.ls_means("x:treated", at={"x": 1 / 3})["term"]) == [f"treated{k}:x0.3333333333" for k in (0, 1)]
    assert list(fit.ls_means("arm", True, control="armC")["term"]) == ["armA - armC", "armB - armC"]
    assert fit.ls_means("t:sex", True, control="m:1")["term"][0] == "sexf:t0 - sexm:t1"
    ratios = bridge.glm("y ~ arm", DATA).ls_means("arm", True, adjust="dunnett", type="response")
    assert list(ratios["term"]) == ["armB / armA", "armC / armA"]


def test_a_combination_that_does_not_occur_spoils_only_what_needs_it():
    fit = bridge.lm("z ~ arm + interaction(sex, t)", DATA.query("sex == 'f' or t > 0"))
    assert list(fit.ls_means("t")["estimable"]) == [False, True, True]
    assert fit.ls_means("arm", True, control="A")["estimate"][0] == pytest.approx(fit.coefficients()["estimate"][1])


def test_a_trend_is_exact_and_exists_wherever_the_predictor_is_smooth():
    fit = bridge.lm("z ~ I((time > 2) * (time - 2)^2) + log(time, 3) + scale(sqrt(time)) + time:abs(x)", DATA)
    b = fit.coefficients()["estimate"].to_numpy()
    time = np.array([1.5, 2, 2.5])
    slopes = b[1] * 2 * np.maximum(time - 2, 0) + b[2] / time / np.log(3) + b[4] * 0.5
    slopes += b[3] / (2 * np.sqrt(time) * np.sqrt(DATA["time"]).std())
    np.testing.assert_allclose(fit.trends("time", "time", at={"time": time, "x": -0.5})["estimate"], slopes, rtol=1e-11)


def test_slopes_that_the_model_makes_equal_have_no_test():
    table = bridge.lmer("z ~ arm + x + (1|therapist)", DATA).trends("arm", "x", True, adjust="tukey")
    assert (table["estimate"] == 0).all()
    assert table["p_value"].isna().all()


@pytest.mark.parametrize("df", [0.7, 3.5, 40])
def test_tukey_for_small_p_values_and_few_df(df):
    table = bridge.glm("count ~ arm", DATA.assign(count=DATA["count"] * 3), "poisson").ls_means(
        "arm", True, adjust="tukey", ddf=df
    )

    def chance(t):
        # Three differences lie in a plane, where those within t make a regular hexagon.
        def beyond(angle):
            return stats.f.sf(t**2 / (2 * np.cos(angle) ** 2), 2, df)

        return integrate.quad(beyond, 0, np.pi / 6, epsabs=0)[0] * 6 / np.pi

    np.testing.assert_allclose(table["p_value"], [chance(t) for t in table["statistic"]], rtol=1e-6)
    assert chance(((table["conf_high"] - table["estimate"]) / table["std_error"])[0]) == pytest.approx(0.05, rel=1e-6)


@pytest.mark.parametrize(("formula", "term"), [("arm * x + sex", "arm"), ("sex + I(t > 0) + treated", "sex:treated")])
def test_dunnett_where_the_differences_lie_in_a_plane(formula, term):
    fit = bridge.lm(f"I(z + 3 * treated) ~ {formula}", DATA)
    table = fit.ls_means(term, True, adjust="dunnett")
    first, second = table["std_error"][:2]
    between = fit.ls_means(term, True)["std_error"][len(table)]
    angle = np.arccos((first**2 + second**2 - between**2) / (2 * first * second))
    directions = [0, angle, np.angle(first + second * np.exp(1j * angle))][: len(table)]
    turn = (np.arange(20_000) + 0.5) * np.pi / 20_000
    reach = np.abs(np.cos(turn[:, None] - directions)).max(axis=1)

    def chance(t):
        return stats.f.sf((t / reach) ** 2 / 2, 2, table["df"][0]).mean()

    assert table["p_value"].min() < 1e-15
    np.testing.assert_allclose(table["p_value"], [chance(t) for t in table["statistic"]], rtol=1e-4)
    assert chance(((table["conf_high"] - table["estimate"]) / table["std_error"])[0]) == pytest.approx(0.05, rel=1e-4)


def test_dunnett_with_general_correlations_is_mvtnorms():
    data = DATA.assign(x=DATA["x"] + 2 * (DATA["number"] % 3), w=DATA["w"] + DATA["number"] // 2)
    theirs = ask_r(
        """m <- glm(y ~ therapist + x + w, binomial, d, epsilon = 1e-13); R <- cov2cor(vcov(m)[2:6, 2:6])
        within <- function(z) pmvnorm(rep(-z, 5), rep(z, 5), corr = R, algorithm = Miwa(1024))
        say("p", 1 - sapply(abs(coef(summary(m))[2:6, 3]), within))
        say("critical", uniroot(function(z) within(z) - 0.95, c(2, 3), tol = 1e-9)$root)""",
        data,
        "mvtnorm",
    )
    table = bridge.glm("y ~ therapist + x + w", data).ls_means("therapist", True, adjust="dunnett")
    np.testing.assert_allclose(table["p_value"], theirs["p"], rtol=1e-4)
    np.testing.assert_allclose(
        (table["conf_high"] - table["estimate"]) / table["std_error"], theirs["critical"][0], 1e-4
    )


@pytest.mark.parametrize(
    ("formula", "ask", "cause"),
    [
        ("arm", lambda fit: fit.ls_means("sex"), "this model has arm"),
        ("arm", lambda fit: fit.ls_means("arm", adjust="tukey"), "pairwise=True"),
        ("arm", lambda fit: fit.ls_means("arm", True, adjust="tukey", control="A"), "'dunnett'"),
        ("arm", lambda fit: fit.ls_means("arm", True, control="D"), "which has A, B, C"),
        ("arm", lambda fit: fit.trends(None, "arm"), "needs a covariate"),
        ("x", lambda fit: fit.ls_means("x", at={"x": "1"}), "one number"),
        ("x", lambda fit: fit.ls_means("x", True, at={"x": range(500)}), "100,000"),
        ("x", lambda fit: fit.ls_means("x", True, at={"x": range(22)}, adjust="dunnett"), "at most 20"),
        ("x + factor(x > 0)", lambda fit: fit.ls_means("factor(x > 0)"), "another of the fixed variables"),
        ("abs(x)", lambda fit: fit.trends(None, "x", at={"x": 0}), "jump or a corner"),
        ("I(x > 1):I(x - 1)", lambda fit: fit.trends(None, "x", at={"x": 1}), "jump or a corner"),
        ("x + I(x >= 1)", lambda fit: fit.trends(None, "x", at={"x": 1}), "jump or a corner"),
    ],
)
def test_refusals_name_the_cause(formula, ask, cause):
    with pytest.raises(bridge.ModelError, match=re.escape(cause)):
        ask(bridge.lm(f"z ~ {formula}", DATA))
