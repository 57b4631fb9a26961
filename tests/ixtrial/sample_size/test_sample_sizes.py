"""A size that `power` returns delivers its power, and the one below it does not."""

import json

import numpy as np
import pytest
from matplotlib.figure import Figure

import ixtrial
from ixtrial import Design
from ixtrial.sample_size.curves import power_curves
from ixtrial.sample_size.search import formulas_ceiling
from tests.command import ixtrial_command
from tests.ixtrial.sample_size.sample_sizes import LARGE, QUICK, SMALL, UNEVEN, UNTREATED, WAITING, checked
from tests.trials import ROOT


def words(result):
    return " ".join(str(result).split())


@pytest.mark.slow
@pytest.mark.parametrize(("trial", "asked"), QUICK)
def test_a_separate_simulation_bears_out_the_size(trial, asked):
    _, ((power, _), *smaller) = checked(trial, asked, runs=4_000)
    assert power >= asked["target"] - 0.02
    assert all(power <= asked["target"] + 3 * mcse for power, mcse in smaller)


@pytest.mark.slow
def test_reml_needs_nine_therapists_where_the_formula_asks_for_nineteen():
    flags = "--therapists 6 --replicates 2 --batches 3 --difference 0.8 --sd 1 --shares T=0.05,I:T=0.03,I:B=0.01"
    result = json.loads(ixtrial_command("power", *flags.split(), "--solve", "therapists", "--format", "json").stdout)
    assert (result["design"]["therapists"], result["analysis"]) == (9, "reml")
    assert result["power"] == pytest.approx(0.81, abs=0.01)
    assert 0 < result["mcse"] < 0.003 < 0.5 < result["formula_power"] < 0.55
    # The size that was found has the same power when it is asked about.
    again = ixtrial.power(Design(2, 9, 2, 3), 0.8, sd=1, shares={"T": 0.05, "I:T": 0.03, "I:B": 0.01})
    assert again.power == result["power"]


def test_what_crossing_would_save_is_given_as_a_range_with_its_assumption():
    result = ixtrial.power(Design(2, 20, 30, nested=True), 0.5, {"T": 0.1, "Residual": 0.9})
    assert (result.crossed.patients, result.to_dict()["crossed_patients_range"]) == (160, [160, 200])
    assert "assumes that none of the therapists' variance is I:T" in words(result)
    assert "(0.75 by the formula), and 200 patients would do" in words(result)
    split = ixtrial.power(Design(2, 20, 30, nested=True), 0.5, {"T": 0.075, "I:T": 0.025, "Residual": 0.9})
    assert "assumes that 25% of the therapists' variance is I:T" in words(split)


@pytest.mark.parametrize(("dropout", "is_said"), [(0, False), (0.1, True)])
def test_a_saving_that_was_not_simulated_says_so(dropout, is_said):
    result = ixtrial.power(Design(2, 10, 6, nested=True), 0.8, {"T": 0.1, "Residual": 0.9}, dropout=dropout)
    assert ("by the formula alone" in words(result)) == is_said


@pytest.mark.parametrize(("nested", "least"), [(False, 1), (True, 2)])
def test_one_therapist_for_each_centre_can_be_enough(nested, least):
    design, variances = Design(2, 4, 2, centres=30, nested=nested), {"I:C": 0.02, "Residual": 1}
    result = ixtrial.power(design, 0.7, variances, solve="therapists")
    assert (result.design.therapists, round(result.power, 2)) == (least, 0.95)
    cheapest = ixtrial.power(design, 0.7, variances, costs={"patient": 1, "therapist": 50, "centre": 0})
    assert cheapest.design.therapists == least


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "difference", "variances", "options"),
    [
        (Design(3, 4, 3), 1.0, LARGE, {"dropout": 0.2, "analysis": "kenward-roger"}),
        (Design(3, 4, 4, untreated=2, ratio=1.5), 0.9, SMALL | {"Residual:2": 2}, {}),
        (Design(2, 5, 4), 0.8, {"I:T": 0.1, "Residual": 0.3, "Residual:1": 2}, {"unequal_variances": False}),
        (Design(2, False, 4, centres=9), 0.9, {"I:C:visit": 0.2, "Residual": 1}, {"visits": 2, "at": 1}),
        (Design(2, 5, 3), 0.1, LARGE, {"margin": 1.0, "dropout": 0.1}),
    ],
)
def test_integrating_out_the_estimate_gives_the_power_and_size_that_counting_does(
    design, difference, variances, options
):
    planned = ixtrial.power(design, difference, variances, **options)
    options = {"analyses" if name == "analysis" else name: value for name, value in options.items()}
    row = ixtrial.simulate(design, difference, variances, runs=2_000, seed=1, workers=1, **options).summary.iloc[0]
    power, mcse, _ = planned._found.estimate.simulated
    assert power == pytest.approx(1 - row["type2"], abs=3 * np.hypot(mcse, row["type2_mcse"]))
    assert planned.type1 == pytest.approx(row["type1"], abs=3 * np.hypot(0.003, row["type1_mcse"]))


