"""Whatever the user passed as data, recognised by its content and not by its name."""

from __future__ import annotations

import os
import sys
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from ixtrial import limits
from ixtrial.data.reading.formats import parse, parse_every
from ixtrial.data.reading.sheet import Sheet
from ixtrial.data.reading.typed import frame_sheet
from ixtrial.errors import InputError
from ixtrial.output.checksums import sha256
from pure.entrances.columns import is_table


@dataclass(frozen=True, eq=False)
class Source:
    name: str
    sheet: Sheet
    file_sha256: str | None = None

    @cached_property
    def sha256(self) -> str:
        """Of the file's bytes, or of a data frame written as CSV."""
        return self.file_sha256 or _frame_checksum(self.sheet.cells)


def read(data: Any, sheet: str | int | None = None, encoding: str | None = None) -> Source:
    """`data` is any table that the engines take, a path, "-" for standard input, or an open file.

    What has been read already is given back as it is.
    """
    if isinstance(data, Source):
        return data
    if is_table(data):
        return Source("data frame", frame_sheet(data))
    name, content = _content(data)
    path = Path(data) if isinstance(data, str | os.PathLike) else None
    return Source(name, parse(content, sheet, encoding, path), sha256(content))


def read_every(data: Any) -> list[Source]:
    """As `read`, with a source for each member of a transport file."""
    if is_table(data):
        return [read(data)]
    name, content = _content(data)
    sheets = parse_every(content, Path(data) if isinstance(data, str | os.PathLike) else None)
    checksum = sha256(content)
    return [
        Source(f"{name} ({member})" if len(sheets) > 1 else name, sheet, checksum) for member, sheet in sheets.items()
    ]


def checksums_of(data: Any) -> set[str]:
    """`Source.sha256`, for which a file need not be understood; and what a folder of format 1 or 2 had for a frame."""
    if not is_table(data):
        return {sha256(_content(data)[1])}
    checksums = {read(data).sha256}
    if type(data).__module__.startswith("polars"):
        data = pd.DataFrame(data.lazy().collect().to_dict(as_series=False))
    return checksums | {_frame_checksum(data)} if isinstance(data, pd.DataFrame) else checksums


def _frame_checksum(frame: pd.DataFrame) -> str:
    return sha256(frame.to_csv(index=False, lineterminator="\n").encode(errors="backslashreplace"))


def _content(data: Any) -> tuple[str, bytes]:
    if isinstance(data, str) and data == "-":
        name, content = "standard input", sys.stdin.buffer.read(limits.FILE_BYTES + 1)
    elif isinstance(data, str | os.PathLike):
        path = Path(data)
        name = path.name
        try:
            limits.check("bytes in the file", path.stat().st_size, limits.FILE_BYTES)
            with path.open("rb") as file:
                # A pipe has no size to check beforehand, but asking for the limit would reserve that much memory.
                content = file.read() if path.is_file() else file.read(limits.FILE_BYTES + 1)
        except OSError as error:
            raise InputError(f"Cannot read {str(path)[:200]!r}: {error.strerror}.") from None
    elif hasattr(data, "read"):
        name, content = "open file", data.read(limits.FILE_BYTES + 1)
    else:
        raise InputError(f"The data must be a data frame or the path of a file, not {type(data).__name__}.")
    limits.check("bytes in the file", len(content), limits.FILE_BYTES)
    return name, content.encode() if isinstance(content, str) else content
