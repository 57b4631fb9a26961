import json
import os
import shutil
import sqlite3
import stat
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

import ixtrial
from ixtrial import Design, InputError
from ixtrial.output.files import write_file
from ixtrial.randomisation.ledger import opened

STORED = Path(__file__).parents[2] / "stored"
DESIGN = Design(["Alpha", "Beta"], ["Ann", "Bob", "Cy"], 2)
SEED = "a seed for the tests"


def change(ledger, script):
    with closing(sqlite3.connect(ledger)) as connection:
        connection.executescript(script)


@pytest.fixture
def trial(tmp_path):
    """A record, its ledger, and the six allocations in that."""
    record = ixtrial.randomise(DESIGN, SEED).save(tmp_path / "list.csv")
    made = [ixtrial.allocate(record, f"P{at}", unavailable=["Bob"] * (at % 2)) for at in range(1, 7)]
    return record, made[0].ledger, made


def test_the_list_the_record_and_the_ledger_each_lead_to_the_replay(trial):
    record, ledger, made = trial
    for path in (record.with_name("list.csv"), record, ledger):
        result = ixtrial.recheck(path)
        assert (result.intact, result.ledger["entries"], result.ledger["digest"]) == (True, 6, made[-1].digest)
        shown = str(result) + json.dumps(result.to_dict())
        assert not any(secret in shown for secret in ("Alpha", "Beta", "Ann", SEED))
    assert SEED.encode() not in ledger.read_bytes()
    if os.name == "posix":
        assert stat.S_IMODE(ledger.stat().st_mode) == 0o600


COPY = "previous, digest, time, list, {}, centre, batch, unavailable, row, intervention, therapist"
SHIFT = (
    "UPDATE entries SET number = -number WHERE number > 3; UPDATE entries SET number = {} - number WHERE number < 0;"
)
ALTERED = ["time", "patient", "centre", "batch", "unavailable", "intervention", "therapist", "digest", "previous"]


@pytest.mark.parametrize(
    ("script", "problem"),
    [
        *((f"UPDATE entries SET {name} = '[]' WHERE number = 3", "Entry 3 was altered") for name in ALTERED),
        ("UPDATE entries SET row = row + 1 WHERE number IN (1, 6)", "Entries 1 and 6 were altered"),
        ("UPDATE entries SET patient = CAST(x'ff' AS TEXT) WHERE number = 2", "Entry 2 was altered"),
        ("DELETE FROM entries WHERE number = 1", "Entry 1 was removed"),
        ("DELETE FROM entries WHERE number IN (3, 4)", "Entries 3 to 4 were removed"),
        ("DELETE FROM entries WHERE number = 3;" + SHIFT.format(-1), "Entry 3 does not follow"),
        (
            f"INSERT INTO entries SELECT 7, {COPY.format('patient')} FROM entries WHERE number = 2",
            "Entry 7 was inserted",
        ),
        (
            SHIFT.format(1) + f"INSERT INTO entries SELECT 4, {COPY.format('99')} FROM entries WHERE number = 3",
            "Entry 4 was altered or inserted",
        ),
        (
            "UPDATE entries SET number = -number WHERE number IN (2, 5);"
            "UPDATE entries SET number = 7 + number WHERE number < 0",
            "Entries 2 and 5 were moved",
        ),
        ("UPDATE lists SET design = '{}'", "list 1 was altered"),
        ("DELETE FROM lists", "last list was removed"),
        ("UPDATE trial SET trial = 'other'", "belongs to another trial"),
        ("DROP TABLE entries", "damaged"),
    ],
)
def test_a_changed_ledger_is_named_and_not_added_to(trial, script, problem):
    record, ledger, _ = trial
    change(ledger, script)
    before = ledger.read_bytes()
    [found] = ixtrial.recheck(ledger).problems
    assert problem in found
    for call in (lambda: ixtrial.allocate(record, "P7"), lambda: ixtrial.allocations(record)):
        with pytest.raises(InputError, match=problem):
            call()
    assert ledger.read_bytes() == before


def test_an_entry_sealed_with_the_seed_must_still_follow_the_rule(trial):
    _, path, _ = trial
    with opened(path, writing=True) as ledger:
        ledger.add(SEED, replace(ledger.entries[0], patient="P7"))
    assert "Entry 7 is not what the seed gives" in ixtrial.recheck(path).problems[0]


