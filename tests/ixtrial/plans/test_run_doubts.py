"""What may change a conclusion reaches every output of a run, and the baseline table gets the outcome's checks."""

import html
import json
import re

import docx
import numpy as np
import pandas as pd
import pytest

import ixtrial
from ixtrial.cli.printing import Format, print_result
from tests.trials import ROOT, trial

ANALYSIS = '[[analysis]]\nname = "Primary"\noutcome = "score"\ntherapist = false\n'


@pytest.fixture
def run(tmp_path):
    def run(text, data):
        (tmp_path / "plan.toml").write_text(text, encoding="utf-8")
        data.to_csv(tmp_path / "trial.csv", index=False)
        return ixtrial.run(tmp_path / "plan.toml", tmp_path / "trial.csv", backend="pure")

    return run


def patients(**columns):
    scores = np.random.default_rng(1).normal(10, 2, 60).round(1)
    return pd.DataFrame({"patient": range(1, 61), "arm": ["A", "B"] * 30, "score": scores, **columns})


def visits(labels=(0, 3, 6)):
    data = patients().merge(pd.DataFrame({"visit": labels}), how="cross")
    return data.assign(score=np.random.default_rng(1).normal(10, 2, len(data)), weight=70.0 + data["patient"])


def test_every_output_has_the_doubts_of_every_analysis_and_table(run, tmp_path, capsys):
    data = patients(age=[-99] * 3 + list(range(30, 87)), other=[999, *range(59)])
    data["patient"] = data["patient"].mask(data.index == 5)
    second = ANALYSIS.replace("Primary", "Second").replace("score", "other")
    result = run(f'[report]\ncharacteristics = ["age"]\n{ANALYSIS}{second}', data)
    openings = [
        "Second: Column other has 999 in row 2,",
        "Numbers of patients: Counted as a patient each: 1 row with no patient.",
        "Baseline table: Column age has -99 in row 2, 3 and 4,",
    ]
    outputs = {}
    for form in Format:
        print_result(result, form)
        printed = capsys.readouterr()
        outputs[form] = printed.err if form is Format.csv else printed.out
    outputs[Format.json] = " ".join(json.loads(outputs[Format.json])["cautions"])
    folder = result.save(tmp_path / "out")
    outputs["html"] = html.unescape((folder / "report.html").read_text(encoding="utf-8")).split("</section>")[0]
    words = " ".join(paragraph.text for paragraph in docx.Document(folder / "report.docx").paragraphs)
    outputs["word"] = words.split("Patients, therapists and centres")[0]
    for name, output in outputs.items():
        plain = " ".join(output.translate({0x2212: "-", 0x2011: "-", 0x2060: None}).split())
        assert [opening for opening in openings if opening not in plain] == [], name


def test_the_advice_on_a_characteristic_works(run):
    data = patients(age=[-99] * 3 + list(range(30, 87)), marker=["+", "+", "-", "-"] * 15)
    plan = f'[report]\ncharacteristics = ["age", "marker"]\n{ANALYSIS}'
    age, marker = run(plan, data).cautions
    assert (age.endswith("--missing -99."), marker.endswith("--not-missing=-.")) == (True, True)
    mended = run(f'[trial]\nmissing = -99\nnot_missing = "-"\n{plan}', data)
    everyone = mended.tables["baseline"].query("intervention.isna()")
    assert (everyone["mean"].iloc[0], list(everyone["percent"].iloc[1:]), mended.cautions) == (58, [50, 50], [])


def test_a_cell_that_cannot_be_read_is_given_by_its_row_in_the_file(run):
    data = visits().astype({"weight": object})
    data.loc[data["patient"] == 11, "weight"] = "unknown"
    (caution,) = run(f'[report]\ncharacteristics = ["weight"]\n{ANALYSIS}where = {{visit = 6}}', data).cautions
    assert caution.startswith("Baseline table: weight is not in the table. Row 32, column 'weight': 'unknown'")


