"""What the engine raises when it cannot fit, the notes that callers must tell apart, and the checks of arguments."""

from collections.abc import Collection
from numbers import Integral


class ModelError(ValueError):
    """The formula, the data or the two together cannot be analysed; the message says why."""


class FormulaError(ModelError):
    """The formula is malformed, or asks for something outside the supported syntax."""


class NotOrthogonalError(ModelError):
    """The layout lacks the balance that an analysis by strata needs."""


class VisitMatrixError(ModelError):
    """The visits' matrix has too many parameters for these rows, so fewer visits or a simpler one might do."""


class AliasingNote(str):
    """A fit's notes are plain text. These three are also known by their type."""


class BoundaryNote(str):
    pass


class HugeVarianceNote(str):
    pass


def flag(name: str, value: object) -> bool:
    """Text such as "no" would otherwise count as true."""
    if getattr(value, "ndim", 0) or value not in (True, False):
        raise ModelError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def choice(name: str, given: object, choices: Collection[str]) -> str:
    if str(given).lower() not in choices:
        raise ModelError(f"{name} must be {' or '.join(map(repr, choices))}, not {given!r}.")
    return str(given).lower()
