"""Which format some bytes are in, going by how they begin: a file's name is often wrong."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zlib
from pathlib import Path

from ixtrial import limits
from ixtrial.data.reading.delimited import read_delimited
from ixtrial.data.reading.encodings import checked_encoding
from ixtrial.data.reading.isolation import in_isolation
from ixtrial.data.reading.parquet import read_parquet
from ixtrial.data.reading.r_files import read_r
from ixtrial.data.reading.sas_stata_spss import read_members, read_with_readstat
from ixtrial.data.reading.sheet import Sheet, refuse_choice
from ixtrial.data.reading.workbook import read_workbook
from ixtrial.errors import InputError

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


def parse(content: bytes, sheet: str | int | None, encoding: str | None, path: Path | None) -> Sheet:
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
    return read_delimited(content, encoding)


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
