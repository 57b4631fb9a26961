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
    if structure not in ORDERED or not _is_text(column):
        return columns.doubles(positions)
    if numbers := _numbers_in(levels):
        return columns.doubles(sorted(positions, key=lambda position: numbers[position - 1]))
    raise ModelError(
        f"{structure} depends on the order of the visits, and that of {', '.join(levels)} is not clear; give {name!r} "
        "as numbers, as dates, or as a categorical in the right order"
    )


def order_notes(name: str, column: pd.Series, levels: list[str], structure: str) -> list[str]:
    """Returns a note for each doubt about which of the `levels` that are used are neighbours."""
    if structure not in ORDERED or len(levels) < 3:
        return []
    notes = []
    if isinstance(column.dtype, pd.CategoricalDtype):
        known = [columns.label(category) for category in column.cat.categories]
        numbers = _numbers_in(levels)
        is_steady = numbers in (sorted(numbers), sorted(numbers, reverse=True))
        if not is_steady or (not numbers and levels == sorted(levels)):
            notes.append(
                f"{structure} takes the visits in the order of the categories of {name!r}: {', '.join(levels)}. If "
                "that is not their order in time, reorder the categories."
            )
    else:
        _, known = columns.factor(name, column[columns.present(column)])
        if _is_text(column):
            known = [level for _, level in sorted(zip(_numbers_in(known), known, strict=False))]
    places = [place for place, level in enumerate(known) if level in levels]
    if places and (absent := [level for level in known[places[0] : places[-1]] if level not in levels]):
        notes.append(
            f"{structure} takes the visits in order, and none of the rows used has {name} {', '.join(absent[:5])}: "
            "those on either side count as neighbours."
        )
    return notes


def _is_text(column: pd.Series) -> bool:
    return column.dtype == object and columns.content_of(column) in (columns.TEXT, columns.TEXT_AND_CODES)


def _numbers_in(levels: list[str]) -> list[float]:
    """Returns the number that alone tells each label from the others, or nothing if they differ in other ways."""
    pieces = [_NUMBER.split(level) for level in levels]
    if not all(len(piece) == 3 and piece[::2] == pieces[0][::2] for piece in pieces):
        return []
    numbers = [float(piece[1]) for piece in pieces]
    return numbers if len(set(numbers)) == len(levels) else []
