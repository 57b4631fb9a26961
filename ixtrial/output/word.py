"""A document as a Word file, with Word's own headings, lists and tables, so that it can be edited and restyled."""

from __future__ import annotations

import io
from collections.abc import Sequence
from datetime import UTC, datetime
from itertools import groupby
from typing import Any

import docx
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH, WD_TAB_ALIGNMENT
from docx.shared import Cm, Pt, RGBColor

from ixtrial import __version__
from ixtrial.output.document import Block, Bullets, Code, Document, Facts, Figure, Lead, SignOff, Table
from ixtrial.output.word_tables import TEXT_WIDTH, add_facts, add_table, plain_grid
from ixtrial.output.word_xml import element, keep_signs_with_numbers, storable

# Each tone's rule and background.
TONES = {
    "plain": ("1F5FA8", "EDF2F8"),
    "good": ("1B7F4B", "E8F2ED"),
    "warning": ("C77700", "F9F1E5"),
    "bad": ("C0302B", "F9EAE9"),
}
CENTIMETRES_IN_AN_INCH = 2.54


def as_word(document: Document) -> bytes:
    word = docx.Document()
    _define_styles(word.styles)
    _lay_out_pages(word, document)
    word.add_heading(storable(document.title), 0)
    for at, section in enumerate(document.sections):
        if section.title:
            heading = word.add_heading(storable(section.title), 2 if section.is_subsection else 1)
            heading.paragraph_format.page_break_before = section.starts_page
            heading._p.append(element("bookmarkStart", id=at, name=f"part_{at}"))
            heading._p.append(element("bookmarkEnd", id=at))
        for are_small_figures, blocks in groupby(section.blocks, _is_small_figure):
            if are_small_figures:
                _add_side_by_side(word, [block for block in blocks if isinstance(block, Figure)])
                continue
            for block in blocks:
                _add(word, block)
        if at == 0 and document.has_contents:
            _add_contents(word, document)
    keep_signs_with_numbers(word.element.body)
    buffer = io.BytesIO()
    word.save(buffer)
    return buffer.getvalue()


def _define_styles(styles: Any) -> None:
    def paragraph_style(name: str, points: float, before: float, after: float) -> Any:
        if name not in styles:
            styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH).base_style = styles["Normal"]
        style = styles[name]
        style.font.size = Pt(points)
        style.paragraph_format.space_before, style.paragraph_format.space_after = Pt(before), Pt(after)
        return style

    for tone, (rule, background) in TONES.items():
        style = styles.add_style(f"Lead {tone}", WD_STYLE_TYPE.PARAGRAPH)
        style.base_style, style.font.bold = styles["Normal"], tone in ("good", "bad")
        border = element("pBdr", element("left", val="single", sz=24, space=6, color=rule))
        style.element.get_or_add_pPr().extend([border, element("shd", val="clear", color="auto", fill=background)])
        style.paragraph_format.left_indent = Cm(0.3)
    normal = paragraph_style("Normal", 10, 0, 6)
    normal.font.name, normal.paragraph_format.line_spacing = "Calibri", 1.05
    paragraph_style("Title", 20, 0, 12)
    paragraph_style("Heading 1", 14, 16, 6)
    paragraph_style("Heading 2", 11, 12, 4)
    paragraph_style("Table Text", 9, 1, 1)
    paragraph_style("After Table", 4, 0, 4)
    paragraph_style("Contents Entry", 10, 0, 2).font.color.rgb = RGBColor.from_string(TONES["plain"][0])
    paragraph_style("Code", 9, 0, 6).font.name = "Consolas"
    paragraph_style("Footer", 8, 0, 0).paragraph_format.tab_stops.clear_all()
    caption = paragraph_style("Caption", 8.5, 3, 10)
    caption.font.bold, caption.font.color.rgb = False, RGBColor.from_string("4A5463")


