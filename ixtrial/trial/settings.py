"""Everything that a user can say about a data set and its analysis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from ixtrial.errors import InputError

# One name or label, or several. A code may be given as the number that it is.
Labels = str | float | Sequence[str | float]

CHOICES = {
    "shared_therapists": (None, "same", "different"),
    "decimal": (None, ".", ","),
    "adjust": (None, "holm"),
    "ddf": ("satterthwaite", "kenward-roger"),
}


@dataclass(frozen=True)
class Settings:
    """A role left as None is recognised from the column names; False or "none" says that there is none."""

    outcome: str | None = None
    intervention: Sequence[str] = ()
    therapist: str | None = None
    batch: str | bool | None = None
    centre: str | bool | None = None
    patient: str | bool | None = None
    covariates: Sequence[str] = ()
    categorical: Sequence[str] = ()
    shared_therapists: str | None = None

    control: Sequence[str] = ()
    contrasts: Mapping[str, Any] | None = None
    level: float = 0.95
    adjust: str | None = None
    ddf: str = "satterthwaite"

    sheet: str | int | None = None
    encoding: str | None = None
    decimal: str | None = None
    missing: Sequence[str] = ()
    not_missing: Sequence[str] = ()

    @classmethod
    def of(cls, **given: Any) -> Settings:
        """Takes one value where a list is expected, None for a default, and choices in any case."""
        defaults = {field.name: field.default for field in fields(cls)}
        values = {name: value for name, value in given.items() if value is not None}
        for name, value in values.items():
            if defaults[name] == ():
                several = hasattr(value, "__iter__") and not isinstance(value, str)
                values[name] = tuple(map(str, value)) if several else (str(value),)
            elif name in CHOICES:
                values[name] = None if str(value).lower() == "none" else str(value).lower()
                if values[name] not in CHOICES[name]:
                    raise InputError(f"{name} must be {' or '.join(map(repr, filter(None, CHOICES[name])))}.")
        check_probability("The confidence level", values.get("level", cls.level), example=0.95)
        return cls(**values)


def check_probability(name: str, value: object, example: float) -> None:
    if not isinstance(value, float) or not 0 < value < 1:
        raise InputError(f"{name} must lie between 0 and 1, as {example} does; {value!r} does not.")
