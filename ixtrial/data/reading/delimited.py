"""CSV, TSV and their relatives. Every cell stays text until its column's role is known."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from ixtrial import limits
from ixtrial.data.reading.encodings import Decoder, as_text
from ixtrial.data.reading.sheet import Row, Sheet, find_table
from ixtrial.errors import InputError
from ixtrial.output.spreadsheet import unguarded

# In order of preference: a comma or a space can also stand inside a value.
DELIMITERS = "\t;|, "
DECLARED = re.compile(r'\A"?sep=(.)"?[;,\t]*(?=[\r\n])', re.IGNORECASE)
SAMPLE_CHARACTERS = 200_000


def read_delimited(content: bytes, encoding: str | None = None) -> Sheet:
    decoder = Decoder(content, encoding)
    text = as_text(content, decoder)
    # The limit is the process's own, and by default a long comment in one cell would pass it.
    csv.field_size_limit(max(csv.field_size_limit(), limits.FILE_BYTES))
    if declared := DECLARED.match(text):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = max(DELIMITERS, key=lambda candidate: _consistency(text[:SAMPLE_CHARACTERS], candidate))
    lines = max(text.count("\n"), text.count("\r"))
    limits.check("rows", lines - 1, limits.ROWS)
    limits.check("cells", text.count(delimiter) + lines, limits.CELLS, "Export only the columns that are needed.")
    return decoder.noted_in(find_table(_rows(text, delimiter), delimiter))


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    line, guards = 0, "'" in text
    try:
        for cells in reader:
            limits.check("columns", len(cells), limits.COLUMNS)
            if reader.line_num > line + 1 and _swallows_rows(cells, delimiter):
                raise InputError(f"Row {line + 1} cannot be read: a quotation mark opens and is not closed.")
            yield line + 1, [unguarded(cell) for cell in cells] if guards else cells
            line = reader.line_num
    except csv.Error:
        raise InputError(f"Row {line + 1} cannot be read as delimited text.") from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """A cell may hold a line break, but not lines that are themselves rows of the table."""
    fields = max(len(cells), 3)
    return any(line.count(delimiter) + 1 >= fields for cell in cells for line in cell.splitlines()[1:])


def _consistency(sample: str, delimiter: str) -> float:
    """The share of lines that the delimiter splits into the usual number of fields."""
    reader = csv.reader(io.StringIO(sample, newline=""), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        widths = [len(cells) for cells in islice(reader, 200) if any(cells)]
    except csv.Error:
        return 0
    split = Counter(width for width in widths if width > 1)
    share = max(split.values()) / len(widths) if split else 0
    # A few ragged rows, such as titles, should not hand the choice to a less likely delimiter.
    share = min(share, 0.8)
    return share - 0.3 if delimiter == " " else share
