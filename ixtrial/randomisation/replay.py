"""Make a ledger's allocations again from the seed: to check them, and to find where each block's queue stands."""

from __future__ import annotations

import json
from dataclasses import dataclass, field

from ixtrial.designs.design import Design
from ixtrial.errors import InputError
from ixtrial.randomisation.block_queue import BlockQueue
from ixtrial.randomisation.blocks import Block, Place, Row, blocks_of
from ixtrial.randomisation.ledger import Entry, Ledger, breaks, trial_of


@dataclass(frozen=True)
class Replayed:
    entry: Entry
    block: Block
    row: Row
    chance: float  # of guessing its intervention, given who was declared unavailable
    chance_with_everyone: float


@dataclass
class Replay:
    """No problem gives away an allocation. If there is one, the rest may be incomplete."""

    problems: list[str]
    blocks: dict[Place, Block] = field(default_factory=dict)  # of the list in use
    queues: dict[Place, BlockQueue] = field(default_factory=dict)  # of the blocks that have allocations
    allocations: list[Replayed] = field(default_factory=list)


def replay(ledger: Ledger, seed: str) -> Replay:
    if problems := _broken_seals(ledger, seed):
        return Replay(problems)
    # A block never changes once it has an allocation, so the last list serves for every entry.
    try:
        result = Replay([], blocks_of(Design(**json.loads(ledger.lists[-1].design))))
    except (ValueError, TypeError):
        return Replay(["The ledger's design cannot be read."])
    by_name = {(str(block.centre), str(block.batch)): block for block in result.blocks.values()}
    patients, derailed = set[str](), set[tuple[str, str]]()
    for entry in ledger.entries:
        name = (entry.centre, entry.batch)
        if entry.patient in patients:
            result.problems.append(f"Entry {entry.number} is for a patient who already had an allocation.")
        patients.add(entry.patient)
        if name in derailed:
            continue
        if name in by_name and (replayed := _again(entry, by_name[name], result.queues, seed)):
            result.allocations.append(replayed)
        else:
            derailed.add(name)
            result.problems.append(
                f"Entry {entry.number} is not what the seed gives, so the rest of its block could not be replayed."
            )
    return result


def sound_replay(ledger: Ledger, seed: str) -> Replay:
    result = replay(ledger, seed)
    if result.problems:
        raise InputError(
            f"The ledger {ledger.path} cannot be used, and was left as it is. {result.problems[0]} "
            "`ixtrial recheck` lists all that is wrong."
        )
    return result


def _broken_seals(ledger: Ledger, seed: str) -> list[str]:
    if ledger.trial != trial_of(seed):
        return ["The ledger belongs to another trial: it was not started with this record's seed."]
    problems = [*breaks(seed, ledger.entries, "Entry", "Entries")]
    problems += breaks(seed, ledger.lists, "The ledger's list", "The ledger's lists")
    known = {in_use.number for in_use in ledger.lists}
    if not problems and (not known or any(entry.list not in known for entry in ledger.entries)):
        problems.append("The ledger's last list was removed.")
    return problems


def _again(entry: Entry, block: Block, queues: dict[Place, BlockQueue], seed: str) -> Replayed | None:
    if block.place not in queues:
        queues[block.place] = BlockQueue(block, seed)
    queue = queues[block.place]
    try:
        unavailable = set(json.loads(entry.unavailable))
    except (ValueError, TypeError):
        return None
    chances = queue.chance_of_guessing(unavailable), queue.chance_of_guessing(())
    if (number := queue.take(unavailable)) is None:
        return None
    row = queue.row(number)
    if (number, str(row.intervention), str(row.therapist or "")) != (entry.row, entry.intervention, entry.therapist):
        return None
    return Replayed(entry, block, row, *chances)
