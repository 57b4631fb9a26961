"""What a report says, apart from how it looks. All text in it is plain text, whoever wrote it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ixtrial.output.drawing import Drawing


@dataclass(frozen=True)
class Lead:
    """The answer, or a warning that must be read before it. `tone` is "plain", "good", "warning" or "bad"."""

    text: str
    tone: str = "plain"


@dataclass(frozen=True)
class Facts:
    pairs: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]


@dataclass(frozen=True)
class Code:
    text: str


@dataclass(frozen=True)
class Table:
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Sequence[bool]
    caption: str = ""
    flagged: frozenset[int] = frozenset()  # rows to draw the eye to
    folded: bool = False  # too long to show until it is asked for
    remarks: Mapping[int, Sequence[str]] = field(default_factory=dict)  # sentences under a row, across the table

    @property
    def named_remarks(self) -> list[str]:
        """For a form in which a cell cannot span the table: each after the first cell that is filled above it."""
        named, name = [], ""
        for at, row in enumerate(self.rows):
            name = row[0] or name
            named += [f"{name}: {remark}" for remark in self.remarks.get(at, ())]
        return named


@dataclass(frozen=True)
class Figure:
    """Drawn only if the document is shown in a form that has pictures."""

    drawing: Drawing
    caption: str
    wide: bool = False


@dataclass(frozen=True)
class SignOff:
    roles: Sequence[str]


Block = str | Lead | Facts | Bullets | Code | Table | Figure | SignOff


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]
    is_subsection: bool = False
    starts_page: bool = False


@dataclass(frozen=True)
class Document:
    title: str
    sections: Sequence[Section] = field(default_factory=list)
    banner: str = ""  # a warning that stands on every page
    has_contents: bool = False  # a list of the sections, after the first
