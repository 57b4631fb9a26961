import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bridge
from bridge.formula.residual import read_residual
from tests.bridge.therapy import FORMULA, algebra_of, plain_r, therapy_trial
from tests.trials import shared

live = pytest.mark.live_r
KR = {"ddf": "kenward-roger"}


def by_arm(formula, data, **options):
    return bridge.lmer(formula, data, **{"residual": "by(arm)", "optimiser": "tight"} | options)


@pytest.fixture(scope="module")
def data():
    return therapy_trial((2, 1, 3), therapist_sd=2)


@pytest.fixture(scope="module")
def fit(data):
    return by_arm(FORMULA, data)


@pytest.mark.parametrize(
    ("text", "names"),
    [("by(arm)", ("arm",)), (" by ( a : `b c):\\`` ) ", ("a", "b c):`")), ("by(a:by:a)", ("a", "by"))],
)
def test_the_argument_names_columns(text, names):
    assert read_residual(text).by == names


@pytest.mark.parametrize(
    "text", ["", "arm", "by()", "by(a+b)", "by(a:)", "by(a b)", "by(1)", "by(log(a))", "by(a):by(b)", "un(a|b)", ["a"]]
)
def test_any_other_argument_is_refused(text):
    with pytest.raises(bridge.ModelError, match="residual must name one or more columns"):
        read_residual(text)


def assert_published(fit, term, expected):
    row = fit.ls_means(term, pairwise=True).iloc[0]
    estimate, std_error, df, criterion = expected
    assert [row["estimate"], row["std_error"], fit.criterion] == pytest.approx(
        [estimate, std_error, criterion], abs=1e-6
    )
    assert row["df"] == pytest.approx(df, abs=1e-3)
    assert (fit.converged, fit.notes) == (True, [])


@live
def test_the_partially_nested_trial():
    data = pd.read_csv(shared("shapes/partially-nested.csv")).fillna({"therapist": "none"})
    data["treated"] = (data["arm"] == "Therapy").astype(int)
    fit = by_arm("score ~ arm + baseline + (0 + treated | therapist)", data)
    assert_published(fit, "arm", (-3.038459, 1.423713, 14.023, 1088.594023))


@live
def test_the_reframed_trial():
    data = pd.read_csv(shared("real-trials/reframed.csv"), dtype={"site": str}).query("month == '7'")
    treated = data["grp"] == "RO-DBT"
    data = data.assign(treated=treated.astype(int), therapist=data["therapist"].where(treated, "none"))
    fit = by_arm("hamd ~ grp + hamd.b + site + (0 + treated | therapist)", data, residual="by(grp)")
    assert_published(fit, "grp", (-4.095758, 1.293571, 46.173, 1262.480453))


@live
@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize(
    ("random", "call"),
    [
        (" + (0 + treated | therapist)", "lme(random = ~ 0 + treated | therapist, control = list(msTol = 1e-12),"),
        ("", "gls("),
    ],
    ids=["lme", "gls"],
)
def test_nlme_agrees(data, tmp_path, random, call, reml):
    data = data.assign(w=1 + np.arange(len(data)) % 3, o=np.sin(np.arange(len(data))))
    fit = by_arm("y ~ arm + x" + random, data, reml=reml, weights="w", offset="o")
    code = f"""
        library(nlme)
        d$v <- 1 / d$w
        d$z <- d$y - d$o
        m <- {call} z ~ arm + x, data = d, method = "{"REML" if reml else "ML"}",
                    weights = varComb(varIdent(form = ~ 1 | arm), varFixed(~ v)))
        ratios <- coef(m$modelStruct$varStruct[[1]], unconstrained = FALSE, allCoef = TRUE)[levels(d$arm)]
        # For an ML fit, gls alone scales vcov() to the residual df.
        shrink <- if (inherits(m, "gls") && m$method == "ML") 1 - 4 / nrow(d) else 1
        c(-2 * logLik(m), AIC(m), summary(m)$tTable[, 1], sqrt(diag(vcov(m)) * shrink),
          if (inherits(m, "lme")) getVarCov(m), (m$sigma * ratios)^2)
    """
    likelihood, estimates, std_errors, variances = np.split(plain_r(code, data, tmp_path), [2, 6, 10])
    rows = fit.coefficients()
    assert [fit.criterion, fit.aic] == pytest.approx(likelihood, abs=1e-6)
    np.testing.assert_allclose((rows["estimate"] - estimates) / std_errors, 0, atol=1e-4)
    np.testing.assert_allclose(rows["std_error"], std_errors, rtol=1e-4)
    np.testing.assert_allclose(fit.variance_components()["variance"], variances, atol=1e-4 * variances.sum())
    assert fit.criterion_at(fit.variance_components()) == pytest.approx(fit.criterion, abs=1e-8)


