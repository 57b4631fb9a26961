"""R's serialisation format, as the manual "R Internals" describes it. Nothing in a file is ever run.

A workspace has no index, so every object has to be read to reach the next. The libraries for this stop at a fitted
`lmer` model or a plot, which is what a trial's workspace holds. Here, what is not a vector is passed over.
"""

from __future__ import annotations

import codecs
import struct
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from ixtrial import limits

NA_INTEGER = -(2**31)
_HAS_ATTRIBUTES, _HAS_TAG, _IS_LATIN_1, _IS_UTF_8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15


class Type(IntEnum):
    SYMBOL, PAIRLIST, CLOSURE, ENVIRONMENT, PROMISE, CALL, SPECIAL, BUILTIN, STRING, LOGICAL = range(1, 11)
    INTEGER, DOUBLE, COMPLEX, CHARACTER, DOTS = range(13, 18)
    LIST, EXPRESSION, BYTECODE, POINTER, WEAK_REFERENCE, RAW, S4 = range(19, 26)
    ALTREP, PAIRLIST_WITH_ATTRIBUTES, CALL_WITH_ATTRIBUTES = range(238, 241)
    REPEAT, REPEATED = 243, 244
    PERSISTENT, PACKAGE, NAMESPACE = range(247, 250)
    REFERENCE = 255


# NULL, the standard environments and R's own markers, which have no content.
_EMPTY = (241, 242, 250, 251, 252, 253, 254)
_PAIRS = (Type.PAIRLIST, Type.CLOSURE, Type.PROMISE, Type.CALL, Type.DOTS)
_CODE_PAIRS = (Type.PAIRLIST, Type.CALL, Type.PAIRLIST_WITH_ATTRIBUTES, Type.CALL_WITH_ATTRIBUTES, Type.REPEATED)


@dataclass
class RObject:
    """`values` is an array, a list of texts or of objects, a symbol's name, or a pairlist's (tag, object) pairs."""

    type: int
    values: Any = None
    attributes: dict[str, RObject] = field(default_factory=dict)

    def texts(self, attribute: str) -> list[Any]:
        found = self.attributes.get(attribute)
        return found.values if found and found.type == Type.CHARACTER else []


def unserialise(content: bytes, encoding: str | None) -> RObject:
    """`encoding` is that of text which R has not marked with one."""
    stream = _Binary(content) if content.startswith(b"X") else _Ascii(content)
    version, _, _ = stream.integers(3)
    native = stream.text(stream.integer()).decode() if version == 3 else None
    return _Reader(stream, [name for name in (encoding, native, "utf-8", "cp1252") if name]).item()


class _Binary:
    def __init__(self, content: bytes) -> None:
        self._content, self._at = content, len(b"X\n")

    def integer(self) -> int:
        self._at += 4
        return int(struct.unpack_from(">i", self._content, self._at - 4)[0])

    def integers(self, count: int) -> np.ndarray:
        return np.frombuffer(self.text(4 * count), ">i4").astype(np.int64)

    def doubles(self, count: int) -> np.ndarray:
        return np.frombuffer(self.text(8 * count), ">f8").astype(float)

    def text(self, length: int) -> bytes:
        if not 0 <= length <= len(self._content) - self._at:
            raise EOFError
        self._at += length
        return self._content[self._at - length : self._at]

    def skip_bytes(self, count: int) -> None:
        self.text(count)


class _Ascii:
    """One value a line, with white space in text escaped."""

    def __init__(self, content: bytes) -> None:
        self._words = iter(content.split()[1:])

    def integer(self) -> int:
        word = next(self._words)
        return NA_INTEGER if word == b"NA" else int(word)

    def integers(self, count: int) -> np.ndarray:
        return np.array([self.integer() for _ in range(count)], np.int64)

    def doubles(self, count: int) -> np.ndarray:
        words = [next(self._words).decode() for _ in range(count)]
        return np.array([np.nan if w == "NA" else float.fromhex(w) if "x" in w else float(w) for w in words], float)

    def text(self, length: int) -> bytes:
        if not length:
            return b""
        parts = next(self._words).split(b"\\\\")
        return b"\\".join(part.replace(b"\\?", b"?").decode("unicode_escape").encode("latin-1") for part in parts)

    def skip_bytes(self, count: int) -> None:
        for _ in range(count):
            next(self._words)


