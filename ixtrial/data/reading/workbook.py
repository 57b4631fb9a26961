"""Excel and OpenDocument workbooks."""

from __future__ import annotations

import io
import re
import zipfile
from typing import Any

from ixtrial import limits
from ixtrial.data.reading.sheet import Sheet, chosen_table, find_table, is_blank
from ixtrial.errors import InputError, listed, quoted
from ixtrial.findings import Finding, note

UNUSABLE = re.compile(
    rb'<c r="([A-Z]+[0-9]+)"(?:[^>]* t="e"|(?![^>]* t="str")[^>]*><f[^<]*</f>(?:</c>|<v ?/>|<v></v>))'
)


def read_workbook(content: bytes, choice: str | int | None) -> Sheet:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    notes = _unusable_cells(content) if content.startswith(b"PK") else []
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
    names = workbook.sheet_names
    candidates = names
    if choice is None:
        worksheets = [sheet for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        visible = [sheet.name for sheet in worksheets if sheet.visible == SheetVisibleEnum.Visible]
        candidates = [name for name in visible if _has_rows(workbook, name)]
        if not candidates:
            raise InputError("The workbook has no sheet with rows of data.")
    sheet = _opened(workbook, chosen_table(candidates, choice, "workbook", "sheet"))

    limits.check_table(sheet.total_height, sheet.total_width + 1)
    grid: list[list[Any]] = sheet.to_python(skip_empty_area=False)
    # A label merged down several rows is stored in the first alone.
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        for row in grid[top + 1 : bottom + 1]:
            if left < len(row) and not all(map(is_blank, row)):
                row[left] = grid[top][left]
    table = find_table(enumerate(grid, start=1))
    if len(names) > 1:
        table.notes.append(note("table-chosen", f"The data are from sheet {quoted(sheet.name)}."))
    table.notes.extend(notes)
    return table


def _opened(workbook: Any, name: str) -> Any:
    from python_calamine import CalamineError

    try:
        return workbook.get_sheet_by_name(name)
    except CalamineError as error:
        # The library has no class for this one.
        if "Cell limit" not in str(error):
            raise
    raise InputError(
        f"Sheet {quoted(name)} spreads past the limit on the size of a table. A stray cell far from the data does that."
    )


def _has_rows(workbook: Any, name: str) -> bool:
    try:
        sheet = _opened(workbook, name)
    except InputError:
        # It is refused only if it is the one to be read.
        return True
    return bool(sheet.height > 1 and sheet.width > 1)


def _unusable_cells(content: bytes) -> list[Finding]:
    """The reader gives an error such as #DIV/0!, or a formula that was never calculated, as an empty cell."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    unpacked = sum(member.file_size for member in archive.infolist())
    limits.check("bytes in the unpacked workbook", unpacked, limits.UNPACKED_BYTES)
    sheets = (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/sheet"))
    cells = [cell.decode() for sheet in sheets for cell in UNUSABLE.findall(sheet)]
    if not cells:
        return []
    text = f"Cell {listed(cells)} of the workbook holds an error or an uncalculated formula, and is read as missing."
    return [note("unusable-cell", text)]
