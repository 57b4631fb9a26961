import hashlib
import itertools
import json
import os
import stat
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ixtrial
from ixtrial import Design
from ixtrial.randomisation.permutation import block_order
from tests.command import ixtrial_command

STORED = Path(__file__).parents[2] / "stored"
ORDERS = [[5, 3, 7, 1, 6, 4, 2, 8], [5, 6, 3, 2, 4, 8, 7, 1]]
MULTICENTRE = Design(interventions=3, therapists=4, replicates=2, batches=3, centres=2)
FLAGS = ["--interventions", "Alpha,Beta", "--therapists", "3", "--replicates", "2", "--batches", "2", "--centers", "2"]


def test_a_seed_gives_this_list_for_ever():
    # The order of each block was worked out with openssl, as docs/formats.md shows.
    table = ixtrial.randomise(Design(2, 2, 2, batches=2), seed="example").table
    assert [block_order("example", 1, batch, 8) for batch in (1, 2)] == ORDERS
    systematic = [(1, 1), (1, 1), (2, 1), (2, 1), (1, 2), (1, 2), (2, 2), (2, 2)]
    assert table.to_numpy().tolist() == [
        [1, batch, position, *systematic[row - 1]]
        for batch, order in enumerate(ORDERS, start=1)
        for position, row in enumerate(order, start=1)
    ]


def test_a_list_of_format_1_is_made_again_byte_for_byte(tmp_path):
    stored = STORED / "list-1"
    assert "byte for byte" in str(ixtrial.recheck(stored / "list.csv"))
    seed = json.loads((stored / "list.record.json").read_text())["seed"]
    ixtrial.randomise(Design.from_file(stored / "design.toml"), seed).save(tmp_path / "list.csv")
    assert (tmp_path / "list.csv").read_bytes() == (stored / "list.csv").read_bytes()


@pytest.mark.parametrize("design", [Design(2, 16, 10), Design(2, 16, 2, 5), MULTICENTRE])
def test_every_block_is_exactly_balanced(design):
    table, sizes = ixtrial.randomise(design).table, design.sizes
    counts = table.groupby(["centre", "batch", "intervention", "therapist"]).size()
    assert set(counts) == {design.replicates}
    assert len(counts) * design.replicates == len(table) == design.patients
    assert (table.groupby("therapist")["centre"].nunique() == 1).all()
    assert table["position"].max() == design.treatments * sizes["therapists"] * design.replicates


@pytest.mark.parametrize("varying", ["seed", "batch"])
def test_permutations_are_uniform(varying):
    orders = (
        block_order(str(at), 1, 1, 4) if varying == "seed" else block_order("s", 1, at, 4) for at in range(24_000)
    )
    counts = Counter(map(tuple, orders))
    assert len(counts) == 24
    assert stats.chisquare(list(counts.values())).pvalue > 0.001


def test_a_block_is_one_permutation_and_not_one_for_each_replicate():
    table = ixtrial.randomise(Design(2, 8, 2, batches=5), seed=1).table
    assert table.query("position <= 16").duplicated(["batch", "intervention", "therapist"]).any()


def test_with_no_seed_128_bits_are_drawn():
    first, second = ixtrial.randomise(MULTICENTRE), ixtrial.randomise(MULTICENTRE)
    assert len(bytes.fromhex(first.seed)) == 16
    assert not first.table.equals(second.table)


def test_the_command_conceals_keeps_private_and_never_replaces(tmp_path):
    run = ixtrial_command("randomise", *FLAGS, "--out", "list.csv", "--redcap", "redcap", cwd=tmp_path)
    record = json.loads((tmp_path / "list.record.json").read_text())
    assert record["sha256"] == hashlib.sha256((tmp_path / "list.csv").read_bytes()).hexdigest()
    assert record["seed"] not in run.stdout + run.stderr
    assert "Alpha" not in run.stdout + run.stderr
    if os.name == "posix":
        assert {stat.S_IMODE(path.stat().st_mode) for path in tmp_path.rglob("*.*")} == {0o600}
    for flags in (["--out", "list.csv"], ["--out", "new.csv", "--record", "list.record.json"]):
        assert ixtrial_command("randomise", *FLAGS, *flags, cwd=tmp_path).returncode == 2
    assert not (tmp_path / "new.csv").exists()
    assert ixtrial_command("recheck", "list.csv", cwd=tmp_path).returncode == 0


