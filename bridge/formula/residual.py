"""Read lmer's `residual` argument. Like a formula, it is data and is never evaluated."""

import re
from dataclasses import dataclass

from bridge.errors import ModelError
from bridge.formula.tokens import DEPTH_CHANGE, tokenize

UNORDERED = ("us", "cs", "csh")
ORDERED = ("ar1", "ar1h", "toep", "toeph")

_CALL = re.compile(r"\s*(\w+)\s*\((.*)\)\s*", re.DOTALL)
# Of what stands between the brackets, with c for each column.
_BY = re.compile(r"(?P<by>c(?::c)*)")
_VISITS = re.compile(r"(?P<visit>c)\|(?:(?P<by>c(?::c)*)/)?(?P<patient>c(?::c)*)")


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
