import json
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ixtrial
from ixtrial import Design, InputError
from ixtrial.randomisation.block_queue import BlockQueue
from ixtrial.randomisation.blocks import blocks_of
from ixtrial.simulation.service import AT_RANDOM, Service
from tests.command import ixtrial_command

SERVICE = Design(
    ["CBT", "Counselling"],
    {"North": ["N1", "N2", "N3"], "South": ["S1", "Smith, J"]},
    batches=2,
    caseloads={"N1": 4},
    last_batch={"S1": 1, "Smith, J": 1},
)
WAITING = Design(["CBT", "Group", "Wait"], 4, 2, batches=2, untreated=["Wait"], ratio=1.5)
SEEDS = [str(seed) for seed in range(6000)]


def recorded(folder, design, seed="a seed for the tests"):
    made = ixtrial.randomise(design, seed)
    return made.save(folder / "list.csv"), made.table


class FirstAvailable(BlockQueue):
    """The foil: the rows that were passed over stay at the front."""

    def take(self, unavailable):
        taken = next(number for number in self.waiting if self.row(number).holder not in unavailable)
        self.waiting.remove(taken)
        return taken


@pytest.mark.parametrize(("rule", "is_fair"), [(BlockQueue, True), (FirstAvailable, False)])
def test_each_usable_row_is_equally_likely_whatever_came_before(rule, is_fair):
    block, away = blocks_of(Design(2, 3))[1, 1], [{"1"}, {"2"}, set(), set()]
    chances = dict(histories(block, away))
    queues = (rule(block, seed) for seed in SEEDS)
    seen = Counter(tuple(queue.take(names) for names in away) for queue in queues)
    assert set(seen) <= set(chances)
    fit = stats.chisquare([seen[run] for run in chances], [chance * len(SEEDS) for chance in chances.values()])
    assert (fit.pvalue > 0.001) == is_fair


def test_simulate_allocates_as_allocate_does():
    """Therapists have unequal caseloads and are away by chance; a patient for whom nobody is there waits."""
    block, chances = blocks_of(Design(2, 3, caseloads={"1": 4}))[1, 1], {"1": 0.3, "2": 0.9, "3": 0.6}
    rng, by_allocate = np.random.default_rng(0), Counter()
    for seed in SEEDS:
        queue, taken = BlockQueue(block, seed), []
        while len(taken) < 3:
            if number := queue.take({name for name, chance in chances.items() if rng.random() > chance}):
                taken.append(queue.row(number).therapist)
        by_allocate[tuple(taken)] += 1
    therapists = np.array([row.therapist for row in block.rows])

    def agreement(availability):
        nothing = np.zeros((len(SEEDS), len(therapists)))
        rows = Service(availability, 1, 0).allocated(AT_RANDOM, rng, therapists - 1, nothing[0], nothing)
        by_simulate = Counter(map(tuple, therapists[rows[:, :3]].tolist()))
        return stats.chi2_contingency(pd.DataFrame([by_allocate, by_simulate]).fillna(0)).pvalue

    assert agreement(list(chances.values())) > 0.001 > agreement([0.4, 0.9, 0.6])


def histories(block, away, taken=(), chance=1.0):
    """Every run of rows with its chance, if each usable row is equally likely at each step."""
    if not away:
        yield taken, chance
        return
    usable = [at for at, row in enumerate(block.rows, start=1) if at not in taken and row.holder not in away[0]]
    for number in usable:
        yield from histories(block, away[1:], (*taken, number), chance / len(usable))


@pytest.mark.parametrize(("rule", "has_backlog"), [(BlockQueue, False), (FirstAvailable, True)])
def test_a_therapist_who_returns_has_no_backlog(rule, has_backlog):
    block, returns = blocks_of(Design(2, 4, 2))[1, 1], 0
    for seed in SEEDS[:2000]:
        queue = rule(block, seed)
        for _ in range(6):
            queue.take({"1"})
        returns += queue.row(queue.take(())).therapist == 1
    # They hold four of the ten rows that are left.
    assert (stats.binomtest(returns, 2000, 0.4).pvalue < 0.001) == has_backlog


def test_absence_does_not_tilt_the_odds_of_an_untreated_arm():
    block = blocks_of(Design(["CBT", "Wait"], 4, 2, untreated=["Wait"]))[1, 1]
    queues = (BlockQueue(block, seed) for seed in SEEDS[:2000])
    waiting = sum(queue.row(queue.take({"1", "2", "3"})).therapist is None for queue in queues)
    assert stats.binomtest(waiting, 2000, 0.5).pvalue > 0.001


