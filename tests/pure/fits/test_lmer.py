import numpy as np
import pandas as pd
import pytest

import pure
from pure.reml import optimiser
from tests.cross_validation.cases import case
from tests.trials import LMER, SUM, trial


def test_a_fit_that_runs_out_of_steps_says_so(monkeypatch):
    monkeypatch.setattr(optimiser, "MAX_EVALUATIONS", 2)
    fit = pure.lmer(LMER["b"], trial("b", dropout=0.1), SUM)
    assert not fit.converged
    assert "did not converge" in fit.summary()


@pytest.mark.parametrize("dropout", [0, 0.1])
def test_no_variation_within_cells_is_never_a_converged_fit(dropout):
    data = trial("a", dropout=dropout)
    data["y"] = data.groupby(["I", "T"])["y"].transform("mean")
    assert not pure.lmer(LMER["a"], data, SUM).converged


@pytest.mark.parametrize("dropout", [0, 0.1])
@pytest.mark.parametrize("ratio", [1e2, 1e4, 1e6])
def test_variances_far_above_the_residual(ratio, dropout):
    fit = pure.lmer(LMER["a"], trial("a", dropout=dropout, variances={"T": ratio, "I:T": ratio}), SUM)
    assert fit.converged
    assert 0.5 < fit.variance_components()["variance"].iloc[-1] < 2


@pytest.mark.parametrize("dropout", [0, 0.1])
@pytest.mark.parametrize("extra", ["(1|I)", "(1|T)"])
def test_variances_that_cannot_be_told_apart_are_flagged(extra, dropout):
    data = trial("a", dropout=dropout)
    plain, fit = pure.lmer(LMER["a"], data, SUM), pure.lmer(f"{LMER['a']} + {extra}", data, SUM)
    assert fit.criterion == pytest.approx(plain.criterion)
    assert any("not identified" in note for note in fit.notes)
    assert not any("not identified" in note for note in plain.notes)


def test_predicted_effects_solve_the_mixed_model_equations():
    data = trial("b", dropout=0.1)
    fit = pure.lmer("y ~ I + (1|T) + (1|B)", data, SUM)
    variances = fit.variance_components().set_index("group")["variance"]
    for group, effects in fit.random_effects().groupby("group"):
        totals = fit.residuals().groupby(data[group]).sum()
        assert list(effects["estimate"]) == pytest.approx(list(totals * variances[group] / variances["Residual"]))


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ I", "no random term"),
        ("y ~ I + (1|nobody)", "no column 'nobody'"),
        ("y ~ I + (1|id)", "cannot be told from the residual"),
        ("y ~ I + (1|one)", "only one level"),
        ("one ~ I + (1|T)", "constant"),
        ("word ~ I + (1|T)", "must hold numbers"),
        ("y ~ I + Error(T)", "belongs to aov"),
        ("y ~ I + log(-id) + (1|T)", "not a finite number in row 1"),
        ("y ~ I + I(2 * y) + (1|T)", "exactly"),
    ],
)
def test_bad_models_are_refused_by_cause(formula, cause):
    data = trial("a").assign(one=1, id=range(64), word="w")
    with pytest.raises(pure.ModelError, match=cause):
        pure.lmer(formula, data, SUM)


def test_levels_sort_by_number_and_then_by_code_point():
    data = trial("a", 4)
    data["I"] = np.array(["b", "10", "B", "9"])[data["I"] - 1]
    assert list(pure.lmer(LMER["a"], data).ls_means("I")["term"]) == ["I9", "I10", "IB", "Ib"]
    data["I"] = pd.Categorical(data["I"], ["b", "unused", "9", "B", "10"])
    assert list(pure.lmer(LMER["a"], data).ls_means("I")["term"]) == ["Ib", "I9", "IB", "I10"]


def test_a_model_without_a_supremum_finds_the_better_of_two_optima():
    # With T left out, T:B or I:T can take up the therapists' variation. 8.114 is R's, and 9.325 the other optimum.
    assert pure.lmer(LMER["b"], case("b-2-boundary"), SUM).ranova().loc[0, "statistic"] == pytest.approx(
        8.114, abs=1e-3
    )


