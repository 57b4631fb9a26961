"""`allocate`: one patient's allocation, given who is unavailable."""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ixtrial.designs.outline import labels
from ixtrial.errors import InputError, counted, listed, quoted
from ixtrial.output.document import Bullets, Document, Facts, Lead, Section
from ixtrial.output.files import PathLike
from ixtrial.output.records import timestamp
from ixtrial.output.result import Result
from ixtrial.randomisation.block_queue import BlockQueue
from ixtrial.randomisation.blocks import Block, Place, Row, blocks_of, differing
from ixtrial.randomisation.ledger import Entry, Ledger, opened, start_ledger, started_ledger
from ixtrial.randomisation.loss import doubts, refuse_loss
from ixtrial.randomisation.record import Record, intact_record
from ixtrial.randomisation.referral import Referral
from ixtrial.randomisation.replay import Replay, Replayed, sound_replay
from ixtrial.randomisation.tally import tally_entry, tally_of
from ixtrial.randomisation.traces import Traces
from ixtrial.randomisation.whereabouts import ledger_of
from ixtrial.spelling import identifier_key

if TYPE_CHECKING:
    import pandas as pd


def allocate(
    record: PathLike,
    patient: str | int,
    *,
    centre: str | int | None = None,
    batch: str | int | None = None,
    unavailable: Iterable[str | int] = (),
) -> Allocation:
    """Give a patient an unused row of their block whose therapist is available, and enter it in the trial's ledger.

    Each such row is equally likely, and while everyone is available the rows come in the list's order. The entry is on
    the disk before this returns. An error leaves the ledger as it was. A ledger is refused if anything in its folder
    shows that it was lost, emptied or put back to an earlier state; `accept_loss` is the way on.

    Args:
        record: The record that `Randomisation.save` wrote. The ledger lies beside it.
        patient: An ID. Asking again for it gives the same allocation.
        centre: May be left out if the design has only one.
        batch: May be left out if the design has only one.
        unavailable: The therapists of that centre who cannot take this patient.
    """
    own = intact_record(record)
    referral = Referral.of(own.design, patient, centre, batch, unavailable)
    blocks, path = blocks_of(own.design), ledger_of(own)
    if referral.place not in blocks:
        centre, batch = (
            labels(own.design.centres)[referral.place[0] - 1],
            labels(own.design.batches)[referral.place[1] - 1],
        )
        raise InputError(f"The design has no patients in centre {quoted(centre)}, batch {quoted(batch)}.")
    traces = Traces.of(own, path)
    if started_ledger(path) is None:
        refuse_loss(traces, None)
        # A refusal must not leave a new ledger behind.
        _take(BlockQueue(blocks[referral.place], own.seed), referral)
        start_ledger(path, own)
    with opened(path, writing=True) as ledger:
        state = sound_replay(ledger, own.seed)
        refuse_loss(traces, ledger)
        notes = _reconcile(ledger, state, own, blocks, referral.place)
        if earlier := _earlier(state, referral):
            entry, block, row = earlier.entry, earlier.block, earlier.row
            notes += _on_repeat(earlier, referral)
        else:
            queue = state.queues.get(referral.place) or BlockQueue(blocks[referral.place], own.seed)
            number = _take(queue, referral)
            entry = ledger.add(own.seed, _entry(referral, queue, number, len(ledger.lists)))
            block, row = blocks[referral.place], queue.row(number)
            notes += _on_new(entry, own, referral)
    # After a repeat too, since the process that made the entry may have been killed before it came to this.
    notes += _tallied(ledger, own.seed) + doubts(traces)
    return _allocation(entry, block, row, path, earlier is not None, notes)


def _tallied(ledger: Ledger, seed: str) -> list[str]:
    try:
        tally_entry(ledger.path, seed, ledger.entries[-1])
    except OSError as error:
        return [
            f"Cannot write {tally_of(ledger.path)}: {error.strerror}. The allocation stands, but its loss from the "
            "ledger might not be noticed."
        ]
    return []


def _reconcile(ledger: Ledger, state: Replay, record: Record, blocks: dict[Place, Block], place: Place) -> list[str]:
    """A record other than the ledger's own serves only where the two agree, unless all it does is add blocks."""
    in_use = ledger.lists[-1]
    if in_use.sha256 == record.sha256:
        return []
    changed = differing(state.blocks, blocks)
    is_superseded = any(earlier.sha256 == record.sha256 for earlier in ledger.lists)
    if not is_superseded and not any(other in state.blocks for other in changed):
        ledger.follow(record)
        return []
    if place not in changed:
        return [f"The ledger follows {in_use.record}, which agrees with this record here. Use that from now on."]
    if is_superseded:
        raise InputError(f"{record.path} has been superseded in {blocks[place]}. Use {in_use.record}.")
    raise InputError(
        f"The ledger {ledger.path} follows {in_use.record}, which has the same seed as {record.path} but differs in "
        f"{blocks[place]}. Use that record, or --extend it. Another trial needs a seed or a folder of its own."
    )