def test_adding_batches_leaves_the_earlier_ones_unchanged(tmp_path):
    first = ixtrial.randomise(MULTICENTRE)
    record = first.save(tmp_path / "first.csv")
    assert (
        ixtrial_command("randomise", "--extend", record, "--batches", 5, "--out", tmp_path / "more.csv").returncode == 0
    )
    longer = pd.read_csv(tmp_path / "more.csv")
    assert longer.query("batch <= 3").to_numpy().tolist() == first.table.to_numpy().tolist()
    assert longer["batch"].max() == 5
    with pytest.raises(ixtrial.InputError, match="must begin with the 3"):
        ixtrial.Randomisation.from_record(record, batches=2)


def test_recheck_finds_a_swap_a_lost_row_and_a_changed_seed(tmp_path):
    made = ixtrial.randomise(MULTICENTRE, "seed")
    record, table = made.save(tmp_path / "list.csv"), made.table

    def problems(changed):
        changed.to_csv(tmp_path / "copy.csv", index=False, sep=";")
        return ixtrial.recheck(tmp_path / "copy.csv", record=record).problems

    assert not problems(table.assign(outcome=1.5).iloc[::-1])
    assert "2 rows" in problems(table.assign(position=[2, 1, *table["position"][2:]]))[0]
    assert "lacks 1 allocation" in problems(table.iloc[1:])[0]
    record.write_text(record.read_text().replace('"seed": "seed"', '"seed": "other"'))
    assert "record has been changed" in problems(table)[0]


def test_names_that_differ_only_by_padding_are_kept_and_pointed_out():
    made = ixtrial.randomise(Design(2, {"01": ["N1", "N01"], "1": ["S1", "S10"]}, batches=["2", "2.0"]))
    pairs = ["The centres '01' and '1'", "The batches '2' and '2.0'", "The therapists 'N1' and 'N01'"]
    assert [note.partition(" differ")[0] for note in made.notes] == pairs
    assert made.table["therapist"].nunique() == 4


def test_with_outcomes_the_list_goes_straight_into_analyse(tmp_path):
    design = Design(["=new", "-1"], {"North": ["NA", "01", "1"], "South": ["Zoë", "a,b", "'x"]}, 2, batches=3)
    ixtrial.randomise(design).save(tmp_path / "list.csv")
    header, *rows = (tmp_path / "list.csv").read_text(encoding="utf-8").splitlines()
    assert not any(",=" in row for row in rows)
    filled = [f"{header},outcome", *(f"{row},{np.sin(at * at)}" for at, row in enumerate(rows))]
    (tmp_path / "list.csv").write_text("\n".join(filled), encoding="utf-8")
    result = ixtrial.analyse(tmp_path / "list.csv", backend="pure")
    assert (len(result.tests), result.to_dict()["levels"]) == (12, {"intervention": ["-1", "=new"]})
    assert ixtrial.recheck(tmp_path / "list.csv").intact