def test_a_small_data_set_with_two_peaks_gets_the_higher_and_a_note():
    data = pd.DataFrame(
        {
            "g": [2, 2, 3, 1, 1, 2, 3, 3, 1, 0, 1, 0, 3],
            "h": [0, 2, 2, 0, 1, 2, 3, 1, 1, 2, 0, 1, 1],
            "x": [0.9, -0.2, -1.4, -0.2, 0.8, -0.9, 1.3, -1.3, 0.1, 0.7, -2.0, 0.3, -1.2],
            "B": [*"bbbbaabbbbbbb"],
            "y": [-4.3, -3.3, -1.2, -1.0, -2.3, -2.7, 1.4, 0.3, 0.3, 0.7, 2.3, 1.5, 0.2],
        }
    )
    both, without_h = (pure.lmer(f"y ~ x + B + {random}", data) for random in ("(1|g) + (1|h)", "(1|g)"))
    # The first figure is lme4's. The other peak has no variance for h.
    assert both.criterion == pytest.approx(43.9949798, abs=1e-6)
    assert f"larger by {without_h.criterion - both.criterion:.3g}." in both.notes[0]
    assert not without_h.notes


def test_refits_with_one_patient_a_cell_converge():
    data = trial("b", 4, sizes=(15, 1, 3, 1), variances={"T": 30, "B": 30})
    fit = pure.lmer(LMER["b"].removesuffix("+(1|I:T:B)"), data, SUM)
    fit.ranova()
    assert not any("converge" in note for note in fit.notes)


@pytest.mark.parametrize("formula", ["y ~ x + (x|g)", "y ~ x + (x + z|g)"])
@pytest.mark.slow
def test_on_pure_noise_a_covariance_matrix_reaches_exactly_zero(formula):
    zeros = 0
    for seed in range(150):
        rng = np.random.RandomState(seed)
        data = pd.DataFrame(rng.standard_t(2, (110, 3)), columns=[*"yxz"]).assign(g=np.arange(110) // 5)
        fit = pure.lmer(formula, data)
        variances = fit.variance_components()["variance"]
        assert fit.converged
        if variances[:-1].sum() < 1e-12 * variances.iloc[-1]:
            zeros += 1
            assert not variances[:-1].any()
            assert list(fit.coefficients()["df"]) == pytest.approx([108, 108])
    assert zeros > 5


@pytest.mark.parametrize("scale", [1e-9, 1e15])
@pytest.mark.parametrize("kind", [1, 2, 3])
def test_the_units_of_covariates_change_no_f_test(kind, scale):
    data = trial("a", 3, dropout=0.1)
    data[["x", "z"]] = np.random.RandomState(0).normal(size=(len(data), 2))
    scaled = data.assign(x=data["x"] * scale, z=data["z"] * scale)
    pd.testing.assert_frame_equal(*(pure.lmer("y ~ I * x * z + (1|T)", d, SUM).anova(kind) for d in (data, scaled)))


def test_aov_has_no_means_for_an_aliased_term():
    data = trial("a").astype({"I": str})
    with pytest.raises(pure.ModelError, match="aliased"):
        pure.aov("y ~ I + copy", data.assign(copy=data["I"])).means("copy")


def test_a_model_without_centres_is_still_blocked_by_them():
    fit = pure.lmer(LMER["c"].replace("+(1|C)", ""), trial("c", sizes=(4, 2, 3, 20), dropout=0.1), SUM)
    assert 20 in [tier.blocks for tier in fit._results.criterion.layout.tiers]


def test_one_huge_school_among_many_small_ones_needs_no_more_room_than_its_classes():
    school = np.repeat(np.arange(4001), [4000, *[2] * 4000])
    rng, classes = np.random.RandomState(0), np.repeat(np.arange(len(school)), 3)
    y = rng.normal(size=4001)[school[classes]] + 2 * rng.normal(size=len(school))[classes]
    data = pd.DataFrame({"s": school[classes], "c": classes, "y": y + rng.normal(size=len(y))})
    fit = pure.lmer("y ~ 1 + (1|s) + (1|c)", data)
    assert list(fit.variance_components()["std_dev"]) == pytest.approx([2, 1, 1], abs=0.1)
    assert fit._results.criterion.layout.entries < 10 * len(school)
