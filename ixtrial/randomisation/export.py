"""`allocations`: a ledger as a table."""

from __future__ import annotations

import json

import pandas as pd

from ixtrial.errors import InputError
from ixtrial.output.files import PathLike
from ixtrial.randomisation.ledger import started_ledger
from ixtrial.randomisation.loss import refuse_loss
from ixtrial.randomisation.record import intact_record
from ixtrial.randomisation.replay import Replayed, sound_replay
from ixtrial.randomisation.traces import Traces
from ixtrial.randomisation.whereabouts import ledger_of


def allocations(record: PathLike) -> pd.DataFrame:
    """The allocations in a record's ledger, in order: with an outcome column added, a table that `analyse` takes.

    The columns are entry, patient, centre, batch, intervention (or one for each factor), therapist (if the design has
    any), allocated_at and unavailable. A ledger is refused if it fails its replay, or lacks what its folder shows.
    """
    own = intact_record(record)
    path = ledger_of(own)
    traces = Traces.of(own, path)
    ledger = started_ledger(path)
    made = sound_replay(ledger, own.seed).allocations if ledger else []
    refuse_loss(traces, ledger)
    if ledger is None:
        raise InputError(f"No patient has been allocated from {record}: there is no ledger {path}.")
    if not made:
        raise InputError(f"No patient has been allocated from {record}: the ledger {path} is empty.")
    table = pd.DataFrame(map(_cells, made))
    if own.design.untreated:
        # As objects, numbered therapists stay whole numbers beside the blanks.
        table["therapist"] = pd.Series([one.row.therapist for one in made], dtype=object)
    return table.drop(columns="therapist") if own.design.therapists is False else table


def _cells(made: Replayed) -> dict[str, object]:
    entry = made.entry
    first = {"entry": entry.number, "patient": entry.patient, "centre": made.block.centre, "batch": made.block.batch}
    last = {
        "therapist": made.row.therapist,
        "allocated_at": entry.time,
        "unavailable": ", ".join(json.loads(entry.unavailable)),
    }
    levels = {f"{name}_level" if name in first | last else name: level for name, level in made.row.levels.items()}
    return {**first, **levels, **last}
