"""Recheck a list against its record, and a ledger by replaying it, without giving away any allocation."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

import pandas as pd

from ixtrial.data.columns.roles import find_column
from ixtrial.data.reading.source import read
from ixtrial.errors import InputError, counted, listed
from ixtrial.output.files import LEDGER_SUFFIX, RECORD_SUFFIX
from ixtrial.randomisation.ledger import DamagedLedger, Ledger, read_ledger, started_ledger, trial_of
from ixtrial.randomisation.loss import doubts, loss_shown
from ixtrial.randomisation.randomise import Randomisation
from ixtrial.randomisation.record import Record, read_record
from ixtrial.randomisation.replay import Replayed, replay
from ixtrial.randomisation.traces import Traces
from ixtrial.randomisation.whereabouts import ledger_of
from ixtrial.rechecking.result import Recheck, concluded
from pure.entrances.columns import level_label

CHECKED = "The record's seed and design against its checksum."
CHANGED = "The record has been changed: its seed and design do not give its checksum."


def recheck_record(record: Record) -> Recheck:
    return Recheck("the record is unchanged", [] if record.is_intact() else [CHANGED], [CHECKED], [], record.sha256)


def recheck_list(path: Path, record: Record) -> Recheck:
    remade, checksum = Randomisation(record.design, record.seed), record.sha256
    source = read(path)
    checked, problems = [CHECKED], [] if remade.sha256 == checksum else [CHANGED]
    checked.append("Every allocation, made again from the seed.")
    expected = {tuple(map(_as_text, row)) for row in remade.table.itertuples(index=False)}
    try:
        headers = list(source.sheet.cells.columns)
        columns = [source.sheet.column(find_column(headers, name, "list")) for name in remade.table]
    except InputError as error:
        problems.append(str(error))
    else:
        wrong = []
        for row, *cells in zip(columns[0].index, *columns, strict=True):
            allocation = tuple(map(_as_text, cells))
            if allocation not in expected and record.design.untreated:
                # Beside blanks, pandas saves a numbered therapist as 1.0.
                allocation = (*allocation[:-1], allocation[-1].removesuffix(".0"))
            if allocation in expected:
                expected.remove(allocation)
            else:
                wrong.append(row)
        if wrong:
            problems.append(
                f"{counted(len(wrong), 'row')} of the list cannot have come from the record: {listed(wrong)}."
            )
        if len(expected) > len(wrong):
            problems.append(f"The list lacks {counted(len(expected) - len(wrong), 'allocation')}.")
    finding = "the list is, byte for byte, the one that was recorded"
    if source.sha256 != checksum:
        finding = "every allocation is as recorded, though the file has been saved again or has more columns"
    return Recheck(finding, problems, checked, [], checksum)


def _as_text(cell: object) -> str:
    return "" if pd.isna(cell) else level_label(cell).strip()


def record_for(ledger: Path) -> Path:
    """The record beside it that it follows, or that has its name, or else any that has its seed."""
    namesake = ledger.with_name(ledger.name.removesuffix(LEDGER_SUFFIX) + RECORD_SUFFIX)
    try:
        content = read_ledger(ledger)
    except DamagedLedger:
        if namesake.is_file():
            return namesake
        raise
    followed = [in_use.sha256 for in_use in content.lists[-1:]]
    of_the_trial = []
    for path in sorted(ledger.parent.glob(f"*{RECORD_SUFFIX}")):
        try:
            record = read_record(path)
        except InputError:
            continue
        if trial_of(record.seed) == content.trial:
            if record.sha256 in followed:
                return path
            of_the_trial.append(path)
    if namesake.is_file():
        return namesake
    if not of_the_trial:
        raise InputError(f"The record of {ledger} is not beside it: name it with --record.")
    return of_the_trial[0]


def with_ledger(result: Recheck, record: Record, path: Path | None, digest: str | None) -> Recheck:
    """Adds what is found in the ledger at `path`, or else in the record's own if it has one."""
    is_in_use = path is None or _is_in_use(path, record)
    path = path or ledger_of(record)
    traces = Traces.of(record, path)
    try:
        ledger = started_ledger(path)
    except DamagedLedger as error:
        return replace(result, problems=[*result.problems, str(error)])
    result.not_checked.extend(doubts(traces))
    if ledger is None:
        if digest is not None:
            result.problems.append(f"A digest was given, but the ledger {path} is missing or empty.")
        if loss := loss_shown(traces, None):
            result.problems.append(loss)
            return result
        result.not_checked.append(
            f"Any patient's allocation, since there is no ledger {path}. If `allocate` has been used for this trial, "
            "put its ledger back before allocating again."
        )
        return concluded(result, "there is no ledger")

    state = replay(ledger, record.seed)
    result.problems.extend(state.problems)
    result.checked.append(f"Each entry of {path} against its digest and the entry before it.")
    _check_digest(result, ledger, digest)
    if state.problems:
        return result
    # A backup is meant to fall behind.
    if is_in_use:
        _compare_with_the_folder(result, traces, ledger)
    result.checked.append("Each entry's allocation, made again from the seed and who was unavailable.")
    if (in_use := ledger.lists[-1]).sha256 != record.sha256:
        result.checked.append(f"The ledger follows the list of {in_use.record}, and was replayed with that design.")
    summary = {
        "path": str(path),
        "entries": len(ledger.entries),
        "digest": ledger.entries[-1].digest if ledger.entries else None,
        "guessing": _guessing(state.allocations) if state.allocations else None,
    }
    return concluded(result, _account(traces, ledger), ledger=summary)


def _is_in_use(ledger: Path, record: Record) -> bool:
    try:
        return ledger_of(record).resolve() == ledger.resolve()
    except InputError:
        return False


def _compare_with_the_folder(result: Recheck, traces: Traces, ledger: Ledger) -> None:
    if loss := loss_shown(traces, ledger):
        result.problems.append(loss)
    else:
        result.checked.append("The ledger against the tallies, copies, exports and records in its folder.")


def _account(traces: Traces, ledger: Ledger) -> str:
    account = f"the ledger replays, with {counted(len(ledger.entries), 'entry', 'entries')}"
    if traces.gaps(ledger):
        account += ", but it is a copy that lacks some of what its folder shows"
    if traces.losses:
        account += f"; a loss of allocations was accepted at {listed(sorted(set(traces.losses)))}"
    return account


def _check_digest(result: Recheck, ledger: Ledger, digest: str | None) -> None:
    if digest is None:
        result.not_checked.append(
            "Whether the ledger's last entries were removed along with every trace of them in its folder. Keep its "
            "digest apart, and give it as --digest next time."
        )
    elif numbers := [entry.number for entry in ledger.entries if entry.digest == digest]:
        result.checked.append(f"The digest given, which is that of entry {numbers[0]}.")
    else:
        result.problems.append("No entry has the digest given: its entry was removed, or the ledger was rewritten.")


def _guessing(made: list[Replayed]) -> dict[str, Any]:
    """Each entry's own chance is left out: the run of them would show which allocations were alike."""
    return {
        "with_somebody_unavailable": sum(one.entry.unavailable != "[]" for one in made),
        "mean_chance": fmean(one.chance for one in made),
        "certain": sum(one.chance == 1 for one in made),
        "mean_chance_with_everyone": fmean(one.chance_with_everyone for one in made),
        "certain_with_everyone": sum(one.chance_with_everyone == 1 for one in made),
        "made_certain": [one.entry.number for one in made if one.chance == 1 and one.chance_with_everyone < 1],
    }
