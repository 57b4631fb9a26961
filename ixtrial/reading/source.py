"""Whatever the user passed as data, recognised by its content and not by its name."""

from __future__ import annotations

import hashlib
import os
import sys
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from ixtrial import limits
from ixtrial.errors import InputError
from ixtrial.reading.formats import parse
from ixtrial.reading.sheet import Sheet, frame_sheet


@dataclass(frozen=True, eq=False)
class Source:
    name: str
    sheet: Sheet
    file_sha256: str | None = None

    @cached_property
    def sha256(self) -> str:
        """Of the file's bytes, or of a data frame written as CSV."""
        if self.file_sha256:
            return self.file_sha256
        return hashlib.sha256(self.sheet.cells.to_csv(index=False, lineterminator="\n").encode()).hexdigest()


def read(data: Any, sheet: str | int | None = None, encoding: str | None = None) -> Source:
    """`data` is a pandas or polars frame, a path, "-" for standard input, or an open file."""
    if type(data).__module__.startswith("polars"):
        data = _from_polars(data)
    if isinstance(data, pd.DataFrame):
        return Source("data frame", frame_sheet(data))
    name, content = _content(data)
    path = Path(data) if isinstance(data, str | os.PathLike) else None
    return Source(name, parse(content, sheet, encoding, path), hashlib.sha256(content).hexdigest())


def checksum_of(data: Any) -> str:
    """`Source.sha256`, for which a file need not be understood."""
    if not isinstance(data, str | os.PathLike):
        return read(data).sha256
    _, content = _content(data)
    return hashlib.sha256(content).hexdigest()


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


def _from_polars(frame: Any) -> pd.DataFrame:
    """Column by column, because polars' own conversion needs pyarrow."""
    frame = frame.collect() if hasattr(frame, "collect") else frame
    if not hasattr(frame, "get_columns"):
        raise InputError(f"The data must be a data frame, not a polars {type(frame).__name__}.")
    limits.check_table(*frame.shape)
    columns = {}
    for column in frame.get_columns():
        values, ordered = column.to_list(), type(column.dtype).__name__ == "Enum"
        columns[column.name] = pd.Categorical(values, column.dtype.categories.to_list()) if ordered else values
    return pd.DataFrame(columns)