def test_without_the_tally_only_a_digest_kept_apart_shows_that_the_last_entries_were_removed(trial):
    record, ledger, made = trial
    change(ledger, "DELETE FROM entries WHERE number > 4")
    assert "shows entries 5 and 6" in ixtrial.recheck(ledger).problems[0]
    record.with_name("list.tally.jsonl").unlink()
    assert "last entries were removed" in ixtrial.recheck(ledger).not_checked[0]
    assert [ixtrial.recheck(ledger, digest=one.digest).intact for one in made] == [True] * 4 + [False] * 2
    ledger.unlink()
    assert "missing" in ixtrial.recheck(record, digest=made[0].digest).problems[0]
    with pytest.raises(InputError, match="64 hexadecimal"):
        ixtrial.recheck(record, digest=made[0].digest[:8])


def test_a_ledger_of_another_trial_or_a_newer_release_is_refused(trial, tmp_path):
    record, ledger, _ = trial
    other = ixtrial.randomise(DESIGN).save(tmp_path / "other.csv")
    shutil.copy(ledger, tmp_path / "other.ledger.sqlite")
    with pytest.raises(InputError, match="belongs to another trial"):
        ixtrial.allocate(other, "P7")
    (tmp_path / "other.ledger.sqlite").unlink()
    assert ixtrial.allocate(other, "P7").entry == 1
    same_seed = ixtrial.randomise(Design(3, 4), SEED).save(tmp_path / "same.csv")
    with pytest.raises(InputError, match="has the same seed"):
        ixtrial.allocate(same_seed, "P7")
    change(ledger, "PRAGMA user_version = 2")
    with pytest.raises(InputError, match="newer ixtrial"):
        ixtrial.allocate(record, "P7")


def test_a_renamed_record_keeps_its_ledger_and_one_taken_away_says_that_it_starts_afresh(trial, tmp_path):
    record, ledger, _ = trial
    renamed = record.rename(tmp_path / "renamed.record.json")
    assert ixtrial.allocate(renamed, "P7").entry == 7
    assert ixtrial.recheck(ledger).ledger["entries"] == 7
    (tmp_path / "away").mkdir()
    assert "new ledger" in ixtrial.allocate(shutil.copy(renamed, tmp_path / "away"), "P8").notes[0]


def test_nothing_replaces_a_ledger_even_under_another_name(trial, tmp_path):
    _, ledger, _ = trial
    for path in (
        ledger,
        shutil.copy(ledger, tmp_path / "backup.db"),
        f"{ledger}-journal",
        tmp_path / "list.tally.jsonl",
    ):
        with pytest.raises(InputError, match="never replaced"):
            write_file(path, "text", overwrite=True)


def test_guessing_is_summarised(tmp_path):
    record = ixtrial.randomise(Design(2, 2)).save(tmp_path / "list.csv")
    for patient, away in enumerate([[2], [2], [], []]):
        ixtrial.allocate(record, patient, unavailable=away)
    # Therapist 1's second patient is certain, where two of the three rows left were of that intervention.
    assert ixtrial.recheck(record).ledger["guessing"] == {
        "with_somebody_unavailable": 2,
        "mean_chance": (1 / 2 + 1 + 1 / 2 + 1) / 4,
        "certain": 2,
        "mean_chance_with_everyone": pytest.approx((1 / 2 + 2 / 3 + 1 / 2 + 1) / 4),
        "certain_with_everyone": 1,
        "made_certain": [2],
    }
    assert "declared unavailable: entry 2." in str(ixtrial.recheck(record))


def test_a_stored_ledger_of_format_1_replays_and_goes_on(tmp_path):
    folder = shutil.copytree(STORED / "ledger-1", tmp_path / "trial")
    record, exported = folder / "longer.record.json", (folder / "allocations.csv").read_text(encoding="utf-8")
    assert "byte for byte" in str(ixtrial.recheck(folder / "longer.csv"))
    assert ixtrial.allocations(record).to_csv(index=False, lineterminator="\n") == exported
    assert ixtrial.allocate(record, "new", centre="North", batch=3).entry == len(exported.splitlines())


