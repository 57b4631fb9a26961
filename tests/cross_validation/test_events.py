"""Binary and count outcomes: both engines, lme4's own data, SAS's figures and the stand-alone script."""

import json
import subprocess

import numpy as np
import pandas as pd
import pytest

import bridge
import ixtrial
import pure
from tests.cross_validation.cases import EVENTS, assert_agree, recorded, results
from tests.marks import representative
from tests.trials import shared

live = pytest.mark.live_r
HERDS = "cbind(incidence, size - incidence) ~ period"
BINARY, COUNT = {"family": "binary"}, {"family": "count"}
MODELS = [
    ("cbpp", f"{HERDS} + (1|herd)", BINARY),
    ("cbpp", f"{HERDS} + (1|herd)", BINARY | {"nagq": 9, "ddf": "design"}),
    ("cbpp", f"{HERDS} + (1|herd)", BINARY | {"link": "probit"}),
    ("cbpp", f"{HERDS} + (1|herd)", BINARY | {"link": "cloglog", "nagq": 4}),
    ("cbpp", f"{HERDS} + (1|herd/period)", BINARY | {"adjust": "holm"}),
    ("cbpp", f"{HERDS} + (log(size)|herd)", BINARY),
    ("cbpp", "I(incidence / size) ~ period + (1|herd)", BINARY | {"weights": "size"}),
    ("cbpp", HERDS, BINARY | {"link": "probit"}),
    ("cbpp", "incidence ~ period + offset(log(size)) + (1|herd)", COUNT | {"nagq": 7}),
    ("cbpp", "incidence ~ period + offset(log(size))", COUNT),
    ("cbpp", "incidence ~ period + offset(log(size)) + (1|herd)", COUNT | {"overdispersion": True, "nagq": 3}),
    ("grouseticks", "TICKS ~ YEAR + HEIGHT + (1|BROOD) + (1|INDEX) + (1|LOCATION)", COUNT),
]


@pytest.mark.parametrize("name", EVENTS)
def test_pure_agrees_with_recorded_r(name):
    data, options = EVENTS[name]
    assert_agree(results("pure", data, **options), recorded(name))


@live
@pytest.mark.parametrize(
    "name", representative("binary-no-random-term", "binary-crossed", "count-overdispersed", among=EVENTS)
)
def test_pure_agrees_with_live_r(name):
    data, options = EVENTS[name]
    assert_agree(*(results(engine, data, **options) for engine in ("pure", "r")))


@live
@pytest.mark.parametrize(("name", "formula", "options"), MODELS)
def test_lme4s_own_data_sets(name, formula, options):
    check = ixtrial.verify(bridge.dataset(name, "lme4"), formula=formula, **options)
    assert check.verdict == "agree", check


@live
def test_verbal_aggression():
    formula, data = "r2 ~ Anger + Gender + btype + situ + (1|id) + (1|item)", bridge.dataset("VerbAgg", "lme4")
    ours, theirs = pure.glmer(formula, data), bridge.glmer(formula, data, optimiser="tight")
    assert ours.criterion == pytest.approx(theirs.criterion, abs=1e-6)
    for table in ("coefficients", "variance_components", "random_effects"):
        pd.testing.assert_frame_equal(getattr(ours, table)(), getattr(theirs, table)(), atol=1e-5, check_dtype=False)


@live
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_pure_beside_lme4s_own_search(link):
    """None of this project's R is in it. lme4's deviance is rough, so its Hessian is taken with long steps."""
    program = f"""
        control <- lme4::glmerControl(optimizer = "bobyqa", tolPwrss = 1e-13, optCtrl = list(rhoend = 1e-10))
        fit <- lme4::glmer({HERDS} + (1|herd), lme4::cbpp, binomial("{link}"), control = control)
        found <- unlist(lme4::getME(fit, c("theta", "fixef")))
        hessian <- optimHess(found, update(fit, devFunOnly = TRUE), control = list(ndeps = rep(0.01, 5)))
        cat(format(c(-2 * logLik(fit), found[-1], sqrt(2 * diag(solve(hessian)))[-1]), digits = 15))"""
    output = subprocess.run(["Rscript", "-e", program], capture_output=True, text=True, check=True).stdout
    criterion, *table = map(float, output.split())
    fit = pure.glmer(f"{HERDS} + (1|herd)", bridge.dataset("cbpp", "lme4"), link=link)
    assert fit.criterion == pytest.approx(criterion, abs=1e-5)
    assert fit.coefficients()[["estimate", "std_error"]].to_numpy().ravel("F") == pytest.approx(table, rel=5e-4)


