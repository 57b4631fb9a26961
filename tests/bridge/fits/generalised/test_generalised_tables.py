"""The means and tests of glm and glmer, their refusals, and the stand-alone script."""

import subprocess
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import bridge
from bridge.fits.inputs.kinds import KINDS
from bridge.fits.inputs.options import read_family
from tests.bridge.events import event_trial
from tests.bridge.witness import ask_r

DATA = event_trial()
NUMBERS = ["estimate", "std_error", "conf_low", "conf_high", "statistic", "p_value"]
MEANS = {"logit": special.expit, "probit": special.ndtr, "cloglog": lambda eta: -np.expm1(-np.exp(eta)), "log": np.exp}


@pytest.mark.live_r
def test_emmeans_agrees():
    formula = "y ~ arm * sex + x + (1|therapist)"
    code = f"""
        fit <- glmer({formula}, d, binomial)
        numbers <- function(grid) {{
          table <- summary(grid, infer = TRUE, adjust = "none")
          table[c(attr(table, "estName"), "SE", "asymp.LCL", "asymp.UCL", "z.ratio", "p.value")]
        }}
        for (type in c("link", "response")) {{
          means <- emmeans(fit, ~ arm | sex, at = list(x = 1), type = type)
          say(paste0(type, "False"), numbers(means)); say(paste0(type, "True"), numbers(pairs(means)))
        }}
        say("p", joint_tests(fit)$p.value)
        plain <- glm(y ~ arm * sex + x, binomial, d, control = list(epsilon = 1e-14))
        say("marginal", summary(emmeans(plain, "arm", counterfactuals = "arm"))[2])
    """
    r, fit = ask_r(code, DATA, "lme4", "emmeans"), bridge.glmer(formula, DATA)
    for scale in ("link", "response"):
        for pairwise in (False, True):
            table = fit.ls_means("arm", pairwise, by="sex", at={"x": 1}, type=scale)
            assert_allclose(table[NUMBERS].to_numpy().ravel(), r[f"{scale}{pairwise}"], rtol=1e-6)
    assert table["term"][:3].tolist() == ["armA / armB", "armA / armC", "armB / armC"]
    # emmeans rounds its F to three decimals.
    assert_allclose(fit.anova()["p_value"], r["p"], atol=1e-3)
    assert_allclose(bridge.glm("y ~ arm * sex + x", DATA).marginal_means("arm")["estimate"], r["marginal"], rtol=1e-7)


@pytest.mark.live_r
def test_joint_tests_and_given_df():
    fit = bridge.glm("count ~ arm + x", DATA, "poisson")
    beta, V = fit.coefficients()["estimate"].to_numpy(), fit.vcov()
    departure = beta[1:3] - 0.2
    chi_square = departure @ np.linalg.solve(V[1:3, 1:3], departure)
    L = [[0, 1, 0, 0], [0, 2, 0, 0], [0, 0, 1, 0]]
    row = fit.contest(L, rhs=[0.2, 0.4, 0.2]).iloc[0, 1:].tolist()
    assert row == pytest.approx([2, np.inf, chi_square / 2, stats.chi2.sf(chi_square, 2)])
    assert fit.contest(L, rhs=[0.2, 0.4, 0.2], ddf=9)["p_value"][0] == pytest.approx(stats.f.sf(chi_square / 2, 2, 9))
    for kind in (2, 3):
        assert fit.anova(kind)["statistic"][0] == pytest.approx(fit.contest(L)["statistic"][0])
    table = fit.coefficients(ddf=4.5, level=0.9)
    assert_allclose(table["conf_high"], beta + stats.t.ppf(0.95, 4.5) * np.sqrt(np.diag(V)))


@pytest.mark.live_r
def test_a_two_by_two_table():
    fit = bridge.glm("cbind(e, f) ~ arm", pd.DataFrame({"arm": ["a", "b"], "e": [12, 5], "f": [8, 20]}))
    odds = fit.ls_means("arm", True, type="response").iloc[0]
    assert (odds["estimate"], odds["std_error"]) == pytest.approx((6, 6 * np.sqrt(1 / 12 + 1 / 8 + 1 / 5 + 1 / 20)))
    assert fit.anova()["p_value"][0] == pytest.approx(odds["p_value"])
    difference, ratio = (fit.marginal_means("arm", contrast).iloc[0] for contrast in ("difference", "ratio"))
    assert (difference["estimate"], difference["std_error"]) == pytest.approx((0.4, np.sqrt(0.24 / 20 + 0.16 / 25)))
    assert (ratio["estimate"], ratio["std_error"]) == pytest.approx((3, 3 * np.sqrt(1 / 12 - 1 / 20 + 1 / 5 - 1 / 25)))


