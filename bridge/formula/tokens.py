"""Split a formula into the few kinds of token that are allowed."""

import math
import re
import unicodedata
from dataclasses import dataclass
from typing import NoReturn

from bridge.errors import ModelError

MAX_LENGTH = 10_000
MAX_DEPTH = 50
DEPTH_CHANGE = {"(": 1, ")": -1}

_TOKEN = re.compile(
    r"""
      (?P<space>\s+)
    | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    | (?P<name>splines::ns(?=\s*\()|(?:[^\W\d_]|\.)[\w.]*)
    | (?P<quoted>`(?:[^`\\]|\\.)+`)
    | (?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    | (?P<operator>%in%|\|\||\*\*|[<>=!]=|[-+*/^~|(),>=!]|&(?!&)|<(?!-)|:(?!:))
    | (?P<other>%[^%\s]*%|:::?|<-|&&|.)
    """,
    re.VERBOSE | re.DOTALL,
)
_OPENING = re.compile(r"\s*\(")
_ESCAPED = {"\\": "\\", '"': '"', "'": "'", "n": "\n", "r": "\r", "t": "\t"}


@dataclass(frozen=True)
class Token:
    kind: str
    """One of column, function, number, string, operator and end. grammar.py adds variable and offset."""
    text: str
    position: int
    backticked: bool = False

    def is_operator(self, *operators: str) -> bool:
        """Returns whether it is one of these, and not a name or a string that is spelt like one."""
        return self.kind == "operator" and self.text in operators


class Cursor:
    """A place among tokens."""

    def __init__(self, tokens: list[Token]) -> None:
        self.tokens = tokens
        self.place = 0

    @property
    def token(self) -> Token:
        """Returns the next token to be read."""
        return self.tokens[self.place]

    def accept(self, *operators: str) -> str | None:
        """Returns the next token's text, and moves on, if it is one of these."""
        if not self.token.is_operator(*operators):
            return None
        self.place += 1
        return self.tokens[self.place - 1].text

    def expect(self, *operators: str) -> None:
        """Returns nothing, and moves past one of these."""
        if not self.accept(*operators):
            self.fail(repr(operators[0]))

    def fail(self, wanted: str) -> NoReturn:
        """Refuses the next token."""
        token = self.token
        found = "ends" if token.kind == "end" else f"has {token.text!r} at character {token.position + 1}"
        raise ModelError(f"the formula {found}, where it needs {wanted}")


def tokenize(formula: str) -> list[Token]:
    """Returns the formula's tokens, the last of which marks its end."""
    if not isinstance(formula, str):
        raise ModelError(f"a formula is text, not {type(formula).__name__}")
    if len(formula) > MAX_LENGTH:
        raise ModelError(f"the formula is longer than {MAX_LENGTH:,} characters")
    # To re, a combining mark is no part of a word. An underscore is, and like a mark cannot begin a name.
    masked = "".join("_" if unicodedata.category(each).startswith("M") else each for each in formula)
    tokens: list[Token] = []
    depth = 0
    for match in _TOKEN.finditer(masked):
        kind, text = str(match.lastgroup), formula[match.start() : match.end()]
        if kind == "space":
            continue
        if kind == "other" or text == ".":
            raise ModelError(f"{text!r} is not allowed in a formula (character {match.start() + 1})")
        if kind == "number" and not math.isfinite(float(text)):
            raise ModelError(f"the number {text} in the formula is too large")
        if kind == "string":
            text = re.sub(r"\\(.)", _unescaped, text[1:-1], flags=re.DOTALL)
        if kind == "quoted":
            text = re.sub(r"\\([`\\])", r"\1", text[1:-1])
        if kind in ("name", "quoted"):
            kind = "function" if _OPENING.match(formula, match.end()) else "column"
        if kind == "operator":
            text = "^" if text == "**" else text
            depth += DEPTH_CHANGE.get(text, 0)
            if depth > MAX_DEPTH:
                raise ModelError(f"the formula is nested more than {MAX_DEPTH} deep")
        tokens.append(Token(kind, text, match.start(), backticked=match.lastgroup == "quoted"))
    return [*tokens, Token("end", "", len(formula))]


def _unescaped(escape: re.Match[str]) -> str:
    if escape[1] not in _ESCAPED:
        raise ModelError(f"the escape {escape[0]} is not allowed in a formula's string; write the character itself")
    return _ESCAPED[escape[1]]
