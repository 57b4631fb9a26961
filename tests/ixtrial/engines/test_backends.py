"""What `analyse` reports when R is the engine."""

import pandas as pd
import pytest

import bridge
import ixtrial
import pure
import r_scripts
from benchmarks.agreement import random_trial
from ixtrial.analysis import fit as engine
from tests.ixtrial.verification.test_injected_faults import r_that_stops_short
from tests.trials import fault, trial

pytestmark = pytest.mark.live_r


def test_auto_reports_r_where_it_is_as_good():
    result = ixtrial.analyse(trial("a", dropout=0.1))
    assert (result.backend, result.cautions) == ("r", [])


@pytest.mark.parametrize(("backend", "optimisers"), [("auto", ["tight"]), ("r", ["tight", "default"])])
def test_rs_default_optimiser_is_only_for_those_who_ask_for_r(monkeypatch, backend, optimisers):
    used, usual = [], engine.r_runner
    monkeypatch.setattr(engine, "r_runner", lambda data, optimiser: used.append(optimiser) or usual(data, optimiser))
    assert (ixtrial.analyse(trial("a"), backend=backend).backend, used) == ("r", optimisers)


def test_auto_never_reports_a_worse_optimum_and_r_says_that_it_is_one(monkeypatch):
    monkeypatch.setattr(engine, "r_runner", r_that_stops_short)
    data = trial("a", dropout=0.1)
    result = ixtrial.analyse(data)
    assert result.backend == "pure"
    assert "R stopped short of an optimum that pure found" in result.to_dict()["backend_reason"]
    pd.testing.assert_frame_equal(result.pairwise, ixtrial.analyse(data, backend="pure").pairwise)
    insisted = ixtrial.analyse(data, backend="r")
    assert (insisted.backend, "R stopped short" in insisted.cautions[0]) == ("r", True)


def test_nor_a_worse_refit(monkeypatch):
    usual = engine.r_runner
    monkeypatch.setattr(engine, "r_runner", lambda data, _: usual(data, "default"))
    data, covariates, _ = random_trial(330)
    assert ixtrial.analyse(data, covariates=covariates).backend == "pure"


def test_both_engines_prefer_an_optimum_to_a_fit_that_loses_its_residual_variance():
    data = random_trial(29)[0]
    formula = "y ~ factor(I) + (1|T) + (1|B) + (1|T:B) + (1|C) + (1|C:B) + (1|I:T) + (1|I:C) + (1|I:C:B)"
    for fit in (pure.lmer(formula, data), bridge.lmer(formula, data, optimiser="tight")):
        assert fit.variance_components()["variance"].iloc[-1] == pytest.approx(0.652815, abs=1e-5)
        assert any("residual variance goes to zero" in note for note in fit.notes)


def test_a_fit_that_lme4_does_not_check_is_checked_here(monkeypatch, tmp_path):
    """As from version 1.1-38 for a large model, lme4 is told to take no derivatives. Its optimiser is cut short too."""
    call = "lmerControl(calc.derivs = FALSE, optCtrl = list(xtol_abs = 0.5, ftol_abs = 50))"
    source = r_scripts.path("packages/lmer").read_text(encoding="utf-8")
    (tmp_path / "lmer.R").write_text(
        source.replace("  add_contrasts(model)\n", f"  add_contrasts(model); model$call$control <- quote({call})\n")
    )
    usual = r_scripts.path
    monkeypatch.setattr(r_scripts, "path", lambda name: tmp_path / "lmer.R" if name == "packages/lmer" else usual(name))
    monkeypatch.setattr(bridge.runtime.session, "_worker", None)
    data, formula = pd.read_csv(fault("small.csv")), "y ~ a + t + (t|g)"
    try:
        fit = bridge.lmer(formula, data)
        assert fit.criterion > pure.lmer(formula, data).criterion + 0.1
        assert not fit.converged
        assert any("lower at variances nearby" in note for note in fit.notes)
    finally:
        bridge.runtime.session.stop()


def test_auto_gives_pures_answer_where_r_refuses_and_the_others_say_that_r_did():
    data = pd.read_csv(fault("small.csv"))
    data["y"] *= data["a"].map({"A": 1e7}).fillna(1e4)
    options = {"outcome": "y", "intervention": "a", "therapist": "g", "unequal_variances": True, "ddf": "kenward-roger"}
    result = ixtrial.analyse(data, **options)
    pd.testing.assert_frame_equal(result.pairwise, ixtrial.analyse(data, backend="pure", **options).pairwise)
    with pytest.raises(bridge.ModelError) as refusal:
        ixtrial.analyse(data, backend="r", **options)
    assert result.to_dict()["backend_reason"] == f"because R gave no answer ({refusal.value})"
    with pytest.raises(ixtrial.CannotCheck, match="R refuses what pure fits"):
        ixtrial.verify(data, **options)


@pytest.mark.parametrize("step", ["fit", "ask"])
def test_nor_does_a_crash_or_a_time_limit_lose_the_answer(monkeypatch, tmp_path, step):
    def crash(*_):
        raise bridge.RUnavailable("R crashed (exit status -11)")

    data = trial("a", dropout=0.1)
    ours = ixtrial.analyse(data, backend="pure")
    plan = ixtrial.write_plan(ours, tmp_path / "plan.toml")
    monkeypatch.setattr(engine, "choose_backend", lambda *_: ("r", ""))
    monkeypatch.setattr(bridge.runtime.session.Model, step, crash)
    result = ixtrial.analyse(data)
    pd.testing.assert_frame_equal(result.pairwise, ours.pairwise)
    assert result.to_dict()["backend_reason"] == "because R gave no answer (R crashed (exit status -11))"
    assert not ixtrial.run(plan, data, backend="auto").failures
    assert ixtrial.run(plan, data, backend="r").failures
