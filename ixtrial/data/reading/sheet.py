"""A table as it was read, and the search for it among a file's tables and within a grid of text."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from ixtrial.errors import InputError, counted, listed, quoted
from ixtrial.findings import Finding, note

Row = tuple[int, Sequence[Any]]
ValueLabels = Mapping[str, Mapping[Any, str]]

NUMBER_LIKE = re.compile(r"[-+−]?[\d.,]+(?:[eE][-+]?\d+)?")
TITLE_ROWS = 50


@dataclass(frozen=True, eq=False)
class Sheet:
    """`cells` is indexed by row number as the user would count it, so that messages can point to a row."""

    cells: pd.DataFrame
    typed: bool  # whether the format can mark a value as missing, so that the text "NA" need not
    notes: list[Finding] = field(default_factory=list)
    value_labels: ValueLabels = field(default_factory=dict)
    delimiter: str = ""
    # What is to be said of a column only if it is used: why it cannot be, or how its labels were told apart.
    unreadable: Mapping[str, str] = field(default_factory=dict)
    remarks: Mapping[str, Finding] = field(default_factory=dict)

    def column(self, name: str) -> pd.Series:
        if name in self.unreadable:
            raise InputError(f"Column {quoted(name)} {self.unreadable[name]}.")
        column = self.cells[name]
        if isinstance(column, pd.DataFrame):
            places = [at + 1 for at, header in enumerate(self.cells.columns) if header == name]
            raise InputError(f"Columns {listed(places)} have the same header, {name!r}. Rename or remove one.")
        return column

    def only(self, rows: pd.Index) -> Sheet:
        return replace(self, cells=self.cells.loc[rows])

    def other_columns(self, names: Collection[str]) -> Iterator[tuple[str, pd.Series]]:
        """Those with a header of their own that is not among `names`."""
        for name, repeated in zip(self.cells.columns, self.cells.columns.duplicated(keep=False), strict=True):
            if name and not repeated and name not in names and name not in self.unreadable:
                yield name, self.cells[name]


def chosen_table(names: Sequence[str], choice: str | int | None, holder: str, noun: str) -> str:
    """One of a file's tables, by its name or its number from 1. With no choice there must be only one."""
    every = listed(map(quoted, names), most=12)
    if choice is None and len(names) > 1:
        raise InputError(f"The {holder} has tables in {noun}s {every}: choose one with --sheet.")
    if choice is None or str(choice) in names:
        return names[0] if choice is None else str(choice)
    if str(choice) not in map(str, range(1, len(names) + 1)):
        raise InputError(f"The {holder} has no {noun} {quoted(choice)}; it has {every}.")
    return names[int(choice) - 1]


def refuse_choice(choice: str | int | None) -> None:
    if choice is not None:
        raise InputError("A sheet was chosen, but the file is not a workbook, an R file or a SAS transport file.")


def is_blank(cell: object) -> bool:
    return isinstance(cell, str) and not cell.strip()


def _filled(cells: Sequence[Any]) -> int:
    return sum(not is_blank(cell) for cell in cells)


def _has_number(cells: Sequence[Any]) -> bool:
    return any(not isinstance(cell, str) or NUMBER_LIKE.fullmatch(cell.strip()) for cell in cells)


def find_table(grid: Iterable[Row], delimiter: str = "") -> Sheet:
    """The header and the rows under it, less title rows above, footnotes below and empty rows anywhere."""
    rows = [(number, cells) for number, cells in grid if not all(map(is_blank, cells))]
    if len(rows) < 2:
        raise InputError("The file has no rows of data." if rows else "The file is empty.")
    start = _header_position(rows)
    header_number, header = rows[start]
    body, notes = rows[start + 1 :], []
    if start:
        text = f"The header is row {header_number}; {counted(start, 'row')} above it read as a title."
        notes.append(note("title-rows", text))
    footnotes = []
    while len(body) > 1 and _filled(header) > 2 and _is_prose(body[-1][1]):
        number, _ = body.pop()
        footnotes.append(number)
    if footnotes:
        notes.append(note("footnote", f"Skipped as a footnote: row {listed(reversed(footnotes))}."))

    width = max(at + 1 for at, cell in enumerate(header) if not is_blank(cell))
    for number, cells in body:
        beyond_header = cells[len(header) :]
        if delimiter and not all(map(is_blank, beyond_header)):
            raise InputError(
                f"Row {number} has {len(cells)} fields, but the header in row {header_number} has {len(header)}. "
                f"Is there a {delimiter!r} in a value without quotes?"
            )
    if short := [number for number, cells in body if len(cells) < width]:
        text = f"Row {listed(short)} has fewer fields than the header; the last ones are taken as empty."
        notes.append(note("short-rows", text))
    padded = [cells[:width] if len(cells) >= width else [*cells, *[""] * (width - len(cells))] for _, cells in body]
    names = [" ".join(str(cell).split()) for cell in header[:width]]
    frame = pd.DataFrame(padded, index=[number for number, _ in body], columns=names, dtype=object)
    return Sheet(frame, typed=False, notes=notes, delimiter=delimiter)


def _header_position(rows: list[Row]) -> int:
    counts = [_filled(cells) for _, cells in rows[: 4 * TITLE_ROWS]]
    [(usual, _)] = Counter(counts).most_common(1)
    for at in range(min(TITLE_ROWS, len(rows) - 1)):
        _, next_row = rows[at + 1]
        wider_names_follow = counts[at + 1] > counts[at] and not _has_number(next_row)
        if 2 * counts[at] > usual and not wider_names_follow:
            return at
    return 0


def _is_prose(cells: Sequence[Any]) -> bool:
    if _filled(cells) != 1 or not isinstance(cells[0], str):
        return False
    return " " in cells[0].strip() or cells[0].startswith("#")
