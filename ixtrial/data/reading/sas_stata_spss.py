"""The files of SAS, Stata and SPSS, with their value labels."""

from __future__ import annotations

import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from ixtrial import limits
from ixtrial.data.reading.encodings import Decoder
from ixtrial.data.reading.sheet import Sheet, chosen_table, refuse_choice
from ixtrial.data.reading.typed import column_by_column, columns_sheet, frame_sheet
from ixtrial.errors import quoted
from ixtrial.findings import Finding, note

# A transport file is made of records of this many bytes.
RECORD = 80
MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}")
# Every byte is a character in it, so text that is read in it can be decoded again.
BYTE_FOR_BYTE = "ISO-8859-1"

ValueLabels = dict[str, dict[Any, str]]


def read_with_readstat(
    content: bytes, reader: str, choice: str | int | None, encoding: str | None, catalogue: Path | None
) -> Sheet:
    import pyreadstat

    notes: list[Finding] = []
    if reader != "read_xport":
        refuse_choice(choice)
    elif members := _members(content):
        chosen = chosen_table(list(members), choice, "transport file", "member")
        content = members[chosen]
        if len(members) > 1:
            notes.append(note("table-chosen", f"The data are from member {quoted(chosen)}."))

    def read(**options: Any) -> tuple[pd.DataFrame, Any]:
        # A transport file does not say how many rows it has.
        return getattr(pyreadstat, reader)(io.BytesIO(content), row_limit=limits.ROWS + 1, **options)

    _, header = read(metadataonly=True, encoding=BYTE_FOR_BYTE)
    limits.check_table(header.number_rows or 0, header.number_columns)
    sheet = None if encoding else _as_declared(read, catalogue)
    sheet = sheet or _decoded_here(read, header, encoding, catalogue)
    if catalogue and sheet.value_labels:
        notes.append(note("catalogue", f"Value labels are from {catalogue.name}."))
    sheet.notes.extend(notes)
    return sheet


def _as_declared(read: Callable[..., Any], catalogue: Path | None) -> Sheet | None:
    """None if any column or text is not what the file says that it is."""
    try:
        frame, metadata = read()
        labels = _value_labels(metadata, catalogue, None)
    except MemoryError:
        raise
    except Exception:
        return None
    return frame_sheet(frame, labels)


def _decoded_here(read: Callable[..., Any], header: Any, encoding: str | None, catalogue: Path | None) -> Sheet:
    """ReadStat knows encodings by other names than Python's, and gives up at the first byte that does not fit."""
    columns = column_by_column(header.column_names, lambda names: read(usecols=names, encoding=BYTE_FOR_BYTE)[0])
    labels = _value_labels(header, catalogue, BYTE_FOR_BYTE)
    texts = [*header.column_names, *(label for named in labels.values() for label in named.values())]
    for _, cells in columns:
        texts += [] if isinstance(cells, str) else [cell for cell in cells.tolist() if isinstance(cell, str)]
    decoder = Decoder("\n".join(texts).encode(BYTE_FOR_BYTE), encoding)

    def decoded(value: Any) -> Any:
        return decoder.leniently(value.encode(BYTE_FOR_BYTE)) if isinstance(value, str) else value

    rows = max(len(cells) for _, cells in columns if not isinstance(cells, str))
    columns = [
        (decoded(name), cells if isinstance(cells, str) or cells.dtype.kind != "O" else cells.map(decoded))
        for name, cells in columns
    ]
    labels = {decoded(name): {decoded(k): decoded(v) for k, v in named.items()} for name, named in labels.items()}
    return decoder.noted_in(columns_sheet(columns, rows, labels))


def _value_labels(metadata: Any, catalogue: Path | None, encoding: str | None) -> ValueLabels:
    if catalogue is None:
        return dict(metadata.variable_value_labels)
    import pyreadstat

    _, catalogued = pyreadstat.read_sas7bcat(str(catalogue), encoding=encoding)
    formats = {name.rstrip("."): values for name, values in catalogued.value_labels.items()}
    named = {column: name.rstrip(".0123456789") for column, name in metadata.original_variable_types.items() if name}
    return {column: formats[name] for column, name in named.items() if name in formats}


def read_members(content: bytes) -> dict[str, Sheet]:
    """Every data set in a transport file, by name."""
    members = _members(content) or {"": content}
    return {name: read_with_readstat(alone, "read_xport", None, None, None) for name, alone in members.items()}


def _members(content: bytes) -> dict[str, bytes]:
    """Each data set as a transport file of its own. ReadStat would take a second for more rows of the first."""
    marks = [mark for mark in MEMBER.finditer(content) if mark.start() % RECORD == 0]
    # The name follows two headers and the word SAS.
    names = [
        content[mark.start() + 2 * RECORD + 8 :][: 8 if mark[1] == b"ER" else 32].decode("latin-1").strip()
        for mark in marks
    ]
    # Members that share a name can be told apart only by their numbers.
    names = [f"{name} ({at})" if names.count(name) > 1 else name for at, name in enumerate(names, start=1)]
    starts = [*(mark.start() for mark in marks), len(content)]
    return {name: content[: starts[0]] + content[starts[at] : starts[at + 1]] for at, name in enumerate(names)}
