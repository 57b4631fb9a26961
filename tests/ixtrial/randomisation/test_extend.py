import json
from dataclasses import replace

import pandas as pd
import pytest

import ixtrial
from ixtrial import Design, InputError, Randomisation
from tests.command import ixtrial_command

FIRST = Design(["A", "B", "Wait"], {"North": ["N1", "N2"], "South": ["S1", "S2"]}, batches=3, untreated=["Wait"])
TEAMS = {"North": ["N0", "N1", "N2"], "South": ["S1", "S2"], "West": ["W1"]}
LONGER = replace(FIRST, therapists=TEAMS, centres=1, batches=5, first_batch={"N0": 4, "W1": 5}, last_batch={"S1": 3})
# N2 leaves before the third batch.
CHANGED = replace(FIRST, last_batch={"N2": 2})


@pytest.fixture
def record(tmp_path):
    return ixtrial.randomise(FIRST).save(tmp_path / "list.csv")


def north(record, patient, batch):
    return ixtrial.allocate(record, patient, centre="North", batch=batch)


def test_a_changed_roster_leaves_the_recorded_batches_and_their_redcap_codes(record, tmp_path):
    first, longer = Randomisation.from_record(record), Randomisation.from_record(record, design=LONGER)
    assert longer.table.query("batch <= 3").to_numpy().tolist() == first.table.to_numpy().tolist()
    assert set(longer.table.query("batch == 5")["therapist"]) == {"N0", "N1", "N2", "S2", "W1", None}
    books = [
        pd.read_csv(made.save_redcap(tmp_path / str(at)) / "codebook.csv") for at, made in enumerate([first, longer])
    ]
    before, after = (book.query("field == 'allocation'")["label"].tolist() for book in books)
    assert (before[-1], after) == ("Wait", [*before, "A / N0", "B / N0", "A / W1", "B / W1"])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"last_batch": {"S1": 1}}, "centre 'South', batch '2': it would lose 'S1'"),
        ({"last_batch": {"S1": 2, "S2": 2}}, "centre 'South', batch '3': it would have no patients"),
        ({"first_batch": {"W1": 4}}, "centre 'North', batch '1': it would gain 'N0'"),
        ({"first_batch": {"N0": 4}}, "centre 'West', batch '1': it had no patients"),
        ({"caseloads": {"N2": 4}}, "'N2' would have 4 patients in place of 2"),
        ({"interventions": ["B", "A", "Wait"]}, "interventions would differ"),
        ({"ratio": 2}, "8 patients in place of 6"),
        ({"therapists": TEAMS | {"North": ["N0", "N2", "N1"]}}, "another order"),
        ({"therapists": dict(sorted(TEAMS.items(), key=lambda team: team[0] != "South")), "centres": 1}, "its place"),
    ],
)
def test_a_change_to_a_recorded_block_is_refused_with_its_cause(record, change, cause):
    with pytest.raises(InputError, match=cause):
        Randomisation.from_record(record, design=replace(LONGER, **change))


def test_numbered_therapists_can_be_named_by_their_numbers(tmp_path):
    record = ixtrial.randomise(Design(2, 2, centres=2)).save(tmp_path / "list.csv")
    made = ixtrial.allocate(record, "P1", centre=2)
    with pytest.raises(InputError, match=r"centre '2', batch '1': its therapists would be renumbered.*Name the"):
        Randomisation.from_record(record, design=Design(2, {"1": 3, "2": 2}, batches=2, first_batch={"3": 2}))
    named = Design(2, {"1": ["1", "2", "5"], "2": ["3", "4"]}, batches=2, first_batch={"5": 2})
    longer = Randomisation.from_record(record, design=named).save(tmp_path / "longer.csv")
    assert ixtrial.allocate(longer, "P1", centre=2, batch=1).therapist == str(made.therapist)