@live
def test_the_negative_binomial_beside_glm_nb_and_glmer_nb():
    program = """
        library(lme4)
        ticks <- grouseticks
        plain <- MASS::glm.nb(TICKS ~ YEAR + cHEIGHT, ticks, control = glm.control(1e-12, 100))
        control <- lme4::glmerControl("bobyqa", tolPwrss = 1e-10)
        mixed <- lme4::glmer.nb(TICKS ~ YEAR + cHEIGHT + (1|BROOD), ticks, control = control)
        for (fit in list(plain, mixed)) cat(format(c(AIC(fit), coef(summary(fit))[, 1:2]), digits = 15), "")"""
    output = subprocess.run(["Rscript", "-e", program], capture_output=True, text=True, check=True).stdout
    ticks, formula = bridge.dataset("grouseticks", "lme4"), "TICKS ~ YEAR + cHEIGHT"
    fits = (
        pure.glm(formula, ticks, "negative-binomial"),
        pure.glmer(f"{formula} + (1|BROOD)", ticks, "negative.binomial"),
    )
    for fit, (aic, *table) in zip(fits, np.array(output.split(), float).reshape(2, -1), strict=True):
        assert fit.aic == pytest.approx(aic, abs=1e-4)
        assert fit.coefficients()[["estimate", "std_error"]].to_numpy().ravel("F") == pytest.approx(table, rel=5e-4)


