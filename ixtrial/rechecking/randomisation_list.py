"""Recheck a list against its record, without giving away any allocation."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from ixtrial.data.columns.roles import find_column
from ixtrial.data.reading.source import read
from ixtrial.errors import InputError, counted, listed
from ixtrial.randomisation.randomise import Randomisation
from ixtrial.randomisation.record import Record
from ixtrial.rechecking.result import Recheck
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