def test_the_detectable_difference_has_the_simulated_power():
    result = ixtrial.power(Design(2, 4, 2, 3), None, SMALL, solve="difference")
    assert (result.power, result.formula_power < 0.7) == (pytest.approx(0.8, abs=0.001), True)
    mirrored = ixtrial.power(Design(2, 12, 8), None, SMALL, solve="difference", margin=0.3, analysis="anova")
    assert ixtrial.power(mirrored.design, -mirrored.difference, SMALL, margin=-0.3).formula_power == pytest.approx(0.8)


@pytest.mark.slow
def test_the_curves_are_simulated_where_the_formula_is_poor():
    result, figure = ixtrial.power(Design(2, 5, 2, 3), 0.8, SMALL), Figure()
    power_curves(result._estimator, result._found, 0.8).draw(figure)
    simulated, by_formula = (dict(line.get_xydata()) for line in figure.axes[1].lines[:2])
    assert simulated[9] == pytest.approx(ixtrial.power(Design(2, 9, 2, 3), 0.8, SMALL).power, abs=0.02)
    assert by_formula[9] < simulated[9] - 0.2


@pytest.mark.slow
def test_a_ceiling_is_that_of_the_analysis():
    with pytest.raises(ixtrial.InputError, match="any number of therapists") as refusal:
        ixtrial.power(Design(2, 2, 2, 2, 5), 0.8, LARGE, solve="therapists")
    row = ixtrial.simulate(Design(2, 100, 2, 2, 5), 0.8, LARGE, runs=1_000, seed=1, workers=1).summary.iloc[0]
    ceiling = float(str(refusal.value).partition("ceiling is ")[2][:5])
    assert 1 - row["type2"] == pytest.approx(ceiling, abs=3 * row["type2_mcse"])


@pytest.mark.slow
def test_the_cheapest_design_may_lie_beyond_the_formulas_ceiling():
    variances = {"I:T": 0.03, "I:B": 0.02, "Residual": 1}
    result = ixtrial.power(Design(2, 2, 1, 2), 0.8, variances, costs={"patient": 1, "therapist": 10})
    assert formulas_ceiling(result._assumptions, "therapists", "replicates") < 0.8 <= result.power < 0.82


def test_trials_that_cannot_be_analysed_are_counted_aloud():
    assert "of the simulated trials the analysis could not" in words(
        ixtrial.power(Design(2, False, 6), risk=(0.5, 0.1))
    )


def test_a_test_that_owes_its_power_to_its_type_1_error_says_so():
    assert "owes some of its power" in words(ixtrial.power(Design(2, 2, 10), 1, LARGE))
    in_pairs = ixtrial.power(Design(2, False, 1, centres=30), risk=(0.6, 0.3), fixed="centre")
    assert (in_pairs.type1 > 0.1, "owes some of its power" in words(in_pairs)) == (True, True)
    assert "owes" not in words(ixtrial.power(Design(2, 20, 10), 1, LARGE))


