"""The parts of Word's XML that python-docx has no methods for."""

from __future__ import annotations

import re
from typing import Any

from docx.oxml import OxmlElement
from docx.oxml.ns import qn

from ixtrial.output.terminal import harmless

NOT_IN_XML = re.compile("[\ud800-\udfff\ufffe\uffff]")


def element(tag: str, /, *children: Any, **attributes: object) -> Any:
    made = OxmlElement(f"w:{tag}", {qn(f"w:{name}"): str(value) for name, value in attributes.items()})
    made.extend(children)
    return made


def storable(text: str) -> str:
    """With the characters that XML forbids written out."""
    return NOT_IN_XML.sub(lambda match: ascii(match[0])[1:-1], harmless(text))
