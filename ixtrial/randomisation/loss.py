"""A ledger that lacks what its folder shows: the refusal, and `accept_loss`, which is the only way past it."""

from __future__ import annotations

import re
from pathlib import Path

from ixtrial.errors import InputError, listed
from ixtrial.output.files import PathLike, explaining_failure
from ixtrial.randomisation.ledger import Ledger, create_empty, opened, started_ledger
from ixtrial.randomisation.record import intact_record
from ixtrial.randomisation.replay import sound_replay
from ixtrial.randomisation.tally import tally_loss, tally_of
from ixtrial.randomisation.traces import Gap, Traces
from ixtrial.randomisation.whereabouts import ledger_of

MOST_FILES_NAMED = 4


def accept_loss(record: PathLike) -> Path:
    """Let a trial go on although its folder shows allocations that its ledger lacks, and give the ledger's path.

    The rows of the lost allocations become free again. Allocate those patients once more before anybody new, in their
    order and with the same therapists unavailable, and each gets the row that they had. A ledger is started if there
    is none. `recheck` reports from then on that a loss was accepted.
    """
    own = intact_record(record)
    path = ledger_of(own)
    traces = Traces.of(own, path)
    if ledger := started_ledger(path):
        sound_replay(ledger, own.seed)
    if not (gaps := traces.gaps(ledger)):
        raise InputError(f"Nothing beside {record} shows that its ledger has lost anything, so nothing was changed.")
    with explaining_failure(path):
        # SQLite discards the journal of a lost ledger only if it finds an empty file in that ledger's place.
        create_empty(path)
    with opened(path, writing=True) as ledger:
        if ledger.trial is None:
            ledger.start(own)
    with explaining_failure(tally_of(path)):
        tally_loss(path, own.seed, {key for gap in gaps for key in gap.keys})
    return path


def refuse_loss(traces: Traces, ledger: Ledger | None) -> None:
    if loss := loss_shown(traces, ledger):
        raise InputError(loss)


def loss_shown(traces: Traces, ledger: Ledger | None) -> str | None:
    """What is lost, and what to do about it. It gives away no allocation."""
    if not (gaps := traces.gaps(ledger)):
        return None
    if ledger is None:
        lead = f"This trial has begun, and needs the ledger {traces.ledger}, which is missing or empty."
    else:
        lead = f"The ledger {traces.ledger} is not the trial's latest."
    gaps.sort(key=lambda gap: len(gap.entries), reverse=True)
    shown = "; ".join(_shown_by(gap, ledger) for gap in gaps[:MOST_FILES_NAMED])
    if others := gaps[MOST_FILES_NAMED:]:
        shown += f"; see also {listed(gap.path.name for gap in others)}"
    return f"{lead} {shown}. Going on could hand out the same rows again. {_advice(gaps, traces, ledger)}"


def _shown_by(gap: Gap, ledger: Ledger | None) -> str:
    if gap.entries:
        noun = "entry" if len(gap.entries) == 1 else "entries"
        return f"{gap.path} shows {noun} {listed(gap.entries)}, which the ledger lacks"
    if gap.keys and ledger:
        return f"{gap.path} was made from a later state of it, or else by an --extend that was interrupted"
    return f"{gap.path} shows that there was a ledger"


def _advice(gaps: list[Gap], traces: Traces, ledger: Ledger | None) -> str:
    record = str(traces.record.path)
    typed = record if re.fullmatch(r"[\w./:-]+", record) else f'"{record}"'
    accept = f"run `ixtrial allocate {typed} --accept-loss`"
    held = {entry.digest for entry in ledger.entries} if ledger else set()
    for path, copy in sorted(traces.copies.items(), key=lambda item: len(item[1].entries), reverse=True):
        if held <= set(traces.entries[path]) and not traces.gaps(copy):
            # SQLite would apply the journal of the lost ledger to the copy.
            journal = Path(f"{traces.ledger}-journal")
            first = f"remove {journal}, and then " if journal.exists() else ""
            return f"{path} has everything: {first}copy it to {traces.ledger}."
    if forks := [gap.path for gap in gaps if gap.path in traces.copies and not held <= set(traces.entries[gap.path])]:
        return (
            f"Both the ledger and {listed(forks)} have been used, so some patients may share a row already. Keep "
            f"both for the trial's statistician. To go on with the ledger alone, {accept}."
        )
    return (
        f"Put the latest ledger back. If it is gone for good, or was only for practice, {accept}; then allocate any "
        "real patients who were lost again, in their order and with the same --unavailable, before anybody new."
    )


def doubts(traces: Traces) -> list[str]:
    return [f"{cause} It was not compared with the ledger." for cause in traces.unread]