@pytest.mark.live_r
@pytest.mark.parametrize("link", MEANS)
def test_marginal_means_are_integrals(link):
    outcome, family = ("count", "poisson") if link == "log" else ("cbind(events, n - events)", "binomial")
    formula = f"{outcome} ~ arm + x + (treated | therapist)"
    fit = bridge.glmer(formula, DATA, family, link=link, weights="w", offset="log_time", optimiser="tight")
    first, slope = fit.variance_components()["variance"]
    weights = DATA["w"] if link == "log" else DATA["w"] * DATA["n"]
    z = np.linspace(-12, 12, 2001)
    expected = []
    for arm, treated in zip("ABC", (0, 1, 1), strict=True):
        eta = fit.predict(DATA.assign(arm=arm, log_time=0), random=False).to_numpy()
        deviation = np.sqrt(first + treated * (slope + 2 * fit.correlations()["covariance"][0]))
        rows = integrate.trapezoid(MEANS[link](eta[:, None] + deviation * z) * stats.norm.pdf(z), z)
        expected.append(np.average(rows, weights=weights))
    table = fit.marginal_means("arm")
    assert list(table) == ["term", "estimate", "std_error", "df", "conf_low", "conf_high"]
    assert_allclose(table["estimate"], expected, atol=1e-10, rtol=0)


@pytest.mark.live_r
def test_a_marginal_means_error_counts_the_variances():
    formula = "y ~ arm + (x|therapist)"
    code = f"""
        fit <- glmmTMB({formula}, d, binomial, control = glmmTMBControl(optCtrl = list(rel.tol = 1e-13)))
        z <- seq(-8, 8, by = 0.1)
        means <- function(p) {{
          sd <- exp(p[4:5])
          variance <- sd[1]^2 + 2 * d$x * prod(sd) * p[6] / sqrt(1 + p[6]^2) + (d$x * sd[2])^2
          vapply(p[1] + c(0, p[2:3]), function(eta) mean(plogis(eta + outer(sqrt(variance), z)) %*% dnorm(z)) / 10, 0)
        }}
        error <- function(f) {{
          J <- numDeriv::jacobian(f, fit$fit$par)
          sqrt(diag(J %*% fit$sdr$cov.fixed %*% t(J)))
        }}
        say("None", error(means))
        say("difference", error(function(p) means(p)[c(1, 1, 2)] - means(p)[c(2, 3, 3)]))
        say("ratio", error(function(p) means(p)[c(1, 1, 2)] / means(p)[c(2, 3, 3)]))
    """
    r, fit = ask_r(code, DATA, "glmmTMB"), bridge.glmer(formula, DATA, optimiser="tight")
    for contrast in (None, "difference", "ratio"):
        assert_allclose(fit.marginal_means("arm", contrast)["std_error"], r[str(contrast)], rtol=1e-4)


@pytest.mark.live_r
def test_compare():
    small, large = bridge.glm("y ~ arm", DATA), bridge.glmer("y ~ arm + (1|therapist)", DATA)
    table = large.compare(small)
    assert table["n_parameters"].tolist() == [3, 4]
    assert table["statistic"][1] == pytest.approx(small.criterion - large.criterion)
    linear = bridge.lm("y ~ arm", DATA)
    others = [linear, bridge.glm("y ~ 1", DATA, link="probit"), bridge.glm("I(1 - y) ~ 1", DATA)]
    for one, other in [(linear, small), *((small, other) for other in others)]:
        with pytest.raises(bridge.ModelError):
            one.compare(other)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Binomial", ("binomial", "logit")),
        ("binomial(probit)", ("binomial", "probit")),
        ("binomial(link='probit')", ("binomial", "probit")),
        (' binomial( link = "cloglog" )', ("binomial", "cloglog")),
        ("poisson()", ("poisson", "log")),
    ],
)
def test_a_family_is_read_as_text(text, expected):
    assert tuple(read_family(text, None).values()) == expected


