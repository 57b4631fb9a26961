"""Designs with caseloads, turnover, unequal teams, untreated arms or no therapists."""

import hashlib
import json
import subprocess

import numpy as np
import pandas as pd
import pytest

import ixtrial
from ixtrial import Design
from ixtrial.designs.systematic import holders, systematic_design
from tests.command import ixtrial_command
from tests.trials import ROOT

SERVICE = Design.from_file(ROOT / "examples" / "service.toml")


def test_each_therapist_has_their_caseload_shared_equally_in_each_batch():
    rows = ixtrial.simulate_trial(SERVICE, 0, {"Residual": 1}, seed=1)
    counts = rows.groupby(["therapist", "batch", "intervention"]).size().unstack()
    assert (counts["CBT"] == counts["Counselling"]).all()
    caseloads = (2 * counts["CBT"]).unstack(fill_value=0)
    assert caseloads.loc[["N1", "N2", "N4", "W1", "S1"]].to_numpy().tolist() == [
        *([8, 8, 8, 8], [4, 4, 0, 0], [0, 0, 4, 4], [4, 4, 0, 6], [4, 4, 4, 4])
    ]
    assert len(rows) == SERVICE.patients == 178
    assert Design(**json.loads(json.dumps(SERVICE.to_dict()))) == SERVICE


@pytest.mark.parametrize(("ratio", "untreated"), [(None, 5), (0.7, 4), (0.5, 3), (0.01, 1), (2.3, 12)])
def test_an_untreated_arm_is_rounded_half_up_in_each_block(ratio, untreated):
    design = Design(["A", "B", "W"], 5, 1, 2, untreated="W", ratio=ratio)
    rows = systematic_design(design)
    assert rows.groupby(["B", "I"]).size().tolist() == [5, 5, untreated] * 2
    assert design.patients == len(rows)


def test_untreated_rows_are_held_by_the_therapists_in_proportion_to_their_caseloads():
    design = Design(2, 3, caseloads={1: 2, 2: 4, 3: 6}, untreated=2, ratio=0.5)
    rows = systematic_design(design)
    assert np.bincount(holders(design, rows)[rows["I"] == 1]).tolist() == [1, 2, 3]


def test_a_nested_design_may_say_who_delivers_what():
    rows = systematic_design(Design(["A", "B"], 5, 2, nested=True, delivers={5: "A"}, caseloads={1: 3}))
    assert rows.groupby("T")["I"].agg(["min", "max", "size"]).to_numpy().tolist() == [
        *([0, 0, 3], [0, 0, 2], [1, 1, 2], [1, 1, 2], [0, 0, 2])
    ]


def test_design_says_what_is_lost():
    plan = ixtrial.design(Design(2, 4, 1, 2, caseloads={1: 6}, last_batch={2: 1}))
    assert (plan.orthogonal, len(plan.table), plan.to_dict()["aov"]) == (False, 0, None)
    assert plan.losses["effective_count"].tolist() == pytest.approx([22**2 / (144 + 4 + 16 + 16), 22**2 / (144 + 100)])
    assert "1 of the 8 caseloads in a batch are empty and the caseloads differ" in plan.notes[-2]
    with pytest.raises(ixtrial.InputError, match="orthogonal designs"):
        plan.save_diagrams("unused")
    alike = ixtrial.design(Design(2, 3, caseloads=dict.fromkeys([1, 2, 3], 8)))
    pd.testing.assert_frame_equal(alike.table, ixtrial.design(Design(2, 3, 4)).table)


@pytest.mark.parametrize(
    "design", [SERVICE, Design(3, 4, 2, 2, untreated=3), Design(2, False, 3, 2, 4), Design(2, False, 9)], ids=str
)
def test_design_gives_the_model_that_analyse_will_fit(design):
    letters = {"intervention": "I", "therapist": "T", "batch": "B", "centre": "C", "outcome": "y"}
    data = ixtrial.simulate_trial(design, 0, {"Residual": 1}, seed=1).rename(columns=letters)
    result = ixtrial.analyse(data, therapist="T" in data and "T", backend="pure")
    assert ixtrial.design(design).to_dict()["lmer"] == result.to_dict()["formula"]


@pytest.mark.live_r
@pytest.mark.parametrize("design", [SERVICE, Design(2, False, 3, centres=4), Design(2, False, 9)], ids=str)
def test_its_r_code_runs(tmp_path, design):
    letters = {"intervention": "I", "therapist": "T", "batch": "B", "centre": "C", "outcome": "y"}
    ixtrial.simulate_trial(design, 0, {"Residual": 1}, seed=1).rename(columns=letters).to_csv(tmp_path / "trial.csv")
    (tmp_path / "run.R").write_text(f"trial <- read.csv('trial.csv')\n{ixtrial.design(design).r_code}")
    assert "I1" in subprocess.run(["Rscript", "run.R"], cwd=tmp_path, capture_output=True, text=True, check=True).stdout


def test_a_count_for_each_centre_is_not_taken_for_names():
    run = ixtrial_command("design", "--therapists", "4,6", "--centres", "North,South", "--format", "json")
    assert json.loads(run.stdout)["design"]["therapists"] == {"North": 4, "South": 6}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"caseloads": {1: 5}}, "caseload of 5 equally between 2 interventions. Give 4 or 6"),
        ({"caseloads": {1: [2, 2]}}, "for 2 batches, and the design has 3"),
        ({"caseloads": {9: 2}}, "'9', in caseloads, is not one of the therapists"),
        ({"caseloads": {1: -2}}, "whole number"),
        ({"caseloads": [2, 2, 2, 2]}, "must be a table"),
        ({"first_batch": {1: 3}, "last_batch": {1: 2}}, "no patients to '1'"),
        ({"first_batch": {1: 4}}, "not one of the batches"),
        ({"last_batch": dict.fromkeys([1, 2, 3, 4], 2)}, "no patients in batch '3'"),
        ({"untreated": [1, 2]}, "give the therapists as none"),
        ({"untreated": "Waiting"}, "not one of the interventions"),
        ({"ratio": 2}, "name that arm as untreated"),
        ({"untreated": 2, "ratio": 0}, "from 0.01 to 200"),
        ({"delivers": {1: 1}}, "nested = true"),
        ({"nested": True, "delivers": {1: 1, 2: 1, 3: 1, 4: 2}}, "at least 2 therapists"),
        ({"nested": True, "delivers": {1: 1}}, "3 therapists cannot be shared evenly"),
        ({"therapists": {"N": 2, "S": ["a"]}}, "by name, or give a number"),
    ],
)
def test_impossible_rosters(options, cause):
    with pytest.raises(ixtrial.InputError, match=cause):
        Design(**{"therapists": 4, "batches": 3} | options)


def test_a_key_that_has_slipped_into_a_table_is_named(tmp_path):
    (tmp_path / "design.toml").write_text("[therapists]\nNorth = 3\nSouth = 4\nreplicates = 2\n")
    with pytest.raises(ixtrial.InputError, match=r"replicates stands below \[therapists\]"):
        Design.from_file(tmp_path / "design.toml")


def test_a_stored_design_file_of_version_2_gives_its_stored_list():
    folder = ROOT / "tests" / "stored" / "list-2"
    made = ixtrial.randomise(Design.from_file(folder / "design.toml"), "an example of version 2")
    assert made.sha256 == hashlib.sha256((folder / "list.csv").read_bytes()).hexdigest()
    assert ixtrial.recheck(folder / "list.csv").intact
