"""Bytes to text, however the file was saved."""

from __future__ import annotations

import codecs
import re

from ixtrial.errors import InputError

# UTF-32 first: its little-endian mark begins with UTF-16's.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
SAMPLE = 100_000


def decode(content: bytes, encoding: str | None = None) -> tuple[str, list[str]]:
    """The text, with a note if its encoding had to be guessed."""
    chosen, notes = encoding or _evident_encoding(content), []
    if chosen is None:
        chosen = _code_page(content)
        notes.append(f"The file is not UTF-8 and was read as {chosen}. If labels look wrong, give --encoding.")
    try:
        text = content.decode(chosen)
    except LookupError:
        raise InputError(f"{chosen!r} is not the name of a text encoding; try utf-8 or cp1252.") from None
    except UnicodeError as error:
        raise InputError(f"The file is not valid {chosen} text ({error}). Give --encoding.") from None
    # DOS ends a file with Ctrl-Z, and some exporters pad one with NULs.
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError("The file is neither text nor a data format that ixtrial reads.")
    return text, notes


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:400]
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        # In UTF-16, every other byte of ASCII text is zero.
        zeros = head[offset::2].count(0)
        if 3 * zeros > len(head):
            return encoding
    try:
        content.decode("utf-8")
    except UnicodeDecodeError as error:
        readable = content.decode("utf-8", "replace")
        broken = readable.count("\ufffd")
        beyond_ascii = len(readable) - len(readable.encode("ascii", "ignore"))
        if beyond_ascii > 5 * broken:
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"The file is UTF-8 but for a stray byte in row {line}. Retype that row, or give --encoding."
            ) from None
        return None
    return "utf-8"


def _code_page(content: bytes) -> str:
    """Detectors misjudge a few accents among digits, so they are asked only about words in other scripts."""
    runs = re.findall(rb"[\x80-\xff]+", content[:SAMPLE])
    in_another_script = 2 * sum(len(run) > 2 for run in runs) > len(runs)
    if in_another_script:
        import charset_normalizer

        words = re.findall(rb"[^\x00-\x3f]*[\x80-\xff][^\x00-\x3f]*", content[:SAMPLE])
        if match := charset_normalizer.from_bytes(b" ".join(words)).best():
            return match.encoding
    # Windows leaves these bytes unused or rare, where the Mac keeps its commonest accented letters.
    return "mac_roman" if re.search(rb"[\x81\x87-\x89\x8d-\x90\x9d\x9f]", content) else "cp1252"
