"""An export that is found in a trial's folder. It does not name its trial, and may have been added to or sorted."""

from __future__ import annotations

import zipfile
import zlib
from pathlib import Path
from typing import NamedTuple

from ixtrial.data.columns.labels import written_labels
from ixtrial.data.reading.source import read
from ixtrial.errors import InputError
from ixtrial.randomisation.block_queue import BlockQueue
from ixtrial.randomisation.blocks import blocks_of
from ixtrial.randomisation.ledger import Ledger, first_bytes
from ixtrial.randomisation.record import Record
from ixtrial.spelling import identifier_key

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
HEADER = b"allocated_at"
# Where a workbook keeps its text: in a table that the sheets share, or in the sheet itself.
WORKBOOK_TEXT = ("xl/sharedStrings.xml", "xl/worksheets/sheet1.xml")
WORKBOOK_BYTES = 1 << 20


class ExportedRow(NamedTuple):
    number: int
    time: str
    patient: str
    cells: dict[str, str]

    def agreements(self, ledger: Ledger) -> int:
        """How many of its time and its patient are those of the ledger's entry. A user may have rewritten one."""
        if self.number > len(ledger.entries):
            return 0
        entry = ledger.entries[self.number - 1]
        return (entry.time == self.time) + (identifier_key(entry.patient) == identifier_key(self.patient))


def exported_rows(path: Path) -> list[ExportedRow]:
    """One for each entry, in order; none if the file is not an export."""
    try:
        if not _has_the_header(path):
            return []
        sheet = read(path).sheet
    except (OSError, InputError):
        return []
    columns = {name: written_labels(sheet, name) for name in sheet.cells if name}
    rows = {}
    for values in zip(*columns.values(), strict=True):
        cells = dict(zip(columns, values, strict=True))
        number = identifier_key(cells.get("entry", ""))
        if number.isdecimal() and int(number):
            rows[int(number)] = ExportedRow(int(number), cells.get("allocated_at", ""), cells.get("patient", ""), cells)
    return [rows[number] for number in sorted(rows)]


def _has_the_header(path: Path) -> bool:
    """Every allocation asks this of every table in the folder, so only the start of each is read."""
    if path.suffix.lower() != ".xlsx":
        # UTF-16 has a zero byte beside each letter.
        return HEADER in first_bytes(path, 4096).replace(b"\0", b"").partition(b"\n")[0]
    try:
        with zipfile.ZipFile(path) as workbook:
            for name in set(WORKBOOK_TEXT) & set(workbook.namelist()):
                with workbook.open(name) as text:
                    if HEADER in text.read(WORKBOOK_BYTES):
                        return True
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError):
        # It is damaged or has a password, and must not stop an allocation.
        return False
    return False


def follows_the_seed(rows: list[ExportedRow], record: Record) -> bool:
    """Whether the record gives these allocations, as far as the rows run on from the first without a gap."""
    blocks = {_keys(block.centre, block.batch): block for block in blocks_of(record.design).values()}
    queues: dict[tuple[str, ...], BlockQueue] = {}
    for number, exported in enumerate(rows, start=1):
        cells = exported.cells
        name = _keys(cells.get("centre", ""), cells.get("batch", ""))
        if exported.number != number or name not in blocks:
            break
        if name not in queues:
            queues[name] = BlockQueue(blocks[name], record.seed)
        # A name may itself hold a comma, so the cell cannot be split.
        away = {row.holder for row in blocks[name].rows if f", {row.holder}, " in f", {cells.get('unavailable')}, "}
        if (taken := queues[name].take(away)) is None:
            return False
        row = queues[name].row(taken)
        for column, label in {**row.levels, "therapist": row.therapist or ""}.items():
            cell = cells.get(f"{column}_level", cells.get(column))
            if cell is not None and _keys(cell) != _keys(label):
                return False
    return bool(queues)


def _keys(*labels: object) -> tuple[str, ...]:
    return tuple(identifier_key(str(label)) for label in labels)
