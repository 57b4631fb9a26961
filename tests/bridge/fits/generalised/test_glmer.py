"""The fits of glm and glmer, against plain R, glmmTMB and arithmetic done here."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import bridge
from tests.bridge.events import event_trial
from tests.bridge.witness import ask_r

pytestmark = pytest.mark.live_r

DATA = event_trial()
CROSSED = "y ~ arm + x + (1|therapist) + (1|arm:therapist)"
SLOPES = "cbind(events, n - events) ~ arm + x + (x|therapist) + (1|arm:therapist)"
COUNTS = "count ~ arm + x + offset(log(time)) + (1|therapist) + (1|arm:therapist)"


def tight(formula, data=DATA, *more, **options):
    return bridge.glmer(formula, data, *more, optimiser="tight", **options)


def assert_fit(fit, criterion, estimates, std_errors, *, within):
    table = fit.coefficients()
    assert fit.criterion == pytest.approx(criterion, abs=min(within, 1e-6))
    assert_allclose((table["estimate"] - estimates) / table["std_error"], 0, atol=within)
    assert_allclose(table["std_error"], std_errors, rtol=within)


def assert_same(fit, other, shift=0):
    table = other.coefficients()
    assert_fit(fit, other.criterion + shift, table["estimate"], table["std_error"], within=1e-6)


def test_the_default_is_lme4s_plain_call():
    # With a second random term beside the slope, plain R gives one of two answers from one process to the next.
    formula = "cbind(events, n - events) ~ arm + x + (x|therapist)"
    code = f"""
        fit <- glmer({formula}, d, binomial)
        say("criterion", c(-2 * logLik(fit), AIC(fit), BIC(fit))); say("beta", fixef(fit)); say("vcov", vcov(fit))
        say("components", as.data.frame(VarCorr(fit))$vcov)
        say("effects", as.data.frame(ranef(fit))[c("condval", "condsd")])
        say("fitted", fitted(fit)); say("fixed", predict(fit, re.form = NA))
        for (type in c("deviance", "pearson", "response")) say(type, residuals(fit, type))
    """
    r, fit = ask_r(code, DATA, "lme4"), bridge.glmer(formula, DATA)
    assert_allclose([fit.criterion, fit.aic, fit.bic], r["criterion"], atol=1e-8, rtol=0)
    assert_allclose(fit.coefficients()["estimate"], r["beta"], rtol=1e-8)
    assert_allclose(fit.vcov().ravel(), r["vcov"], rtol=1e-6)
    components = [*fit.variance_components()["variance"], *fit.correlations()["covariance"]]
    assert_allclose(components, r["components"], rtol=1e-8)
    # lme4's conditional deviations are from the weights of its last step but one.
    assert_allclose(fit.random_effects()[["estimate", "std_error"]].to_numpy().ravel(), r["effects"], atol=1e-4)
    assert_allclose(fit.fitted(), r["fitted"], atol=1e-8)
    assert_allclose(fit.predict(DATA, type="response"), r["fitted"], atol=1e-8)
    assert_allclose(fit.predict(random=False), r["fixed"], atol=1e-8)
    for kind in ("deviance", "pearson", "response"):
        assert_allclose(fit.residuals(kind), r[kind], atol=1e-7)


def test_the_tight_fit_is_glmmtmbs():
    models = [(CROSSED, "binomial"), (SLOPES, "binomial"), (COUNTS, "poisson")]
    code = "control <- glmmTMBControl(optCtrl = list(rel.tol = 1e-13, sing.tol = 1e-13))\n"
    for place, (formula, family) in enumerate(models):
        code += f"""
            fit <- glmmTMB({formula}, d, {family}, control = control)
            say("criterion{place}", 2 * fit$fit$objective); say("table{place}", coef(summary(fit))$cond[, 1:2])
            say("variances{place}", sort(unlist(lapply(VarCorr(fit)$cond, diag))))
        """
    r = ask_r(code, DATA, "glmmTMB")
    for place, (formula, family) in enumerate(models):
        fit = tight(formula, DATA, family)
        assert (fit.converged, fit.notes) == (True, [])
        assert_fit(fit, r[f"criterion{place}"][0], *r[f"table{place}"].reshape(-1, 2).T, within=1e-4)
        assert_allclose(sorted(fit.variance_components()["variance"]), r[f"variances{place}"], atol=1e-4)


@pytest.mark.parametrize(("link", "nagq"), [("probit", 1), ("cloglog", 1), ("cloglog", 3)])
def test_the_tight_fit_is_the_minimum_of_lme4s_own_function(link, nagq):
    formula = "y ~ arm + x + (1|therapist)"
    fit = tight(formula, link=link, nagq=nagq)
    point = [*fit.variance_components()["std_dev"], *fit.coefficients()["estimate"]]
    code = f"""
        deviance <- glmer({formula}, d, binomial("{link}"), nAGQ = {nagq}, devFunOnly = TRUE,
                          control = glmerControl(tolPwrss = 1e-13))
        point <- c({", ".join(map(str, point))})
        steps <- list(d = 0, eps = 0.04, zero.tol = Inf, r = 2)
        covariance <- 2 * solve(numDeriv::hessian(deviance, point, method.args = steps))
        move <- covariance %*% numDeriv::grad(deviance, point, method.args = steps) / 2
        say("criterion", deviance(point)); say("beta", (point - move)[-1]); say("se", sqrt(diag(covariance))[-1])
    """
    r = ask_r(code, DATA, "lme4")
    assert fit.converged
    assert_fit(fit, r["criterion"][0], r["beta"], r["se"], within=1e-4)


def test_glm_is_rs_run_to_the_end():
    models = {
        "logit": ("cbind(events, n - events) ~ arm * sex + x", "binomial"),
        "probit": ("y ~ arm + x", "binomial"),
        "cloglog": ("y ~ arm + x", "binomial"),
        "log": ("count ~ arm + offset(log(time))", "poisson"),
    }
    code = "".join(
        f"""
        fit <- glm({formula}, {family}("{link}"), d)
        for (again in 1:20) fit <- update(fit, start = coef(fit))
        say("{link}", coef(summary(fit))[, 1:2]); say("{link}_facts", c(-2 * logLik(fit), AIC(fit), BIC(fit)))
        """
        for link, (formula, family) in models.items()
    )
    r = ask_r(code, DATA)
    for link, (formula, family) in models.items():
        fit = bridge.glm(formula, DATA, family, link=link)
        assert_fit(fit, r[f"{link}_facts"][0], *r[link].reshape(-1, 2).T, within=1e-8)
        assert_allclose([fit.criterion, fit.aic, fit.bic], r[f"{link}_facts"])
        assert (fit.family, fit.link, fit.converged, fit.singular, fit.separated) == (family, link, True, False, False)
    assert fit.variance_components().empty
    assert list(fit.random_effects()) == ["group", "level", "term", "estimate", "std_error"]


def test_quadrature_gives_the_whole_likelihood():
    data = DATA[DATA["patient"] < 2]
    fit = tight("count ~ x + (0 + treated | therapist)", data, "poisson", nagq=40, offset="log_time", weights="w")
    deviation = fit.variance_components()["std_dev"][0]
    criterion = 0
    for _, rows in data.assign(eta=fit.predict(random=False)).groupby("therapist"):
        u = np.linspace(-8, 8, 4001)
        means = np.exp(rows["eta"].to_numpy() + deviation * np.outer(u, rows["treated"]))
        log_density = stats.poisson.logpmf(rows["count"], means) @ rows["w"].to_numpy() + stats.norm.logpdf(u)
        criterion -= 2 * np.log(integrate.trapezoid(np.exp(log_density), u))
    assert fit.criterion == pytest.approx(criterion, abs=1e-7)
    default = bridge.glmer(fit.formula, data, "poisson", nagq=40, offset="log_time", weights="w")
    assert default.criterion == pytest.approx(criterion, abs=1e-4)


def test_each_way_to_write_a_binomial_outcome_gives_one_fit():
    right = "~ arm + (1|therapist)"
    fit = tight(f"y {right}")
    assert_same(tight(f"y {right}", DATA.assign(y=DATA["y"] == 1)), fit)
    assert_same(tight(f"y {right}", DATA.assign(y=DATA["y"].map({0: "no", 1: "yes"}))), fit)
    assert_same(tight(f"y {right}", DATA.assign(y=pd.Categorical(1 - DATA["y"], [7, 1, 0]))), fit)
    cells = DATA.groupby(["arm", "therapist"], as_index=False).agg(events=("y", "sum"), n=("y", "size"))
    constant = -2 * np.log(special.comb(cells["n"], cells["events"])).sum()
    assert_same(tight(f"I(events / n) {right}", cells, weights="n"), fit, constant)
    empty = pd.DataFrame({"arm": ["A"], "therapist": ["unseen"], "events": [0], "n": [0]})
    padded = tight(f"cbind(events, n - events) {right}", pd.concat([cells, empty]))
    assert_same(padded, fit, constant)
    assert padded.n_obs == len(cells) + 1


def test_a_weight_of_two_is_a_row_given_twice():
    formula = "cbind(events, n - events) ~ arm + (1|therapist)"
    weighted = tight(formula, DATA.assign(w=1 + DATA["treated"]), weights="w")
    assert_same(weighted, tight(formula, pd.concat([DATA, DATA[DATA["treated"] == 1]])))


def test_units_do_not_matter():
    fit, moved = tight(SLOPES), tight(SLOPES, DATA.assign(x=1e6 * (DATA["x"] + 50)))
    assert moved.criterion == pytest.approx(fit.criterion, abs=1e-8)
    assert_allclose(moved.coefficients()["statistic"][1:], fit.coefficients()["statistic"][1:], rtol=1e-6)
    assert (moved.converged, moved.singular) == (True, fit.singular)


def test_a_variance_on_the_boundary_is_zero_and_held_there():
    twins = pd.concat([DATA.assign(copy=copy) for copy in "ab"])
    fit = tight("y ~ arm + (1|therapist) + (1|copy)", twins)
    assert fit.variance_components().iloc[1].tolist() == ["copy", "(Intercept)", 0, 0, True]
    assert (fit.singular, fit.converged) == (True, True)
    assert_same(fit, tight("y ~ arm + (1|therapist)", twins))


def test_given_variances():
    fit = tight(SLOPES)
    components, correlations = fit.variance_components(), fit.correlations()
    assert_same(bridge.glmer(SLOPES, DATA).evaluated_at(components, correlations), fit)
    doubled = components.assign(variance=2 * components["variance"])
    elsewhere = fit.evaluated_at(doubled, correlations)
    assert_allclose(elsewhere.variance_components()["variance"], doubled["variance"])
    assert elsewhere.criterion == pytest.approx(fit.criterion_at(doubled, correlations), abs=1e-9)
    assert elsewhere.criterion > fit.criterion
    without = bridge.glm("cbind(events, n - events) ~ arm + x", DATA)
    nothing = components.assign(variance=0), correlations.assign(covariance=0)
    assert fit.criterion_at(*nothing) == pytest.approx(without.criterion, abs=1e-9)


def test_new_groups():
    fit = tight(CROSSED, DATA[(DATA["arm"] != "A") | (DATA["therapist"] != "t0")])
    new = pd.DataFrame({"arm": "A", "therapist": ["t0", "other", "t1"], "x": [0, 0, np.nan]})
    with pytest.raises(bridge.ModelError, match="new level A:t0"):
        fit.predict(new[:1])
    intercept = fit.coefficients()["estimate"][0]
    effect = fit.random_effects().set_index("level")["estimate"]["t0"]
    assert_allclose(fit.predict(new, allow_new_levels=True), [intercept + effect, intercept, np.nan])


def test_a_computed_factor_keeps_its_levels_in_new_rows():
    data = DATA.assign(dose=DATA["patient"] % 3 - 1)
    fit = tight("y ~ factor(abs(dose)) + (0 + factor(abs(dose)) | therapist)", data)
    assert_allclose(fit.predict(data[:1]), fit.predict()[:1])


def read_r_data(path, tmp_path):
    target = tmp_path / "trial.csv"
    code = f'write.csv(get(load("{path.as_posix()}")), "{target.as_posix()}", row.names = FALSE)'
    ask_r(code, DATA[:1])
    return pd.read_csv(target)


def assert_answer(fit, term, estimate, std_error, criterion):
    row = fit.ls_means(term, pairwise=True).iloc[0]
    assert (row["estimate"], row["std_error"]) == pytest.approx((estimate, std_error), abs=1e-4 * std_error)
    assert fit.criterion == pytest.approx(criterion, abs=1e-6)


def test_known_answers(shared, tmp_path):
    recovery = pd.read_csv(shared / "shapes/recovery.csv")
    fit = tight("recovered ~ arm + baseline + (1|therapist) + (1|arm:therapist)", recovery)
    assert_answer(fit, "arm", 0.487198, 0.300941, 560.066271)
    clinics = read_r_data(shared / "real-trials/Clinical.RData", tmp_path)
    fit = tight("cbind(Favorable, Total - Favorable) ~ Treatment + (1|Clinic) + (1|Treatment:Clinic)", clinics)
    assert_answer(fit, "Treatment", -0.742279, 0.321546, 74.199696)
    fit = bridge.glm("outcome ~ rx + site", read_r_data(shared / "real-trials/indo_rct.rda", tmp_path))
    row = fit.coefficients().iloc[1]
    found = row["estimate"], row["std_error"], fit.criterion
    assert found == pytest.approx((-0.696489, 0.255907, 445.496077), abs=1e-6)
    assert fit.separated
