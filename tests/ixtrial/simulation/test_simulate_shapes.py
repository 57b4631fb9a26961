"""`simulate` for the trials that are not the paper's."""

import shutil

import numpy as np
import pytest
from scipy import stats

import ixtrial
from ixtrial import Design
from tests.ixtrial.sample_size.sample_sizes import CENTRES, LARGE, UNEVEN, UNTREATED, WAITING
from tests.trials import ROOT

# The design, its variances, simulate_trial's options, and what analyse must then be told.
SHAPES = {
    "untreated": (UNTREATED, WAITING, {}, {}),
    "untreated, three arms": (Design(3, 3, 2, 2, untreated=3, ratio=1.5), LARGE, {"dropout": 0.15}, {}),
    "unequal variances": (
        Design(2, 5, 3),
        {"I:T": 0.1, "Residual": 1, "Residual:2": 3},
        {},
        {"unequal_variances": True},
    ),
    "centres alone": (Design(2, False, 4, centres=6), CENTRES, {"dropout": 0.1}, {"therapist": False}),
    "no random term": (Design(3, False, 9), {"Residual": 1}, {}, {"therapist": False}),
    "fixed centres": (Design(2, 3, 2, centres=3), LARGE, {"fixed": "centre"}, {"fixed": "centre"}),
    "baseline": (Design(2, 5, 3), LARGE, {"baseline": 0.6}, {"covariates": ["baseline"]}),
    "visits": (
        *(Design(3, 4, 4), {"T": 0.2, "I:T:visit": 0.2, "Residual": 1}),
        *({"visits": 3, "baseline": 0.5, "dropout": 0.2}, {"visit": "visit", "baseline": "baseline"}),
    ),
    "uneven": (UNEVEN, LARGE, {}, {}),
    "service": (UNTREATED, WAITING, {"method": 8, "availability": 0.6, "filled": 0.8}, {}),
    "binary, untreated": (Design(2, 8, 8, untreated=2), {"T": 0.3}, {"risk": 0.4}, {"event": "yes"}),
    "binary, therapists in fixed centres": (
        *(Design(2, 2, 3, centres=8), {"T": 1, "I:T": 0.5}),
        *({"risk": 0.06, "fixed": "centre"}, {"event": "yes", "fixed": "centre"}),
    ),
    "binary, fixed centres": (
        *(Design(2, False, 4, centres=8), {"C": 1}),
        *({"risk": 0.15, "fixed": "centre"}, {"event": "yes", "therapist": False, "fixed": "centre"}),
    ),
}
each_shape = pytest.mark.parametrize(("design", "variances", "options", "told"), SHAPES.values(), ids=SHAPES)


@each_shape
@pytest.mark.slow
def test_each_run_is_what_analyse_makes_of_that_trial(design, variances, options, told):
    study = ixtrial.simulate(design, 0.8, variances, runs=3, seed=1, keep_runs=True, **options)
    for run in study.runs.to_dict("records"):
        trial = ixtrial.simulate_trial(design, 0.8, variances, seed=1, run=run["run"], **options)
        result = ixtrial.analyse(
            trial, backend="pure", control="Waiting" if design is UNTREATED else design.treatments, **told
        )
        test = (result.primary_tests if "visits" in options else result.fixed_tests).iloc[0]
        pair = result.pairwise.iloc[0]
        expected = [pair["estimate"] / 2, pair["std_error"] / 2, test["p_value"]]
        assert [run["estimate"], run["std_error"], run["p_value"]] == pytest.approx(expected, rel=2e-3, abs=1e-5)


@pytest.mark.live_r
@each_shape
def test_r_makes_the_same_of_them(design, variances, options, told):
    ours, theirs = (
        ixtrial.simulate(design, 0.8, variances, runs=1, seed=1, keep_runs=True, backend=backend, **options).runs
        for backend in ("pure", "r")
    )
    columns = ["estimate", "std_error", "df", "p_value", "null_p_value"]
    assert not theirs["failed"].any()
    np.testing.assert_allclose(ours[columns], theirs[columns], rtol=2e-3, atol=1e-5)


