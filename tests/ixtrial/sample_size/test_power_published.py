"""`power` against published formulas and worked figures, each written out here from the mathematics.

Where the mathematics is the same, the two must agree to 1e-6. Every other tolerance has its reason beside it.
A known disagreement keeps its tolerance, and is a strict expected failure.
"""

from functools import cache

import numpy as np
import pytest
from scipy import optimize, special, stats

import ixtrial
from ixtrial import Design, power

SAME = 1e-6
# `Power.power` is the formula's only while a simulation bears that out within this.
BORNE_OUT = 0.015


def same(value):
    return pytest.approx(value, abs=SAME, rel=0)


def std_error(result):
    return float(result.table["std_error"].iloc[0])


def t_power(noncentrality, df):
    return stats.ncf.sf(stats.f.isf(0.05, 1, df), 1, df, noncentrality**2)


def z_power(noncentrality):
    return stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, noncentrality**2)


def two_groups(n):
    return Design(["A", "B"], False, n)


def waiting_list(therapists, caseload, ratio=1.0):
    return Design(["Therapy", "Wait"], therapists, caseload, untreated=["Wait"], ratio=ratio)


# Two groups


def test_t_test():
    # The examples of R's power.t.test: a power of 0.8689528 with 20 an arm, and 22.02 an arm for 90%.
    assert power(two_groups(20), 1, sd=1).power == same(0.8689528)
    assert power(two_groups(2), 1, sd=1, solve="replicates", target=0.9).design.replicates == 23


WELCH = pytest.mark.parametrize(("n", "sd_a", "sd_b"), [(20, 1, 2), (8, 1.5, 0.5)])


@cache
def welch(n, sd_a, sd_b):
    """The result, and the SE and df as given in the manual of powerSurvEpi's powerWelchT."""
    a, b = sd_a**2 / n, sd_b**2 / n
    result = power(two_groups(n), 1, {"Residual": sd_a**2, "Residual:B": sd_b**2})
    return result, np.sqrt(a + b), (a + b) ** 2 / ((a**2 + b**2) / (n - 1))


@WELCH
def test_welch_std_error(n, sd_a, sd_b):
    result, expected, _ = welch(n, sd_a, sd_b)
    assert std_error(result) == same(expected)


@WELCH
def test_welch_power(n, sd_a, sd_b):
    result, expected, df = welch(n, sd_a, sd_b)
    assert result.den_df == same(df)
    assert result.formula_power == same(t_power(1 / expected, df))


@pytest.mark.parametrize(
    ("n", "sd", "margin", "alpha", "target"),
    [
        pytest.param(250, 6.9, -2, 0.05, 0.9, id="PRaCTICED's protocol, Saxon et al. 2017"),
        pytest.param(50, 0.1, -0.05, 0.1, 0.8, id="Chow, Shao and Wang 2008, as given in epiR's epi.ssninfc"),
    ],
)
def test_non_inferiority(n, sd, margin, alpha, target):
    df = 2 * n - 2
    exact = stats.nct.sf(stats.t.isf(alpha / 2, df), df, -margin / (sd * np.sqrt(2 / n)))
    assert power(two_groups(n), sd=sd, margin=margin, alpha=alpha).power == same(exact)
    # The published sizes are those of z, to the nearest patient. t adds about z^2 / 4 < 1 an arm, and is rounded up.
    solved = power(two_groups(2), sd=sd, margin=margin, alpha=alpha, solve="replicates", target=target)
    assert n <= solved.design.replicates <= n + 2


# A baseline covariate


@pytest.mark.parametrize("r", [0.3, 0.7])
def test_baseline_design_factor(r):
    # Borm, Fransen and Lemmens (2007), as quoted in open code: 1 - r^2 times the t test's size, and one more an arm.
    # The t test needs 63.77 an arm. The rule is for large samples and is rounded, so allow one patient.
    solved = power(two_groups(2), 0.5, sd=1, baseline=r, solve="replicates")
    assert abs(solved.design.replicates - np.ceil((1 - r**2) * 63.77 + 1)) <= 1
    # The factor leaves out chance imbalance in the covariate, which adds 1 / (N - 4) to the variance on average.
    n = solved.design.replicates
    inflation = std_error(solved) ** 2 / (2 * (1 - r**2) / n)
    assert 1 - SAME <= inflation <= 1 + 1 / (2 * n - 4) + SAME


@pytest.mark.parametrize("n", [8, 30])
def test_baseline_exact_power(n):
    # Shieh (2020), as quoted in open code: the t test on N - 3 df, averaged over the covariate's imbalance.
    r, difference = 0.6, 3 / np.sqrt(n)
    balanced = difference / np.sqrt(2 * (1 - r**2) / n)
    imbalance = stats.f.ppf((np.arange(4000) + 0.5) / 4000, 1, 2 * n - 2)
    exact = t_power(balanced / np.sqrt(1 + imbalance / (2 * n - 2)), 2 * n - 3).mean()
    assert power(two_groups(n), difference, sd=1, baseline=r).power == pytest.approx(exact, abs=BORNE_OUT)