@pytest.mark.parametrize("design", [FIRST, Design(2, {"North": 2, "South": 2}, batches=3)])
@pytest.mark.parametrize("folder", [".", "elsewhere"])
@pytest.mark.parametrize("starter", ["before", "old", "new"])
def test_both_records_use_one_ledger_whichever_starts_it(tmp_path, design, folder, starter):
    first = ixtrial.randomise(design)
    old = first.save(tmp_path / "list.csv")
    if starter == "before":
        north(old, 1, 1)
    new = Randomisation.from_record(old, 4).save(tmp_path / folder / "longer.csv")
    made = [north(new if starter == "new" else old, 1, 1), north(new, 2, 1), north(new, 3, 4), north(old, 4, 1)]
    assert [one.entry for one in made] == [1, 2, 3, 4]
    assert [made[at].therapist for at in (0, 1, 3)] == list(first.table["therapist"][:3])
    assert "follows longer.record.json" in made[3].notes[0]
    assert len(list(tmp_path.rglob("*.sqlite"))) == 1
    assert [ixtrial.recheck(record).ledger["entries"] for record in (old, new)] == [4, 4]
    needs_nothing_new = design is not FIRST and folder == "." and starter != "before"
    assert json.loads(new.read_text())["format_version"] == (1 if needs_nothing_new else 2)


def test_the_older_record_is_refused_for_a_changed_block_at_once(record, tmp_path):
    with pytest.raises(InputError, match="batch '3': it would lose 'N2'"):
        Randomisation.from_record(record, design=CHANGED)
    changed = Randomisation.from_record(record, design=CHANGED, from_batch=3)
    assert "differs from the earlier one in 1 block" in changed.notes[0]
    newer = changed.save(tmp_path / "newer.csv")
    with pytest.raises(InputError, match=r"superseded in centre 'North', batch '3'\. Use newer\.record\.json"):
        north(record, 1, 3)
    assert north(record, 1, 2).entry == 1
    assert {north(newer, patient, 3).therapist for patient in (2, 3, 4)} == {"N1", None}
    with pytest.raises(InputError, match="has 3 allocations in it"):
        Randomisation.from_record(record, 4)


def test_extending_a_superseded_record_cannot_undo_the_change(record, tmp_path):
    Randomisation.from_record(record, design=CHANGED, from_batch=3).save(tmp_path / "newer.csv")
    with pytest.raises(InputError, match=r"superseded by newer\.record\.json"):
        Randomisation.from_record(record, 4)


def test_a_block_with_an_allocation_never_changes(record, tmp_path):
    planned = Randomisation.from_record(record, design=CHANGED, from_batch=3)
    north(record, 1, 3)
    for call in (
        lambda: planned.save(tmp_path / "newer.csv"),
        lambda: Randomisation.from_record(record, design=CHANGED, from_batch=2),
    ):
        with pytest.raises(InputError, match=r"centre 'North', batch '3' would change.*1 allocation in it"):
            call()
    assert not list(tmp_path.glob("newer*"))


@pytest.mark.parametrize("lose", [lambda path: path.unlink(), lambda path: path.write_bytes(b"")])
def test_an_extension_does_not_start_afresh_when_its_ledger_is_lost(record, tmp_path, lose):
    ledger = north(record, 1, 1).ledger
    longer = Randomisation.from_record(record, 4).save(tmp_path / "longer.csv")
    lose(ledger)
    with pytest.raises(InputError, match="which is missing"):
        north(longer, 2, 1)
    assert not ixtrial.recheck(longer).intact


def test_the_command(record, tmp_path):
    (tmp_path / "new.toml").write_text(
        'interventions = ["A", "B", "Wait"]\nuntreated = ["Wait"]\nbatches = 3\nlast_batch = {N2 = 2}\n'
        'therapists = {North = ["N1", "N2"], South = ["S1", "S2"]}\n'
    )
    flags = ["randomise", "--extend", record, "new.toml", "--batches", 4, "--out", "new.csv"]
    assert "it would lose 'N2'" in ixtrial_command(*flags, cwd=tmp_path).stderr
    run = ixtrial_command(*flags, "--from-batch", 3, "--show", cwd=tmp_path)
    assert (run.returncode, "None" in run.stdout) == (0, False)
    assert Randomisation.from_record(tmp_path / "new.record.json").design == replace(CHANGED, batches=4)
