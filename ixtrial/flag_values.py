"""How a list or a table is written on the command line."""

from fractions import Fraction
from typing import Any

from ixtrial.errors import InputError


def contrast_weights(items: list[str]) -> dict[str, Any]:
    """Weights; or, for a formula, the name of a coding."""
    given = assignments(items, "--contrast")
    return {name: text if text[:1].isalpha() else numbers(text) for name, text in given.items()}


def conditions(items: list[str] | None) -> dict[str, list[str]]:
    """The values to keep in each column. A value may itself hold an equals sign."""
    where: dict[str, list[str]] = {}
    for item in items or []:
        column, equals, value = item.partition("=")
        if not equals or not column.strip() or column.endswith(("!", "<", ">")):
            raise InputError(f"--where takes COLUMN=VALUE, repeated for each value to keep; {item!r} is not that.")
        where.setdefault(column.strip(), []).append(value)
    return where


def assignments(items: list[str] | None, flag: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for item in items or []:
        name, _, value = item.rpartition("=")
        if not name.strip() or name.strip() in pairs:
            raise InputError(f"{flag} takes NAME=VALUE, with each name once; {item!r} is not that.")
        pairs[name.strip()] = value.strip()
    return pairs


def quantities(items: list[str] | None, flag: str) -> dict[str, float] | None:
    """From NAME=NUMBER pairs, in several options or joined by commas."""
    pairs = assignments([pair for item in items or [] for pair in item.split(",")], flag)
    return {name: numbers(text)[0] for name, text in pairs.items()} or None


def numbers(text: str) -> list[float]:
    try:
        return [float(Fraction(part.strip())) for part in text.split(",")]
    except (ValueError, ArithmeticError):
        raise InputError(f"{text!r} is not a number, or a list of them such as 1/2,1/2,-1.") from None


def levels(text: str) -> int | list[str]:
    try:
        return int(text)
    except ValueError:
        if "," not in text and text.replace(".", "").lstrip("-").isdigit():
            raise InputError(f"{text!r} is neither a whole number nor a list of names.") from None
        return text.split(",")
