"""The functions of a formula, against the same formula in plain R."""

import re

import numpy as np
import pandas as pd
import pytest

import bridge
from tests.bridge.events import event_trial
from tests.bridge.witness import ask_r

pytestmark = pytest.mark.live_r

DATA = event_trial(therapists=6, each=6).assign(
    z=lambda d: (d["x"] + d["events"] / d["n"] + np.sin(d.index**2)).mask(d["x"] > 1),
    y=lambda d: d["y"].mask(d["x"] > 1),
    t=lambda d: d["patient"] % 3,
)
FORMULAS = [
    "z ~ as.factor(t) + C(arm, sum) + C(sex) + log(time, base = 2) + log(w, 10) + I(x**2)",
    "z ~ relevel(arm, ref = 'B') * relevel(factor(t), 3) + C(factor(number), contr.helmert)",
    'z ~ interaction(arm, t, sep = "_", drop = T) + scale(x) + scale(time, F) + scale(w, 1, scale = 2)',
    "z ~ arm * poly(x, 3) + poly(time, 2, raw = TRUE) + poly(w)",
    "z ~ ns(x, 3) + splines::ns(time, knots = c(1.5, 2), Boundary.knots = c(1.2, 2.8)) + ns(w, knots = 1)",
    "z ~ ns(x, df = 4, Boundary.knots = c(-1, 1)) + scale(log(time)):sex + poly(scale(w), 2)",
    'z ~ I(x > -0.5 & !sex == "f" | t %in% c(0, 1)) + I((arm != "A") * x/2) + I(arm %in% c("A", "C"))',
    "I(z > 0.5) ~ I((x - mean(x))/sd(x)) + I(time > median(time)) + I(w * 100000 + 0.0001 - 0.001^-0.5)",
    "scale(z) ~ factor(x > 0) + I(scale(x)^2) + offset(scale(time))",
]


@pytest.fixture(scope="module")
def plain_r():
    code = "".join(
        f"m <- lm({formula.replace('scale(z)', 'c(scale(z))')}, d); say('b{i}', coef(m))\n"
        f"say('names{i}', utf8ToInt(paste(names(coef(m)), collapse = '\\n')))\n"
        for i, formula in enumerate(FORMULAS)
    )
    return ask_r(code, DATA, "splines")


@pytest.mark.parametrize("place", range(len(FORMULAS)))
def test_names_and_coefficients_are_rs(place, plain_r):
    fit = bridge.lm(FORMULAS[place], DATA)
    table = fit.coefficients()
    assert list(table["term"]) == "".join(map(chr, plain_r[f"names{place}"].astype(int))).split("\n")
    np.testing.assert_allclose(table["estimate"], plain_r[f"b{place}"], rtol=1e-8)
    # Two rows alone would give another centre, basis or set of levels, were those learnt again.
    rows = fit.fitted().iloc[[0, -1]]
    np.testing.assert_allclose(fit.predict(DATA.loc[rows.index]), rows, rtol=1e-9)


def test_every_kind_of_model_takes_them():
    fixed, random = "relevel(arm, 'C') * poly(x, 2) + scale(time) * sex", "(C(sex, sum) | interaction(number, t > 0))"
    theirs = ask_r(
        f"""d$g <- with(d, interaction(number, t > 0))
        m <- lmer(z ~ {fixed} + (C(sex, sum) | g), d); say("lmer", fixef(m))
        say("theta", as.data.frame(VarCorr(m))$vcov)
        say("II", anova(m, type = 2)[["F value"]]); say("III", anova(m)[["F value"]])
        say("glm", coef(glm(y ~ {fixed}, binomial, d, epsilon = 1e-13)))
        say("glmer", fixef(glmer(y ~ {fixed} + (1 | therapist), d, binomial)))
        say("aov", summary(aov(z ~ {fixed}, d))[[1]][["Sum Sq"]])""",
        DATA,
        "lmerTest",
    )
    fit = bridge.lmer(f"z ~ {fixed} + {random}", DATA)
    variances = fit.variance_components()
    assert list(variances["term"]) == ["(Intercept)", "C(sex, sum)1", ""]
    assert variances["group"][0] == "interaction(number, t > 0)"
    assert "scale(time) * sex" in fit.summary()
    ours = {
        "lmer": fit.coefficients()["estimate"],
        "theta": np.insert(variances["variance"].to_numpy(), 2, fit.correlations()["covariance"]),
        "II": fit.anova(2)["statistic"],
        "III": fit.anova()["statistic"],
        "glm": bridge.glm(f"y ~ {fixed}", DATA).coefficients()["estimate"],
        "glmer": bridge.glmer(f"y ~ {fixed} + (1 | therapist)", DATA).coefficients()["estimate"],
        "aov": bridge.aov(f"z ~ {fixed}", DATA).table()["sum_sq"],
    }
    for name, values in ours.items():
        np.testing.assert_allclose(values, theirs[name], rtol=1e-4, atol=1e-6, err_msg=name)

    row = DATA.loc[fit.fitted().index[:1]]
    assert fit.predict(row).iloc[0] == pytest.approx(fit.fitted().iloc[0])
    new = row.assign(number=99)
    assert fit.predict(new, allow_new_levels=True).iloc[0] == pytest.approx(fit.predict(row, random=False).iloc[0])
    assert not [note for note in fit.notes if "contrasts" in note]