@pytest.mark.live_r
@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ (1|therapist)", {"family": "gaussian"}, "lmer"),
        ("y ~ (1|therapist)", {"family": "Gamma"}, "'Gamma'"),
        ("y ~ (1|therapist)", {"family": "binomial(stop('x'))"}, "not supported"),
        ("y ~ (1|therapist)", {"family": "poisson", "link": "logit"}, "'logit'"),
        ("y ~ (1|therapist)", {"family": "binomial(logit)", "link": "probit"}, "two different links"),
        ("y ~ (1|therapist)", {"nagq": 0}, "nagq"),
        ("y ~ (x|therapist)", {"nagq": 2}, "single random term"),
        ("y ~ arm", {}, "glm fits"),
        ("arm ~ (1|therapist)", {}, "exactly two labels, but arm has 3"),
        ("events ~ (1|therapist)", {}, "0 or 1"),
        ("I(events / n) ~ (1|therapist)", {}, "totals as weights"),
        ("y ~ (1|therapist)", {"weights": "w"}, "whole numbers"),
        ("cbind(events, 3 - events) ~ (1|therapist)", {}, "none negative"),
        ("cbind(events, n) + 1 ~ (1|therapist)", {}, "whole response"),
        ("y ~ cbind(events, n) + (1|therapist)", {}, "whole response"),
        ("cbind(events, n, n) ~ (1|therapist)", {}, "needs '\\)'"),
        ("cbind(events, n) ~ (1|therapist)", {"family": "poisson"}, "binomial model"),
        ("time ~ (1|therapist)", {"family": "poisson"}, "whole numbers"),
        ("sex ~ (1|therapist)", {"family": "poisson"}, "whole numbers"),
        ("I(0 * y) ~ (1|therapist)", {}, "no events"),
        ("cbind(n, 0) ~ (1|therapist)", {}, "nothing but events"),
    ],
)
def test_refusals(formula, options, words):
    with pytest.raises(bridge.ModelError, match=words):
        bridge.glmer(formula, DATA, **options)


@pytest.mark.live_r
def test_refusals_of_other_functions_and_methods():
    fit = bridge.glm("y ~ arm * sex + x", DATA, link="probit")
    calls = {
        "Generalised linear mixed models .*glmer": lambda: bridge.lmer("y ~ (1|therapist)", DATA, family="binomial"),
        "cbind": lambda: bridge.lm("cbind(events, n) ~ arm", DATA),
        "glmer fits": lambda: bridge.glm("y ~ (1|therapist)", DATA),
        "probit": lambda: fit.ls_means("arm", True, type="response"),
        "asymptotic": lambda: fit.anova(ddf="satterthwaite"),
        "positive": lambda: fit.coefficients(ddf=0),
        "main effect": lambda: fit.marginal_means("arm:sex"),
        "'ratio'": lambda: fit.marginal_means("arm", "odds"),
    }
    for words, call in calls.items():
        with pytest.raises(bridge.ModelError, match=words):
            call()


@pytest.mark.live_r
@pytest.mark.parametrize("kind", ["glm", "glmer"])
def test_a_script_gives_every_table_and_odd_labels_stay_text(kind, tmp_path):
    labels = {"A": '"); stop("', "B": "a - b", "C": "v1_ é"}
    data = DATA.assign(**{"my arm": DATA["arm"].map(labels), "y": (DATA["y"] == 1) & (DATA["number"] > 0)})
    data["site"] = np.minimum(data["number"], 2)
    formula = "y ~ `my arm` + factor(site)" + (" + (x|therapist)" if kind == "glmer" else "")
    options = {"family": "binomial(cloglog)"} | ({"optimiser": "tight"} if kind == "glmer" else {})
    arguments = {
        "ls_means": {"term": "my arm", "pairwise": True, "type": "response", "ddf": 7},
        "marginal_means": {"term": "my arm", "contrast": "ratio"},
        "contest": {"L": [0, 1, -1, 0, 0]},
    }
    common = {"function": kind, "formula": formula, "options": options, "keys": ()}
    requests = [
        SimpleNamespace(table=method, method=method, arguments=arguments.get(method, {}), **common)
        for method in KINDS[kind].tables
        # test_standalone.py has these, for fits that are not separated.
        if method not in ("trends", "confint", "predict", "refit", "icc", "r2", "coef")
    ]
    (tmp_path / "script.R").write_text(bridge.script(requests, data))
    data.assign(y=data["y"].map({True: "TRUE", False: "FALSE"})).to_csv(tmp_path / "data.csv", index=False)
    run = subprocess.run(["Rscript", tmp_path / "script.R"], capture_output=True)
    assert run.returncode == 0, run.stderr

    results, fit = pd.read_csv(tmp_path / "r-results.csv"), getattr(bridge, kind)(formula, data, **options)
    assert results["value"][0] == pytest.approx(fit.criterion, abs=1e-9)
    for request in requests[1:]:
        table = getattr(fit, request.method)(**request.arguments).select_dtypes(["number", "bool"])
        found = results["value"][results["table"] == request.table]
        assert_allclose(found, table.to_numpy(float).ravel(), rtol=1e-6, atol=1e-9)
    assert fit.ls_means(**arguments["ls_means"])["term"][0] == 'my arm"); stop(" / my arma - b'
    assert "my armv1_ é" in fit.summary()
    assert fit.marginal_means("factor(site)")["term"][2] == "factor(site)2"
