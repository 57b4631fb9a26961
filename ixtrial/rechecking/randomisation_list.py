"""Recheck a list against its record, without giving away any allocation."""

from __future__ import annotations

from pathlib import Path

from ixtrial.errors import InputError, counted, listed
from ixtrial.randomisation.randomise import read_record
from ixtrial.reading.source import read
from ixtrial.rechecking.outcome import Recheck
from ixtrial.trial.roles import find_column
from pure.entrances.columns import level_label


def recheck_list(path: Path, record: Path) -> Recheck:
    remade, checksum = read_record(record)
    source = read(path)
    checked, problems = ["The record's seed and design against its checksum."], []
    if remade.sha256 != checksum:
        problems.append("The record has been changed: its seed and design do not give its checksum.")
    checked.append("Every allocation, made again from the seed.")
    expected = {tuple(map(str, row)) for row in remade.table.itertuples(index=False)}
    try:
        headers = list(source.sheet.cells.columns)
        columns = [source.sheet.column(find_column(headers, name, "list")) for name in remade.table]
    except InputError as error:
        problems.append(str(error))
    else:
        wrong = []
        for row, *cells in zip(columns[0].index, *columns, strict=True):
            allocation = tuple(level_label(cell).strip() for cell in cells)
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
