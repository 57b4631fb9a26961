"""Read lmer's `residual` argument, and order its visits. Like a formula, it is data and is never evaluated."""

import re
from array import array
from dataclasses import dataclass

import pandas as pd

from bridge import columns
from bridge.errors import ModelError
from bridge.formula.tokens import DEPTH_CHANGE, tokenize

UNORDERED = ("us", "cs", "csh")
ORDERED = ("ar1", "ar1h", "toep", "toeph")

_CALL = re.compile(r"\s*(\w+)\s*\((.*)\)\s*", re.DOTALL)
# Of what stands between the brackets, with c for each column.
_BY = re.compile(r"(?P<by>c(?::c)*)")
_VISITS = re.compile(r"(?P<visit>c)\|(?:(?P<by>c(?::c)*)/)?(?P<patient>c(?::c)*)")
MAX_VISITS = 20
_NUMBER = re.compile(r"((?:(?<!\w)-)?[0-9]+(?:\.[0-9]+)?)")


@dataclass(frozen=True)
class Residual:
    by: tuple[str, ...] = ()
    """The columns whose combinations each have a residual variance, or a matrix."""
    structure: str | None = None
    visit: tuple[str, ...] = ()
    patient: tuple[str, ...] = ()


def read_residual(residual: str) -> Residual:
    """Returns what `by(a:b)`, `us(visit | patient)` or `us(visit | arm/patient)` names."""
    refusal = ModelError(
        "residual must name one or more columns, as in 'by(arm)' or 'by(arm:site)'; or be like 'us(visit | patient)' "
        f"or 'us(visit | arm/patient)', with one of {', '.join(UNORDERED + ORDERED)}; not {residual!r}"
    )
    call = _CALL.fullmatch(residual) if isinstance(residual, str) else None
    if call is None or call[1] not in ("by", *UNORDERED, *ORDERED):
        raise refusal
    try:
        *tokens, _end = tokenize(call[2])
    except ModelError:
        raise refusal from None
    tokens = [token for token in tokens if token.kind != "operator" or token.text not in DEPTH_CHANGE]
    symbols = (
        "c" if token.kind == "column" else token.text if token.is_operator(":", "|", "/") else "?" for token in tokens
    )
    shape = (_BY if call[1] == "by" else _VISITS).fullmatch("".join(symbols))
    if shape is None:
        raise refusal
    parts = {
        name: tuple(dict.fromkeys(token.text for token in tokens[shape.start(name) : shape.end(name) : 2]))
        for name in shape.groupdict()
    }
    return Residual(structure=None if call[1] == "by" else call[1], **parts)


def visit_order(name: str, column: pd.Series, levels: list[str], structure: str) -> array:
    """Returns the positions of `levels`, from the first visit to the last.

    Numbers, dates and categoricals have an order. Text has one only if its labels are alike but for a number.
    """
    if not 2 <= len(levels) <= MAX_VISITS:
        raise ModelError(
            f"a covariance structure needs from 2 to {MAX_VISITS} visits, and {name!r} has {len(levels):,}"
        )
    positions = list(range(1, len(levels) + 1))
    is_text = column.dtype == object and columns.content_of(column) in (columns.TEXT, columns.TEXT_AND_CODES)
    if structure not in ORDERED or not is_text:
        return columns.doubles(positions)
    pieces = [_NUMBER.split(level) for level in levels]
    if all(len(piece) == 3 and piece[::2] == pieces[0][::2] for piece in pieces):
        by_number = {float(piece[1]): position for piece, position in zip(pieces, positions, strict=True)}
        if len(by_number) == len(levels):
            return columns.doubles([by_number[number] for number in sorted(by_number)])
    raise ModelError(
        f"{structure} depends on the order of the visits, and that of {', '.join(levels)} is not clear; give {name!r} "
        "as numbers, as dates, or as a categorical in the right order"
    )
