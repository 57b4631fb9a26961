"""Whatever the user passed as data, recognised by its content and not by its name."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from ixtrial import limits
from ixtrial.data.reading.delimited import read_delimited
from ixtrial.data.reading.encodings import checked_encoding
from ixtrial.data.reading.isolation import in_isolation
from ixtrial.data.reading.parquet import read_parquet
from ixtrial.data.reading.r_files import read_r
from ixtrial.data.reading.sas_stata_spss import read_members, read_with_readstat
from ixtrial.data.reading.sheet import Sheet, refuse_choice
from ixtrial.data.reading.typed import frame_sheet
from ixtrial.data.reading.workbook import read_workbook
from ixtrial.errors import InputError
from ixtrial.output.checksums import sha256
from pure.entrances.columns import is_table

COMPRESSED = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY": bz2, rb"\xfd7zXZ": lzma}
WORKBOOK = rb"PK\x03\x04|\xd0\xcf\x11\xe0"
R_DATA = rb"(?:RD[XA][23]\r?\n)?(?:X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n)"
PARQUET = rb"PAR1[\x00-\x1f]"
TRANSPORT = rb"HEADER RECORD\*{7}LIB"
READSTAT = {
    rb"\0{12}\xc2\xea\x81\x60": ("a SAS data set", "read_sas7bdat"),
    TRANSPORT: ("a SAS transport file", "read_xport"),
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": ("a Stata file", "read_dta"),
    rb"\$FL[23]": ("an SPSS file", "read_sav"),
}
SAS_READERS = ("read_sas7bdat", "read_xport")


@dataclass(frozen=True, eq=False)
class Source:
    name: str
    sheet: Sheet
    file_sha256: str | None = None

    @cached_property
    def sha256(self) -> str:
        """Of the file's bytes, or of a data frame written as CSV."""
        return self.file_sha256 or _frame_checksum(self.sheet.cells)


def read(
    data: Any, sheet: str | int | None = None, encoding: str | None = None, delimiter: str | None = None
) -> Source:
    """`data` is any table that the engines take, a path, "-" for standard input, or an open file.

    What has been read already is given back as it is.
    """
    if isinstance(data, Source):
        return data
    if is_table(data):
        return Source("data frame", frame_sheet(data))
    name, content = _content(data)
    path = Path(data) if isinstance(data, str | os.PathLike) else None
    return Source(name, parse(content, sheet, encoding, path, delimiter), sha256(content))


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


def parse(
    content: bytes, sheet: str | int | None, encoding: str | None, path: Path | None, delimiter: str | None = None
) -> Sheet:
    content, encoding = _unpacked(content), checked_encoding(encoding)
    if re.match(WORKBOOK, content):
        return in_isolation("a workbook", read_workbook, content, sheet)
    if re.match(R_DATA, content):
        return in_isolation("an R file", read_r, content, sheet, encoding)
    for signature, (kind, reader) in READSTAT.items():
        if re.match(signature, content):
            catalogue = _catalogue_beside(path) if path and reader in SAS_READERS else None
            return in_isolation(kind, read_with_readstat, content, reader, sheet, encoding, catalogue)
    refuse_choice(sheet)
    if re.match(PARQUET, content):
        return in_isolation("a Parquet file", read_parquet, content)
    return read_delimited(content, encoding, delimiter)


def parse_every(content: bytes, path: Path | None) -> dict[str, Sheet]:
    """Each member of a transport file by its name, or the one table of any other file."""
    content = _unpacked(content)
    if re.match(TRANSPORT, content):
        return in_isolation("a SAS transport file", read_members, content)
    return {"": parse(content, None, None, path)}


def _unpacked(content: bytes) -> bytes:
    for signature, module in COMPRESSED.items():
        if re.match(signature, content):
            unpacked = io.BytesIO()
            try:
                with module.open(io.BytesIO(content)) as stream:
                    while chunk := stream.read(1 << 20):
                        unpacked.write(chunk)
                        limits.check("bytes once the file is unpacked", unpacked.tell(), limits.FILE_BYTES)
            except (OSError, EOFError, zlib.error, lzma.LZMAError):
                raise InputError("The file is compressed, and is damaged or cut short.") from None
            return unpacked.getvalue()
    return content


def _catalogue_beside(path: Path) -> Path | None:
    """SAS keeps value labels in a file of their own."""
    candidates = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    return next((candidate for candidate in candidates if candidate.is_file()), None)
