"""A document as Markdown."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

from ixtrial.output.document import Block, Bullets, Code, Document, Facts, Lead, Table
from ixtrial.output.terminal import harmless


def as_markdown(document: Document) -> str:
    parts = [f"# {_escaped(document.title)}"] if document.title else []
    if document.banner:
        parts.append(f"**{_escaped(document.banner)}**")
    for section in document.sections:
        blocks = [part for block in section.blocks for part in _render(block) if part]
        if blocks and section.title:
            parts.append(f"{'###' if section.is_subsection else '##'} {_escaped(section.title)}")
        parts += blocks
    return "\n\n".join(parts) + "\n"


def _escaped(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|~$&]|<(?![ 0-9]))", r"\\\1", harmless(text))


def _row(cells: Iterable[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _render(block: Block) -> Iterator[str]:
    match block:
        case str():
            yield _escaped(block)
        case Lead():
            yield f"**{_escaped(block.text)}**"
        case Code():
            yield "\n".join("    " + harmless(line) for line in block.text.split("\n"))
        case Facts():
            yield "\n".join(f"- {_escaped(name)}: {_escaped(value)}" for name, value in block.pairs)
        case Bullets():
            yield "\n".join(f"- {_escaped(item)}" for item in block.items)
        case Table() if block.rows:
            head, *body = (_row(map(_escaped, cells)) for cells in (block.headers, *block.rows))
            yield "\n".join([head, _row("--:" if numeric else ":--" for numeric in block.numeric), *body])
            yield from _render(Bullets(block.named_remarks))
            yield _escaped(block.caption)
