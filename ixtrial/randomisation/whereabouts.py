"""Where a record's ledger is. A second ledger for one trial would hand out its rows again."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from ixtrial.errors import InputError, listed
from ixtrial.output.files import LEDGER_SUFFIX
from ixtrial.randomisation.ledger import DamagedLedger, is_present, read_ledger, trial_of
from ixtrial.randomisation.record import Record, beside


def ledger_of(record: Record) -> Path:
    """The trial's ledger, or where it is to be started."""
    expected = _expected(record)
    if is_present(expected) and (expected.stat().st_size or not record.ledger_started):
        return expected
    found = _others_of_the_trial(record, expected)
    if len(found) > 1:
        raise InputError(f"{listed(found)} are all ledgers of this trial. Move any that is only a copy elsewhere.")
    return found[0] if found else expected


def folders_of(record: Record, ledger: Path) -> list[Path]:
    """One folder, unless the record carries on a ledger that is elsewhere."""
    return list({folder.resolve(): folder for folder in (ledger.parent, _followed(record.path).parent)}.values())


def _others_of_the_trial(record: Record, ledger: Path) -> list[Path]:
    """Files with a ledger's ending and the same seed, beside the record or beside this one."""
    # macOS leaves a hidden twin of each file on some disks.
    paths = {path.resolve() for folder in folders_of(record, ledger) for path in folder.glob(f"[!.]*{LEDGER_SUFFIX}")}
    found = []
    for path in sorted(paths - {ledger.resolve()}):
        with suppress(DamagedLedger):
            if read_ledger(path).trial == trial_of(record.seed):
                found.append(path)
    return found


def relative(ledger: Path, record: Path) -> str:
    """So that the two can be moved together."""
    try:
        return Path(os.path.relpath(ledger.resolve(), record.resolve().parent)).as_posix()
    except ValueError:
        # On Windows, no relative path leads to another drive.
        return ledger.resolve().as_posix()


def _expected(record: Record) -> Path:
    path = _followed(record.path)
    return path.parent / record.ledger if record.ledger else beside(path, LEDGER_SUFFIX)


def _followed(path: Path) -> Path:
    return path.resolve() if path.is_symlink() else path
