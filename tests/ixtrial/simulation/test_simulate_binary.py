"""`simulate` with a binary outcome."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import special

import ixtrial
from tests.trials import ROOT

TRUTH = {"design": ixtrial.Design(2, 8, 8), "difference": 0.6, "variances": {"T": 0.4, "I:T": 0.3}, "risk": 0.3}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"design": ixtrial.Design(3, 5, 2), "method": 2, "dropout": 0.2, "risk": 0.15},
        {"design": ixtrial.Design(2, 6, 2, batches=3)},
        {"design": ixtrial.Design(2, 8, 10, nested=True), "variances": {"T": 0.4}},
    ],
)
def test_each_run_is_what_analyse_gives_for_that_trial(changes):
    truth = TRUTH | changes | {"seed": 1}
    runs = ixtrial.simulate(**truth, runs=8, keep_runs=True).runs
    for run in runs.to_dict("records"):
        result = ixtrial.analyse(ixtrial.simulate_trial(**truth, run=run["run"]), backend="pure")
        test = result.fixed_tests.iloc[0]
        assert run["p_value"] == pytest.approx(test["p_value"], rel=1e-3, nan_ok=True)
        if np.isfinite(test["p_value"]):
            assert (2 * run["estimate"], run["df"]) == (
                pytest.approx(result.pairwise["estimate"][0], abs=1e-3),
                test["den_df"],
            )


def test_the_trials_follow_the_logistic_model():
    trial = ixtrial.simulate_trial(ixtrial.Design(2, 10, 5000), 0.6, {"T": 0}, seed=1, risk=0.3)
    risks = (trial["outcome"] == "yes").groupby(trial["intervention"]).mean()
    assert risks.tolist() == pytest.approx([special.expit(special.logit(0.3) + 0.6), 0.3], abs=0.007)
    row = ixtrial.simulate(**TRUTH | {"design": ixtrial.Design(2, 60, 40)}, runs=60, seed=1).summary.iloc[0]
    assert row[["estimate", "var_T", "var_I:T"]].tolist() == pytest.approx([0.3, 0.4, 0.3], abs=0.04)


def test_the_type_1_error_is_that_of_the_same_trials_with_no_difference():
    both = {"runs": 2000, "seed": 1, "analyses": ["laplace", "z-test"], "workers": 1}
    truth = TRUTH | {"design": ixtrial.Design(2, 6, 30)}
    study, null = (ixtrial.simulate(**truth | {"difference": given}, **both).summary for given in (0.6, 0))
    assert study["type1"].tolist() == pytest.approx((1 - null["type2"]).tolist())
    assert study["type1"][0] < 0.06 < 0.08 < study["type1"][1]


def test_a_trial_with_separation_has_no_test():
    study = ixtrial.simulate(**TRUTH | {"design": ixtrial.Design(2, 4, 3), "risk": 0.05}, runs=50, seed=1)
    assert 10 < study.summary["no_test"].item() < 50
    assert np.isfinite(study.summary["bias"].item())
    assert "no events" in study.notes[-1]


def test_variances_as_shares_and_from_an_analysis():
    design, result = TRUTH["design"], ixtrial.analyse(ixtrial.simulate_trial(**TRUTH, seed=1), backend="pure")

    def variances(**given):
        return ixtrial.simulate(design, 0, risk=0.3, runs=1, **given).to_dict()["scenarios"][0]["variances"]

    assert variances(shares={"T": 0.2}) == pytest.approx({"T": np.pi**2 / 12})
    assert sorted(variances(variances=result).values()) == sorted(result.variance_components["variance"])
    with pytest.raises(ixtrial.InputError, match="had a binary outcome"):
        ixtrial.power(design, 0.5, result)


@pytest.mark.live_r
def test_r_fits_the_same_trials():
    ours, theirs = (ixtrial.simulate(**TRUTH, runs=3, seed=1, keep_runs=True, backend=b).runs for b in ("pure", "r"))
    pd.testing.assert_frame_equal(ours, theirs, atol=1e-3, check_dtype=False)


def test_a_stored_checkpoint_opens(tmp_path):
    path = shutil.copy(ROOT / "tests/stored/checkpoint-1-binary.jsonl", tmp_path)
    assert ixtrial.simulate(**TRUTH, runs=100, checkpoint=path).summary["runs"].item() == 100
    with pytest.raises(ixtrial.InputError, match=r"other settings \(risk\)"):
        ixtrial.simulate(**TRUTH | {"risk": 0.4}, runs=100, checkpoint=path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"risk": 30}, "between 0 and 1"),
        ({"risk": None, "family": "binary"}, "give the risk"),
        ({"family": "count"}, "not for a count outcome"),
        ({"variances": {"T": 0.1, "Residual": 1}}, "no residual variance"),
        ({"analyses": "anova"}, "laplace and z-test"),
        ({"delta2": 0.2}, "continuous outcome"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ixtrial.InputError, match=message):
        ixtrial.simulate(**TRUTH | changes, runs=1)