def _lay_out_pages(word: Any, document: Document) -> None:
    page = word.sections[0]
    page.page_width, page.page_height = Cm(21), Cm(29.7)
    page.left_margin = page.right_margin = Cm((21 - TEXT_WIDTH) / 2)
    page.top_margin = page.bottom_margin = Cm(2.2)
    if document.banner:
        header = page.header.paragraphs[0]
        header.text, header.style = storable(document.banner), "Lead bad"
    footer = page.footer.paragraphs[0]
    footer.paragraph_format.tab_stops.add_tab_stop(Cm(TEXT_WIDTH), WD_TAB_ALIGNMENT.RIGHT)
    for text, field in ((f"Made by ixtrial {__version__}\tPage ", "PAGE"), (" of ", "NUMPAGES")):
        footer.add_run(text)
        footer._p.append(element("fldSimple", footer.add_run("1")._r, instr=field))
    properties = word.core_properties
    properties.title = storable(document.title)[:255]
    properties.author, properties.comments = f"ixtrial {__version__}", ""
    properties.created = properties.modified = datetime.now(UTC)
    # The template is of Word 2010, which later versions would open in their compatibility mode.
    for mode in word.settings.element.xpath("//w:compatSetting[@w:name='compatibilityMode']"):
        mode.attrib.update(element("compatSetting", val=15).attrib)


def _add_contents(word: Any, document: Document) -> None:
    """Links, since a table of contents has no page numbers until Word is allowed to update it."""
    word.add_heading("Contents", 1)
    for at, section in enumerate(document.sections):
        if section.title and not section.is_subsection:
            entry = word.add_paragraph(style="Contents Entry")
            entry._p.append(element("hyperlink", entry.add_run(storable(section.title))._r, anchor=f"part_{at}"))


def _add(word: Any, block: Block) -> None:
    match block:
        case str():
            word.add_paragraph(storable(block))
        case Lead():
            word.add_paragraph(storable(block.text), f"Lead {block.tone}")
        case Code():
            word.add_paragraph("\n".join(map(storable, block.text.split("\n"))), "Code")
        case Bullets():
            for item in block.items:
                word.add_paragraph(storable(item), "List Bullet")
        case Facts() if block.pairs:
            add_facts(word, block.pairs)
        case Table() if block.rows:
            add_table(word, block)
        case Figure():
            _add_picture(word.add_paragraph(), block, TEXT_WIDTH)
            word.add_paragraph(storable(block.caption), "Caption")
        case SignOff():
            blank = " " * 24
            rows = [[role, blank, blank, blank] for role in block.roles]
            add_table(word, Table(["", "Name", "Signature", "Date"], rows, [False] * 4))
            for row in word.tables[-1].rows[1:]:
                row.height = Cm(1)


def _is_small_figure(block: Block) -> bool:
    return isinstance(block, Figure) and not block.wide


def _add_side_by_side(word: Any, figures: Sequence[Figure]) -> None:
    grid = plain_grid(word, [TEXT_WIDTH / 2] * 2)
    for at in range(0, len(figures), 2):
        row = grid.add_row()
        row._tr.get_or_add_trPr().append(element("cantSplit"))
        for cell, figure in zip(row.cells, figures[at : at + 2], strict=False):
            _add_picture(cell.paragraphs[0], figure, TEXT_WIDTH / 2 - 0.5)
            cell.paragraphs[0].paragraph_format.keep_with_next = False
            cell.add_paragraph(storable(figure.caption), "Caption")
    word.add_paragraph(style="After Table")


def _add_picture(paragraph: Any, figure: Figure, room: float) -> None:
    width, height = (inches * CENTIMETRES_IN_AN_INCH for inches in figure.drawing.inches)
    scale = min(1, room / width, 22 / height)
    picture = paragraph.add_run().add_picture(io.BytesIO(figure.drawing.render("png")), width=Cm(width * scale))
    picture._inline.docPr.set("descr", storable(figure.caption))
    paragraph.alignment = WD_ALIGN_PARAGRAPH.LEFT
    paragraph.paragraph_format.keep_with_next = True
