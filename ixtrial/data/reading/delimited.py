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
from ixtrial.errors import InputError, quoted
from ixtrial.output.spreadsheet import unguarded

# In order of preference: a comma or a space can also stand inside a value.
DELIMITERS = "\t;|, "
DECLARED = re.compile(r'\A"?sep=(.)"?[;,\t]*(?=[\r\n])', re.IGNORECASE)
SAMPLE_CHARACTERS = 200_000
QUOTED_CELL = re.compile(rf'(?<![^{DELIMITERS}\r\n])"[^"]*(?:""[^"]*)*"(?![^{DELIMITERS}\r\n])')
NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def read_delimited(content: bytes, encoding: str | None = None, delimiter: str | None = None) -> Sheet:
    decoder = Decoder(content, encoding)
    text = as_text(content, decoder)
    # The limit is the process's own, and by default a long comment in one cell would pass it.
    csv.field_size_limit(max(csv.field_size_limit(), limits.FILE_BYTES))
    if declared := DECLARED.match(text):
        text = text[declared.end() :]
    if delimiter is not None:
        delimiter = _checked(delimiter)
    else:
        delimiter = declared[1] if declared else _likeliest(text[:SAMPLE_CHARACTERS])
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


def _checked(given: str) -> str:
    delimiter = NAMES.get(given.lower(), given)
    if len(delimiter) != 1 or delimiter in '"\r\n\0':
        raise InputError(f"The delimiter must be one character, such as , or ; or the word tab; not {quoted(given)}.")
    return delimiter


def _likeliest(sample: str) -> str:
    sample = QUOTED_CELL.sub("x", sample)
    lines = list(islice(filter(str.strip, re.split(r"[\r\n]+", sample)), 200))
    widths = {delimiter: [_width(line, delimiter) for line in lines] for delimiter in DELIMITERS}
    scores = {delimiter: _consistency(widths[delimiter], delimiter) for delimiter in DELIMITERS}
    best = [delimiter for delimiter in DELIMITERS if scores[delimiter] == max(scores.values())]
    return min(best, key=lambda one: any(_lacks_header(widths[one], widths[other]) for other in best if other != one))


def _width(line: str, delimiter: str) -> int:
    """0 for a row of empty cells."""
    cells = [cell for cell in line.split(" ") if cell] if delimiter == " " else line.split(delimiter)
    return len(cells) if any(cells) else 0


def _usual(widths: list[int]) -> int | None:
    split = Counter(width for width in widths if width > 1)
    return split.most_common(1)[0][0] if split else None


def _consistency(widths: list[int], delimiter: str) -> float:
    """The share of lines that the delimiter splits into the usual number of fields."""
    usual = _usual(widths)
    share = widths.count(usual) / sum(map(bool, widths)) if usual else 0
    # A few ragged rows, such as titles, should not hand the choice to a less likely delimiter.
    share = min(share, 0.8)
    return share - 0.3 if delimiter == " " else share


def _lacks_header(widths: list[int], rivals: list[int]) -> bool:
    """Whether the line above its run of even rows is a rival's header. Its own mark is then inside the cells."""
    usual, rivals_usual = _usual(widths), _usual(rivals) or 0
    start = next((at for at in range(len(widths)) if set(widths[at : at + 5]) == {usual}), 0)
    return start > 0 and rivals[start - 1] == rivals_usual > 2
