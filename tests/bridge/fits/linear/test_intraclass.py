import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bridge
from tests.bridge.therapy import FORMULA, Algebra, algebra_of, same, therapy_trial

pytestmark = pytest.mark.live_r


def by_definition(algebra, chosen, residual, rows, level=0.95):
    """The correlation and its limits. `chosen` and `residual` are positions among the parameters."""
    means = np.array([np.diag(part)[rows].mean() for part in algebra.parts])
    a, r = (np.where(np.isin(np.arange(len(means)), places), means, 0) for places in (chosen, residual))
    W = 2 * np.linalg.inv(algebra.traces)
    u, v = a @ algebra.variances, r @ algebra.variances
    c = max(-(a @ W @ r) / (r @ W @ r), 0)
    m = u + c * v
    df = 2 * m**2 / ((a + c * r) @ W @ (a + c * r)), 2 * v**2 / (r @ W @ r)
    ratios = np.maximum(m / v / stats.f.ppf([(1 + level) / 2, (1 - level) / 2], *df) - c, 0)
    return [u / (u + v), *(ratios / (1 + ratios))]


def numbers(table):
    return table[["icc", "conf_low", "conf_high"]].to_numpy()


@pytest.mark.parametrize("level", [0.95, 0.8])
def test_a_balanced_one_way_layout_has_the_exact_interval(layout, level):
    data = layout(T=9, R=5)
    F = stats.f_oneway(*(rows["y"] for _, rows in data.groupby("T"))).statistic
    ratios = F / np.array([1, *stats.f.ppf([(1 + level) / 2, (1 - level) / 2], 8, 36)])
    table = bridge.lmer("y ~ 1 + (1|T)", data, optimiser="tight").intraclass("T", level=level)
    assert list(table) == ["term", "icc", "conf_low", "conf_high"]
    assert list(table["term"]) == ["all"]
    np.testing.assert_allclose(numbers(table)[0], np.maximum((ratios - 1) / (ratios + 4), 0), rtol=1e-6)


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize(("sds", "therapist_sd"), [((2, 1, 3), 1.5), ((1, 1, 1), 0), ((30, 1, 30), 30)], ids=str)
def test_each_treated_arm_has_its_own(sds, therapist_sd, reml):
    data = therapy_trial(sds, therapist_sd)
    fit = bridge.lmer(FORMULA, data, reml=reml, residual="by(arm)", optimiser="tight")
    algebra, table = algebra_of(fit, data), fit.intraclass(["therapist"], "arm")
    assert list(table["term"]) == ["a1", "a2"]
    expected = [by_definition(algebra, [0], [1, 2, 3], data["arm"] == arm) for arm in table["term"]]
    np.testing.assert_allclose(numbers(table), expected, rtol=1e-7)
    everyone = by_definition(algebra, [0], [1, 2, 3], data.index)
    np.testing.assert_allclose(numbers(fit.intraclass("therapist"))[0], everyone, rtol=1e-7)


def test_covariances_enter_and_other_terms_do_not():
    # There are more therapists than one batch of columns holds.
    data = therapy_trial((1, 1), therapists=110, patients=2)
    data["therapist"] = data["therapist"].where(data["treated"] == 1, "t" + (data.index % 110).astype(str))
    data["y"] += data["x"] * (pd.factorize(data["therapist"])[0] % 3)
    data["x"] += 1
    data["late"] = data.index % 2 == 1
    fit = bridge.lmer("y ~ late * arm + (x | therapist) + (1 | arm:site)", data, optimiser="tight")
    x, shares = data["x"].to_numpy(), same(data["therapist"])
    parts = [
        shares,
        shares * np.outer(x, x),
        same(data["arm"] + data["site"]),
        np.eye(len(x)),
        shares * (x[:, None] + x),
    ]
    variances = np.array([*fit.variance_components()["variance"], *fit.correlations()["covariance"]])
    cells = data["late"].map({False: "FALSE:", True: "TRUE:"}) + data["arm"]
    algebra = Algebra(pd.get_dummies(cells).to_numpy(float), data["y"].to_numpy(), np.array(parts), variances)
    for groups, chosen in [(["therapist"], [0, 1, 4]), (["arm:site", "therapist"], [0, 1, 2, 4])]:
        table = fit.intraclass(groups, "late:arm")
        assert list(table["term"]) == ["FALSE:a0", "FALSE:a1", "TRUE:a0", "TRUE:a1"]
        expected = [by_definition(algebra, chosen, [3], cells == cell) for cell in table["term"]]
        np.testing.assert_allclose(numbers(table), expected, rtol=1e-7)


@pytest.mark.parametrize("other", ["(1|twin)", "site + (1|site)", "(0 + nothing|site)"])
def test_there_are_no_limits_if_the_variances_cannot_be_told_apart(other):
    data = therapy_trial().assign(twin=lambda rows: rows["therapist"], nothing=0.0)
    row = bridge.lmer(f"y ~ arm + (1|therapist) + {other}", data).intraclass("therapist").iloc[0]
    assert 0 < row["icc"] < 1
    assert row[["conf_low", "conf_high"]].isna().all()


@pytest.mark.parametrize(
    ("options", "arguments", "cause"),
    [
        ({}, (["site"],), "'site' is not a grouping factor of this model, which has therapist$"),
        ({}, ([],), "one or more grouping factors"),
        ({}, (None,), "one or more grouping factors"),
        ({}, ("therapist", "x"), "'x' is not a fixed term made of factors"),
        ({"weights": "w"}, ("therapist",), "with weights"),
        ({"formula": "y ~ arm"}, ("therapist",), "which has none"),
    ],
)
def test_refusals(options, arguments, cause):
    fit = bridge.lmer(**{"formula": FORMULA, "data": therapy_trial().assign(w=2), "residual": "by(arm)"} | options)
    with pytest.raises(bridge.ModelError, match=cause):
        fit.intraclass(*arguments)
