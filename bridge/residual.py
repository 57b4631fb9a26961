"""Read lmer's `residual` argument. Like a formula, it is data and is never evaluated."""

import re

from bridge.errors import ModelError
from bridge.tokens import DEPTH_CHANGE, tokenize

_BY = re.compile(r"\s*by\s*\((.*)\)\s*", re.DOTALL)


def residual_factors(residual: str) -> tuple[str, ...]:
    """Returns the columns that `by(a)` or `by(a:b)` names, each once."""
    refusal = ModelError(f"residual must name one or more columns, as in 'by(arm)' or 'by(arm:site)', not {residual!r}")
    match = _BY.fullmatch(residual) if isinstance(residual, str) else None
    if match is None:
        raise refusal
    try:
        *tokens, _end = tokenize(match.group(1))
    except ModelError:
        raise refusal from None
    tokens = [token for token in tokens if token.kind != "operator" or token.text not in DEPTH_CHANGE]
    names, separators = tokens[::2], tokens[1::2]
    if (
        len(names) != len(separators) + 1
        or any(token.kind != "column" for token in names)
        or any((token.kind, token.text) != ("operator", ":") for token in separators)
    ):
        raise refusal
    return tuple(dict.fromkeys(token.text for token in names))