def test_redcaps_codes_decode_to_the_list(tmp_path):
    made = ixtrial.randomise(Design(["A|B", "C"], 3, 2, batches=2, centres=["North", "South"]))
    folder = made.save_redcap(tmp_path / "redcap")
    allocation, codebook = pd.read_csv(folder / "allocation.csv"), pd.read_csv(folder / "codebook.csv")
    assert list(allocation) == ["redcap_randomization_number", "redcap_randomization_group", "centre", "batch"]
    codes = {field: rows.set_index("code") for field, rows in codebook.groupby("field")}
    decoded = codes["allocation"].loc[allocation["redcap_randomization_group"], ["intervention", "therapist"]]
    assert decoded.to_numpy().tolist() == made.table[["intervention", "therapist"]].to_numpy().tolist()
    assert list(codes["centre"].loc[allocation["centre"], "label"]) == list(made.table["centre"])
    dictionary = pd.read_csv(folder / "data-dictionary.csv", index_col=0)
    assert (dictionary.shape[1], dictionary.index[0]) == (17, "record_id")
    assert len(dictionary.loc["allocation", "Choices, Calculations, OR Slider Labels"].split("|")) == 12


@pytest.mark.parametrize("name", ["list.csv", "list.record.json"])
def test_no_other_command_replaces_a_list_or_its_record(tmp_path, name):
    ixtrial.randomise(MULTICENTRE).save(tmp_path / "list.csv")
    assert ixtrial_command("simulate", "--paper", "a", "--trial", tmp_path / name, "--force").returncode == 2
    assert ixtrial.recheck(tmp_path / "list.csv").intact


def test_nested_and_factorial_lists_follow_the_documented_order():
    nested = ixtrial.randomise(Design(["A", "B"], 4, 2, centres=2, nested=True), "example").table
    assert list(nested["therapist"][:8]) == [(row + 1) // 2 for row in ORDERS[0]]
    assert nested.groupby("therapist")["intervention"].unique().map("".join).tolist() == [*"AABBAABB"]
    assert list(nested["therapist"][8:]) == [4 + (row + 1) // 2 for row in block_order("example", 2, 1, 8)]
    factorial = ixtrial.randomise(Design({"talk": 2, "drug": 2}, 2), "example").table
    rows = list(itertools.product((1, 2), repeat=3))
    assert list(factorial[["therapist", "talk", "drug"]].itertuples(index=False)) == [rows[at - 1] for at in ORDERS[0]]


def test_redcaps_codes_count_from_1_in_the_systematic_order(tmp_path):
    folder = ixtrial.randomise(Design(["A", "<B"], 2, batches=2)).save_redcap(tmp_path / "redcap")
    labels = ["A / therapist 1", "<B / therapist 1", "A / therapist 2", "<B / therapist 2"]
    assert pd.read_csv(folder / "codebook.csv")[["field", "code", "label"]].to_numpy().tolist() == [
        *(["batch", code, f"batch {code}"] for code in (1, 2)),
        *(["allocation", code, label] for code, label in enumerate(labels, start=1)),
    ]
    choices = pd.read_csv(folder / "data-dictionary.csv").iloc[:, 5]
    assert (choices[1], choices[2][:44]) == ("1, batch 1 | 2, batch 2", "1, A / therapist 1 | 2, &lt;B / therapist 1 ")
    with pytest.raises(ixtrial.InputError, match="not empty"):
        ixtrial.randomise(MULTICENTRE).save_redcap(folder)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes")
def test_every_file_is_private(tmp_path):
    made = ixtrial.randomise(MULTICENTRE)
    made.save(tmp_path / "list.csv")
    made.save_redcap(tmp_path / "redcap")
    assert [stat.S_IMODE(path.stat().st_mode) for path in tmp_path.rglob("*.*")] == [0o600] * 5


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 3}, "newer ixtrial"),
        ({"algorithm": "other"}, "newer ixtrial"),
        ({"format": "other"}, "not a randomisation record"),
        ({"seed": "other"}, "has been changed"),
    ],
)
def test_a_record_that_cannot_be_followed_gives_no_list(tmp_path, change, cause):
    record = ixtrial.randomise(MULTICENTRE).save(tmp_path / "list.csv")
    record.write_text(json.dumps(json.loads(record.read_text()) | change))
    with pytest.raises(ixtrial.InputError, match=cause):
        ixtrial.Randomisation.from_record(record)