@live
@pytest.mark.parametrize("ratio", [1, 1 + 1e-7, 1.001, 0.999, 30, 1 / 30, 1 / 1000])
def test_two_groups_give_welchs_test(ratio):
    generator = np.random.RandomState(1)
    first, second = stats.zscore(generator.normal(size=7), ddof=1), stats.zscore(generator.normal(size=19), ddof=1)
    second = ratio * second + 1
    fit = by_arm("y ~ arm", pd.DataFrame({"y": [*first, *second], "arm": np.repeat(["a", "b"], [7, 19])}))
    welch = stats.ttest_ind(second, first, equal_var=False)
    for ddf in ("satterthwaite", "kenward-roger"):
        row = fit.coefficients(ddf=ddf).iloc[1]
        # Weights of 1e6 cost lme4's covariance matrix six of its digits, unless they fall on the reference level.
        # lmerTest then differentiates it with steps of 1e-5, so its df can be right to only about 1e-16 * 1e6 / 1e-5.
        rounding = 20 * np.finfo(float).eps / ratio**2 / 1e-5 if ddf == "satterthwaite" else 0
        assert row["statistic"] == pytest.approx(welch.statistic, 1e-5)
        assert list(row[["df", "p_value"]]) == pytest.approx([welch.df, welch.pvalue], max(1e-5, rounding))
    assert (fit.converged, fit.singular, fit.notes) == (True, False, [])


@live
@pytest.mark.parametrize("therapist_sd", [0, 3])
@pytest.mark.parametrize("sds", [(1, 30), (30, 1), (1, 1, 1), (5, 1, 30, 1)], ids=str)
def test_df_are_those_of_free_variances(sds, therapist_sd):
    data = therapy_trial(sds, therapist_sd)
    fit = by_arm(FORMULA, data)
    algebra = algebra_of(fit, data)
    assert fit.coefficients()["df"][1] == pytest.approx(algebra.satterthwaite_df(1), rel=1e-4)
    adjusted = fit.coefficients(**KR).loc[1, ["std_error", "df"]]
    assert list(adjusted) == pytest.approx(algebra.kenward_roger(1), rel=1e-6)
    assert fit.converged
    assert fit.singular == (algebra.variances[0] == 0)
    assert [note for note in fit.notes if "singular" not in note] == []


@live
def test_the_order_of_the_levels_does_not_matter(data, fit):
    other = by_arm(FORMULA, data.assign(k=data["arm"].map({"a0": 3, "a1": 1, "a2": 2})), residual="by(k)")
    for options in ({}, KR):
        pd.testing.assert_frame_equal(other.anova(**options), fit.anova(**options), rtol=1e-5)


@live
def test_the_default_optimiser_fits_the_same_model(data, fit):
    default = by_arm(FORMULA, data, optimiser="default")
    pd.testing.assert_frame_equal(default.coefficients(), fit.coefficients(), rtol=2e-3)


