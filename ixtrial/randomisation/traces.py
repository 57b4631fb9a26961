"""What the files in a trial's folder show of its past: tallies, copies of the ledger, exports and later records.

The traces are gathered before the ledger is read. A ledger only grows, so it then holds all that they show, whatever
other processes are doing, unless it has been lost, emptied or put back to an earlier state.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ixtrial.errors import InputError
from ixtrial.output.files import CLUTTER, LEDGER_SUFFIX, RECORD_SUFFIX
from ixtrial.randomisation import exported
from ixtrial.randomisation.exported import ExportedRow
from ixtrial.randomisation.ledger import (
    DRAFT_SUFFIX,
    Ledger,
    has_ledger_header,
    keyed_digest,
    read_ledger,
    trial_of,
)
from ixtrial.randomisation.record import Record, read_record
from ixtrial.randomisation.tally import read_tally, tally_of
from ixtrial.randomisation.whereabouts import folders_of

SMALLEST_SQLITE_PAGE = 512
# A program that synchronises folders puts words of its own into the name of a copy.
TALLY_NAME = re.compile(r"\.tally.*\.jsonl")


class Gap(NamedTuple):
    """What one file shows that the ledger lacks."""

    path: Path
    entries: list[int]  # empty if it shows only that there was a ledger, or a later one
    keys: set[str]  # by which the tally can say that these were given up


@dataclass
class Traces:
    record: Record
    ledger: Path
    entries: dict[Path, dict[str, int]] = field(default_factory=dict)  # in tallies and copies: numbers, by digest
    copies: dict[Path, Ledger] = field(default_factory=dict)
    exports: dict[Path, list[ExportedRow]] = field(default_factory=dict)
    records: list[Record] = field(default_factory=list)
    remains: list[Path] = field(default_factory=list)  # these show only that there was a ledger
    other_trials: list[Ledger] = field(default_factory=list)
    given_up: set[str] = field(default_factory=set)
    losses: list[str] = field(default_factory=list)  # the times of those that were accepted
    unread: list[str] = field(default_factory=list)  # why a file that may be a copy or a tally could not be compared

    @classmethod
    def of(cls, record: Record, ledger: Path) -> Traces:
        traces = cls(record, ledger, records=[record])
        for path in _files_around(record, ledger):
            # Another process may remove its journal at any moment.
            with suppress(FileNotFoundError):
                traces._look_at(path)
        return traces

    def gaps(self, ledger: Ledger | None) -> list[Gap]:
        """`ledger` is None if there is none that has been started."""
        held = {entry.digest for entry in ledger.entries} if ledger else set()
        shown = {
            path: {digest: number for digest, number in entries.items() if digest not in held}
            for path, entries in self.entries.items()
        }
        shown |= {path: self._not_in(ledger, rows) for path, rows in self.exports.items()}
        gaps = []
        for path, entries in shown.items():
            if keys := set(entries) - self.given_up:
                gaps.append(Gap(path, sorted({entries[key] for key in keys}), keys))
        gaps += [Gap(record.path, [], {record.sha256}) for record in self._records_after(ledger)]
        if ledger is None:
            named = {gap.path for gap in gaps}
            gaps += [Gap(path, [], set()) for path in self.remains if path not in named]
        return gaps

    def _not_in(self, ledger: Ledger | None, rows: list[ExportedRow]) -> dict[str, int]:
        lacking = [row for row in rows if not (ledger and row.agreements(ledger))]
        if not lacking or any(all(row.agreements(other) == 2 for row in rows) for other in self.other_trials):
            return {}
        is_own = ledger and any(row.agreements(ledger) == 2 for row in rows)
        if not (is_own or exported.follows_the_seed(rows, self.record)):
            return {}
        return {keyed_digest(self.record.seed, row.number, row.time): row.number for row in lacking}

    def _records_after(self, ledger: Ledger | None) -> list[Record]:
        """A record that was made from a ledger is entered in it, unless it only repeats another record."""
        made_from_one = {record.path.resolve(): record for record in self.records if record.ledger_started}.values()
        if ledger is None:
            return list(made_from_one)
        known = {in_use.sha256 for in_use in ledger.lists} | self.given_up
        known |= {record.sha256 for record in self.records if not record.ledger_started}
        return [record for record in made_from_one if record.sha256 not in known]

    def _look_at(self, path: Path) -> None:
        if path.name.endswith(RECORD_SUFFIX):
            with suppress(InputError):
                if (record := read_record(path)).seed == self.record.seed:
                    self.records.append(record)
        elif TALLY_NAME.search(path.name):
            self._look_at_tally(path)
        elif path.suffix.lower() in exported.SUFFIXES:
            if rows := exported.exported_rows(path):
                self.exports[path] = rows
        elif path.name == self.ledger.name and path.parent.resolve() == self.ledger.parent.resolve():
            self.remains.append(path)
        else:
            self._look_at_other(path)

    def _look_at_tally(self, path: Path) -> None:
        try:
            tally = read_tally(path, self.record.seed)
        except OSError as error:
            if path.name == tally_of(self.ledger).name:
                raise InputError(f"Cannot read {path}, which must vouch for the ledger: {error.strerror}.") from None
            self.unread.append(f"Cannot read {path}: {error.strerror}.")
            return
        self.entries[path] = tally.entries
        self.given_up |= tally.given_up
        self.losses += tally.losses
        if tally.entries or tally.losses:
            self.remains.append(path)

    def _look_at_other(self, path: Path) -> None:
        """A copy is known by its content. A journal, an archive or a wreck can be known only by its name."""
        has_no_record = not path.with_name(path.name.removesuffix(LEDGER_SUFFIX) + RECORD_SUFFIX).exists()
        is_orphan = path.name.endswith(LEDGER_SUFFIX) and has_no_record
        is_namesake = is_orphan or path.name.removeprefix(".").startswith(self.ledger.stem)
        copy = None
        try:
            size = path.stat().st_size
            if size and size % SMALLEST_SQLITE_PAGE == 0 and has_ledger_header(path):
                copy = read_ledger(path)
        except FileNotFoundError:
            raise
        except (OSError, InputError) as error:
            if is_namesake:
                cause = f"Cannot read {path}: {error.strerror}." if isinstance(error, OSError) else str(error)
                self.unread.append(cause)
        if copy is None:
            if is_namesake:
                self.remains.append(path)
        elif copy.trial == trial_of(self.record.seed):
            self.copies[path] = copy
            self.entries[path] = {entry.digest: entry.number for entry in copy.entries}
            self.remains.append(path)
        else:
            self.other_trials.append(copy)


def _files_around(record: Record, ledger: Path) -> Iterator[Path]:
    """In the folders of the two, and one level down, where backups are kept."""
    for folder in folders_of(record, ledger):
        files, subfolders = _listing(folder)
        yield from files
        own = _records_among(files)
        for subfolder in subfolders:
            inner, _ = _listing(subfolder)
            # A folder whose records were made separately is another trial's, even if the seed is the same.
            if not (records := _records_among(inner)) or records & own:
                yield from inner


def _records_among(files: list[Path]) -> set[bytes]:
    records = set()
    for file in files:
        if file.name.endswith(RECORD_SUFFIX):
            with suppress(OSError):
                records.add(file.read_bytes())
    return records


def _listing(folder: Path) -> tuple[list[Path], list[Path]]:
    files, subfolders = [], []
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if CLUTTER.fullmatch(entry.name) or entry.name.endswith(DRAFT_SUFFIX):
                continue
            if entry.is_dir():
                subfolders.append(Path(entry))
            elif entry.is_file():
                files.append(Path(entry))
    return sorted(files), sorted(path for path in subfolders if not path.name.startswith("."))
