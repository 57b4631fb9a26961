"""The parts of Word's XML that python-docx has no methods for."""

from __future__ import annotations

import re
from typing import Any

from docx.oxml import OxmlElement
from docx.oxml.ns import qn

from ixtrial.output.terminal import harmless

NOT_IN_XML = re.compile("[\ud800-\udfff\ufffe\uffff]")
MINUS = re.compile(r"(?<!\w)-(?=\.?\d)|(?<=\de)-(?=\d)")


def element(tag: str, /, *children: Any, **attributes: object) -> Any:
    made = OxmlElement(f"w:{tag}", {qn(f"w:{name}"): str(value) for name, value in attributes.items()})
    made.extend(children)
    return made


def storable(text: str) -> str:
    """With the characters that XML forbids written out."""
    return NOT_IN_XML.sub(lambda match: ascii(match[0])[1:-1], harmless(text))


def keep_signs_with_numbers(body: Any) -> None:
    """Word may end a line at any hyphen, and a negative number would then begin the next line as a positive one.

    Columns of numbers never wrap, and they and code keep the plain hyphens that other programs can read when pasted.
    """
    for text in body.xpath(".//w:p[not(w:pPr/w:jc/@w:val='right' or w:pPr/w:pStyle/@w:val='Code')]//w:t"):
        pieces = MINUS.split(text.text or "")
        if len(pieces) == 1:
            continue
        for at, piece in enumerate(pieces):
            if at:
                text.addprevious(element("noBreakHyphen"))
            part = OxmlElement("w:t", {qn("xml:space"): "preserve"})
            part.text = piece
            text.addprevious(part)
        text.getparent().remove(text)