@live
def test_only_the_formulas_terms_are_shown_and_in_lme4s_order(data):
    data = data.assign(y=data["y"] + data["site"].map({"north": 0, "south": 4, "west": 9}) * (1 + data["x"] ** 2))
    formula = "y ~ arm + (x | therapist) + (1 | arm:site) + (x || site)"
    unequal, equal = by_arm(formula, data), bridge.lmer(formula, data)
    for method, keys in [
        ("correlations", ["group", "term", "other"]),
        ("random_effects", ["group", "level", "term"]),
        ("ranova", ["term", "df"]),
    ]:
        pd.testing.assert_frame_equal(getattr(unequal, method)()[keys], getattr(equal, method)()[keys])
    variances = unequal.variance_components()
    names = equal.variance_components()[["group", "term"]].to_numpy().tolist()[:-1]
    assert variances[["group", "term"]].to_numpy().tolist() == [*names, *(["Residual", f"a{i}"] for i in range(3))]
    assert unequal.criterion_at(variances, unequal.correlations()) == pytest.approx(unequal.criterion, abs=1e-8)
    assert not re.search(r"row_|loading|[vL]\d+_", " ".join([unequal.summary(), *unequal.notes]))


@live
def test_predictions_leave_out_the_row_effects(data, fit):
    algebra = algebra_of(fit, data)
    noise = data["arm"].map(fit.variance_components().set_index("term")["variance"])
    np.testing.assert_allclose(fit.residuals(), noise * (algebra.projection @ algebra.y), atol=1e-9)
    np.testing.assert_allclose(fit.fitted() + fit.residuals(), data["y"])
    np.testing.assert_allclose(fit.predict(data), fit.fitted())
    np.testing.assert_allclose(fit.predict(random=False), algebra.X @ fit.coefficients()["estimate"])
    np.testing.assert_allclose(fit.vcov(), algebra.vcov, atol=1e-10)


@live
def test_combinations_numbers_and_missing_values(data):
    data = data.assign(dose=np.where(data["x"] > 0, 10, 2), site=data["site"].mask(data.index < 3))
    data = data.query("site != 'west' or dose != 2")
    fit = by_arm("y ~ dose", data, residual="by(site:dose)")
    assert list(fit.variance_components()["term"]) == ["north:2", "north:10", "south:2", "south:10", "west:10"]
    assert list(fit.coefficients()["term"]) == ["(Intercept)", "dose"]
    assert fit.n_obs == data["site"].count()
    assert fit.predict(pd.DataFrame({"dose": [3.0]}))[0] == pytest.approx(fit.coefficients()["estimate"] @ [1, 3])
    assert fit.bic - fit.criterion == pytest.approx(7 * np.log(fit.n_obs))
    assert list(fit.ranova()) == ["term", "df", "statistic", "p_value"]
    assert [len(table) for table in (fit.ranova(), fit.correlations(), fit.random_effects())] == [0, 0, 0]


@live
@pytest.mark.parametrize("reml", [True, False])
def test_ranova_estimates_the_residual_variances_afresh(reml):
    data = therapy_trial((2, 1), therapist_sd=5)
    whole, without = by_arm(FORMULA, data, reml=reml), by_arm("y ~ arm + x", data, reml=reml)
    smallest = [each.variance_components().tail(2).set_index("term")["variance"].idxmin() for each in (whole, without)]
    assert smallest == ["a1", "a0"]
    statistic = without.criterion - whole.criterion
    expected = ["(0 + treated | therapist)", 1, pytest.approx(statistic), pytest.approx(stats.chi2.sf(statistic, 1))]
    assert whole.ranova(reduce_terms=False).to_numpy().tolist() == [expected]
    assert list(whole.ranova()["term"]) == ["treated in (0 + treated | therapist)"]


@live
def test_ranova_adds_no_intercept(data):
    data = data.assign(y=data["y"] - 10)
    whole, without = by_arm("y ~ 0 + (1 | therapist)", data), by_arm("y ~ 0", data)
    assert whole.ranova()["statistic"][0] == pytest.approx(without.criterion - whole.criterion)