@live
def test_the_other_methods_agree():
    data = bridge.dataset("cbpp", "lme4")
    new = data.head(6).assign(herd=["1", "1", "2", "new", "new", None], size=[3, 4, np.nan, 5, 6, 7])
    answers = []
    for engine, options in ((pure, {}), (bridge, {"optimiser": "tight"})):
        fit = engine.glmer(f"{HERDS} + log(size) + (1|herd)", data, **options)
        answers.append(
            [
                fit.compare(engine.glm(HERDS, data)).drop(columns="model"),
                fit.contest({"period2": 1, "period3": -1}, rhs=0.1, ddf=12).drop(columns="term"),
                fit.ls_means("period", type="response", at={"size": 10}).drop(columns="term"),
                fit.vcov(),
                fit.fitted(),
                *(fit.residuals(kind) for kind in ("deviance", "pearson", "response")),
                *(fit.predict(new, allow_new_levels=True, type=scale) for scale in ("link", "response")),
                fit.predict(random=False),
                [fit.aic, fit.bic, fit.n_obs],
            ]
        )
    for ours, theirs in zip(*answers, strict=True):
        np.testing.assert_allclose(np.asarray(ours, float), np.asarray(theirs, float), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(("at", "nagq", "tolerance"), [(0, 5, 1e-4), (1, 1, 3e-4)])
def test_sas_glimmix(at, nagq, tolerance):
    """The tolerances are how near glmer comes to these figures, of which SAS prints four decimals."""
    listing = json.loads(shared("references/glimmix_sas.json").read_text())[at]
    data = pd.read_csv(shared(f"references/{listing['data']}"))
    data = data.assign(trtp=pd.Categorical(data["trtp"], ["P", "A"]))
    fit = pure.glmer("outcome ~ trtp * factor(avisitn) + (1|usubjid)", data, nagq=nagq)
    printed = pd.DataFrame(listing["coefficients"]).T.astype(float)
    assert fit.coefficients()[list(printed)].to_numpy() == pytest.approx(printed.to_numpy(), abs=tolerance)
    assert fit.coefficients(ddf="design")["df"][1] == 109


RIGHT_ANSWERS = {
    "shapes/recovery.csv": ({"outcome": "recovered", "covariates": "baseline"}, 0.487198, 0.300941, 560.066271),
    "real-trials/Clinical.RData": (
        {"outcome": "Favorable", "trials": "Total", "therapist": False, "control": "control"},
        *(0.742279, 0.321546, 74.199696),
    ),
    "real-trials/indo_rct.rda": (
        {"intervention": "rx", "event": "1_yes", "therapist": False, "fixed": "site", "control": "0_placebo"},
        *(-0.696489, 0.255907, 445.496077),
    ),
}


@pytest.mark.parametrize("backend", ["pure", pytest.param("r", marks=live)])
@pytest.mark.parametrize("name", RIGHT_ANSWERS)
def test_the_right_answers(name, backend):
    options, *expected = RIGHT_ANSWERS[name]
    result = ixtrial.analyse(shared(name), backend=backend, **options)
    found = [*result.pairwise.loc[0, ["estimate", "std_error"]], result.regression.criterion]
    assert found == pytest.approx(expected, abs=1.5e-6)
    assert result.cautions == []


@live
@pytest.mark.parametrize("name", ["binary-separated-arm", "binary-no-random-term", "count-overdispersed", "tallies"])
def test_analyse_in_r_the_script_and_recheck(tmp_path, name):
    data, options = EVENTS[name]
    ours, theirs = (ixtrial.analyse(data, backend=backend, **options) for backend in ("pure", "r"))
    assert theirs.to_dict()["finding"] == ours.to_dict()["finding"]
    assert theirs.report(tmp_path / "report.html").is_file()

    check = ixtrial.verify(data, **options)
    folder = check.save(tmp_path / "evidence")
    subprocess.run(["Rscript", folder / "verify.R"], check=True, capture_output=True)
    again = ixtrial.verify(data, against=folder / "r-results.csv", **options)
    assert (check.verdict, again.verdict) == ("agree", "agree")
    assert len(again.table) == len(check.table)
    assert ixtrial.recheck(folder, data).intact


@live
@pytest.mark.parametrize(
    ("method", "column"),
    [
        ("marginal_means", "std_error"),
        ("ls_means", "estimate"),
        ("coefficients", "df"),
        ("variance_components", "variance"),
    ],
)
def test_a_fault_in_pure_is_a_disagreement(monkeypatch, method, column):
    right = getattr(pure.GlmerFit, method)

    def wrong(*arguments, **options):
        table = right(*arguments, **options)
        return table.assign(**{column: table[column] * 1.01})

    monkeypatch.setattr(pure.GlmerFit, method, wrong)
    data, options = EVENTS["binary-untreated"]
    assert ixtrial.verify(data, **options).verdict == "disagree"


@live
def test_an_r_that_stops_short_is_inconclusive(monkeypatch):
    right = bridge.glmer

    def short(*arguments, **options):
        fit = right(*arguments, **options)
        return fit.evaluated_at(fit.variance_components().eval("variance = 1.3 * variance"))

    monkeypatch.setattr(bridge, "glmer", short)
    data, options = EVENTS["binary-untreated"]
    check = ixtrial.verify(data, **options)
    assert check.verdict == "inconclusive"
    assert "At pure's variances, R's own arithmetic gives pure's values." in check.findings


@live
@pytest.mark.parametrize("option", ["trials", "exposure"])
def test_a_row_for_each_arm(option):
    data = pd.DataFrame({"arm": ["A", "B"], "y": [36, 43], "n": 80})
    assert ixtrial.verify(data, therapist=False, **{option: "n"}).verdict == "agree"
    assert "cannot show overdispersion" in str(ixtrial.analyse(data, therapist=False, **{option: "n"}))


@live
def test_a_default_call_that_fails_loses_nothing(monkeypatch):
    right = bridge.glmer

    def failing(*arguments, optimiser, **options):
        if optimiser == "default":
            raise bridge.ModelError("pwrssUpdate did not converge")
        return right(*arguments, optimiser=optimiser, **options)

    monkeypatch.setattr(bridge, "glmer", failing)
    data, options = EVENTS["binary-untreated"]
    check, result = ixtrial.verify(data, **options), ixtrial.analyse(data, backend="r", **options)
    assert check.verdict == "agree"
    assert check.table["paper_call"].isna().all()
    assert "default call failed" in check.findings[0]
    assert any("default call failed" in note for note in result.notes)
