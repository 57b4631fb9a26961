"""Tables in a Word file: ruled as a journal's are, and fitted to an A4 page."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.shared import Cm, Pt

from ixtrial.output.document import Table
from ixtrial.output.word_xml import element, storable

# In centimetres. A character's width is at the usual size, and generous since the reader's font may not be ours.
TEXT_WIDTH, CHARACTER, PADDING = 17.0, 0.175, 0.45
# How much wider a heading is.
BOLD = 1.2
USUAL_POINTS, LEAST_POINTS = 9.0, 6.5
# A longer word may be broken.
LONGEST_WORD = 14
# A table with fewer rows is kept on one page.
SHORT = 25


def plain_grid(word: Any, widths: Sequence[float], *borders: Any) -> Any:
    grid = word.add_table(0, len(widths))
    grid.autofit = False
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = Cm(width)
    if borders:
        # The schema fixes the order of a table's properties.
        grid._tbl.tblPr.xpath("w:tblLayout")[0].addprevious(element("tblBorders", *borders))
    return grid


def add_facts(word: Any, pairs: Sequence[tuple[str, str]]) -> None:
    first = min(max(len(name) for name, _ in pairs) * CHARACTER + 2 * PADDING, TEXT_WIDTH / 3)
    grid, style = plain_grid(word, [first, TEXT_WIDTH - first]), word.styles["Table Text"].style_id
    for pair in pairs:
        name, value = grid.add_row().cells
        _write(name.paragraphs[0], pair[0], style).bold = True
        _write(value.paragraphs[0], pair[1], style)
    word.add_paragraph(style="After Table")


def add_table(word: Any, table: Table) -> None:
    widths, points = _fitted(table)
    rules = [_rule("top", 8), _rule("bottom", 8), _rule("insideH", 2, "C5CBD3")]
    grid, style = plain_grid(word, widths, *rules), word.styles["Table Text"].style_id
    for at, texts in enumerate([table.headers, *table.rows], start=-1):
        row, is_header, remarks = grid.add_row(), at < 0, table.remarks.get(at, ())
        row._tr.get_or_add_trPr().extend(map(element, ["cantSplit", "tblHeader"] if is_header else ["cantSplit"]))
        is_followed = at < len(table.rows) - 1 or bool(table.caption)
        stays_with_next = is_followed and len(table.rows) < SHORT
        for cell, text, is_numeric in zip(row.cells, texts, table.numeric, strict=True):
            paragraph = cell.paragraphs[0]
            run = _write(paragraph, text, style)
            if points != USUAL_POINTS:
                run.font.size = Pt(points)
            if is_numeric:
                paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
            if is_header or remarks or stays_with_next:
                paragraph.paragraph_format.keep_with_next = True
            if is_header or at in table.flagged:
                run.bold = True
                fill = "EDF2F8" if is_header else "F6DEDD"
                cell._tc.get_or_add_tcPr().append(element("shd", val="clear", color="auto", fill=fill))
        if remarks:
            _add_remarks(grid, remarks, style, stays_with_next)
    word.add_paragraph(storable(table.caption), "Caption" if table.caption else "After Table")


def _add_remarks(grid: Any, remarks: Sequence[str], style: str, stays_with_next: bool) -> None:
    cells = grid.add_row().cells
    cell = cells[0].merge(cells[-1])
    for at, remark in enumerate(remarks):
        paragraph = cell.add_paragraph() if at else cell.paragraphs[0]
        _write(paragraph, remark, style).italic = True
        paragraph.paragraph_format.left_indent = Cm(0.5)
        paragraph.paragraph_format.keep_with_next = stays_with_next


def _write(paragraph: Any, text: str, style_id: str) -> Any:
    # Setting a style by its name searches every style, which would be most of a table's time.
    paragraph._p.style = style_id
    return paragraph.add_run(storable(text))


def _rule(side: str, eighths_of_a_point: int, colour: str = "1C2430") -> Any:
    return element(side, val="single", sz=eighths_of_a_point, space=0, color=colour)


def _fitted(table: Table) -> tuple[list[float], float]:
    """The columns' widths, and the size of the type. Words may wrap; the type shrinks before a number does."""
    least, wanted = [], []
    for header, cells, is_numeric in zip(table.headers, zip(*table.rows, strict=True), table.numeric, strict=True):
        texts = [storable(text) for text in (header, *cells)]
        words = [min(len(word) + 1.0, LONGEST_WORD) for text in texts[1:] for word in text.split()]
        words += [BOLD * min(len(word) + 1, LONGEST_WORD) for word in texts[0].split()]
        least.append(max([1, *words, *(map(len, texts[1:]) if is_numeric else ())]))
        wanted.append(max(least[-1], min(max(BOLD * len(texts[0]), *map(len, texts)) + 1, 70)))
    room = max(TEXT_WIDTH - PADDING * len(least), TEXT_WIDTH / 2) / CHARACTER
    scale = min(1, room / sum(least))
    spare, lacking = max(room - sum(least), 0), sum(wanted) - sum(least)
    share = min(1, spare / lacking) if lacking else 0
    sizes = [scale * low + share * (high - low) for low, high in zip(least, wanted, strict=True)]
    widths = [size * CHARACTER + PADDING for size in sizes]
    stretch = TEXT_WIDTH / sum(widths) if table.remarks else min(1, TEXT_WIDTH / sum(widths))
    return [width * stretch for width in widths], max(int(2 * USUAL_POINTS * scale) / 2, LEAST_POINTS)