def test_a_polynomial_of_the_highest_degree_is_orthonormal_in_any_units():
    fit = bridge.lm("w ~ poly(x, 20)", DATA.assign(x=1e20 * DATA["x"]))
    np.testing.assert_allclose(fit.vcov()[1:, 1:] / fit.variance_components()["variance"][0], np.eye(20), atol=1e-8)


def test_lm_has_lmertests_type_2_hypotheses_for_a_basis():
    theirs = ask_r("say('F', drop1(lm(z ~ arm + scale(x), d))$`Sum of Sq`[2] / 2 / sigma(lm(z ~ arm * x, d))^2)", DATA)
    assert bridge.lm("z ~ arm * scale(x)", DATA).anova(2)["statistic"][0] == pytest.approx(theirs["F"][0])
    fit = bridge.lmer("z ~ arm * scale(x) + (1 | therapist)", DATA)
    no_variance = fit.evaluated_at(fit.variance_components().assign(variance=[0, 1]))
    assert no_variance.anova(2)["statistic"][0] == pytest.approx(theirs["F"][0])


def test_the_contrasts_argument_wins_over_c():
    table = bridge.lm("z ~ C(arm, Sum)", DATA, {"C(arm, Sum)": "poly"}).coefficients()
    assert list(table["term"][1:]) == ["C(arm, Sum).L", "C(arm, Sum).Q"]


def test_dates_make_factors_and_booleans_make_outcomes():
    data = DATA.assign(day=pd.Timestamp("2025-01-01") + pd.to_timedelta(DATA["t"], "D"), high=DATA["x"] > 0)
    table = bridge.lm("high ~ 0 + as.factor(day)", data).coefficients()
    assert table["term"][0] == "as.factor(day)2025-01-01"
    np.testing.assert_allclose(table["estimate"], data.groupby("t")["high"].mean())


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("z ~ relevel(t, 2)", "factor(t)"),
        ("z ~ relevel(arm, 'D')", "which have A, B, C"),
        ("z ~ relevel(arm, 4)", "not a level"),
        ("z ~ I(arm == 'D')", "no row has the label 'D'"),
        ("z ~ I(arm > 'A')", "takes ==, != and %in%"),
        ("z ~ I(arm == sex)", "a string or a number"),
        ("z ~ I(x == 'A')", "can only be compared with text"),
        ("z ~ I(x > 100)", "only one level"),
        ("z ~ scale(0 * x + 0.1)", "no spread"),
        ("z ~ poly(t, 3)", "distinct values"),
        ("z ~ ns(t, 6)", "knots"),
        ("z ~ ns(x, knots = 50)", "strictly within"),
        ("z ~ log(poly(x, 2))", "several columns"),
        ("ns(z, 2) ~ x", "several columns"),
        ("z ~ mean(x)", "inside another function"),
        ("z ~ I(mean(x))", "one number"),
        ("z ~ scale(log(t))", "not a finite number"),
        ("z ~ log(arm)", "numeric"),
        ("z ~ interaction(left, right)", "share the label 'a.b.c'"),
    ],
)
def test_refusals_name_the_cause(formula, cause):
    data = DATA.assign(left=np.where(DATA["t"] > 0, "a", "a.b"), right=np.where(DATA["t"] > 0, "b.c", "c"))
    with pytest.raises(bridge.ModelError, match=re.escape(cause)):
        bridge.lm(formula, data)
