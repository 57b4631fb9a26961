"""`power` on the paper's designs: what it solves for, where its variances come from, and what it refuses."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import ixtrial
from ixtrial import Design
from ixtrial.simulation.paper import EXAMPLES
from tests.command import ixtrial_command
from tests.trials import ROOT


def test_table_2s_example_a():
    result = ixtrial.power(*EXAMPLES["a"])
    assert round(result.power, 3) == 0.939
    assert result.power == pytest.approx(stats.ncf.sf(stats.f.isf(0.05, 1, 15), 1, 15, 320 * 0.315**2 / 2.25))
    design, difference, _ = EXAMPLES["a"]
    shares = {"therapist": 0.1, "T:I": 0.15}
    assert ixtrial.power(design, 2 * difference, sd=2, shares=shares).power == pytest.approx(result.power)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "variances", "exact"),
    [
        (Design(2, 16, 10), EXAMPLES["a"][2], True),
        (Design(4, 6, 3), EXAMPLES["a"][2], True),
        (Design(2, 20, 5, nested=True), EXAMPLES["a"][2], True),
        (Design({"d": 2, "m": 3}, 8, 2), {"d:T": 0.1, "d:m:T": 0.2, "Residual": 1}, True),
        (Design(2, 16, 2, 20), EXAMPLES["b"][2], False),
        (Design(2, 2, 1, 15, 15), EXAMPLES["c"][2], False),
    ],
)
def test_power_against_simulation(design, variances, exact):
    planned = ixtrial.power(design, variances=variances, solve="difference", target=0.7, analysis="anova")
    row = ixtrial.simulate(
        design, planned.difference, variances, runs=6000, seed=1, analyses="anova", workers=1
    ).summary
    # Satterthwaite's approximation is claimed only to 0.01 at these df.
    assert 1 - row["type2"].item() == pytest.approx(0.7, abs=3 * row["type2_mcse"].item() + 0.01 * (not exact))


@pytest.mark.parametrize("name", ["therapists", "replicates", "batches", "centres"])
def test_solving_gives_the_least_size_that_will_do(name):
    design, variances = Design(2, 3, 2, 10, 10), {"I:T": 0.2, "I:B": 0.01, "I:C": 0.01, "Residual": 6}
    solved = ixtrial.power(design, 0.6, variances, solve=name, target=0.85)
    fewer = replace(design, **{name: solved.design.sizes[name] - 1})
    assert ixtrial.power(fewer, 0.6, variances).power < 0.85 <= solved.power


def test_the_cheapest_design_is_the_cheapest():
    variances, costs = {"I:T": 0.05, "I:C": 0.02, "Residual": 1}, {"patient": 1, "therapist": 12, "centre": 40}
    best = ixtrial.power(Design(2, 2, 1, centres=2), 0.7, variances, costs=costs)
    assert best.power >= 0.8
    for therapists, replicates, centres in itertools.product(range(2, 14), range(1, 60), range(2, 9)):
        cost = centres * (40 + therapists * (12 + 2 * replicates))
        if cost < best.cost:
            xi = 1 + 0.05 * replicates + 0.02 * replicates * therapists
            noncentrality = 0.7**2 * therapists * replicates * centres / 2 / xi
            assert stats.ncf.sf(stats.f.isf(0.05, 1, centres - 1), 1, centres - 1, noncentrality) < 0.8


def test_few_batches_put_a_ceiling_on_power():
    result = ixtrial.power(*EXAMPLES["b"], analysis="anova")
    limit = stats.ncf.sf(stats.f.isf(0.05, 1, 4), 1, 4, 0.36**2 * 5 / 2 / 0.1)
    assert result.ceiling_with_more_therapists == pytest.approx(limit, abs=1e-3)
    assert "increase the number" in " ".join(str(result).split())
    with pytest.raises(ixtrial.InputError, match=r"ceiling is 0\.\d+\. Increase the numbers? of .*batches"):
        ixtrial.power(*EXAMPLES["b"], solve="replicates")


def test_crossing_saves_patients():
    variances = {"T": 0.08, "I:T": 0.02, "Residual": 0.9}
    nested = ixtrial.power(Design(2, 50, 10, nested=True), 0.35, variances)
    assert nested.crossed.patients < 500
    assert ixtrial.power(nested.crossed, 0.35, variances).power >= nested.power
    assert f"{500 - nested.crossed.patients} fewer" in " ".join(str(nested).split())


@pytest.mark.slow
def test_variances_from_an_earlier_analysis_and_dropout(tmp_path):
    design = Design(2, 6, 2, 4)
    earlier = ixtrial.analyse(ixtrial.simulate_trial(design, *EXAMPLES["b"][1:], seed=1), backend="pure")
    result = ixtrial.power(design, 1, earlier, dropout=0.2)
    estimates = earlier.variance_components.set_index("group")["variance"]
    assert result.variances["I:T:B"] == estimates["intervention:therapist:batch"]
    assert result.power < ixtrial.power(design, 1, earlier).power
    (tmp_path / "earlier.json").write_text(json.dumps(earlier.to_dict()))
    flags = "--therapists 6 --replicates 2 --batches 4 --difference 1 --from earlier.json --plot curves.svg"
    run = ixtrial_command("power", *flags.split(), "--format", "json", cwd=tmp_path)
    assert json.loads(run.stdout)["power"] == pytest.approx(ixtrial.power(design, 1, earlier).power)
    assert "Batches" in (tmp_path / "curves.svg").read_text()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"variances": {"T": -0.1, "Residual": 1}}, "T is negative"),
        ({"variances": {"T": 0.1}}, "positive one for 'Residual'"),
        ({"variances": {"X": 0.1, "Residual": 1}}, "'X' is not a random term"),
        ({"variances": {"T": np.nan, "Residual": 1}}, "finite number"),
        ({"sd": 1, "shares": {"T": 0.7, "I:T": 0.4}}, "add up to 1.1"),
        ({"variances": {"Residual": 1}, "solve": "therapists", "target": 1.0}, "between 0 and 1"),
        ({"variances": {"Residual": 1}, "dropout": 20}, "fraction"),
    ],
)
def test_impossible_assumptions(options, cause):
    with pytest.raises(ixtrial.InputError, match=cause):
        ixtrial.power(Design(2, 4, 2), 0.5, **options)


@pytest.mark.slow
def test_where_the_formula_is_poor_the_simulated_power_is_shown():
    design, shares = Design(2, 8, 2, 6, 6), {"I:T": 0.05}
    planned = ixtrial.power(design, 0.3, sd=1, shares=shares)
    study = ixtrial.simulate(design, 0.3, sd=1, shares=shares, runs=2000, seed=1, analyses=["anova", "reml"], workers=1)
    assert list(planned.simulated_power.values()) == pytest.approx(list(1 - study.summary["type2"]), abs=0.04)
    assert planned.formula_power > planned.simulated_power["anova"] + 0.2
    assert "here it is poor" in " ".join(str(planned).split())


def test_the_json_of_an_analysis_in_format_1_still_gives_its_variances():
    design = Design(2, 12, 2, 6)
    today = ixtrial.analyse(ROOT / "examples" / "blocked.csv", backend="pure")
    stored = ixtrial.power(design, 2, ROOT / "tests" / "stored" / "analysis-1.json")
    assert stored.variances == pytest.approx(ixtrial.power(design, 2, today).variances)
    assert len(stored.variances) == 7
