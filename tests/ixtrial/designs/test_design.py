import itertools
import subprocess

import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import ixtrial
from ixtrial import Design
from ixtrial.designs.randomisation_diagram import randomisation_diagram
from ixtrial.designs.shape import Shape
from ixtrial.report.structure import hasse_diagram, skeleton
from ixtrial.simulation.paper import EXAMPLES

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
    tables = ixtrial.design(design).table, skeleton(result._summary.prepared.balance.structure)
    pd.testing.assert_frame_equal(*(table.set_index("source").sort_index() for table in tables))
    assert ("nested" in result.design) == design.nested


@pytest.mark.live_r
@pytest.mark.parametrize("name", ["sheffield", "two factors, multicentre", "nested", "nested, multicentre"])
def test_r_derives_the_same_error_terms(name):
    check = ixtrial.verify(data_for(DESIGNS[name]), intervention=list(DESIGNS[name].factors))
    by_strata = check.table[check.table["table"].str.match("tests|aov|anova_")]
    assert by_strata["quantity"].str.startswith("error[").any()
    assert set(by_strata["status"]) == {"agree"}
    assert check.verdict == "agree", check


@pytest.mark.live_r
@pytest.mark.parametrize("name", ["c", "nested, multicentre"])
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


@pytest.mark.slow
@each_design
def test_no_labels_overlap_or_leave_the_picture(design):
    shape = Shape.of(design)
    parts = [hasse_diagram(shape.structure(), part) for part in ("random", "fixed", "combined")]
    for drawing in (*parts, randomisation_diagram(shape)):
        figure, texts = texts_of(drawing)
        boxes = [Text.get_window_extent(text) for text in texts]
        assert not any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))
        assert all(figure.bbox.contains(*box.p0) and figure.bbox.contains(*box.p1) for box in boxes)


def test_hasse_nodes_have_figure_3s_levels_and_df(tmp_path):
    def labels(example, part):
        return {
            text.get_text() for text in texts_of(hasse_diagram(Shape.of(EXAMPLES[example][0]).structure(), part))[1]
        }

    assert labels("a", "random") == {"U\n1, 1", "T\n16, 15", "I∧T\n32, 16", "E\n320, 288", "Random", "Levels, df"}
    assert {"I\n2, 1", "Dependent random effect", "T\n48, 42"} <= labels("c", "random")
    folder = ixtrial.design(SHEFFIELD).save_diagrams(tmp_path / "diagrams")
    assert {path.read_bytes()[:4] for path in folder.iterdir()} == {b"<?xm", b"\x89PNG"}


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


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_design_file_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "design.toml").write_bytes('therapists = ["Zoë", "Kim"]\r\nreplicates = 3\r\n'.encode(encoding))
    assert Design.from_file(tmp_path / "design.toml") == Design(2, ["Zoë", "Kim"], 3)
    (tmp_path / "design.toml").write_text("therapist = 3")
    with pytest.raises(ixtrial.InputError, match="unknown key 'therapist'"):
        Design.from_file(tmp_path / "design.toml")
