"""A TOML file of settings, however an editor saved it."""

from __future__ import annotations

import re
import tomllib
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ixtrial import limits
from ixtrial.data.reading.encodings import Decoder, as_text
from ixtrial.errors import InputError, quoted
from ixtrial.output.files import PathLike

PLACE = re.compile(r"at line (\d+), column (\d+)")
LARGEST = 10**100
LONG_NUMBER = re.compile(r"[0-9a-fA-F_]{80}")
# No path can hold the first. The others come of a backslash, as in "data\book.csv".
CONTROL = re.compile("[\0\b\f]")
BACKSLASH = "A backslash starts an escape in double quotes: write / or use single quotes."
# How the text goes on from where the parser stopped, and the usual cause.
SLIPS = {
    "[“”„‘’«»]": 'It has curly quotes, as a word processor makes: use straight ones, as in "score".',
    "[−–—]": "It has a dash in place of the minus sign, -.",
    r",[0-9]+\s*$": "Write a decimal point, and not a comma.",
}


def read_toml(path: PathLike, what: str, latest_version: int) -> tuple[dict[str, Any], bytes]:
    """Its content less `format_version`, and its bytes. `what` names the kind of file."""
    try:
        limits.check(f"bytes in the {what}", Path(path).stat().st_size, limits.SETTINGS_FILE_BYTES)
        content = Path(path).read_bytes()
        text = as_text(content, decoder := Decoder(content, None))
        if decoder.is_flawed:
            raise InputError(f"The {what} {path} is {decoder.encoding} text but for a stray byte. Save it again.")
    except OSError as error:
        raise InputError(f"Cannot read the {what} {path}: {error.strerror}.") from None
    given = _parsed(text.replace("\r\n", "\n").replace("\r", "\n"), f"The {what} {path}")
    version = given.pop("format_version", 1)
    if isinstance(version, int) and version > latest_version:
        raise InputError(f"The {what} has format version {version}, so it needs a newer ixtrial.")
    if version not in range(1, latest_version + 1):
        raise InputError(f"The {what}'s format_version must be a whole number from 1, with no quotes.")
    return given, content


def _parsed(text: str, file: str) -> dict[str, Any]:
    lines = text.split("\n")
    try:
        given = tomllib.loads(text)
        values = list(_values(given, ""))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{file} is not valid TOML: {error}.{_slip(str(error), lines)}") from None
    except RecursionError:
        raise InputError(f"{file} is not valid TOML: its lists or tables are nested too deeply.") from None
    except ValueError:
        # Python refuses to convert so many digits.
        raise InputError(f"{file} has a number that is too large{_line_with(LONG_NUMBER, lines)}.") from None
    for key, value in values:
        if isinstance(value, int) and abs(value) >= LARGEST:
            raise InputError(f"{file} has a number that is too large{_line_with(LONG_NUMBER, lines)}, for {key}.")
        if isinstance(value, str) and CONTROL.search(value):
            place = _line_with(re.compile(r"\\(?:[bf]|u000[08cC]|U0000000[08cC])"), lines)
            raise InputError(f"{file} has a control character{place}, in {quoted(value)} for {key}. {BACKSLASH}")
    return given


def _values(value: Any, key: str) -> Iterator[tuple[str, Any]]:
    """Every key and single value, each with the key that it stands under."""
    if isinstance(value, dict):
        for name, item in value.items():
            yield "a key", name
            yield from _values(item, quoted(name))
    elif isinstance(value, list):
        for item in value:
            yield from _values(item, key)
    else:
        yield key, value


def _line_with(pattern: re.Pattern[str], lines: list[str]) -> str:
    return next((f" in line {number}" for number, line in enumerate(lines, start=1) if pattern.search(line)), "")


def _slip(message: str, lines: list[str]) -> str:
    """The line at fault, and what is likely to be wrong with it. Before Python 3.14 only the message has its place."""
    if place := PLACE.search(message):
        line, at = lines[int(place[1]) - 1], int(place[2]) - 1
    else:
        line, at = lines[-1], len(lines[-1])
    return f" The line is {quoted(line.strip())}. {_cause(line[:at], line[at:])}".rstrip() if line.strip() else ""


def _cause(before: str, rest: str) -> str:
    if before.count('"') % 2:
        if "\\" in before:
            return BACKSLASH
        # The text ran on to the end of the line, perhaps past a closing quote that is curly.
        rest = before.rstrip("]}, ")[-1:]
    elif rest[:1].isalpha() and before.rstrip().endswith(("=", "[", ",")) and "=" in before:
        return "Write true and false in lower case." if re.match(r"(?i:true|false)\b", rest) else "Put text in quotes."
    if rest and not rest[0].isascii() and unicodedata.category(rest[0]) in ("Zs", "Cf"):
        return f"It has an invisible character, {unicodedata.name(rest[0]).lower()}: type the line again."
    return next((cause for pattern, cause in SLIPS.items() if re.match(pattern, rest)), "")
