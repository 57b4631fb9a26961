"""A list that carries on from a recorded one: what may change, and how the two come to share a ledger."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from ixtrial.designs.design import Design, checked_design, format_version, with_batches
from ixtrial.designs.outline import checked_levels, labels, positions, size
from ixtrial.errors import InputError, counted, listed, quoted
from ixtrial.randomisation.blocks import Block, blocks_of, differing
from ixtrial.randomisation.coding import Coding, continued, first_coding, obstacle
from ixtrial.randomisation.ledger import Ledger, opened, start_ledger, started_ledger
from ixtrial.randomisation.loss import refuse_loss
from ixtrial.randomisation.record import Record
from ixtrial.randomisation.replay import sound_replay
from ixtrial.randomisation.traces import Traces
from ixtrial.randomisation.whereabouts import ledger_of, relative


@dataclass(frozen=True, repr=False)
class Extension:
    earlier: Record
    design: Design
    first_free: int  # the number of the first batch that may differ
    replaced: list[Block]  # those of the recorded batches that do

    @classmethod
    def of(
        cls, earlier: Record, design: Design | None, batches: int | Sequence[str] | None, from_batch: int | str | None
    ) -> Extension:
        design = earlier.design if design is None else checked_design(design)
        recorded = labels(earlier.design.batches)
        wanted = design.batches if batches is None else checked_levels("batches", batches, least=1)
        if size(wanted) < len(recorded) or _first_labels(wanted, len(recorded)) != recorded:
            raise InputError(f"The batches must begin with the {len(recorded)} that were recorded, named as they were.")
        if batches is not None:
            design = with_batches(design, wanted)
        before, after = blocks_of(earlier.design), blocks_of(design)
        first_free = len(recorded) + 1
        if from_batch is not None:
            first_free = positions([from_batch], labels(design.batches), "batches", "--from-batch")[0] + 1
        changed = [place for place in differing(before, after) if place[1] <= len(recorded)]
        if changed and changed[0][1] < first_free:
            raise InputError(_refusal(before.get(changed[0]), after.get(changed[0])))
        extension = cls(earlier, design, first_free, [after.get(place) or before[place] for place in changed])
        if extension.design != earlier.design:
            path = ledger_of(earlier)
            extension._check_against(Traces.of(earlier, path), started_ledger(path))
        return extension

    @property
    def coding(self) -> Coding:
        """REDCap's codes. They start again only if no project could carry on with the earlier ones."""
        earlier = self.earlier.coding
        return first_coding(self.design) if obstacle(earlier, self.design) else continued(earlier, self.design)

    @contextmanager
    def saving(self, record: Record) -> Iterator[Record]:
        """Gives the record to write. The ledger is held meanwhile, so that no patient enters a block as it changes."""
        path, is_new = ledger_of(self.earlier), record.sha256 != self.earlier.sha256
        if (coding := self.coding) != first_coding(self.design):
            record = replace(record, redcap=coding)
        traces = Traces.of(self.earlier, path)
        if started_ledger(path) is None:
            refuse_loss(traces, None)
        if self.replaced:
            # Only a ledger can stop the earlier record from being used for those blocks.
            start_ledger(path, self.earlier)
        started = path.exists()
        if started or format_version(record.design) > 1 or not _same_folder(path, record.path):
            record = replace(record, ledger=relative(path, record.path), ledger_started=started)
        if not (started and is_new):
            yield record
            return
        with opened(path, writing=True) as ledger:
            self._check_against(traces, ledger)
            yield record
            ledger.follow(record)

    def _check_against(self, traces: Traces, ledger: Ledger | None) -> None:
        if ledger is None:
            refuse_loss(traces, None)
            return
        state = sound_replay(ledger, self.earlier.seed)
        # A block whose allocations were lost would look free to change.
        refuse_loss(traces, ledger)
        changed = [place for place in differing(state.blocks, blocks_of(self.design)) if place in state.blocks]
        for place in changed:
            if place in state.queues:
                raise InputError(
                    f"The block of {state.blocks[place]} would change, but {ledger.path} has "
                    f"{counted(state.queues[place].used, 'allocation')} in it. Make the "
                    "change from a later batch; until then, allocate --unavailable covers a therapist who has left."
                )
        if changed and changed[0][1] < self.first_free:
            raise InputError(
                f"{self.earlier.path} has been superseded by {ledger.lists[-1].record}, which differs in "
                f"{state.blocks[changed[0]]}. Extend that record."
            )


def _first_labels(batches: int | Sequence[str], count: int) -> list[str]:
    return labels(count if isinstance(batches, int) else batches[:count])


def _same_folder(one: Path, other: Path) -> bool:
    return one.resolve().parent == other.resolve().parent


def _refusal(before: Block | None, after: Block | None) -> str:
    return (
        f"The new design changes the recorded block of {before or after}: {_cause(before, after)}. Only if no patient "
        "has entered that block, --from-batch lets it change."
    )


def _cause(before: Block | None, after: Block | None) -> str:
    if before is None:
        return "it had no patients. Give its therapists a later first_batch"
    if after is None:
        return "it would have no patients. Keep those who leave in the design, with a last_batch"
    if str(before.centre) != str(after.centre):
        return f"centre {quoted(after.centre)} would take its place. Keep the centres' names and order, new ones last"
    old, new = (Counter(str(row.therapist) for row in block.rows if row.therapist) for block in (before, after))
    gone, come = [name for name in old if name not in new], [name for name in new if name not in old]
    if gone and come and any(isinstance(row.therapist, int) for row in after.rows):
        return (
            "its therapists would be renumbered, since numbers run on from centre to centre. Name the therapists "
            'under [therapists], with their recorded numbers as their names ("1", "2" and so on), and new names for '
            "those who join"
        )
    if gone:
        return f"it would lose {listed(map(quoted, gone))}. Keep those who leave in the design, with a last_batch"
    if come:
        return f"it would gain {listed(map(quoted, come))}. Give those who join a first_batch"
    if _arms(before) != _arms(after):
        return "its interventions would differ in their names or their order"
    for name, patients in old.items():
        if new[name] != patients:
            return (
                f"{quoted(name)} would have {counted(new[name], 'patient')} in place of {patients}. Give a caseload "
                "for each batch"
            )
    if list(old) != list(new):
        return "its therapists would be in another order. Keep their order"
    if len(before.rows) != len(after.rows):
        return f"it would have {counted(len(after.rows), 'patient')} in place of {len(before.rows)}"
    return "its therapists would deliver other interventions"


def _arms(block: Block) -> list[tuple[str, ...]]:
    return list(dict.fromkeys((*row.levels, str(row.intervention)) for row in block.rows))
