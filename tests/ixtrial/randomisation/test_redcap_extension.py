"""A REDCap project in production keeps its codes and strata, and appends each table that it is given."""

import json
import random
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ixtrial
from ixtrial import Design, InputError, Randomisation
from tests.command import ixtrial_command

STORED = Path(__file__).parents[2] / "stored"
GROUP = "redcap_randomization_group"
FIRST = Design(["A", "B"], ["Ann", "Bob", "Cy", "Di"], 2, batches=4, first_batch={"Cy": 3, "Di": 3})
# Cy now starts after Di.
LATER = replace(FIRST, first_batch={"Cy": 4, "Di": 3})


def read(path):
    return pd.read_csv(path, dtype=str, keep_default_na=False)


class Project:
    """Follows the steps in the folder's README."""

    def __init__(self, made, folder):
        self.record = made.save(folder / "list.csv")
        made.save_redcap(folder / "redcap")
        self.table, self.book = read(folder / "redcap" / "allocation.csv"), read(folder / "redcap" / "codebook.csv")
        self.strata = list(self.table.columns[2:])

    def extend(self, folder, **change):
        made = Randomisation.from_record(self.record, **change)
        self.record, redcap = made.save(folder / "list.csv"), made.save_redcap(folder / "redcap")
        new, book = read(redcap / "allocation.csv"), read(redcap / "codebook.csv")
        assert (list(new), list(book)) == (list(self.table), list(self.book))
        assert set(map(tuple, self.book.to_numpy())) <= set(map(tuple, book.to_numpy()))
        gone = read(redcap / "withdraw.csv")[list(new)]
        for _, rows in gone.groupby([gone.columns[0], *self.strata]):
            last = self.table[(self.table[self.strata] == rows[self.strata].iloc[0]).all(axis=1)].tail(len(rows))
            assert last.to_numpy().tolist() == rows.to_numpy().tolist()
            self.table = self.table.drop(last.index)
        self.table, self.book = pd.concat([self.table, new], ignore_index=True), book
        assert self.queues() == queues(read(folder / "list.csv"), self.strata)
        return redcap

    def queues(self):
        books = {field: rows.set_index("code") for field, rows in self.book.groupby("field")}
        decoded = books["allocation"].loc[self.table[GROUP]].reset_index(drop=True)
        strata = {name: books[name].loc[self.table[name], name].to_numpy() for name in self.strata}
        return queues(decoded.assign(**strata), self.strata)


def queues(table, strata):
    """What each stratum hands out, in order."""
    found = {}
    for row in table.to_dict("records"):
        found.setdefault(tuple(row[name] for name in strata), []).append((row["intervention"], row["therapist"]))
    return found


def test_a_later_start_changes_no_code_and_only_its_block(tmp_path):
    project = Project(ixtrial.randomise(FIRST, "example"), tmp_path)
    export = project.table.rename(columns={GROUP: "allocation"}).iloc[:, 1:].assign(outcome=np.sin(np.arange(48) ** 2))
    redcap = project.extend(tmp_path / "later", design=LATER, from_batch=3)
    assert (redcap / "codebook.csv").read_bytes() == (tmp_path / "redcap" / "codebook.csv").read_bytes()
    assert list(read(redcap / "allocation.csv")["batch"]) == ["3"] * 12
    gone = read(redcap / "withdraw.csv")
    assert gone[["batch_name", "position"]].to_numpy().tolist() == [["3", str(at)] for at in range(1, 17)]
    assert len(read(redcap / "whole-table-for-a-new-project.csv")) == 44
    old, new = (
        ixtrial.analyse(export, codebook=folder / "codebook.csv", backend="pure").pairwise
        for folder in (tmp_path / "redcap", redcap)
    )
    pd.testing.assert_frame_equal(old, new)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_after_any_run_of_changes_the_project_hands_out_the_latest_list(tmp_path, seed):
    rng, batches = random.Random(seed), 1 + seed % 2
    teams = {"North": ["N1", "N2"], "South": ["S1", "S2"]}
    design = Design(["A", "B", "Wait"], teams, batches=batches, untreated=["Wait"])
    project = Project(ixtrial.randomise(design, seed), tmp_path)
    for step in range(3):
        # Whoever was to join in the last batch may now not come at all.
        start, batches = max(batches, 2), batches + 1
        staying = {name: first for name, first in (design.first_batch or {}).items() if first < start}
        joining = {name: rng.randint(start, batches) for name in rng.sample("PQRS", 2) if name not in staying}
        first = staying | joining
        roster = teams | {"North": [*sorted(first), "N1", "N2"]}
        design = replace(design, therapists=roster, centres=1, batches=batches, first_batch=first)
        project.extend(tmp_path / str(step), design=design, from_batch=start)


def test_without_a_batch_stratum_later_batches_are_appended_again_in_order(tmp_path):
    design = Design(2, 3)
    project = Project(ixtrial.randomise(design, "example"), tmp_path)
    redcap = project.extend(tmp_path / "longer", batches=3)
    assert "not stratified by batch" in (redcap / "README.txt").read_text()
    redcap = project.extend(
        tmp_path / "later", design=replace(design, batches=3, caseloads={"1": [2, 4, 2]}), from_batch=2
    )
    assert [len(read(redcap / name)) for name in ("withdraw.csv", "allocation.csv")] == [12, 14]


def test_centres_that_change_places_keep_their_codes(tmp_path):
    teams = {"North": ["N1", "N2"], "South": ["S1", "S2"]}
    project = Project(ixtrial.randomise(Design(2, teams), "example"), tmp_path)
    project.extend(tmp_path / "later", design=Design(2, dict(reversed(teams.items()))), from_batch=1)
    assert list(project.book["label"][:2]) == ["North", "South"]


def test_a_second_centre_is_refused_for_a_project_with_no_centre_stratum(tmp_path):
    record = ixtrial.randomise(Design(2, {"North": 2}, batches=2)).save(tmp_path / "list.csv")
    (tmp_path / "two.toml").write_text("batches = 3\ntherapists = {North = 2, South = 1}\nfirst_batch = {3 = 3}\n")
    run = ixtrial_command(
        "randomise", "--extend", record, "two.toml", "--out", "two.csv", "--redcap", "r", cwd=tmp_path
    )
    assert (run.returncode, "not stratified by centre" in " ".join(run.stderr.split())) == (2, True)
    assert len(list(tmp_path.iterdir())) == 3
    two = Randomisation.from_record(record, design=Design.from_file(tmp_path / "two.toml")).save(tmp_path / "two.csv")
    table = read(Randomisation.from_record(two).save_redcap(tmp_path / "r") / "allocation.csv")
    assert (list(table.columns[2:]), len(table)) == (["centre", "batch"], 14)


def test_a_stored_record_with_codes_of_its_own_gives_its_stored_codebook(tmp_path):
    stored = STORED / "list-2-redcap"
    folder = Randomisation.from_record(stored / "later.record.json").save_redcap(tmp_path / "redcap")
    assert (folder / "codebook.csv").read_bytes() == (stored / "codebook.csv").read_bytes()
    content = json.loads((stored / "later.record.json").read_text()) | {"redcap": {"allocation": []}}
    (tmp_path / "bad.record.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match="damaged"):
        Randomisation.from_record(tmp_path / "bad.record.json")