@pytest.mark.parametrize(
    ("before", "good", "bad"),
    [(2, [2, 3], [1, ["a", "b", "c"]]), (["a", "b"], [["a", "b"], ["a", "b", "c"]], [3, ["b", "a", "c"], ["a"]])],
)
def test_batches_can_only_be_added_at_the_end(tmp_path, before, good, bad):
    first = ixtrial.randomise(Design(2, 3, batches=before))
    record = first.save(tmp_path / "list.csv")
    for batches in (None, *good):
        assert ixtrial.Randomisation.from_record(record, batches).table.head(12).equals(first.table)
    for batches in bad:
        with pytest.raises(ixtrial.InputError, match="must begin with the 2"):
            ixtrial.Randomisation.from_record(record, batches)


def test_seeds_and_what_is_said_of_a_list():
    assert [bool(ixtrial.randomise(MULTICENTRE, "s" * length).notes) for length in (15, 16)] == [True, False]
    assert ixtrial.randomise(MULTICENTRE, 0).seed == "0"
    for seed in (" ", 1.5):
        with pytest.raises(ixtrial.InputError, match="seed must be"):
            ixtrial.randomise(MULTICENTRE, seed)
    assert str(ixtrial.randomise(MULTICENTRE)).startswith("Randomised 144 patients, in 6 blocks of 24.")


ROSTERS = [
    Design.from_file(STORED.parent.parent / "examples" / "service.toml"),
    Design(["A", "B"], {"X": 3, "Y": 2}, 2, nested=True, delivers={"1": "B"}),
    Design(["A", "Wait"], 3, 2, batches=2, untreated=["Wait"], ratio=0.5),
    Design(3, False, 2, batches=2, centres=3, first_batch={"3": 2}),
]


@pytest.mark.parametrize("design", ROSTERS)
def test_a_list_of_any_roster_is_rechecked_and_coded_for_redcap(tmp_path, design):
    made = ixtrial.randomise(design)
    record = made.save(tmp_path / "list.csv")
    assert (len(made.table), json.loads(record.read_text())["format_version"]) == (design.patients, 2)
    assert "byte for byte" in str(ixtrial.recheck(record))
    table = pd.read_csv(tmp_path / "list.csv")
    table.to_csv(tmp_path / "again.csv", index=False)
    assert ixtrial.recheck(tmp_path / "again.csv", record=record).intact
    table.iloc[:, -1] = table.iloc[::-1, -1].to_numpy()
    table.iloc[1:].to_csv(tmp_path / "again.csv", index=False)
    assert not ixtrial.recheck(tmp_path / "again.csv", record=record).intact

    folder = made.save_redcap(tmp_path / "redcap")
    codes = pd.read_csv(folder / "codebook.csv", dtype=str).query("field == 'allocation'").set_index("code")
    groups = pd.read_csv(folder / "allocation.csv", dtype=str)["redcap_randomization_group"]
    written = pd.read_csv(tmp_path / "list.csv", dtype=str).iloc[:, 3:]
    assert codes.loc[groups, written.columns].reset_index(drop=True).equals(written)
    assert codes["label"].is_unique


def test_blocks_of_different_sizes_and_empty_ones_are_summarised():
    lead = "Randomised 14 patients, in 3 blocks of 2 to 6. 1 other block has no patients."
    assert str(ixtrial.randomise(Design(2, {"X": 3, "Y": 1}, batches=2, first_batch={"4": 2}))).startswith(lead)


def test_redcaps_files_of_a_format_1_design_are_made_again_byte_for_byte(tmp_path):
    folder = ixtrial.Randomisation.from_record(STORED / "list-1" / "list.record.json").save_redcap(tmp_path / "redcap")
    for name in ("allocation.csv", "codebook.csv", "data-dictionary.csv"):
        assert (folder / name).read_bytes() == (STORED / "list-1" / "redcap" / name).read_bytes()
