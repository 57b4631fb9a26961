"""The keys that a plan may have, and the kinds of value that each takes: those of `analyse`'s own parameters."""

from __future__ import annotations

import types
import typing
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

from ixtrial.errors import quoted
from ixtrial.pipeline import analyse
from ixtrial.plans.problems import Part, Problems, suggestion
from ixtrial.settings import CHOICES, FAMILIES
from ixtrial.unsupported import BY_FAMILY

BACKENDS = ("auto", "pure", "r")
TEXT, NUMBER, TRUTH, LIST, TABLE = "text in quotes", "a number", "true or false", "a list", "a table in braces"
KINDS = {str: TEXT, Any: TEXT, int: NUMBER, float: NUMBER, bool: TRUTH, Sequence: LIST, Mapping: TABLE}


@cache
def analysis_keys() -> dict[str, list[str]]:
    hints = typing.get_type_hints(analyse)
    return {name: _kinds_of(hint) for name, hint in hints.items() if name not in ("data", "return")}


def sound_keys(given: Any, known: Mapping[str, list[str]], part: Part, problems: Problems) -> dict[str, Any]:
    """Those of a table's keys that are known and have a value of the right kind. The rest become problems."""
    if not isinstance(given, dict):
        problems.add(part, "", f"This must be a table of keys, not {quoted(given)}.")
        return {}
    sound = {}
    for key, value in given.items():
        if key not in known:
            problems.add(part, key, f"There is no such key. {suggestion(key, known, 'keys')}")
        elif cause := _wrong_kind(key, value, known[key]) or _wrong_choice(key, value):
            problems.add(part, key, cause)
        else:
            sound[key] = value
    if "center" in sound:
        if "centre" in sound:
            problems.add(part, "center", "It is another spelling of 'centre', which is given too.")
        sound["centre"] = sound.pop("center")
    return sound


def _kinds_of(hint: Any) -> list[str]:
    is_union = typing.get_origin(hint) in (typing.Union, types.UnionType)
    members = [typing.get_origin(member) or member for member in (typing.get_args(hint) if is_union else [hint])]
    kinds = [KINDS[member] for member in members if member in KINDS]
    # One name may stand for a list of one.
    return list(dict.fromkeys([TEXT, *kinds] if LIST in kinds else kinds))


def _kind(value: Any) -> str:
    """A date is a label like any other."""
    return {bool: TRUTH, int: NUMBER, float: NUMBER, list: LIST, dict: TABLE}.get(type(value), TEXT)


def _wrong_kind(key: str, value: Any, kinds: list[str]) -> str | None:
    if _kind(value) not in kinds:
        return f"It takes {' or '.join(kinds)}, not {_kind(value)}."
    for each in value.values() if key == "where" else [value] if isinstance(value, list) else []:
        if any(_kind(item) in (LIST, TABLE) for item in (each if isinstance(each, list) else [each])):
            return "Its values must be names or labels, and not further lists or tables."
    return None


def _wrong_choice(key: str, value: Any) -> str | None:
    families = [*FAMILIES, *(other for others in FAMILIES.values() for other in others)]
    choices = {**CHOICES, "family": families, "backend": BACKENDS}.get(key)
    given = str(value).lower()
    # `Settings` says why such a family is not supported.
    if choices is None or (key == "family" and given in BY_FAMILY):
        return None
    known = [choice or "none" for choice in choices]
    return None if given in known else f"There is no choice {quoted(value)}. {suggestion(given, known, 'choices')}"
