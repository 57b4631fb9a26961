import itertools
import json
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import stats

import ixtrial
from ixtrial import Design
from ixtrial.designs.randomisation_diagram import randomisation_diagram
from ixtrial.designs.shape import Shape
from ixtrial.report.hasse import hasse_diagram
from ixtrial.report.strata_table import skeleton
from ixtrial.simulation.paper import EXAMPLES
from tests.command import ixtrial_command
from tests.trials import ROOT

SHEFFIELD = Design({"duration": 2, "method": 2}, 5, 2, batches=3)
DESIGNS = {
    "a": Design(3, 5, 3),
    "b": Design(2, 4, 3, 3),
    "c": Design(3, 3, 2, 4, 3),
    "one patient a cell": Design(2, 4, 1, 5, 3),
    "centres only": Design(2, 3, 2, centres=4),
    "one therapist a centre": Design(2, 1, 2, 3, 5),
    "sheffield": SHEFFIELD,
    "two factors, multicentre": Design({"dose": 3, "format": 2}, 2, 2, centres=3),
    "nested": Design(2, 10, 4, nested=True),
    "nested, multicentre": Design(2, 6, 2, 3, 3, nested=True),
}
each_design = pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
LETTERS = {"intervention": "I", "therapist": "T", "batch": "B", "centre": "C", "outcome": "y"}


def data_for(design):
    shares = dict.fromkeys(map(":".join, Shape.of(design).model.groups), 0.04)
    return ixtrial.simulate_trial(design, 1, sd=1, shares=shares, seed=1).rename(columns=LETTERS)


@each_design
def test_the_skeleton_is_the_one_that_the_data_will_have(design):
    result = ixtrial.analyse(data_for(design), intervention=list(design.factors), backend="pure")
    tables = ixtrial.design(design).table, skeleton(result._plan.balance.structure)
    pd.testing.assert_frame_equal(*(table.set_index("source").sort_index() for table in tables))
    assert ("nested" in result.design) == design.nested


@pytest.mark.live_r
@pytest.mark.parametrize("name", ["sheffield", "two factors, multicentre", "nested", "nested, multicentre"])
@pytest.mark.slow
@pytest.mark.thorough("sheffield|nested, multicentre")
def test_r_derives_the_same_error_terms(name):
    check = ixtrial.verify(data_for(DESIGNS[name]), intervention=list(DESIGNS[name].factors))
    by_strata = check.table[check.table["table"].str.match("tests|aov|anova_")]
    assert by_strata["quantity"].str.startswith("error[").any()
    assert set(by_strata["status"]) == {"agree"}
    assert check.verdict == "agree", check


@pytest.mark.live_r
@pytest.mark.parametrize("name", ["c", "nested, multicentre"])
@pytest.mark.slow
@pytest.mark.thorough("^c$")
def test_the_r_code_runs_and_has_the_skeletons_df(tmp_path, name):
    plan = ixtrial.design(DESIGNS[name])
    data_for(DESIGNS[name]).to_csv(tmp_path / "trial.csv", index=False)
    df = "cat('DF', unlist(lapply(summary(strata), function(s) s[[1]]$Df)))"
    (tmp_path / "run.R").write_text(f"trial <- read.csv('trial.csv')\n{plan.r_code}\n{df}")
    output = subprocess.run(["Rscript", "run.R"], cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert sorted(map(int, output.rpartition("DF")[2].split())) == sorted(plan.table["df"][1:])


def test_each_effect_of_the_sheffield_design_has_its_own_error_term():
    errors = ixtrial.design(SHEFFIELD).table.set_index("source")["error"]
    for effect in ("duration", "method", "duration:method"):
        assert errors[effect] == f"+ {effect}:T + {effect}:B - {effect}:T:B"


def texts_of(drawing):
    figure = Figure(figsize=drawing.inches, layout="constrained")
    drawing.draw(figure)
    figure.draw_without_rendering()
    texts = [text for artist in (*figure.axes[0].texts, *figure.legends) for text in artist.findobj(Text)]
    return figure, [text for text in texts if text.get_text()]


@each_design
@pytest.mark.slow
def test_no_labels_overlap_or_leave_the_picture(design):
    shape = Shape.of(design)
    parts = [hasse_diagram(shape.structure(), part) for part in ("random", "fixed", "combined")]
    for drawing in (*parts, randomisation_diagram(shape)):
        figure, texts = texts_of(drawing)
        boxes = [Text.get_window_extent(text) for text in texts]
        assert not any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))
        assert all(figure.bbox.contains(*box.p0) and figure.bbox.contains(*box.p1) for box in boxes)


@pytest.mark.slow
def test_hasse_nodes_have_figure_3s_levels_and_df(tmp_path):
    def labels(example, part):
        return {
            text.get_text() for text in texts_of(hasse_diagram(Shape.of(EXAMPLES[example][0]).structure(), part))[1]
        }

    assert labels("a", "random") == {"U\n1, 1", "T\n16, 15", "I∧T\n32, 16", "E\n320, 288", "Random", "Levels, df"}
    assert {"I\n2, 1", "Dependent random effect", "T\n48, 42"} <= labels("c", "random")
    folder = ixtrial.design(SHEFFIELD).save_diagrams(tmp_path / "diagrams")
    assert {path.read_bytes()[:4] for path in folder.iterdir()} == {b"<?xm", b"\x89PNG"}


def test_table_2s_example_a():
    result = ixtrial.power(*EXAMPLES["a"])
    assert round(result.power, 3) == 0.939
    assert result.power == pytest.approx(stats.ncf.sf(stats.f.isf(0.05, 1, 15), 1, 15, 320 * 0.315**2 / 2.25))
    design, difference, _ = EXAMPLES["a"]
    shares = {"therapist": 0.1, "T:I": 0.15}
    assert ixtrial.power(design, 2 * difference, sd=2, shares=shares).power == pytest.approx(result.power)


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
@pytest.mark.slow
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
    ("sizes", "cause"),
    [
        ({"interventions": 1}, "interventions must be a whole number, at least 2"),
        ({"therapists": 1}, "at least 2 therapists"),
        ({"replicates": 2.5}, "replicates must be a whole number"),
        ({"batches": 0}, "batches must be"),
        ({"interventions": ["CBT", "cbt "]}, "duplicate name: 'CBT' and 'cbt'"),
        ({"therapists": {"N": ["a", "b"], "S": ["a", "c"]}}, "duplicate name"),
        ({"therapists": 5, "nested": True}, "cannot be shared evenly"),
        ({"replicates": 10**12}, "Too many patients"),
    ],
)
def test_impossible_designs(sizes, cause):
    with pytest.raises(ixtrial.InputError, match=cause):
        Design(**{"therapists": 4} | sizes)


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


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_design_file_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "design.toml").write_bytes('therapists = ["Zoë", "Kim"]\r\nreplicates = 3\r\n'.encode(encoding))
    assert Design.from_file(tmp_path / "design.toml") == Design(2, ["Zoë", "Kim"], 3)
    (tmp_path / "design.toml").write_text("therapist = 3")
    with pytest.raises(ixtrial.InputError, match="unknown key 'therapist'"):
        Design.from_file(tmp_path / "design.toml")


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
