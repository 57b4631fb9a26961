"""Everything that a user can say about a data set and its analysis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from ixtrial.errors import InputError
from pure.entrances.columns import level_label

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
    therapist: str | bool | None = None
    batch: str | bool | None = None
    centre: str | bool | None = None
    patient: str | bool | None = None
    covariates: Sequence[str] = ()
    categorical: Sequence[str] = ()
    shared_therapists: str | None = None
    where: Mapping[str, Sequence[str]] = field(default_factory=dict)

    fixed: Sequence[str] = ()
    unequal_variances: bool | None = None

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
    codebook: Any = None

    @classmethod
    def of(cls, **given: Any) -> Settings:
        """Takes one value where a list is expected, None for a default, and choices in any case."""
        defaults = {option.name: option.default for option in fields(cls)}
        values = {name: value for name, value in given.items() if value is not None}
        for name, value in values.items():
            if defaults[name] == ():
                values[name] = tuple(map(level_label, _one_or_more(value)))
            elif name == "contrasts" and isinstance(value, Mapping):
                values[name] = {str(key): item for key, item in value.items()}
            elif name == "where":
                values[name] = _conditions(value)
            elif name == "unequal_variances" and value not in (True, False):
                raise InputError(f"unequal_variances must be True or False, not {value!r}.")
            elif name in CHOICES:
                values[name] = None if str(value).lower() == "none" else str(value).lower()
                if values[name] not in CHOICES[name]:
                    raise InputError(f"{name} must be {' or '.join(map(repr, filter(None, CHOICES[name])))}.")
        check_probability("The confidence level", values.get("level", cls.level), example=0.95)
        return cls(**values)


def _one_or_more(value: Any) -> list[Any]:
    return list(value) if hasattr(value, "__iter__") and not isinstance(value, str | bytes) else [value]


def _conditions(where: object) -> dict[str, tuple[str, ...]]:
    if not isinstance(where, Mapping) or not all(map(_one_or_more, where.values())):
        raise InputError("Give where as a mapping from a column to the values to keep, such as {'month': [7, 12]}.")
    return {
        str(name): tuple("" if value is None else level_label(value).strip() for value in _one_or_more(values))
        for name, values in where.items()
    }


def check_probability(name: str, value: object, example: float) -> None:
    if not isinstance(value, float) or not 0 < value < 1:
        raise InputError(f"{name} must lie between 0 and 1, as {example} does; {value!r} does not.")
