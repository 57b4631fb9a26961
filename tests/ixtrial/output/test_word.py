"""The Word writer, read back with python-docx."""

import io

import docx
from docx.enum.text import WD_ALIGN_PARAGRAPH

from ixtrial.output.document import Bullets, Code, Document, Facts, Figure, Lead, Section, SignOff, Table
from ixtrial.output.drawing import Drawing
from ixtrial.output.word import as_word


def opened(*sections, title="Title", **options):
    return docx.Document(io.BytesIO(as_word(Document(title, sections, **options))))


def test_a_table_is_real_with_a_repeating_header_and_numbers_flush_right():
    table = Table(["Arm", "Mean"], [["A", "1.50"], ["B", "12.25"]], [False, True], "Means.", remarks={0: ["Note."]})
    (grid,) = opened(Section("Results", [table])).tables
    texts = [[cell.text for cell in row.cells] for row in grid.rows]
    assert texts == [["Arm", "Mean"], ["A", "1.50"], ["Note.", "Note."], ["B", "12.25"]]
    assert [bool(row._tr.xpath("w:trPr/w:tblHeader")) for row in grid.rows] == [True, False, False, False]
    assert [cell.paragraphs[0].alignment for cell in grid.rows[3].cells] == [None, WD_ALIGN_PARAGRAPH.RIGHT]


def test_a_wide_table_and_a_wide_picture_fit_between_the_margins():
    table = Table(["A long heading"] * 12, [["-1234.567 to 1234.567"] * 12], [True] * 12)
    figure = Figure(Drawing(lambda figure: figure.subplots(), (12, 3)), "A plot", wide=True)
    word = opened(Section("", [table, figure]))
    page = word.sections[0]
    room = page.page_width - page.left_margin - page.right_margin
    assert round(page.page_width.cm, 1) == 21
    assert 0.9 * room < sum(column.width for column in word.tables[0].columns) < 1.005 * room
    assert 0.9 * room < word.inline_shapes[0].width < 1.005 * room


def test_headings_contents_banner_and_page_numbers():
    sections = Section("", ["Opening"]), Section("One", ["x"]), Section("Part", ["y"], is_subsection=True)
    word = opened(*sections, banner="CHECK ONLY", has_contents=True)
    styles = [(paragraph.text, paragraph.style.name) for paragraph in word.paragraphs]
    assert {("One", "Heading 1"), ("Part", "Heading 2"), ("One", "Contents Entry")} <= set(styles)
    assert word.element.xpath("//w:hyperlink/@w:anchor")[0] in word.element.xpath("//w:bookmarkStart/@w:name")
    assert word.sections[0].header.paragraphs[0].text == "CHECK ONLY"
    assert word.sections[0].footer._element.xpath("//w:fldSimple/@w:instr") == ["PAGE", "NUMPAGES"]


def test_markup_and_characters_that_xml_forbids_stay_text():
    label, shown = "<w:br/>&\x00\x0b\ud800\uffff", r"<w:br/>&\x00\x0b\ud800\uffff"
    blocks = [label, Lead(label), Code(label), Bullets([label]), Facts([(label, label)]), SignOff([label])]
    word = opened(Section(label, [*blocks, Table([label], [[label]], [False], label)]), title=label, banner=label)
    assert {paragraph.text for paragraph in word.paragraphs} == {shown, ""}
    assert word.tables[-1].cell(1, 0).text == shown


def test_a_line_cannot_end_between_a_minus_and_its_number():
    words = "A - B at 6-12 months: -2.1, 95% CI (-3.4 to -.9), p = 1e-05"
    table = Table(["Arm", "Mean"], [["A", "-1.50"]], [False, True], words, remarks={0: [words]})
    word = opened(Section("", [words, Lead(words), Bullets([words]), Code(words), table]))
    (grid,) = word.tables
    paragraphs = [*word.paragraphs[1:], grid.cell(2, 0).paragraphs[0], grid.cell(1, 1).paragraphs[0]]
    assert [paragraph.text for paragraph in paragraphs] == [words] * 6 + ["-1.50"]
    assert [len(paragraph._p.xpath(".//w:noBreakHyphen")) for paragraph in paragraphs] == [4, 4, 4, 0, 4, 4, 0]
