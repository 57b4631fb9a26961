import numpy as np
import pandas as pd
import pytest

import bridge
import ixtrial
import pure
from benchmarks.agreement import random_trial
from pure.anova.strata import Structure
from pure.inference.satterthwaite import Satterthwaite
from pure.reml.optimiser import Optimum
from tests.cross_validation.cases import CASES, assert_agree, case, failures, recorded, results
from tests.marks import representative
from tests.trials import LMER, SUM, shared, trial


@pytest.mark.live_r
@pytest.mark.parametrize("name", representative("a-2-balanced", among=CASES))
def test_pure_agrees_with_live_r(name):
    assert_agree(results("pure", case(name)), results("r", case(name)))


@pytest.mark.parametrize("name", CASES)
def test_pure_agrees_with_recorded_r(name):
    ours = results("pure", case(name))
    assert_agree(ours, recorded(name))
    assert ("tests" in set(ours["table"])) == ("dropouts" not in name)
    if "boundary" in name:
        assert ours.query("quantity == 'at_boundary' and term == 'I:T / (Intercept)'")["value"].item() == 1


@pytest.mark.live_r
@pytest.mark.parametrize(
    ("name", "default", "converged"),
    [("balanced", "13.97 df", (8.403, 0.0437)), ("dropouts", "10.8 df", (5.627, 0.2491))],
)
def test_hard_cases(name, default, converged):
    path = shared(f"hard-cases/block-{name}.csv")
    assert_agree(results("pure", path), results("r", path))
    result = ixtrial.analyse(path, backend="r")
    assert tuple(result.pairwise.loc[0, ["df", "p_value"]]) == pytest.approx(converged, rel=1e-3)
    assert any("stopped short" in note and default in note for note in result.notes)


@pytest.mark.live_r
@pytest.mark.parametrize("dropout", [0, 0.15])
@pytest.mark.parametrize(
    ("design", "formula"),
    [
        ("b", "y ~ I + Error(T + B + I:T + I:B + T:B + I:T:B)"),
        ("b", "y ~ I + Error(T + B + I:B + I:T + T:B + I:T:B)"),
        ("b", "y ~ I * B + Error(T / I)"),
        ("b", "y ~ I * B + x"),
        ("b", "y ~ x + I + Error(T)"),
        ("c", "y ~ I + Error(T + C + B + I + I:T + I:C + I:B + T:B + C:B + I:T:B + I:C:B)"),
        ("c", "y ~ I + Error(B + C + T + I:C + I:B + C:B + T:B + I:T + I:C:B + I:T:B)"),
    ],
)
def test_aov_follows_r_when_error_terms_are_reordered_or_left_out(design, formula, dropout):
    data = trial(design, 3, dropout=dropout).astype({"B": str})
    data["x"] = np.random.RandomState(2).normal(size=len(data))
    ours, theirs = pure.aov(formula, data, SUM), bridge.aov(formula, data, SUM)
    for table in ("table", "coefficients"):
        pd.testing.assert_frame_equal(getattr(ours, table)(), getattr(theirs, table)(), rtol=1e-8, check_dtype=False)


@pytest.mark.live_r
@pytest.mark.parametrize("dropout", [0, 0.15])
@pytest.mark.parametrize("design", "abc")
def test_maximum_likelihood_with_covariates(design, dropout):
    data = trial(design, 3, dropout=dropout)
    rng = np.random.RandomState(3)
    data = data.assign(age=rng.normal(50, 10, len(data)), sex=rng.choice(["f", "m"], len(data)))
    for formula in (LMER[design], LMER[design] + "+age+sex"):
        ours = pure.lmer(formula, data, SUM, reml=False)
        theirs = bridge.lmer(formula, data, SUM, reml=False, optimiser="tight")
        assert ours.criterion == pytest.approx(theirs.criterion, abs=1e-6)
        for column, tolerance in {"estimate": 1e-4, "std_error": 1e-4, "df": 2e-3}.items():
            assert list(ours.coefficients()[column]) == pytest.approx(theirs.coefficients()[column], rel=tolerance)


def test_every_single_quantity_is_caught_when_it_is_off():
    ours, theirs = results("pure", case("b-3-balanced")), recorded("b-3-balanced")
    perturbed = ours.assign(value=ours["value"] + 0.01 * ours["value"].abs() + 0.02)
    assert len(failures(perturbed, theirs)) == ours["value"].notna().sum() > 500


def test_a_missing_row_or_value_is_caught():
    ours, theirs = results("pure", case("a-2-balanced")), recorded("a-2-balanced")
    assert list(failures(ours.iloc[1:], theirs)["status"]) == ["only in reference"]
    assert list(failures(ours, theirs.assign(value=theirs["value"].mask(theirs.index == 0)))["status"]) == [
        "only in pure"
    ]


@pytest.mark.parametrize(
    ("owner", "method", "name", "quantity"),
    [
        (Satterthwaite, "df", "b-2-balanced", "df"),
        (Structure, "error_term", "c-2-balanced", "error_mean_sq"),
        (Optimum, "observed_covariance", "b-3-dropouts", "den_df"),
    ],
)
def test_a_perturbed_engine_is_caught(monkeypatch, owner, method, name, quantity):
    right = getattr(owner, method)
    monkeypatch.setattr(owner, method, lambda *arguments: right(*arguments) * 1.005)
    assert quantity in set(failures(results("pure", case(name)), recorded(name))["quantity"])


@pytest.mark.live_r
def test_an_interval_on_almost_no_df_is_infinite_in_both_engines(tmp_path):
    data, covariates, _ = random_trial(276)
    check = ixtrial.verify(data, covariates=covariates)
    assert check.verdict == "agree"
    assert np.isinf(check.table["pure"]).any()
    assert ixtrial.recheck(check.save(tmp_path / "evidence")).intact