def test_each_arm_has_its_variance_and_the_baseline_one_slope():
    design = Design(["Therapy", "Waiting"], 2_000, 10, untreated="Waiting")
    arms = ixtrial.simulate_trial(design, 1, WAITING, seed=1, baseline=0.5).groupby("intervention")
    assert arms["outcome"].var().tolist() == pytest.approx([0.88, 1.2], rel=0.03)
    assert arms["baseline"].var().tolist() == pytest.approx([0.8, 0.8], rel=0.03)
    assert [rows["outcome"].cov(rows["baseline"]) / 0.8 for _, rows in arms] == pytest.approx([0.5, 0.5], abs=0.025)


def test_non_inferiority_is_shown_when_the_interval_clears_the_margin():
    study = ixtrial.simulate(Design(2, 8, 4), 0.1, LARGE, runs=200, seed=1, margin=0.6, keep_runs=True)
    runs = study.runs
    upper = 2 * (runs["estimate"] + stats.t.isf(0.025, runs["df"]) * runs["std_error"])
    assert 0.1 < 1 - study.summary["type2"].item() == pytest.approx((upper < 0.6).mean())
    assert study.summary["type1"].item() == pytest.approx((upper + 0.5 < 0.6).mean())


def test_a_therapist_who_is_seldom_there_treats_fewer_before_the_batch_ends():
    options = {"availability": {1: 0.2}, "filled": 0.5, "seed": 1}
    trial = ixtrial.simulate_trial(Design(2, 2, 1, 3_000), 0, {"Residual": 1}, **options)
    assert set(trial.groupby("batch").size()) == {2}
    # The first patient has therapist 1 only if that one is available, and then with a chance of a half.
    assert (trial.groupby("batch")["therapist"].first() == 1).mean() == pytest.approx(0.1, abs=0.017)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "method", "is_biased"),
    [
        (Design(2, 6, 2, 2), 6, False),
        (Design(2, 6, 2, 2), 7, False),
        (Design(2, 6, 2, 2), 8, True),
        (UNTREATED, 7, False),
        (Design(2, 6, 4, nested=True), 7, True),
    ],
)
def test_only_steering_or_nesting_turns_availability_into_bias(design, method, is_biased):
    options = {"availability": 0.7, "filled": 0.8, "analyses": "t-test", "runs": 600, "seed": 1, "workers": 1}
    row = ixtrial.simulate(design, 0, {"Residual": 1}, method, **options).summary.iloc[0]
    assert (abs(row["bias"]) > 4 * row["bias_mcse"]) == is_biased


@pytest.mark.parametrize(
    ("design", "options", "cause"),
    [
        (UNEVEN, {"method": 3}, "the same caseload"),
        (UNTREATED, {"analyses": "anova"}, "needs balanced trials"),
        (UNEVEN, {"method": 4, "availability": 0.5}, "--availability is for methods 6, 7 and 8"),
        (UNEVEN, {"availability": 0}, "from 0.01 to 1"),
        (UNEVEN, {"availability": {"Ann": 0.5}}, "not one of the therapists"),
        (Design(2, False, 9), {"method": 6}, "has no therapists"),
        (Design(2, 9, 900), {"method": 6}, "Too many patients in a block"),
    ],
)
def test_impossible_studies(design, options, cause):
    with pytest.raises(ixtrial.InputError, match=cause):
        ixtrial.simulate(design, 0, {"Residual": 1}, runs=1, **options)


STORED = {"visits": 2, "baseline": 0.5, "margin": -1.0, "availability": 0.7, "filled": 0.9, "runs": 4, "seed": 1}


def test_a_stored_checkpoint_with_these_options_opens(tmp_path):
    path = shutil.copy(ROOT / "tests" / "stored" / "checkpoint-1-service.jsonl", tmp_path)
    assert ixtrial.simulate(UNTREATED, 0.5, WAITING, checkpoint=path, **STORED).summary["runs"].item() == 4
    with pytest.raises(ixtrial.InputError, match=r"other settings \(service\)"):
        ixtrial.simulate(UNTREATED, 0.5, WAITING, checkpoint=path, **STORED | {"filled": 0.8})