@pytest.mark.slow
def test_every_assumption_is_printed():
    options = {"visits": ["3m", "6m"], "at": "3m", "baseline": 0.4, "dropout": 0.1, "margin": -0.5, "fixed": "centre"}
    design = Design(["Therapy", "Waiting"], 3, 4, centres=2, untreated="Waiting", ratio=0.5)
    text = words(ixtrial.power(design, 0.2, WAITING | {"I:C": 0.1}, **options))
    for assumption in (
        *("no therapist in Waiting, at a ratio of 0.5", "REML with Satterthwaite's df", "one-sided alpha = 0.025"),
        *("Residual:Waiting = 1.2", "-0.5 for Therapy less Waiting, so higher is better", "3m is primary"),
        *("correlation of 0.5 at neighbouring visits", "correlation of 0.4 with the residual", "10% by the last"),
        *("--fixed centre", "The variance of I:C is not used", "fixed seed, Monte Carlo SE"),
    ):
        assert assumption in text


def test_an_uneven_design_is_priced_against_an_even_one():
    caseloads = np.array([24, 24, 4, 4, 4, 4, 4, 4])
    result = ixtrial.power(Design(2, 8, caseloads=dict(enumerate(caseloads, 1))), 0.8, {"I:T": 0.15, "Residual": 0.75})
    variance, even = 1 / (1 / (0.3 + 3 / caseloads)).sum(), (0.3 + 3 / caseloads.mean()) / 8
    assert (result.table["std_error"][0] ** 2, result.efficiency) == pytest.approx((variance, even / variance))
    assert f"efficiency is {even / variance:.1%}" in words(result)
    alike = ixtrial.power(Design(2, 3, caseloads=dict.fromkeys([1, 2, 3], 8)), 0.8, SMALL)
    assert (alike.efficiency, alike.power) == (None, ixtrial.power(Design(2, 3, 4), 0.8, SMALL).power)


def test_an_earlier_partially_nested_trial_gives_each_arm_its_variance():
    earlier = ixtrial.analyse(ROOT / "examples" / "waiting-list.csv", where={"month": 6}, backend="pure")
    (untreated,) = earlier.to_dict()["untreated"]
    arms = earlier.to_dict()["levels"][earlier.roles["interventions"][0]]
    result = ixtrial.power(Design(arms, 10, 8, untreated=untreated), 3, earlier)
    own = earlier.variance_components.query("group == 'Residual'").set_index("term")["variance"]
    assert [result.variances["Residual"], result.variances[f"Residual:{arms[1]}"]] == list(own[arms])
    with pytest.raises(ixtrial.InputError, match="cannot be split into T and I:T"):
        ixtrial.power(Design(arms, 10, 8), 3, earlier)


@pytest.mark.parametrize(
    ("design", "options", "cause"),
    [
        (Design(2, 6, 4), {"analysis": "anova", "dropout": 0.1}, "needs balanced trials"),
        (Design(2, 6, 4), {"analysis": "laplace"}, "must be reml or"),
        (Design(2, 6, 4), {"margin": 0}, "cannot be 0"),
        (Design(2, 6, 4), {"margin": 0.3, "solve": "therapists"}, "good side of the margin"),
        (Design(2, 6, 4), {"solve": "ratio"}, "name that arm as untreated"),
        (Design(2, 6, 4), {"correlation": 0.5}, "give visits too"),
        (Design(2, 6, 4), {"visits": 3, "at": 4}, "not one of the visits"),
        (Design(2, 6, 4), {"fixed": "therapist"}, "takes centre or batch"),
        (Design(2, False, 4, centres=4), {}, "has no therapists"),
        (UNEVEN, {"solve": "therapists"}, "lists its own therapists"),
        (UNTREATED, {"variances": {"Residual": 1, "Residual:Wait": 1}}, "not one of the interventions"),
        (UNTREATED, {"variances": {"Residual": 1, "Residual:Waiting": 0.2}, "baseline": 0.6}, "more than the whole"),
        (UNTREATED, {"variances": {"T": 0.1}, "risk": (0.4, 0.2)}, "or the second's, and the log odds ratio"),
    ],
)
def test_questions_that_have_no_answer(design, options, cause):
    with pytest.raises(ixtrial.InputError, match=cause):
        ixtrial.power(design, **{"difference": 0.5, "variances": SMALL} | options)