@pytest.mark.parametrize(
    ("labels", "recorded", "baseline", "mean", "said"),
    [
        ((0, 3, 6), [6], 0, None, "only at visit 6"),
        ((0, 3, 6), [3, 6], 0, None, "only at visit 3 and 6"),
        ((0, 3, 6), [6], None, None, "only at visit 6"),
        (("start", "middle", "end"), ["end"], "start", None, "only at visit end"),
        (("start", "middle", "end"), ["end"], None, 100.5, "although it was recorded at visit end"),
        ((0, 3, 6), [0], None, 100.5, None),
        ((0, 3, 6), [0, 3, 6], 0, 100.5, None),
        ((-2, 0, 6), [-2], 0, 100.5, None),
        (("screening", "week 0", "week 6"), ["screening"], "week 0", 100.5, None),
    ],
)
def test_a_column_of_a_later_visit_is_no_baseline_value(run, labels, recorded, baseline, mean, said):
    data = visits(labels)
    data["weight"] = data["weight"].where(data["visit"].isin(recorded))
    where = "" if baseline is None else f'where = {{visit = "{baseline}"}}\n'
    result = run(f'[report]\ncharacteristics = ["weight"]\n{where}{ANALYSIS}where = {{visit = "{labels[2]}"}}', data)
    assert list(result.tables["baseline"]["mean"])[-1:] == ([mean] if mean else [])
    assert [said in each for each in result.cautions if each.startswith("Baseline")] == ([True] if said else [])


def test_a_value_that_was_recorded_late_is_missing_at_baseline(run):
    data = visits()
    data["weight"] = data["weight"].where(data["visit"] == np.where(data["patient"] > 50, 6, 0))
    result = run(f'[report]\ncharacteristics = ["weight"]\n{ANALYSIS}visit = "visit"\nbaseline = 0', data)
    assert list(result.tables["baseline"].iloc[-1][["mean", "missing"]]) == [95.5, 10]
    assert "missing for 10 patients who had it only at visit 6" in result.cautions[-1]


@pytest.mark.parametrize(("arms", "adjust", "is_said"), [(3, None, True), (3, "holm", False), (2, None, False)])
def test_several_comparisons_are_said_to_be_unadjusted(run, arms, adjust, is_said):
    data = trial(interventions=arms)
    result = run('[[analysis]]\nname = "Primary"\n' + (f'adjust = "{adjust}"' if adjust else ""), data)
    outputs = repr(result), " ".join(result.notes), result.analyses["Primary"].to_dict()["finding"]
    assert ["The 3 comparisons are unadjusted" in output for output in outputs] == [is_said] * 3


@pytest.mark.parametrize(("outcome", "scale"), [("score", float), ("recovered", np.exp)])
def test_a_subgroups_rows_have_each_levels_effect_and_the_interaction(run, outcome, scale):
    plan = f'[[analysis]]\nname = "By sex"\noutcome = "{outcome}"\nwhere = {{month = 12}}\nsubgroup = "sex"'
    result = run(plan, pd.read_csv(ROOT / "examples" / "whole-trial.csv"))
    analysis = result.analyses["By sex"]
    *levels, interaction = (line.split(" | ") for line in re.findall(r"\| (.*) \|", result.to_markdown())[2:])
    assert [row[1].split(": ")[0] for row in levels] == ["sex = female", "sex = male"]
    shown = [float(row[3].removeprefix("OR ")) for row in levels]
    assert shown == pytest.approx(list(map(scale, analysis.subgroups["estimate"])), abs=0.005)
    assert [row[5] for row in levels] == ["", ""]
    assert interaction[1:] == ["Interaction arm:sex", "", "", "", f"{analysis.subgroup_tests['p_value'].item():.4f}"]
    assert any("its row has the overall effect. Interaction arm:sex" in note for note in result.notes)
    assert list(result.tables["results"]["p_value"]) == list(analysis.pairwise["p_value"])