# Each says that it is ready, and then allocates the patients that it is sent, showing each allocation.
WORKER = """
import json, sys
from ixtrial import allocate
print(flush=True)
for line in sys.stdin:
    record, patient, away = json.loads(line)
    made = allocate(record, patient, unavailable=away)
    print(json.dumps([made.entry, made.patient, made.intervention, made.therapist]), flush=True)
"""


def shown(record):
    return ixtrial.allocations(record)[["entry", "patient", "intervention", "therapist"]].to_numpy().tolist()


@pytest.mark.slow
def test_simultaneous_processes_never_share_a_row_even_at_the_start(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    workers = [subprocess.Popen([sys.executable, "-c", WORKER], **pipes) for _ in range(3)]
    try:
        for worker in workers:
            worker.stdout.readline()
        for attempt in range(5):
            made = ixtrial.randomise(Design(2, 5))
            record = made.save(tmp_path / str(attempt) / "list.csv")
            for at, worker in enumerate(workers):
                patients = ["shared", *(f"{at}-{own}" for own in range(3))]
                worker.stdin.writelines(json.dumps([str(record), patient, []]) + "\n" for patient in patients)
                worker.stdin.flush()
            answers = {tuple(json.loads(worker.stdout.readline())) for worker in workers for _ in range(4)}
            assert sorted(map(list, answers)) == shown(record)
            assert [row[2:] for row in shown(record)] == made.table[["intervention", "therapist"]].to_numpy().tolist()
    finally:
        for worker in workers:
            worker.kill()
            worker.communicate()


def test_simultaneous_threads_never_share_a_row(tmp_path):
    record = ixtrial.randomise(DESIGN).save(tmp_path / "list.csv")
    with ThreadPoolExecutor(4) as pool:
        made = list(pool.map(lambda patient: ixtrial.allocate(record, patient), range(12)))
    assert sorted(one.entry for one in made) == list(range(1, 13))
    assert ixtrial.recheck(record).intact


# Forks a process for each SQL statement in turn, which kills itself there. A cache of one page makes SQLite write to
# the file before it commits.
AT_EACH_STATEMENT = """
import itertools, os, signal, sqlite3, sys
from ixtrial import allocate, allocations, recheck, randomise, Design
connect = sqlite3.connect

def die_at(step):
    steps = itertools.count()
    def connecting(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.execute("PRAGMA cache_size = 1")
        connection.set_trace_callback(lambda _: next(steps) == step and os.kill(os.getpid(), signal.SIGKILL))
        return connection
    sqlite3.connect = connecting

made = randomise(Design(2, 3))
for step in itertools.count():
    record = made.save(f"{sys.argv[1]}/{step}/list.csv")
    if not (child := os.fork()):
        die_at(step)
        allocate(record, "first")
        os._exit(0)
    status = os.waitpid(child, 0)[1]
    assert allocate(record, "first").repeat == (status == 0)
    assert allocate(record, "second").therapist == made.table["therapist"][1]
    assert recheck(record).intact
    if not os.WIFSIGNALED(status):
        break
print(step)
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_process_killed_at_each_statement_leaves_a_ledger_that_goes_on(tmp_path):
    run = subprocess.run(
        [sys.executable, "-c", AT_EACH_STATEMENT, tmp_path], capture_output=True, text=True, check=False
    )
    assert run.returncode == 0, run.stderr
    assert int(run.stdout) > 20


@pytest.mark.slow
def test_a_process_killed_at_any_moment_loses_nothing_that_it_showed(tmp_path):
    record = ixtrial.randomise(Design(2, 4, 100)).save(tmp_path / "list.csv")
    answers = []
    for attempt in range(4):
        requests = [json.dumps([str(record), f"{attempt}-{at}", [at % 4 + 1]]) for at in range(150)]
        (tmp_path / "requests").write_text("\n".join(requests))
        with (tmp_path / "requests").open() as source:
            worker = subprocess.Popen([sys.executable, "-c", WORKER], stdin=source, stdout=subprocess.PIPE, text=True)
        with worker:
            lines = [worker.stdout.readline() for _ in range(3)]
            time.sleep(0.013 * attempt)
            worker.kill()
            answers += map(json.loads, [*lines[1:], *(line for line in worker.stdout if line.endswith("\n"))])
        kept = shown(record)
        assert all(answer in kept for answer in answers)
        assert len(kept) <= len(answers) + attempt + 1
