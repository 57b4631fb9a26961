"""The keys of a plan's tables, each held against the form of its option."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ixtrial.errors import InputError, quoted
from ixtrial.families import BY_ANY_NAME, unsupported
from ixtrial.options import LIST, NUMBER, TABLE, TEXT, TRUTH, Form
from ixtrial.plans.problems import Part, Problems, suggestion
from ixtrial.settings import CONDITIONS, Settings

_OPTIONS = Settings.declared("analyse").values()
ANALYSIS_KEYS = {name: option.form for option in _OPTIONS for name in (option.name, option.alias) if name}
ALIASES = {option.alias: option.name for option in _OPTIONS if option.alias}


def sound_keys(given: Any, known: Mapping[str, Form], part: Part, problems: Problems) -> dict[str, Any]:
    """Those of a table's keys that are known and have a valid value. The rest become problems."""
    if not isinstance(given, dict):
        problems.add(part, "", f"This must be a table of keys, not {quoted(given)}.")
        return {}
    sound: dict[str, Any] = {}
    for key, value in given.items():
        if key not in known:
            problems.add(part, key, f"There is no such key. {suggestion(key, known, 'keys')}")
        elif cause := _wrong_kind(value, known[key]) or _wrong_value(key, value, known[key]):
            problems.add(part, key, cause)
        elif ALIASES.get(key) in given:
            problems.add(part, key, f"It is another spelling of {ALIASES[key]!r}, which is given too.")
        else:
            sound[ALIASES.get(key) or key] = value
    return sound


def _kind(value: Any) -> str:
    """A date is a label like any other."""
    return {bool: TRUTH, int: NUMBER, float: NUMBER, list: LIST, dict: TABLE}.get(type(value), TEXT)


def _wrong_kind(value: Any, form: Form) -> str | None:
    if _kind(value) not in form.kinds:
        return f"It takes {' or '.join(form.kinds)}, not {_kind(value)}."
    items = value if isinstance(value, list) else []
    if form is CONDITIONS:
        items = [item for kept in value.values() for item in (kept if isinstance(kept, list) else [kept])]
    if any(_kind(item) in (LIST, TABLE) for item in items):
        return "Its values must be names or labels, and not further lists or tables."
    return None


def _wrong_value(key: str, value: Any, form: Form) -> str | None:
    given, choices = str(value).lower(), form.choices
    # A family that is not supported is refused later, with what to do instead.
    if key == "family" and given not in unsupported.BY_NAME:
        choices = tuple(BY_ANY_NAME)
    if choices and given not in choices:
        return f"There is no choice {quoted(value)}. {suggestion(given, choices, 'choices')}"
    try:
        form.convert(key, value)
    except InputError as error:
        return str(error)
    return None
