import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import bridge
from tests.bridge.events import event_trial

pytestmark = pytest.mark.live_r

DATA = event_trial()
# The first site has no events, and is the reference level.
DATA["site"] = np.where(DATA["number"] < 2, "a", np.where(DATA["number"] < 6, "b", "c"))
LOST = DATA["site"] == "a"
DATA.loc[LOST, ["y", "count"]] = 0


def separated_by_linear_programming(X, side):
    """With side * x'd >= t and 0 <= t <= 1, the largest sum of t has t = 1 in just the separated rows."""
    rows, columns = X.shape
    found = optimize.linprog(
        np.r_[np.zeros(columns), -np.ones(rows)],
        A_ub=np.c_[-side[:, None] * X, np.eye(rows)],
        b_ub=np.zeros(rows),
        A_eq=np.c_[X * (side == 0)[:, None], np.zeros((rows, rows))],
        b_eq=np.zeros(rows),
        bounds=[(None, None)] * columns + [(0, 1)] * rows,
    )
    return found.x[columns:] > 0.5


def test_the_separated_rows_are_those_of_a_linear_programme():
    generator, kinds = np.random.default_rng(1), set()
    for trial in range(90):
        X = np.c_[np.ones(16), generator.integers(-2, 3, (16, 2)), generator.random((16, 2)) < 0.25]
        eta = X @ generator.normal(size=5)
        family = "poisson" if trial % 3 == 0 else "binomial"
        y = generator.poisson(np.exp(eta.clip(max=2) - 1)) if family == "poisson" else eta > generator.logistic(size=16)
        side = -1.0 * (y == 0) if family == "poisson" else 2.0 * y - 1
        expected = separated_by_linear_programming(X, side)
        data = pd.DataFrame((X[:, 1:] + [1000, 0, 0, 0]) * [0.1, 1e7, 1e-7, 1], columns=list("abcd")).assign(y=y * 1)
        kinds.add((expected.any(), expected.all()))
        if expected.all():
            with pytest.raises(bridge.ModelError, match=r"separation|no events|nothing but events"):
                bridge.glm("y ~ a + b + c + d", data, family)
            continue
        fit = bridge.glm("y ~ a + b + c + d", data, family)
        assert np.isinf(fit.predict()).tolist() == expected.tolist()
        assert (fit.separated, fit.converged) == (expected.any(), True)
    assert len(kinds) == 3


def test_a_huge_coefficient_is_not_separation():
    data = pd.DataFrame({"x": [-3, -2, -1, -1e-4, 1e-4, 1, 2, 3], "y": [0, 0, 0, 1, 0, 1, 1, 1]})
    fit = bridge.glm("y ~ x", data)
    assert (fit.separated, fit.converged) == (False, True)
    with pytest.raises(bridge.ModelError, match="separation"):
        bridge.glm("y ~ x", data.assign(y=data["x"] > 0))


@pytest.mark.parametrize(("optimiser", "within"), [("tight", 1e-7), ("default", 1e-2)])
@pytest.mark.parametrize(("outcome", "family"), [("y", "binomial"), ("count", "poisson")])
def test_the_fit_is_that_of_the_other_rows(outcome, family, optimiser, within):
    formula = f"{outcome} ~ arm + site + (1|therapist)"
    fit = bridge.glmer(formula, DATA, family, optimiser=optimiser, offset="log_time")
    rest = bridge.glmer(formula, DATA[~LOST], family, optimiser=optimiser, offset="log_time")
    assert (fit.separated, rest.separated, fit.n_obs) == (True, False, len(DATA))
    assert fit.criterion == pytest.approx(rest.criterion, abs=within)
    assert fit.aic == pytest.approx(fit.criterion + 2 * 6)
    assert fit.notes[0].startswith("Separation:")
    assert fit.notes[0].endswith("(Intercept), siteb, sitec")

    table = fit.coefficients().set_index("term")
    assert table.loc[["(Intercept)", "siteb", "sitec"]].isna().all(axis=None)
    assert_allclose(table.iloc[1:3, :2], rest.coefficients().iloc[1:3, 1:3], rtol=within)
    assert np.isfinite(fit.vcov()).sum() == 4
    assert fit.ls_means("site", True)["estimable"].tolist() == [False, False, True]
    assert not fit.ls_means("arm")["estimable"].any()
    assert_allclose(fit.anova().iloc[1, 1:].tolist(), [2, np.nan, np.nan, np.nan])
    assert fit.anova()["statistic"][0] == pytest.approx(rest.anova()["statistic"][0], rel=within)

    assert (fit.fitted()[LOST] == 0).all()
    assert (fit.predict()[LOST] == -np.inf).all()
    assert all((fit.residuals(kind)[LOST] == 0).all() for kind in ("deviance", "pearson", "response"))
    assert fit.predict(DATA).isna().tolist() == LOST.tolist()
    prior = fit.variance_components()["std_dev"][0]
    assert_allclose(fit.random_effects()[["estimate", "std_error"]][:2], [[0, prior]] * 2)

    share = 1 - LOST.mean()
    assert_allclose(fit.marginal_means("arm")["estimate"], share * rest.marginal_means("arm")["estimate"], rtol=within)
    assert fit.marginal_means("site")["estimate"].isna().tolist() == [True, False, False]
    assert fit.marginal_means("site", "ratio").isna().sum(axis=1).tolist() == [7, 7, 0]


def test_rows_with_nothing_but_events_keep_their_limit():
    data = DATA.assign(y=1 - DATA["y"])
    fit = bridge.glm("y ~ arm + site", data)
    assert (fit.predict()[LOST] == np.inf).all()
    # The design is balanced, and a logit model reproduces each arm's total.
    assert_allclose(fit.marginal_means("arm")["estimate"], data.groupby("arm")["y"].mean())


def test_a_variance_that_only_separated_rows_bear_on_is_zero():
    data = DATA.assign(y=DATA["y"] * (1 - DATA["treated"]))
    fit = bridge.glmer("y ~ arm + (0 + treated | therapist)", data, optimiser="tight")
    assert (fit.variance_components()["variance"][0], fit.converged) == (0, True)