# Therapists nested in arms, and centres


@pytest.mark.parametrize(("caseload", "published"), [(20, 0.5901684), (50, 0.6780525), (100, 0.7118967)])
def test_nested_therapists(caseload, published):
    # The examples of WebPower's wp.crt2arm: 10 clusters, an ICC of 0.1 and an effect of 0.6.
    result = power(Design(2, 10, caseload, nested=True), 0.6, sd=1, shares={"T": 0.1})
    assert std_error(result) == same(np.sqrt(4 * (1 + (caseload - 1) * 0.1) / (10 * caseload)))
    assert result.formula_power == same(published)


@pytest.mark.parametrize(("size", "published"), [(10, 0.6599499), (30, 0.8274288), (50, 0.8644864)])
def test_multisite(size, published):
    # The examples of WebPower's wp.mrt2arm. Its effect is in residual SDs, and its 0.5 is the variance of a site's
    # difference between arms, which is twice that of I:C. A therapist who delivers both arms is a site too.
    difference = 0.5 * np.sqrt(1.25)
    centres = power(Design(2, False, size // 2, centres=20), difference, {"C": 0.3, "I:C": 0.25, "Residual": 1.25})
    therapists = power(Design(2, 20, size // 2), difference, {"T": 0.3, "I:T": 0.25, "Residual": 1.25})
    assert centres.formula_power == same(published)
    assert therapists.formula_power == same(published)


# An arm with no therapist


def partially_nested(therapists, caseload, controls, icc, theta):
    """The variances of the two arms' means, as given in powertools' irgtt.cont; theta is a ratio of variances."""
    return theta * (1 + (caseload - 1) * icc) / (therapists * caseload), 1 / controls


def by_arm(icc, theta):
    return {"T": theta * icc, "Residual": theta * (1 - icc), "Residual:Wait": 1.0}


@pytest.mark.parametrize(
    ("therapists", "caseload", "controls", "icc", "theta"), [(12, 10, 120, 0.05, 1), (8, 15, 60, 0.15, 1.5)]
)
def test_partially_nested(therapists, caseload, controls, icc, theta):
    treated, untreated = partially_nested(therapists, caseload, controls, icc, theta)
    noncentrality = 0.4 / np.sqrt(treated + untreated)
    result = power(waiting_list(therapists, caseload, controls / (therapists * caseload)), 0.4, by_arm(icc, theta))
    assert std_error(result) == same(np.sqrt(treated + untreated))
    # The arms' means are those of the therapists and of the controls, so the test is Welch's on these.
    df = (treated + untreated) ** 2 / (treated**2 / (therapists - 1) + untreated**2 / (controls - 1))
    assert result.formula_power == same(t_power(noncentrality, df))


@pytest.mark.parametrize(
    ("caseload", "icc", "theta", "therapist_cost"), [(10, 0.05, 1, 0), (20, 0.1, 2, 0), (10, 0.05, 1, 30)]
)
def test_best_ratio(caseload, icc, theta, therapist_cost):
    # The ratio at which irgtt.cont's variance is least for a fixed outlay, with a patient as the unit of cost.
    def variance_by_cost(ratio):
        variance = sum(partially_nested(1, caseload, ratio * caseload, icc, theta))
        return variance * (therapist_cost + caseload * (1 + ratio))

    best = optimize.minimize_scalar(variance_by_cost, bounds=(0.05, 20), method="bounded", options={"xatol": 1e-9}).x
    costs = {"costs": {"patient": 1, "therapist": therapist_cost}, "solve": "ratio"} if therapist_cost else {}
    assert power(waiting_list(12, caseload), 0.5, by_arm(icc, theta), **costs).best_ratio == same(best)


def test_partially_nested_factorial():
    # Averaged over the drug, this is irgtt.cont's trial with 8 therapists of 8 patients and 64 controls.
    factors = {"Therapy": ["CBT", "None"], "Drug": ["Active", "Placebo"]}
    design = Design(factors, 8, 4, untreated=["None:Active", "None:Placebo"])
    result = power(design, 0.5, {"T": 0.1, "Residual": 0.9}, term="Therapy")
    assert std_error(result) == same(np.sqrt(0.9 * sum(partially_nested(8, 8, 64, 0.1, 1 / 0.9))))


# Visits with dropout


@pytest.mark.parametrize(
    ("visits", "dropout", "first_with_last", "inflation"),
    [(2, 0.2, 0.5, 1.1875), (4, 0.3, 0.3, 1.3106533), (4, 0.4, 0.7, 1.2219895)],
)
def test_visits_with_falling_correlation(visits, dropout, first_with_last, inflation):
    # Lu, Luo and Chen (2008), table 2, as longpower's tests reproduce it: the variance over that with no dropout.
    correlation = first_with_last ** (1 / (visits - 1))
    result = power(two_groups(60), 0.5, sd=1, visits=visits, dropout=dropout, correlation=correlation)
    assert std_error(result) == same(np.sqrt(2 * inflation / 60))


def test_visits_with_any_correlation():
    # Their formula 3, as given in longpower's power.mmrm, whose example this is: 174 patients for 80%.
    matrix = 0.25 + 0.75 * np.eye(4)
    information = np.zeros((4, 4))
    for last, share in enumerate([0.1, 0.1, 0.1, 0.7], 1):
        information[:last, :last] += share * np.linalg.inv(matrix[:last, :last])
    expected = np.sqrt(2 * np.linalg.inv(information)[-1, -1] / 87)
    result = power(two_groups(87), 0.5, sd=1, visits=4, dropout=0.3, correlation=matrix)
    assert std_error(result) == same(expected)
    # Theirs is z. On no fewer than the completers' 120 df, t costs at most 0.007 of power.
    assert 0 <= z_power(0.5 / expected) - result.formula_power <= 0.007


# A binary outcome


def log_odds_ratio(risks):
    return special.logit(risks[0]) - special.logit(risks[1])


TWO_RISKS = pytest.mark.parametrize(("n", "risks"), [(100, (0.5, 0.3)), (300, (0.1, 0.2))])


@cache
def logistic(n, risks):
    """The result, and the SE of Demidenko (2007) as given in pwrss's power.z.logistic."""
    information = sum(n * p * (1 - p) * np.outer([1, x], [1, x]) for x, p in zip((1, 0), risks, strict=True))
    return power(two_groups(n), risk=risks, analysis="z-test"), np.sqrt(np.linalg.inv(information)[1, 1])


@TWO_RISKS
def test_log_odds_ratio_std_error(n, risks):
    result, expected = logistic(n, risks)
    assert std_error(result) == same(expected)


@TWO_RISKS
def test_log_odds_ratio_power(n, risks):
    result, expected = logistic(n, risks)
    assert result.formula_power == same(z_power(log_odds_ratio(risks) / expected))


@cache
def mixed_logistic(shape):
    """The result, and the variance of the model linearised at no random effects.

    These are the examples of powertools' crt.parallel.bin and multisite.bin, which add 20% to that variance.
    """
    design, risks, variances, n, between = {
        "nested": (Design(2, 20, 60, nested=True), (0.15, 0.25), {"T": 0.09}, 600, 4 * 0.09 / 20),
        "multisite": (Design(2, False, 15, centres=25), (0.2, 0.1), {"I:C": 0.08}, 375, 0.16 / 25),
    }[shape]
    linearised = sum(1 / (n * p * (1 - p)) for p in risks) + between
    return power(design, variances=variances, risk=risks, analysis="z-test"), linearised


@pytest.mark.parametrize("shape", ["nested", "multisite"])
def test_mixed_log_odds_ratio_std_error(shape):
    # The truth should lie between the variances with and without the 20%.
    result, linearised = mixed_logistic(shape)
    assert 1 - SAME <= std_error(result) ** 2 / linearised <= 1.2


@pytest.mark.parametrize("shape", ["nested", "multisite"])
def test_mixed_log_odds_ratio_power(shape):
    # The linearised model is no ceiling for the z test itself, which has more power than that in lme4 too.
    result, linearised = mixed_logistic(shape)
    assert result.formula_power == same(z_power(result.difference / np.sqrt(linearised)))
    assert result.power >= z_power(result.difference / np.sqrt(1.2 * linearised))


# Uneven caseloads

CASELOADS = np.array([10, 16, 20, 24, 30])


def uneven():
    names = [f"T{i}" for i in range(2 * len(CASELOADS))]
    return Design(2, names, nested=True, caseloads=dict(zip(names, CASELOADS.tolist() * 2, strict=True)))


@pytest.mark.parametrize("icc", [0.02, 0.1])
def test_efficiency_of_uneven_caseloads(icc):
    mean, cv = CASELOADS.mean(), CASELOADS.std() / CASELOADS.mean()
    result = power(uneven(), 0.5, sd=1, shares={"T": icc})
    weights = CASELOADS / (1 + (CASELOADS - 1) * icc)
    assert std_error(result) == same(np.sqrt(2 / weights.sum()))
    # van Breukelen, Candel and Berger (2007), as given in clusterPower's cpa.normal: exactly, and then as a series.
    assert result.efficiency == same(weights.mean() * (1 + (mean - 1) * icc) / mean)
    # The series is to second order. With symmetric caseloads the next term is at most 27/256 of the fourth moment of
    # their relative sizes, which makes 0.003.
    reliability = mean * icc / (1 + (mean - 1) * icc)
    assert result.efficiency == pytest.approx(1 - cv**2 * reliability * (1 - reliability), abs=0.003)
    # Eldridge, Ashby and Kerry (2006), as given there too, is for a plain mean of patients: REML does no worse.
    assert result.efficiency >= (1 + (mean - 1) * icc) / (1 + ((1 + cv**2) * mean - 1) * icc)


def test_effective_number_of_therapists():
    # In Eldridge's design effect, uneven clusters act as 1 + cv^2 times fewer even ones.
    losses = ixtrial.design(uneven()).losses
    cv = CASELOADS.std() / CASELOADS.mean()
    assert losses["efficiency"].iloc[0] == same(1 / (1 + cv**2))