def _earlier(state: Replay, referral: Referral) -> Replayed | None:
    # Two spellings are probably one person, and `analyse` would refuse a table that had both.
    wanted = identifier_key(referral.patient)
    alike = [made for made in state.allocations if identifier_key(made.entry.patient) == wanted]
    # A ledger from an earlier release may hold both spellings.
    earlier = min(alike, key=lambda made: made.entry.patient != referral.patient, default=None)
    if earlier is None:
        return None
    if earlier.entry.patient != referral.patient:
        raise InputError(
            f"{quoted(referral.patient)} differs only by case, spacing, punctuation or padding with zeros from "
            f"{quoted(earlier.entry.patient)}, in entry {earlier.entry.number}. For that patient, use that spelling; "
            "for another, use a more distinct ID."
        )
    if earlier.block.place != referral.place:
        raise InputError(
            f"Patient {quoted(referral.patient)} was allocated in {earlier.block}, at {earlier.entry.time}. Give that "
            "centre and batch to see the allocation; another patient needs another ID."
        )
    return earlier


def _take(queue: BlockQueue, referral: Referral) -> int:
    if not queue.waiting:
        raise InputError(
            f"The block of {queue.block} is used up: it has had its {counted(queue.used, 'patient')}. Go on to the "
            "next batch, or add one with randomise --extend."
        )
    if (number := queue.take(referral.unavailable)) is None:
        raise InputError(
            f"Nobody who is available has a place left in {queue.block}, so the patient was not allocated. Ask again "
            "when somebody returns, or go on to the next batch."
        )
    return number


def _entry(referral: Referral, queue: BlockQueue, number: int, list_number: int) -> Entry:
    row = queue.row(number)
    return Entry(
        time=timestamp(),
        list=list_number,
        patient=referral.patient,
        centre=str(queue.block.centre),
        batch=str(queue.block.batch),
        unavailable=json.dumps(referral.unavailable, ensure_ascii=False),
        row=number,
        intervention=str(row.intervention),
        therapist=str(row.therapist or ""),
    )


def _on_new(entry: Entry, record: Record, referral: Referral) -> list[str]:
    notes = []
    if entry.number == 1:
        notes.append(
            "This is the first allocation in a new ledger. If the trial has had patients already, do not use it: "
            "allocate from the folder that has their ledger."
        )
    if record.design.nested and referral.unavailable:
        notes.append("Each therapist delivers one intervention, so an absence changes the odds of the interventions.")
    return notes


def _on_repeat(earlier: Replayed, referral: Referral) -> list[str]:
    if earlier.entry.therapist in referral.unavailable:
        return ["The allocation stands, although its therapist is now declared unavailable."]
    return []


def _allocation(entry: Entry, block: Block, row: Row, ledger: Path, repeat: bool, notes: list[str]) -> Allocation:
    return Allocation(
        patient=entry.patient,
        intervention=row.intervention,
        therapist=row.therapist,
        centre=block.centre,
        batch=block.batch,
        unavailable=json.loads(entry.unavailable),
        time=entry.time,
        repeat=repeat,
        entry=entry.number,
        digest=entry.digest,
        ledger=ledger,
        notes=notes,
    )


@dataclass(frozen=True, repr=False)
class Allocation(Result):
    """What `allocate` returns. Labels are as the list has them: names, or numbers for levels that have none.

    Attributes:
        patient: The patient's ID.
        intervention: With several factors, their levels joined by colons.
        therapist: None if the arm has none.
        centre: The patient's centre.
        batch: The patient's batch.
        unavailable: Who was declared unavailable when the allocation was made.
        time: When it was made, in UTC.
        repeat: Whether it had been made before this call.
        entry: Its number in the ledger.
        digest: That entry's digest, which also vouches for every earlier entry.
        ledger: The ledger's path.
        notes: What the caller should know.
    """

    patient: str
    intervention: str | int
    therapist: str | int | None
    centre: str | int
    batch: str | int
    unavailable: list[str]
    time: str
    repeat: bool
    entry: int
    digest: str
    ledger: Path
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        """Every attribute, as plain data."""
        return asdict(self) | {"ledger": str(self.ledger)}

    def _main_table(self) -> pd.DataFrame:
        return super()._main_table().drop(columns="notes").assign(unavailable=", ".join(self.unavailable))

    def _document(self) -> Document:
        answer = f"Patient {self.patient}: {_spoken('intervention', self.intervention)}"
        if self.therapist is not None:
            answer += f", with {_spoken('therapist', self.therapist)}"
        leads = [Lead(f"{answer}.")]
        if self.repeat:
            leads.append(Lead("This is a repeat: the patient had been allocated already.", "warning"))
        facts = [("Centre", str(self.centre)), ("Batch", str(self.batch))]
        if self.unavailable:
            facts.append(("Unavailable", listed(self.unavailable, most=len(self.unavailable))))
        facts += [("Allocated", self.time), ("Entry", f"{self.entry} in {self.ledger}"), ("Digest", self.digest)]
        return Document("Allocation", [Section("", [*leads, Facts(facts), Bullets(self.notes)])])


def _spoken(role: str, label: str | int) -> str:
    return f"{role} {label}" if str(label).isdecimal() else str(label)
