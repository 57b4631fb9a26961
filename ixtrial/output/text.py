"""A document for the terminal: 80 columns wide, and plain unless a terminal is there to show colour."""

from __future__ import annotations

import io
import re
import sys
from collections.abc import Iterator

from rich import box
from rich.console import Console, RenderableType
from rich.table import Table as Grid
from rich.text import Text

from ixtrial.output.document import Block, Bullets, Code, Document, Facts, Lead, Section, Table
from ixtrial.output.terminal import harmless

WIDTH = 80
# The least width of a column of words.
WORD = 8
STYLES = {"plain": "bold", "good": "bold green", "warning": "bold yellow", "bad": "bold red"}
RULED_HEAD = box.Box("    \n    \n -- \n    \n    \n    \n    \n    \n", ascii=True)
# Stands for a space at which a line must not break.
TIE = "\ue000"
IN_ASCII = str.maketrans({"ξ": "xi", "τ": "tau", "σ": "sigma", "²": "^2", "×": "x"})


def as_text(document: Document, colour: bool = False, width: int = WIDTH) -> str:
    buffer = io.StringIO()
    console = Console(
        file=buffer,
        width=width,
        force_terminal=colour,
        force_jupyter=False,
        color_system="standard" if colour else None,
    )
    # The top of a long report scrolls out of sight, so its banner is at the foot too.
    banner = [Section("", [Lead(document.banner, "bad")])] if document.banner else []
    for section in [*banner, *document.sections, *banner]:
        parts = [part for block in section.blocks for part in _render(block, width)]
        if parts and section.title:
            console.print(_text(section.title, "bold cyan"))
            console.print(_text("=" * min(len(section.title), width), "cyan"))
        for part in parts:
            console.print(part, crop=False, soft_wrap=isinstance(part, Text) and bool(part.no_wrap))
            console.print()
    return "\n".join(line.rstrip() for line in buffer.getvalue().replace(TIE, " ").splitlines()).strip("\n")


def show(document: Document) -> None:
    console = Console()
    # Windows' older console has colours, but shows the escape codes for them as they are.
    takes_escape_codes = sys.stdout.isatty() and console.color_system is not None and not console.legacy_windows
    colour = takes_escape_codes and not console.no_color
    width = min(max(console.width, 60), 100) if sys.stdout.isatty() else WIDTH
    write(as_text(document, colour, width))


def write(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    if not encoding.lower().startswith("utf"):
        text = text.translate(IN_ASCII)
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def _text(text: str, style: str = "") -> Text:
    return Text(re.sub(r"\bp ([=<]) ", rf"p{TIE}\1{TIE}", harmless(text)), style=style)


def _render(block: Block, width: int) -> Iterator[RenderableType]:
    match block:
        case str():
            yield _text(block)
        case Lead():
            yield _text(block.text, STYLES[block.tone])
        case Code():
            yield Text("\n".join(map(harmless, block.text.split("\n"))), no_wrap=True)
        case Facts() if block.pairs:
            yield _hanging([(f"{name} ", value) for name, value in block.pairs])
        case Bullets() if block.items:
            yield _hanging([("-", item) for item in block.items])
        case Table() if block.rows and not block.folded:
            yield _table(block, width)
            yield from _render(Bullets(block.named_remarks), width)
            if block.caption:
                yield _text(block.caption, "dim")


def _hanging(pairs: list[tuple[str, str]]) -> Grid:
    grid = Grid.grid(padding=(0, 1))
    grid.add_column(no_wrap=True)
    grid.add_column(overflow="fold")
    for name, value in pairs:
        grid.add_row(_text(name, "dim"), _text(value))
    return grid


def _table(table: Table, width: int) -> Grid:
    """Words may wrap, but a number must never be cut: a table whose numbers do not fit is wider than the page."""
    grid = Grid(box=RULED_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    longest = [max(map(len, column)) for column in zip(table.headers, *table.rows, strict=True)]
    least = [size if numeric else min(size, WORD) for size, numeric in zip(longest, table.numeric, strict=True)]
    if (needed := sum(least) + 2 * (len(least) - 1)) > width:
        grid.width = needed
    for header, numeric in zip(table.headers, table.numeric, strict=True):
        grid.add_column(_text(header), justify="right" if numeric else "left", no_wrap=numeric, overflow="fold")
    for at, row in enumerate(table.rows):
        style = "bold red" if at in table.flagged else ""
        grid.add_row(*(_text(cell, style) for cell in row))
    return grid
