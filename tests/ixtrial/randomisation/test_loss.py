"""A ledger that was lost, emptied or restored never hands out a row again, if anything in its folder shows it."""

import os
import random
import re
import shlex
import shutil
import sqlite3
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from unittest.mock import Mock
from urllib.parse import unquote, urlsplit

import pytest

import ixtrial
from ixtrial import Design, InputError, Randomisation
from ixtrial.randomisation import ledger as ledgers
from ixtrial.randomisation import traces
from tests.command import ixtrial_command

STORED = Path(__file__).parents[2] / "stored"
DESIGN = Design(["Alpha", "Beta"], ["Ann", "Bob", "Smith, J"], 3, batches=2)
SEED = "a seed for the tests"
AWAY = {"A": [], "B": ["Ann", "Smith, J"], "C": ["Bob"]}


class Trial:
    """It has three allocations, and `old` is its ledger as it was after the first."""

    def __init__(self, folder):
        self.folder, self.ledger, self.tally = folder, folder / "list.ledger.sqlite", folder / "list.tally.jsonl"
        self.record = ixtrial.randomise(DESIGN, SEED).save(folder / "list.csv")
        self.rows = [self.allocate("A")]
        self.old = self.ledger.read_bytes()
        self.rows += [self.allocate("B"), self.allocate("C")]

    def allocate(self, patient):
        made = ixtrial.allocate(self.record, patient, batch=1, unavailable=AWAY.get(patient, []))
        return made.entry, made.intervention, made.therapist

    def copy(self, name):
        (self.folder / name).parent.mkdir(exist_ok=True)
        return shutil.copy(self.ledger, self.folder / name)

    def export(self, name, edit=lambda table: table, **options):
        edit(ixtrial.allocations(self.record)).to_csv(self.folder / name, index=False, **options)
        return self.folder / name

    def workbook(self, name):
        ixtrial.allocations(self.record).to_excel(self.folder / name, index=False)
        return self.folder / name

    def files(self):
        return {path: path.read_bytes() for path in self.folder.rglob("*") if path.is_file()}


@pytest.fixture
def trial(tmp_path):
    return Trial(tmp_path)


LOSSES = {
    "deleted": lambda trial: trial.ledger.unlink(),
    "emptied": lambda trial: trial.ledger.write_bytes(b""),
    "restored": lambda trial: trial.ledger.write_bytes(trial.old),
}
TRACES = {
    "tally": lambda trial: trial.tally,
    "tally's conflict copy": lambda trial: shutil.copy(trial.tally, trial.folder / "list.tally (PC 2).jsonl"),
    "conflict copy": lambda trial: trial.copy("list.ledger (conflicted copy 2026-01-05).sqlite"),
    "copy of any name": lambda trial: trial.copy("monday.bak"),
    "copy in a subfolder": lambda trial: trial.copy("backups/list.ledger.sqlite"),
    "export": lambda trial: trial.export("so far.csv"),
    "export with outcomes": lambda trial: trial.export(
        "data.txt", lambda table: table.assign(outcome=1.5, patient="hidden")[::-1], sep=";", encoding="utf-16"
    ),
    "export saved by Excel": pytest.param(lambda trial: trial.workbook("so far.xlsx"), marks=pytest.mark.slow),
    "later record": lambda trial: Randomisation.from_record(trial.record, 3).save(trial.folder / "longer.csv"),
}


@pytest.mark.parametrize("lose", LOSSES.values(), ids=LOSSES)
@pytest.mark.parametrize("leave", TRACES.values(), ids=TRACES)
def test_any_one_trace_stops_every_command_until_the_loss_is_accepted(trial, lose, leave):
    trace = leave(trial)
    if trace != trial.tally:
        trial.tally.unlink()
    assert ixtrial.recheck(trial.record).intact
    lose(trial)
    before = trial.files()
    for call in (
        lambda: trial.allocate("D"),
        lambda: ixtrial.allocations(trial.record),
        lambda: Randomisation.from_record(trial.record, design=replace(DESIGN, replicates=4), from_batch=1),
    ):
        with pytest.raises(InputError, match=re.escape(trace.name)):
            call()
    [problem] = ixtrial.recheck(trial.record).problems
    assert trace.name in problem
    assert not any(secret in problem for secret in ("Alpha", "Beta", "Ann", "damaged"))
    assert trial.files() == before

    assert ixtrial.accept_loss(trial.record) == trial.ledger
    assert [trial.allocate(patient) for patient in "ABC"] == trial.rows
    assert "a loss of allocations was accepted" in " ".join(str(ixtrial.recheck(trial.record)).split())
    lose(trial)
    with pytest.raises(InputError, match="same rows again"):
        trial.allocate("D")