@pytest.mark.parametrize("design", [WAITING, Design(2, False, 3), Design({"talk": 2, "drug": ["no", "yes"]}, 2)])
def test_with_everyone_available_it_follows_the_list(tmp_path, design):
    record, table = recorded(tmp_path, design)
    block = table[table["batch"] == 1].head(12)
    for at, row in enumerate(block.to_dict("records")):
        made = ixtrial.allocate(record, at, batch=1)
        arm = row["intervention"] if "intervention" in row else f"{row['talk']}:{row['drug']}"
        assert (made.intervention, made.therapist, made.entry) == (arm, row.get("therapist"), at + 1)
        assert any("new ledger" in note for note in made.notes) == (at == 0)
    shared = block.columns.drop("position")
    assert ixtrial.allocations(record)[shared].to_numpy().tolist() == block[shared].to_numpy().tolist()


def test_a_block_ends_balanced_and_then_is_used_up(tmp_path):
    record, table = recorded(tmp_path, SERVICE)
    where = {"centre": "north", "batch": 2}
    made = [ixtrial.allocate(record, at, **where, unavailable=["n1"]) for at in range(4)]
    assert {one.therapist for one in made} == {"N2", "N3"}
    before = (tmp_path / "list.ledger.sqlite").read_bytes()
    with pytest.raises(InputError, match="Nobody who is available has a place left in centre 'North', batch '2'"):
        ixtrial.allocate(record, 4, **where, unavailable="N1")
    assert (tmp_path / "list.ledger.sqlite").read_bytes() == before
    made += [ixtrial.allocate(record, at, **where) for at in range(4, 8)]
    block = table.query("centre == 'North' and batch == 2")[["intervention", "therapist"]]
    assert sorted([one.intervention, one.therapist] for one in made) == sorted(block.to_numpy().tolist())
    before = (tmp_path / "list.ledger.sqlite").read_bytes()
    with pytest.raises(InputError, match="is used up: it has had its 8 patients"):
        ixtrial.allocate(record, 8, **where)
    assert ixtrial.allocate(record, 7, **where).repeat
    assert (tmp_path / "list.ledger.sqlite").read_bytes() == before


def test_asking_again_gives_the_same_answer(tmp_path):
    record, _ = recorded(tmp_path, SERVICE)
    first = ixtrial.allocate(record, "Zoë 1", centre="North", batch=1)
    again = ixtrial.allocate(record, " Zoe\u0308 1 ", centre="North", batch="1", unavailable=[first.therapist])
    assert again.to_dict() == first.to_dict() | {"repeat": True, "notes": again.notes}
    assert "This is a repeat" in str(again)
    assert "allocation stands" in again.notes[0]
    with pytest.raises(InputError, match="was allocated in centre 'North', batch '1'"):
        ixtrial.allocate(record, "Zoë 1", centre="South", batch=1)
    for spelling in ("zoë 1", "Zoë1", "Zoë \uff11"):
        with pytest.raises(InputError, match="differs only by case"):
            ixtrial.allocate(record, spelling, centre="North", batch=1)
    assert len(ixtrial.allocations(record)) == 1


@pytest.mark.parametrize(("first", "second"), [("001", 1), (7, "7.0"), ("P1", "p 01"), ("01-002", "1-2")])
def test_an_id_that_is_only_padded_differently_is_refused(tmp_path, first, second):
    record, _ = recorded(tmp_path, Design(2, 2))
    ixtrial.allocate(record, first)
    with pytest.raises(InputError, match=f"'{second}' differs only .* from '{first}', in entry 1"):
        ixtrial.allocate(record, second)
    assert ixtrial.allocate(record, f"{first}0").entry == 2


