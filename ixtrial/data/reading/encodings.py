"""Bytes to text, however the file was saved."""

from __future__ import annotations

import codecs
import re
from dataclasses import replace

from ixtrial.data.reading.sheet import Sheet
from ixtrial.errors import InputError
from ixtrial.findings import note

# UTF-32 first: its little-endian mark begins with UTF-16's.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
SAMPLE = 100_000
STRAY = "\ufffd"
SAS_NAMES = {"wlatin1": "cp1252", "wlatin2": "cp1250", "wcyrillic": "cp1251"}


class Decoder:
    """The encoding of some bytes, given or found. A byte that does not fit it spoils only its own column."""

    def __init__(self, content: bytes, encoding: str | None) -> None:
        evident = encoding or _evident_encoding(content)
        self.encoding, self.notes = evident or _code_page(content), []
        if evident is None:
            guess = f"The file is not UTF-8 and was read as {self.encoding}. If labels look wrong, give --encoding."
            self.notes = [note("encoding-guessed", guess)]
        self.is_flawed = False

    def leniently(self, content: bytes) -> str:
        try:
            return content.decode(self.encoding)
        except UnicodeError:
            self.is_flawed = True
            return content.decode(self.encoding, "replace")

    def noted_in(self, sheet: Sheet) -> Sheet:
        """With the note on a guess, and without the use of any column that has a stray byte."""
        unreadable = dict(sheet.unreadable)
        for name, cells in sheet.cells.items() if self.is_flawed else ():
            labels = sheet.value_labels.get(str(name), {})
            if rows := [row for row, cell in cells.items() if STRAY in str(labels.get(cell, cell))]:
                cause = f"is {self.encoding} text but for a stray byte in row {rows[0]}"
                unreadable[str(name)] = f"{cause}. Retype that row, or give --encoding"
        return replace(sheet, notes=[*sheet.notes, *self.notes], unreadable=unreadable)


def checked_encoding(encoding: str | None) -> str | None:
    """Python's name for it. SAS's own names for Windows' code pages are taken too."""
    if encoding is None:
        return None
    name = SAS_NAMES.get(str(encoding).lower(), str(encoding))
    try:
        b"x".decode(name, "replace")
    except (LookupError, ValueError):
        raise InputError(f"{encoding!r} is not the name of a text encoding; try utf-8 or cp1252.") from None
    return name


def as_text(content: bytes, decoder: Decoder) -> str:
    # DOS ends a file with Ctrl-Z, and some exporters pad one with NULs.
    text = decoder.leniently(content).replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError("The file is neither text nor a data format that ixtrial reads.")
    return text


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
    except UnicodeDecodeError:
        readable = content.decode("utf-8", "replace")
        beyond_ascii = len(readable) - len(readable.encode("ascii", "ignore"))
        return "utf-8" if beyond_ascii > 5 * readable.count(STRAY) else None
    return "utf-8"


def _code_page(content: bytes) -> str:
    """Detectors misjudge a few accents among digits, so they are asked only about words in other scripts."""
    if _is_shift_jis(content):
        return "cp932"
    runs = re.findall(rb"[\x80-\xff]+", content[:SAMPLE])
    in_another_script = 2 * sum(len(run) > 2 for run in runs) > len(runs)
    if in_another_script:
        import charset_normalizer

        words = re.findall(rb"[^\x00-\x3f]*[\x80-\xff][^\x00-\x3f]*", content[:SAMPLE])
        if match := charset_normalizer.from_bytes(b" ".join(words)).best():
            return match.encoding
    # Windows leaves these bytes unused or rare, where the Mac keeps its commonest accented letters.
    return "mac_roman" if re.search(rb"[\x81\x87-\x89\x8d-\x90\x9d\x9f]", content) else "cp1252"


def _is_shift_jis(content: bytes) -> bool:
    """Half of its second bytes are ASCII letters, so its words have no long runs of other bytes to go by.

    Kana and the common kanji start with a byte from 0x81 to 0x9F. An accent in a Western word would stand alone.
    """
    try:
        text = content.decode("cp932")[:SAMPLE]
    except UnicodeError:
        return False
    words = re.findall(r"[^\x00-\x7f]+", text)
    characters = "".join(words)
    common = sum(0x81 <= character.encode("cp932")[0] <= 0x9F for character in characters)
    in_western_words = len(re.findall(r"[A-Za-z][^\x00-\x7f](?![^\x00-\x7f])|(?<![^\x00-\x7f])[^\x00-\x7f][a-z]", text))
    # Arms are named by a Latin letter and the one character for "group", whose bytes are in no Western word.
    has_a_japanese_word = any(len(word) > 1 or word == "群" for word in words)
    return 3 * common > 2 * len(characters) and (has_a_japanese_word or not in_western_words)