@live
def test_compare_counts_a_variance_for_each_level(data, fit):
    table = fit.compare(bridge.lmer(FORMULA, data, optimiser="tight"))
    assert list(table["n_parameters"]) == [6, 8]
    deviances = [bridge.lmer(FORMULA, data, reml=False).criterion, by_arm(FORMULA, data, reml=False).criterion]
    assert list(table["deviance"]) == pytest.approx(deviances)
    assert table["p_value"][1] == pytest.approx(stats.chi2.sf(deviances[0] - deviances[1], 2), rel=1e-4)


@live
def test_criterion_at_needs_every_level(fit):
    variances = fit.variance_components()
    assert fit.criterion_at(variances.assign(variance=1.0)) > fit.criterion + 1
    with pytest.raises(bridge.ModelError, match="one positive Residual row for 'a2'"):
        fit.criterion_at(variances[:-1])


@live
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda data: data.assign(k="all"), "column 'k' has only one level"),
        (lambda data: data.assign(k=np.where(data.index == 0, "lone", "rest")), "level 'lone' has only one row"),
        (lambda data: data.assign(k=data["arm"], y=data["y"].where(data["arm"] != "a1", 3)), "'a1' has no residual"),
        (lambda data: data, "no column 'k'"),
    ],
)
def test_refusals_name_the_level(data, change, cause):
    with pytest.raises(bridge.ModelError, match=cause):
        by_arm("y ~ arm", change(data), residual="by(k)")


@live
def test_a_residual_variance_of_zero_is_not_passed_as_converged(data):
    flat = data["y"].groupby(data["therapist"]).transform("mean")
    fit = by_arm("y ~ arm + (0 + treated | therapist)", data.assign(y=data["y"].where(data["arm"] != "a1", flat)))
    assert not fit.converged
    assert any("level 'a1' is estimated as zero" in note for note in fit.notes)


@live
def test_variances_that_cannot_be_told_apart_are_not_passed_as_converged(data):
    fit = by_arm(FORMULA, data.assign(therapist=np.where(data["treated"], data.index.astype(str), "none")))
    assert not fit.converged
    assert any("cannot tell the variances apart" in note for note in fit.notes)


@live
def test_the_tight_optimiser_finds_the_better_of_two_minima():
    # The precise arm has no therapist effect and the others a large one, but the model gives them one variance.
    data = therapy_trial((1, 1, 10, 10), therapist_sd=0, patients=2)
    data["y"] += 60 * (data["arm"] > "a1") * np.cos(pd.factorize(data["therapist"], sort=True)[0])
    fit = by_arm(FORMULA, data)
    algebra = algebra_of(fit, data)

    # In logarithms, a search would stop short of a variance whose best value is zero.
    def criterion(deviations):
        at = replace(algebra, variances=deviations**2)
        determinants = np.linalg.slogdet(at.inverse)[1] + np.linalg.slogdet(at.vcov)[1]
        return at.y @ at.projection @ at.y - determinants + (len(at.y) - len(at.vcov)) * np.log(2 * np.pi)

    starts = [0.1, 1, 1, 2000, 2000], [2000, 1, 2000, 100, 100]
    minima = [optimize.minimize(criterion, np.sqrt(start)).fun for start in starts]
    assert abs(minima[0] - minima[1]) > 1
    assert fit.criterion == pytest.approx(min(minima), abs=1e-4)


@live
def test_kenward_roger_is_refused_where_pbkrtest_would_be_wrong(data):
    with pytest.raises(bridge.ModelError, match="only available for REML"):
        by_arm(FORMULA, data, reml=False).anova(**KR)
    with pytest.raises(bridge.ModelError, match="divided by a constant"):
        by_arm("y ~ arm", therapy_trial((1, 1000))).anova(**KR)
