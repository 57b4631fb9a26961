"""What is wrong with a plan, and where: collected, so that one try shows all of it."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable

from ixtrial.errors import ListedError, counted, listed, quoted

# A table of the plan: "trial", "report", an analysis's position from 0, or "" for the top of the file.
Part = str | int

# The checks that `analyse` makes speak of its flags.
FLAGS_ARE_KEYS = "In a plan, an option is a key without the dashes."

MOST_LISTED = 20

HEADER = re.compile(r"\s*(\[\[?)\s*(\w+)\s*(?:\.\s*(\w+)[^\]]*)?\]\]?\s*(?:#.*)?")
KEY = re.compile(r"""\s*["']?([^=.#"']+?)["']?\s*[=.]""")


class Problems:
    def __init__(self, plan_name: str, text: str) -> None:
        self._plan_name = plan_name
        self.names: dict[int, str] = {}
        self._lines = _key_lines(text)
        self._found: dict[str, int] = {}

    def add(self, part: Part, key: str, cause: str) -> None:
        """A key of [trial] is met again with each analysis, and is reported once."""
        place = [self._in_words(part)] if part != "" else []
        if key:
            place.append(f"key {quoted(key)}")
        if line := self._lines.get((part, key)) or self._lines.get((part, "")):
            place.insert(0, f"line {line}")
        where = ", ".join(place) or "the plan"
        self._found[f"{where[0].upper()}{where[1:]}: {cause}"] = line or 0

    def refuse(self) -> None:
        if self._found:
            heading = f"{self._plan_name} has {counted(len(self._found), 'problem')}, so nothing was fitted."
            raise ListedError(heading, sorted(self._found, key=self._found.__getitem__))

    def _in_words(self, part: Part) -> str:
        if isinstance(part, str):
            return f"[{part}]"
        return f"analysis {quoted(self.names[part])}" if part in self.names else f"analysis {part + 1}"


def suggestion(given: str, known: Iterable[str], what: str) -> str:
    """The nearest of the known names, or else a list of them."""
    by_spelling = {name.casefold(): name for name in known if name}
    if close := difflib.get_close_matches(given.casefold(), by_spelling, n=1):
        return f"Did you mean {quoted(by_spelling[close[0]])}?"
    if not by_spelling:
        return f"There are no {what}."
    return f"The {what} are {listed(map(quoted, by_spelling.values()), most=MOST_LISTED)}."


def _key_lines(text: str) -> dict[tuple[Part, str], int]:
    """tomllib does not say where it found a key. This finds those that are laid out in the usual way."""
    lines: dict[tuple[Part, str], int] = {}
    part: Part = ""
    analyses, is_nested = 0, False
    for number, line in enumerate(re.split(r"\r\n?|\n", text), start=1):
        if header := HEADER.fullmatch(line):
            brackets, table, key = header.groups()
            is_nested = key is not None
            if table == "analysis" and brackets == "[[" and not is_nested:
                analyses += 1
            part = analyses - 1 if table == "analysis" else table
            lines.setdefault((part, key or ""), number)
            lines.setdefault(("", table), number)
        elif not is_nested and (assignment := KEY.match(line)):
            lines.setdefault((part, assignment[1]), number)
    return lines
