"""`power`'s figures against formulas that are written out here, design by design."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import ixtrial
from ixtrial import Design
from ixtrial.designs.randomisation_diagram import randomisation_diagram
from ixtrial.designs.shape import Shape
from ixtrial.sample_size.curves import power_curves

VARIANCES = {"T": 0.1, "I:T": 0.15, "Residual": 0.75}


def f_power(noncentrality, num_df, den_df, alpha=0.05):
    return stats.ncf.sf(stats.f.isf(alpha, num_df, den_df), num_df, den_df, noncentrality)


def crossed_power(difference, therapists, replicates):
    return f_power(difference**2 * therapists / 2 / (0.15 + 0.75 / replicates), 1, therapists - 1)


def by_anova(*arguments, **options):
    """On one error mean square, its power is exactly the formula's."""
    return ixtrial.power(*arguments, **options, analysis="anova")


def words(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize("arms", [2, 4])
def test_the_formula_takes_dropout_to_thin_every_cell_alike(arms):
    result = ixtrial.power(Design(arms, 7, 3), 0.8, VARIANCES, dropout=0.3)
    variance = 2 * (0.15 + 0.75 / (3 * 0.7)) / 7
    assert result.formula_power == pytest.approx(f_power(0.64 / variance, arms - 1, 6 * (arms - 1)))
    assert "Dropout 30%, completely at random" in words(result)


@pytest.mark.parametrize("alpha", [0.05, 0.01])
@pytest.mark.parametrize("arms", [2, 4])
def test_a_crossed_design(arms, alpha):
    result = by_anova(Design(arms, 7, 3), 0.8, VARIANCES, alpha=alpha)
    variance, df = 2 * (0.15 + 0.75 / 3) / 7, 6 * (arms - 1)
    power = f_power(0.64 / variance, arms - 1, df, alpha)
    assert result.table.to_numpy().tolist() == [
        ["I", "+ I:T", *map(pytest.approx, (arms - 1, df, variance**0.5, power))]
    ]
    assert (result.power, result.den_df) == pytest.approx((power, df))
    assert result.pairwise_power == pytest.approx(f_power(0.64 / variance, 1, df, alpha))
    assert result.ceiling == pytest.approx(f_power(0.64 * 7 / 0.3, arms - 1, df, alpha))
    assert (result.ceiling_with_more_therapists, result.cost, result.crossed) == (pytest.approx(1), None, None)
    assert ["midway" in note for note in result.notes] == [True] * (arms > 2)
    assert f"Power is {power:.3f} to detect a difference of 0.8, at alpha = {alpha}, with {21 * arms} " in words(result)


def test_an_interaction_is_a_difference_of_differences():
    result = by_anova(Design(dict.fromkeys("pqr", 2), 6, 2), 1, {"p:q:T": 0.2, "Residual": 1}, term="p:q")
    errors = result.table.set_index("term")["std_error"] ** 2
    assert errors["r"] == pytest.approx(2 / 48)
    assert errors["p:q"] == pytest.approx(4 * (0.2 / 6 + 1 / 24))
    assert errors["p:q:r"] == pytest.approx(8 / 12)
    assert result.power == pytest.approx(f_power(1 / errors["p:q"], 1, 5))
    assert "a difference of 1 in p:q," in words(result)
    assert "difference of differences" in result.notes[-1]


@pytest.mark.parametrize(("arms", "each", "centres"), [(2, 5, 1), (3, 4, 1), (2, 1, 6)])
def test_a_nested_design(arms, each, centres):
    result = by_anova(Design(arms, arms * each, 4, centres=centres, nested=True), 0.9, VARIANCES)
    df = (arms - 1) * (centres - 1) if centres > 1 else arms * (each - 1)
    assert result.design.patients == arms * each * 4 * centres
    assert result.power == pytest.approx(f_power(0.81 * each * centres / 2 / (0.25 + 0.75 / 4), arms - 1, df))


def test_nested_therapists_come_in_whole_teams_and_crossing_is_priced_at_the_target():
    result = by_anova(Design(3, 6, 4, nested=True), 0.7, VARIANCES, solve="therapists")
    each = next(n for n in range(2, 99) if f_power(0.49 * n / 2 / 0.4375, 2, 3 * (n - 1)) >= 0.8)
    assert (result.design.therapists, result.crossed) == (3 * each, Design(3, 3 * each, 1))
    assert f"{9 * each} patients would do: {3 * each} fewer" in words(result)
    assert result.to_dict()["crossed_patients"] == 9 * each
    assert "no patients would be saved" in words(by_anova(Design(2, 20, 2, nested=True), 0.5, {"Residual": 1}))


def test_the_least_sizes_that_can_be_solved_for():
    design = Design(2, 9, 9)
    assert ixtrial.power(design, 30, VARIANCES, solve="therapists").design == Design(2, 2, 9)
    assert ixtrial.power(design, 30, VARIANCES, solve="Replicates").design == Design(2, 9, 1)
    assert ixtrial.power(design, 30, VARIANCES, solve="batches").design == Design(2, 9, 9, 2)
    assert ixtrial.power(Design(2, ["a", "b", "c"], 9), 30, VARIANCES, solve="centers").design == Design(2, 3, 9, 1, 2)


def test_the_headline_says_what_was_solved_for():
    design = Design(2, 9, 4)
    solved = by_anova(design, variances=VARIANCES, solve="difference")
    assert crossed_power(solved.difference, 9, 4) == pytest.approx(0.8)
    assert words(solved).startswith(f"Detectable difference: {solved.difference:.4g}. Power is 0.800 ")
    least = next(n for n in range(2, 99) if crossed_power(0.5, n, 4) >= 0.9)
    assert words(by_anova(design, 0.5, VARIANCES, solve="therapists", target=0.9)).startswith(
        f"Therapists needed: {least}. "
    )
    in_centres = by_anova(replace(design, centres=2), 9, VARIANCES, solve="therapists")
    assert words(in_centres).startswith("Therapists needed in each centre: ")


def test_no_difference_has_the_power_alpha_and_a_huge_one_has_all():
    assert ixtrial.power(Design(2, 9, 4), 0, VARIANCES).power == pytest.approx(0.05)
    assert "ceiling" not in words(ixtrial.power(Design(2, 9, 4), 0, VARIANCES))
    for difference in (60, -1e9):
        result = ixtrial.power(Design(2, 9, 4), difference, VARIANCES)
        assert (result.power, result.simulated_power) == (1, {"anova": 1, "reml": 1})


@pytest.mark.slow
def test_the_cheapest_design_with_every_cost():
    costs, variances = {"patient": 2, "therapist": 30, "batch": 50, "center": 0}, VARIANCES | {"I:B": 0.05}
    best = ixtrial.power(Design(2, 2, 1), 0.9, variances, costs=costs)
    prices = {
        Design(2, t, r, b): 4 * t * r * b + 30 * t + 50 * b
        for t, r, b in itertools.product(range(2, 20), range(1, 9), range(2, 10))
    }
    cheaper = [design for design in prices if prices[design] < best.cost]
    dearest = [design for design in cheaper if replace(design, replicates=design.replicates + 1) not in cheaper]
    estimates = (best._estimator.estimate(best._assumptions.changed(design=design), 0.8) for design in dearest)
    assert max(estimate.power for estimate in estimates) < 0.8 <= best.power
    assert best.cost == prices[best.design]
    assert words(best).startswith(f"Cheapest design: {best.cost:,.0f} for {best.design.patients} patients. ")


@pytest.mark.parametrize(("nested", "patients"), [(False, 144), (True, 72)])
def test_what_a_given_design_costs(nested, patients):
    costs = {"patient": 1, "therapist": 1e3, "centre": 1e5, "batch": 1e6}
    result = by_anova(Design(2, 4, 3, 2, 3, nested), None, VARIANCES, costs=costs, solve="difference", target=0.5)
    assert result.cost == patients + 12e3 + 3e5 + 2e6


def test_ceilings_and_their_advice():
    few = by_anova(Design(2, 4, 3), 0.5, VARIANCES)
    limit = f_power(0.25 * 4 / 0.3, 1, 3)
    assert f"ceiling of {limit:.3f}, however many patients these therapists treat. To go" in words(few)
    assert "increase the number of therapists." in words(few)
    assert "ceiling" not in words(by_anova(Design(2, 40, 3), 0.5, VARIANCES))
    with pytest.raises(ixtrial.InputError, match=r"more than the limit of 2,000 therapists"):
        by_anova(Design(2, 4, 3), 0.01, VARIANCES, solve="therapists")
    hard = VARIANCES | {"I:B": 0.2, "I:C": 0.2}
    with pytest.raises(ixtrial.InputError, match="Increase the numbers of batches and centres together"):
        by_anova(Design(2, 4, 3, 2, 2), 0.5, hard, solve="replicates")
    with pytest.raises(ixtrial.InputError, match=r"No design reaches.*Increase the number of batches"):
        by_anova(Design(2, 4, 3, 2), 0.5, hard, costs={"patient": 1})


@pytest.mark.parametrize("arms", [2, 3])
def test_the_simulated_power_is_the_formulas_where_that_is_exact(arms):
    result = ixtrial.power(Design(arms, 12, 10), 0.45, VARIANCES, alpha=0.1)
    assert list(result.simulated_power.values()) == pytest.approx([result.power] * 2, abs=0.025)
    assert "here it is poor" not in words(result)


def test_shares_are_of_the_square_of_the_sd():
    for shares in ({"T": 0.1, "I:T": 0.15}, VARIANCES):
        result = ixtrial.power(Design(2, 5, 2), 1, sd=3, shares=shares)
        assert result.variances == pytest.approx({name: 9 * share for name, share in VARIANCES.items()})
    assert ixtrial.power(Design(2, 5, 2), 1, sd=0.5, shares={"T": 0.6}).variances["Residual"] == pytest.approx(0.1)


def test_variances_that_a_design_moves_lacks_or_cannot_use_are_noted():
    result = ixtrial.power(Design(2, 5, 1), 1, {"I:T": 0.2, "B": 0.3, "I:C": 0, "Residual": 1})
    assert result.variances == {"T": 0, "Residual": 1.2}
    absent, moved, unused = result.notes
    assert (absent.endswith(": T."), moved.endswith(": I:T to Residual.")) == (True, True)
    assert unused.startswith("The variance of B is not used")
    assert ixtrial.power(Design(2, 5, 1), 1, {"T": 0, "I:T": 0, "Residual": 1}).notes == []


@pytest.mark.parametrize(
    "options",
    [
        *({"variances": VARIANCES, name: value} for name, value in [("sd", 1), ("shares", VARIANCES), ("term", "T")]),
        *({"variances": VARIANCES, "dropout": dropout} for dropout in (1, -0.1, True)),
        *({"sd": 1, "shares": shares} for shares in (None, {"T": 1}, {"T": 0.1, "Residual": 0.8})),
        *({"variances": {"Residual": 1, name: 0.1}} for name in ("I", "e", "T:X")),
        *({"variances": VARIANCES, "costs": costs} for costs in ({"patient": 0}, {"patient": 1, "batch": -1})),
        *({"variances": VARIANCES, "solve": solve} for solve in ("cost", "patients")),
        *(
            {"variances": VARIANCES, "solve": "therapists", name: v}
            for name, v in [("target", 0.05), ("difference", 0)]
        ),
        *({}, {"sd": 0, "shares": VARIANCES}, {"variances": VARIANCES, "difference": None}, {"variances": [1]}),
    ],
)
def test_assumptions_that_make_no_sense_give_no_figure(options):
    with pytest.raises(ixtrial.InputError):
        ixtrial.power(Design(2, 5, 2), **{"difference": 1} | options)


def test_the_curves_pass_through_the_formulas_values():
    figure = Figure()
    result = by_anova(Design(2, 6, 4), -0.9, VARIANCES)
    power_curves(result._estimator, result._found, 0.85).draw(figure)
    formulas = (
        lambda d: crossed_power(d + 1e-9, 6, 4),
        lambda t: crossed_power(0.9, t, 4),
        lambda r: crossed_power(0.9, 6, r),
    )
    for axes, formula, here, ends in zip(
        figure.axes, formulas, (-0.9, 6, 4), [(0, -1.8), (2, 18), (1, 12)], strict=True
    ):
        curve, point, target = (line.get_xydata() for line in axes.lines)
        assert tuple(curve[[0, -1], 0]) == ends
        np.testing.assert_allclose(curve[:, 1], formula(curve[:, 0]), rtol=1e-6)
        assert list(point[0]) == pytest.approx([here, crossed_power(0.9, 6, 4)])
        assert target[0, 1] == 0.85


def test_a_difference_of_less_than_a_standard_error_can_be_solved_for():
    result = by_anova(Design(2, 12, 5), variances=VARIANCES, target=0.1, solve="difference")
    assert crossed_power(result.difference, 12, 5) == pytest.approx(0.1)
    assert result.to_dict()["crossed_patients"] is None


def test_the_cheapest_design_may_be_the_least_there_is():
    best = ixtrial.power(Design(2, 9, 9), 30, VARIANCES, costs={"patient": 3})
    assert (best.design, best.cost) == (Design(2, 2, 1), 12)


def test_a_design_file_may_spell_centres_either_way_and_list_just_one(tmp_path):
    (tmp_path / "a.toml").write_text("interventions = 2\ntherapists = 4\nreplicates = 2\ncenters = 3\n")
    assert Design.from_file(tmp_path / "a.toml").patients == 48
    assert Design(2, {"North": ["Ann", "Bo"]}, 3).patients == 12


def earlier(tmp_path, groups, interventions=("arm",), **others):
    roles = {"interventions": interventions, "therapist": "arm:who", "batch": None, "centre": None}
    rows = [{"group": group, "variance": variance} for group, variance in groups.items()]
    (tmp_path / "earlier.json").write_text(json.dumps({"roles": roles, "variance_components": rows, **others}))
    return tmp_path / "earlier.json"


def test_an_earlier_trials_variances_go_to_the_right_terms_or_are_refused(tmp_path):
    groups, design = {"arm:who": 0.1, "arm:arm:who": 0.15, "Residual": 0.75}, Design(2, 12, 5)
    assert by_anova(design, 0.5, earlier(tmp_path, groups)).power == pytest.approx(crossed_power(0.5, 12, 5))
    for others in {"untreated": ["none"]}, {"residual": "by(arm)"}, {"interventions": ["arm", "dose"]}:
        with pytest.raises(ixtrial.InputError):
            by_anova(design, 0.5, earlier(tmp_path, groups, **others))


@pytest.mark.parametrize(
    ("design", "labels"),
    [
        (Design(2, 5, 3), ["2 Interventions", "5 Therapists", "30 Patients"]),
        (Design(3, 6, 4, nested=True), ["3 Interventions", "2 Therapists in I", "24 Patients"]),
        (Design(2, 5, 3, 4, 7), ["7 Centres", "5 Therapists in C", "4 Batches", "30 Patients in C, B"]),
    ],
)
def test_the_numbers_in_the_randomisation_diagram(design, labels):
    figure = Figure()
    randomisation_diagram(Shape.of(design)).draw(figure)
    texts = [text.get_text() for text in figure.axes[0].texts]
    assert set(labels) <= set(texts)
    assert f"{design.patients} patients" in " ".join(texts)
    assert any("Batches" in text or "Centres" in text for text in texts) == (design.sizes["batches"] > 1)


def test_a_design_in_words():
    assert str(Design(2, 5, 3)) == "30 patients: 2 interventions, 5 therapists and 3 replicates"
    assert str(Design(2, 4, 3, 2, 2, nested=True)) == (
        "48 patients: 2 interventions, 4 therapists in each centre, 3 replicates, 2 batches and 2 centres, "
        "therapists nested in interventions"
    )


def test_each_nested_intervention_needs_two_therapists():
    with pytest.raises(ixtrial.InputError, match="at least 2 therapists"):
        Design(3, 3, 5, nested=True)


def test_a_plot_or_diagram_replaces_no_file_unasked(tmp_path):
    result, skeleton = ixtrial.power(Design(2, 5, 3), 1, VARIANCES), ixtrial.design(Design(2, 5, 3))
    (tmp_path / "power.svg").write_text("mine")
    with pytest.raises(ixtrial.InputError):
        result.plot(tmp_path / "power.svg")
    assert (tmp_path / "power.svg").read_text() == "mine"
    skeleton.save_diagrams(tmp_path / "diagrams")
    with pytest.raises(ixtrial.InputError):
        skeleton.save_diagrams(tmp_path / "diagrams")


def test_a_lone_factor_may_be_called_i_whatever_its_name():
    power = by_anova(Design({"dose": 2}, 12, 5), 0.5, {"intervention:T": 0.15, "Residual": 0.75}).power
    assert power == pytest.approx(crossed_power(0.5, 12, 5))
    with pytest.raises(ixtrial.InputError, match="not a random term"):
        by_anova(Design({"p": 2, "q": 2}, 12, 5), 0.5, {"I:T": 0.15, "Residual": 0.75})


@pytest.mark.parametrize("variance", [True, "1", 1e200])
def test_a_variance_is_a_number(variance):
    with pytest.raises(ixtrial.InputError):
        ixtrial.power(Design(2, 5, 2), 1, {"Residual": variance})


def test_with_one_patient_a_cell_the_simulated_power_is_that_of_the_pooled_analysis():
    result = ixtrial.power(Design(2, 4, 1), 3, {"T": 0, "I:T": 0, "Residual": 1})
    assert result.simulated_power["anova"] == pytest.approx(f_power(18, 1, 3), abs=0.02)
    assert result.simulated_power["reml"] > result.simulated_power["anova"]


def test_a_nested_design_is_matched_by_a_crossed_one_of_the_same_power():
    result = by_anova(Design(2, 20, 12, nested=True), 0.4, VARIANCES)
    assert result.crossed == Design(2, 20, next(n for n in range(1, 99) if crossed_power(0.4, 20, n) >= result.power))


def test_a_solved_nested_design_is_matched_at_the_target_and_not_at_what_it_overshoots_to():
    variances = {"T": 0.02, "I:T": 0, "Residual": 1}
    result = by_anova(Design(2, 4, 200, nested=True), 0.6, variances, solve="therapists")
    therapists = result.design.therapists
    least = next(n for n in range(1, 99) if f_power(0.36 * therapists * n / 2, 1, therapists - 1) >= 0.8)
    assert (result.power > 0.9, result.crossed) == (True, Design(2, therapists, least))


@pytest.mark.parametrize(("batches", "centres", "error"), [(1, 1, "I:T"), (2, 1, "I:B"), (1, 2, "I:C")])
def test_two_batches_or_centres_are_in_the_model_and_one_is_not(batches, centres, error):
    result = ixtrial.power(Design(2, 5, 3, batches, centres), 1, VARIANCES)
    assert f"+ {error}" in result.table["error"][0]
    assert ("B" in result.variances, "C" in result.variances) == (batches > 1, centres > 1)
