"""What a report says, apart from how it looks. All text in it is plain text, whoever wrote it."""

from __future__ import annotations

from collections.abc import Sequence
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


@dataclass(frozen=True)
class Document:
    title: str
    sections: Sequence[Section] = field(default_factory=list)
