"""What the engine raises when it is given something that it cannot fit, and two checks of arguments."""

from numbers import Integral


class ModelError(ValueError):
    """The formula, the data or the two together cannot be analysed; the message says why."""


class FormulaError(ModelError):
    """The formula is malformed, or asks for something outside the supported syntax."""


class NotOrthogonalError(ModelError):
    """The layout lacks the balance that an analysis by strata needs."""


def flag(name: str, value: object) -> bool:
    """Text such as "no" would otherwise count as true."""
    if getattr(value, "ndim", 0) or value not in (True, False):
        raise ModelError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)