def test_a_released_ledger_that_holds_two_spellings_goes_on(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[2] / "stored" / "ledger-1-two-spellings", tmp_path / "trial")
    record = folder / "list.record.json"
    made = [ixtrial.allocate(record, patient) for patient in ("1", "001", "2")]
    assert [(one.entry, one.repeat) for one in made] == [(2, True), (1, True), (3, False)]
    with pytest.raises(InputError, match="'01' differs only"):
        ixtrial.allocate(record, "01")
    assert ixtrial.recheck(record).intact


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"unavailable": ["N9"]}, "'N9', in --unavailable, is not one of the therapists of centre 'North'"),
        ({"unavailable": ["S1"]}, "'S1', in --unavailable, is not one of"),
        ({"unavailable": [""]}, "'', in --unavailable"),
        ({"unavailable": ["N1,N2", "N3"]}, "Nobody who is available"),
        ({"centre": "South", "unavailable": ["Smith, J", "S1"]}, "Nobody who is available"),
        ({"centre": None}, "Say which centre"),
        ({"batch": None}, "Say which batch"),
        ({"batch": 3}, "'3', in --batch, is not one of the batches"),
        ({"centre": "South", "batch": 2}, "no patients in centre 'South', batch '2'"),
        ({"patient": " "}, "is empty"),
        ({"patient": 1.0}, "text or a whole number"),
        ({"patient": "P\u200b1"}, "invisible"),
        ({"patient": "P\x1b[2J"}, "invisible"),
        ({"patient": "P\udcff"}, "invisible or invalid"),
        ({"patient": "P" * 201}, "longer than"),
    ],
)
def test_a_request_that_cannot_be_met_starts_no_ledger(tmp_path, change, cause):
    record, _ = recorded(tmp_path, SERVICE)
    with pytest.raises(InputError, match=cause):
        ixtrial.allocate(record, **{"patient": "P1", "centre": "North", "batch": 1} | change)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["list.csv", "list.record.json"]


def test_designs_in_which_absence_means_something_else(tmp_path):
    with pytest.raises(InputError, match="has no therapists"):
        ixtrial.allocate(recorded(tmp_path / "none", Design(2, False, 3))[0], 1, unavailable=[1])
    nested = ixtrial.allocate(recorded(tmp_path / "nested", Design(2, 4, nested=True))[0], 1, unavailable=[1, 2])
    assert nested.intervention == 2
    assert "changes the odds" in nested.notes[-1]
    with pytest.raises(InputError, match=r"list's record is .*list\.record\.json"):
        ixtrial.allocate(tmp_path / "nested" / "list.csv", 1)


def test_the_export_goes_into_analyse_with_text_kept_as_text(tmp_path):
    record, _ = recorded(tmp_path, WAITING)
    patients = ["=1+1", "x'); DROP TABLE entries; --", "[bold]007", "007", *(f"P{at}" for at in range(46))]
    made = [
        ixtrial.allocate(record, patient, batch=at % 2 + 1, unavailable=[at % 4 + 1] * (at < 20))
        for at, patient in enumerate(patients)
    ]
    assert "[bold]007" in str(made[2])
    assert ixtrial_command("allocate", record, "--export", tmp_path / "out.csv").returncode == 0
    export = pd.read_csv(tmp_path / "out.csv", dtype=str, keep_default_na=False)
    assert list(export["patient"]) == ["'=1+1", *patients[1:]]
    assert list(export["therapist"]) == [str(one.therapist or "") for one in made]
    outcome = np.random.default_rng(0).normal(size=len(made))
    export.assign(outcome=outcome).to_csv(tmp_path / "data.csv", index=False)
    typed = pd.DataFrame([one.to_dict() for one in made])[["intervention", "therapist", "batch"]]
    right = ixtrial.analyse(typed.assign(outcome=outcome), backend="pure")
    for data in (tmp_path / "data.csv", ixtrial.allocations(record).assign(outcome=outcome)):
        pd.testing.assert_frame_equal(ixtrial.analyse(data, backend="pure").pairwise, right.pairwise)


def test_the_command(tmp_path):
    record, _ = recorded(tmp_path, SERVICE)
    flags = ["--patient", "P1", "--center", "North", "--batch", 1, "--unavailable", "N3, N1"]
    answer = json.loads(ixtrial_command("allocate", record, *flags, "--format", "json").stdout)
    assert (answer["therapist"], answer["unavailable"], answer["repeat"]) == ("N2", ["N1", "N3"], False)
    assert ixtrial_command("allocate", record, *flags, "--format", "csv").stdout.splitlines()[1].startswith("P1,")
    for wrong in ([], [*flags, "--export", tmp_path / "out.csv"], ["--export", answer["ledger"], "--force"]):
        assert ixtrial_command("allocate", record, *wrong).returncode == 2
    assert ixtrial_command("recheck", answer["ledger"], "--digest", answer["digest"]).returncode == 0