class _Reader:
    def __init__(self, stream: _Binary | _Ascii, encodings: list[str]) -> None:
        self._stream, self._encodings = stream, encodings
        self._references: list[RObject] = []

    def item(self, flags: int | None = None) -> RObject:
        flags = self._stream.integer() if flags is None else flags
        kind = flags & 0xFF
        if kind in _EMPTY:
            return RObject(kind)
        if kind == Type.REFERENCE:
            return self._references[(flags >> 8 or self._stream.integer()) - 1]
        if kind in _PAIRS:
            return self._pairs(flags)
        if kind == Type.ALTREP:
            return _expanded(self.item(), self.item(), self._attributes())
        found = RObject(kind)
        if kind in (Type.SYMBOL, Type.ENVIRONMENT, Type.POINTER, Type.WEAK_REFERENCE) or kind >= Type.PERSISTENT:
            self._references.append(found)
        found.values = self._content(kind, flags)
        if flags & _HAS_ATTRIBUTES:
            found.attributes = self._attributes()
        return found

    def _content(self, kind: int, flags: int) -> Any:
        stream = self._stream
        match kind:
            case Type.STRING:
                length = stream.integer()
                return None if length == -1 else self._decoded(stream.text(length), flags)
            case Type.SYMBOL:
                return self.item().values
            case Type.LOGICAL | Type.INTEGER:
                return stream.integers(self._length())
            case Type.DOUBLE:
                return stream.doubles(self._length())
            case Type.CHARACTER:
                return [self.item().values for _ in range(self._length())]
            case Type.LIST | Type.EXPRESSION:
                return [self.item() for _ in range(self._length())]
            case Type.COMPLEX:
                stream.doubles(2 * self._length())
            case Type.RAW:
                stream.skip_bytes(self._length())
            case Type.SPECIAL | Type.BUILTIN:
                stream.text(stream.integer())
            case Type.ENVIRONMENT:
                stream.integer()
                self._skip(4)
            case Type.POINTER:
                self._skip(2)
            case Type.PERSISTENT | Type.PACKAGE | Type.NAMESPACE:
                self._skip(stream.integers(2)[1])
            case Type.BYTECODE:
                stream.integer()
                self._skip_bytecode()
            case _ if kind not in (Type.S4, Type.WEAK_REFERENCE):
                raise ValueError(kind)
        return None

    def _length(self) -> int:
        length = self._stream.integer()
        if length < 0:
            raise ValueError("a vector of over two billion values")
        return length

    def _skip(self, items: int) -> None:
        for _ in range(items):
            self.item()

    def _pairs(self, flags: int) -> RObject:
        """In a loop, since each link of a long list would otherwise be a call within the last."""
        found = RObject(flags & 0xFF, [])
        while flags & 0xFF in _PAIRS:
            self._skip(bool(flags & _HAS_ATTRIBUTES))
            tag = self.item().values if flags & _HAS_TAG else None
            found.values.append((tag, self.item()))
            flags = self._stream.integer()
        self.item(flags)
        return found

    def _attributes(self) -> dict[str, RObject]:
        return dict(self.item().values or ())

    def _skip_bytecode(self) -> None:
        self.item()
        for _ in range(self._stream.integer()):
            kind = self._stream.integer()
            if kind == Type.BYTECODE:
                self._skip_bytecode()
            else:
                self._skip_code(kind)

    def _skip_code(self, kind: int) -> None:
        """Byte code keeps its calls in a form of its own, in which one may be repeated."""
        while kind in _CODE_PAIRS:
            if kind == Type.REPEATED:
                kind = self._stream.integers(2)[1]
            self._skip(2 if kind in (Type.PAIRLIST_WITH_ATTRIBUTES, Type.CALL_WITH_ATTRIBUTES) else 1)
            self._skip_code(self._stream.integer())
            kind = self._stream.integer()
        if kind == Type.REPEAT:
            self._stream.integer()
        else:
            self.item()

    def _decoded(self, text: bytes, flags: int) -> str:
        # R reads what it has marked as Latin-1 as Windows' superset of it.
        marked = ["utf-8"] if flags & _IS_UTF_8 else ["cp1252"] if flags & _IS_LATIN_1 else []
        for encoding in (*marked, *self._encodings):
            try:
                return codecs.decode(text, encoding)
            except (UnicodeError, LookupError):
                continue
        return text.decode("latin-1")


def _expanded(info: RObject, state: RObject, attributes: dict[str, RObject]) -> RObject:
    """A vector that R keeps in a compact form. One of a package's own forms has no values."""
    name = info.values[0][1].values
    if name in ("compact_intseq", "compact_realseq"):
        count, first, step = state.values
        values = first + step * np.arange(count) if count <= limits.ROWS else None
        return RObject(Type.DOUBLE, values, attributes)
    if not name.startswith("wrap_") and name != "deferred_string":
        return RObject(Type.ALTREP, None, attributes)
    inner = state.values[0][1] if state.type == Type.PAIRLIST else state.values[0]
    if name == "deferred_string" and inner.values is not None:
        texts = [None if np.isnan(number) or number == NA_INTEGER else f"{number:.15g}" for number in inner.values]
        return RObject(Type.CHARACTER, texts, attributes)
    return RObject(inner.type, inner.values, attributes)