def test_a_damaged_workbook_does_not_stop_an_allocation(trial):
    whole = trial.workbook("so far.xlsx").read_bytes()
    (trial.folder / "so far.xlsx").write_bytes(whole[: len(whole) // 2])
    assert trial.allocate("D")[0] == 4


@pytest.mark.parametrize("lose", LOSSES.values(), ids=LOSSES)
def test_the_copy_that_is_advised_carries_the_trial_on(trial, lose):
    (trial.folder / "first.bak").write_bytes(trial.old)
    trial.copy("second.bak")
    lose(trial)
    with pytest.raises(InputError) as refusal:
        trial.allocate("D")
    source, target = re.search(r"again\. (.*) has everything: copy it to (.*)\.$", str(refusal.value)).groups()
    assert Path(source).name == "second.bak"
    shutil.copy(source, target)
    assert trial.allocate("D")[0] == 4
    backup = ixtrial.recheck(source)
    assert (backup.intact, backup.ledger["entries"]) == (True, 3)
    assert "it is a copy" in " ".join(str(backup).split())


def test_a_later_backup_of_the_whole_folder_shows_a_loss(trial):
    shutil.copy(trial.record, Path(trial.copy("friday/list.ledger.sqlite")).parent)
    trial.tally.unlink()
    trial.ledger.write_bytes(trial.old)
    with pytest.raises(InputError, match=r"friday.list\.ledger\.sqlite has everything"):
        trial.allocate("D")


def test_an_old_backup_is_not_taken_for_a_renamed_ledger(trial):
    (trial.folder / "backup.ledger.sqlite").write_bytes(trial.old)
    renamed = trial.ledger.rename(trial.folder / "renamed.ledger.sqlite")
    with pytest.raises(InputError, match="are all ledgers of this trial"):
        trial.allocate("D")
    latest = renamed.read_bytes()
    renamed.unlink()
    with pytest.raises(InputError, match="shows entries 2 and 3"):
        trial.allocate("D")
    (trial.folder / "backup.ledger.sqlite").write_bytes(latest)
    assert trial.allocate("D")[0] == 4


def test_two_copies_that_were_both_used_are_named(tmp_path):
    trial = Trial(tmp_path / "office")
    laptop = shutil.copytree(trial.folder, tmp_path / "laptop")
    trial.allocate("D")
    shutil.copy(ixtrial.allocate(laptop / "list.record.json", "E", batch=1).ledger, trial.folder / "from-laptop.db")
    with pytest.raises(InputError, match=r"from-laptop\.db have been used"):
        trial.allocate("F")
    ixtrial.accept_loss(trial.record)
    assert trial.allocate("F")[0] == 5


@pytest.mark.parametrize(
    "name", ["list.ledger.sqlite", "list.ledger.sqlite-journal", "list.ledger.zip", ".list.ledger.sqlite.icloud"]
)
def test_what_is_left_of_a_ledger_shows_that_there_was_one(tmp_path, name):
    record = ixtrial.randomise(DESIGN).save(tmp_path / "list.csv")
    (tmp_path / name).write_bytes(b"" if name == "list.ledger.sqlite" else b"remains")
    with pytest.raises(InputError, match=f"{name} shows that there was a ledger"):
        ixtrial.allocate(record, "A", batch=1)
    ixtrial.accept_loss(record)
    assert ixtrial.allocate(record, "A", batch=1).entry == 1


def test_other_trials_and_older_backups_raise_no_alarm(trial):
    (trial.folder / "old.ledger.sqlite").write_bytes(trial.old)
    trial.export("early.csv", lambda table: table.assign(allocated_at="2026-01-05"))
    rehearsal = Trial(trial.folder / "rehearsal")
    rehearsal.record.write_text(rehearsal.record.read_text().replace('"created": "2', '"created": "1'))
    rehearsal.allocate("Z")
    # The first of these seeds gives the same first row as the trial's own.
    seeds = sorted(map(str, range(20)), key=lambda seed: first_row(seed) != first_row(SEED))
    assert first_row(seeds[0]) == first_row(SEED)
    for seed, patients in zip(seeds, ["X", "STUVW"], strict=False):
        other = ixtrial.randomise(DESIGN, seed).save(trial.folder / f"other{seed}.csv")
        made = [ixtrial.allocate(other, patient, batch=1) for patient in patients]
        ixtrial.allocations(other).to_csv(trial.folder / f"export{seed}.csv")
    made[0].ledger.unlink()
    assert trial.allocate("D")[0] == 4
    assert ixtrial.recheck(trial.record).intact
    with pytest.raises(InputError, match="nothing was changed"):
        ixtrial.accept_loss(trial.record)


def first_row(seed):
    return ixtrial.randomise(DESIGN, seed).table.iloc[0].tolist()


@pytest.mark.parametrize("seed", range(3))
def test_no_run_of_backups_losses_and_restores_gives_a_row_twice(tmp_path, seed):
    rng, trial = random.Random(seed), Trial(tmp_path)
    states, entries = [b"", trial.old], [1, 2, 3]
    for patient in range(14):
        with suppress(InputError):
            entries.append(trial.allocate(patient)[0])
            states.append(trial.ledger.read_bytes())
        trial.ledger.write_bytes(rng.choice([states[-1], rng.choice(states)]))
    assert entries == list(range(1, len(entries) + 1))
    assert 4 < len(entries) < 17


def test_a_tally_that_is_cut_short_or_cannot_be_written_stops_nothing(trial):
    trial.tally.write_bytes(trial.tally.read_bytes()[:-20])
    without_d = trial.ledger.read_bytes()
    assert trial.allocate("D")[0] == 4
    with_d = trial.ledger.read_bytes()
    trial.ledger.write_bytes(without_d)
    with pytest.raises(InputError, match="shows entry 4,"):
        trial.allocate("E")
    trial.ledger.write_bytes(with_d)
    trial.tally.unlink()
    trial.tally.mkdir()
    assert "The allocation stands" in ixtrial.allocate(trial.record, "E", batch=1).notes[0]


def test_a_disk_without_hard_links_gets_its_ledger(tmp_path, monkeypatch):
    def link(*_):
        raise PermissionError

    monkeypatch.setattr(os, "link", link)
    assert Trial(tmp_path).rows[-1][0] == 3
    assert len(list(tmp_path.iterdir())) == 4


def test_recheck_says_that_there_is_no_ledger(tmp_path):
    result = ixtrial.recheck(ixtrial.randomise(DESIGN).save(tmp_path / "list.csv"))
    assert result.intact
    assert "recorded; there is no ledger." in " ".join(str(result).split())


def test_a_released_trial_with_no_tally_is_guarded_by_its_export(tmp_path):
    folder = shutil.copytree(STORED / "ledger-1", tmp_path / "trial")
    for name in ("list.ledger.sqlite", "longer.record.json"):
        (folder / name).unlink()
    with pytest.raises(InputError, match=r"allocations\.csv shows entries 1, 2, 3"):
        ixtrial.allocate(folder / "list.record.json", "new", centre="North", batch=1)


def test_a_stored_tally_of_format_1_is_read(tmp_path):
    folder = shutil.copytree(STORED / "tally-1", tmp_path / "trial")
    record = folder / "list.record.json"
    assert "loss of allocations was accepted" in " ".join(str(ixtrial.recheck(record)).split())
    (folder / "list.ledger.sqlite").unlink()
    with pytest.raises(InputError, match="shows entries 1 and 2,"):
        ixtrial.allocate(record, "new")


def test_the_command_follows_its_own_advice(tmp_path):
    trial = Trial(tmp_path / "our trial (2026)")
    trial.ledger.unlink()
    with pytest.raises(InputError) as refusal:
        trial.allocate("D")
    advice = shlex.split(re.search("`ixtrial (.*)`", str(refusal.value))[1])
    assert ixtrial_command(*advice, "--patient", "D").returncode == 2
    assert ixtrial_command(*advice).returncode == 0
    assert trial.allocate("A") == trial.rows[0]


@pytest.mark.parametrize("path", [r"\\server\share\a trial #1?\list.ledger.sqlite", r"Z:\50%\Zoë.ledger.sqlite"])
def test_sqlite_is_given_a_windows_path_whole_and_with_no_authority(path):
    parts = urlsplit(ledgers.as_uri(PureWindowsPath(path)))
    assert (parts.netloc, unquote(parts.path), parts.query, parts.fragment) == ("", path, "", "")


@pytest.mark.skipif(os.name != "posix", reason="imitates Windows with a POSIX path that starts with two slashes")
def test_a_ledger_on_a_mapped_drive_opens(tmp_path, monkeypatch):
    resolve = Path.resolve
    # Windows resolves a mapped drive to //server/share, and makes the server the authority of its URI.
    monkeypatch.setattr(Path, "resolve", lambda path: Path(f"/{resolve(path)}"))
    monkeypatch.setattr(Path, "as_uri", lambda path: f"file:{path}")
    with pytest.raises(sqlite3.OperationalError, match="authority"):
        sqlite3.connect(tmp_path.resolve().as_uri(), uri=True)
    assert ixtrial.recheck(Trial(tmp_path / "a trial #1?").record).ledger["entries"] == 3


def test_a_ledger_that_is_out_of_reach_is_not_called_damaged(trial, monkeypatch):
    def refused(cause):
        for call in (lambda: trial.allocate("D"), lambda: ixtrial.recheck(trial.record)):
            with pytest.raises(InputError, match=cause) as refusal:
                call()
            assert "damaged" not in str(refusal.value)

    monkeypatch.setattr(ledgers, "WAIT_SECONDS", 0)
    with closing(sqlite3.connect(trial.ledger)) as other:
        other.execute("BEGIN EXCLUSIVE")
        refused("Another program has held")
    with monkeypatch.context() as patched:
        patched.setattr(ledgers, "as_uri", lambda path: "file://server/share")
        refused("invalid uri authority")
    with monkeypatch.context() as patched:
        patched.setattr(traces, "read_tally", Mock(side_effect=PermissionError(13, "Permission denied")))
        refused(r"list\.tally\.jsonl.*Permission denied")
    trial.ledger.unlink()
    if os.name == "posix":
        trial.ledger.symlink_to(trial.folder / "unplugged" / "list.ledger.sqlite")
        refused("is a link to")
        trial.ledger.unlink()
        trial.ledger.mkdir()
        refused("Is a directory")
