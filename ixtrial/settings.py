"""Everything that a user can say about a data set and its analysis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

from ixtrial.errors import InputError
from ixtrial.unsupported import BY_FAMILY, WITH_VISITS
from pure.entrances.columns import level_label

# One name or label, or several. A code may be given as the number that it is.
Labels = str | float | Sequence[str | float]

DF_METHODS = {
    "satterthwaite": "Satterthwaite",
    "kenward-roger": "Kenward-Roger",
    "kenward-roger-sas": "Kenward-Roger (SAS)",
    "kenward-roger-sas-linear": "Kenward-Roger (SAS, linear)",
}
# For binary and count outcomes.
EVENT_DF_METHODS = {"design": "t and F tests on the design's df", "asymptotic": "z and chi-square tests"}
# Each family, and the other names that it goes by.
FAMILIES = {"continuous": ("gaussian", "normal"), "binary": ("binomial", "logistic"), "count": ("poisson",)}
STRUCTURES = {
    "us": "unstructured",
    "cs": "compound symmetry",
    "csh": "heterogeneous compound symmetry",
    "ar1": "first-order autoregressive",
    "ar1h": "heterogeneous first-order autoregressive",
    "toep": "Toeplitz",
    "toeph": "heterogeneous Toeplitz",
}
ADJUSTMENTS = ("holm", "bonferroni", "tukey", "dunnett")
CHOICES = {
    "shared_therapists": (None, "same", "different"),
    "decimal": (None, ".", ","),
    "adjust": (None, *ADJUSTMENTS),
    "ddf": (*DF_METHODS, *EVENT_DF_METHODS),
    "covariance": tuple(STRUCTURES),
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

    visit: str | None = None
    visits: Sequence[str] = ()
    at: str | None = None
    baseline: str | None = None
    covariance: str | None = None

    family: str | None = None
    event: str | None = None
    trials: str | None = None
    exposure: str | None = None
    overdispersion: bool | None = None

    fixed: Sequence[str] = ()
    unequal_variances: bool | None = None

    control: Sequence[str] = ()
    contrasts: Mapping[str, Any] | None = None
    level: float = 0.95
    adjust: str | None = None
    ddf: str = "satterthwaite"
    margin: float | None = None
    subgroup: str | None = None

    sheet: str | int | None = None
    encoding: str | None = None
    decimal: str | None = None
    missing: Sequence[str] = ()
    not_missing: Sequence[str] = ()
    codebook: Any = None

    @property
    def has_visits(self) -> bool:
        return self.visit is not None or bool(self.visits)

    @property
    def structure(self) -> str:
        return self.covariance or "us"

    def df_method(self, family: str) -> str:
        """Satterthwaite's is only the default, so for events it gives way to theirs."""
        if family != "continuous" and self.ddf == Settings.ddf:
            return "design"
        methods = DF_METHODS if family == "continuous" else EVENT_DF_METHODS
        if self.ddf not in methods:
            raise InputError(f"For a {family} outcome, ddf must be {' or '.join(map(repr, methods))}.")
        return self.ddf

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
            elif name in ("visit", "at", "baseline", "trials", "exposure", "subgroup"):
                values[name] = _one_label(name, value)
            elif name == "event":
                values[name] = level_label(value) if isinstance(value, bool) else _one_label(name, value)
            elif name == "margin":
                values[name] = _margin(value)
            elif name == "where":
                values[name] = _conditions(value)
            elif name in ("unequal_variances", "overdispersion") and value not in (True, False):
                raise InputError(f"{name} must be True or False, not {value!r}.")
            elif name in CHOICES:
                values[name] = None if str(value).lower() == "none" else str(value).lower()
                if values[name] not in CHOICES[name]:
                    raise InputError(f"{name} must be {' or '.join(map(repr, filter(None, CHOICES[name])))}.")
        check_probability("The confidence level", values.get("level", cls.level), example=0.95)
        values["family"] = _family(values)
        settings = cls(**values)
        if settings.has_visits and settings.family in ("binary", "count"):
            raise InputError(WITH_VISITS)
        for name in ("at", "covariance"):
            if name in values and not settings.has_visits:
                raise InputError(f"--{name} is for repeated visits: name their column with --visit, or give --visits.")
        return settings


def read_family(given: object) -> str:
    name = str(given).lower()
    if name in BY_FAMILY:
        raise InputError(BY_FAMILY[name])
    for family, others in FAMILIES.items():
        if name in (family, *others):
            return family
    raise InputError(f"family must be {' or '.join(map(repr, FAMILIES))}, not {given!r}.")


def _family(values: Mapping[str, Any]) -> str | None:
    """As it is given, or as the other options imply."""
    if "event" in values and "trials" in values:
        raise InputError("With --trials the outcome is a number of events, so there is no label for --event to name.")
    implied = {"event": "binary", "trials": "binary", "exposure": "count"}
    said = {name: family for name, family in implied.items() if name in values}
    if "family" in values:
        said[f"family {values['family']}"] = read_family(values["family"])
    if len(set(said.values())) > 1:
        claims = " and ".join(f"--{name} is for a {family} outcome" for name, family in said.items())
        raise InputError(f"The options disagree: {claims}.")
    return next(iter(said.values()), None)


def _margin(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < abs(float(value)) < 1e100:
        raise InputError(
            f"The margin is the worst acceptable difference from the control, with its sign, so it is a number other "
            f"than 0; {value!r} is not."
        )
    return float(value)


def _one_label(name: str, value: Any) -> str:
    if isinstance(value, bool) or len(_one_or_more(value)) != 1:
        several = " For a column for each visit, give visits." if name == "visit" else ""
        raise InputError(f"{name} takes one name or label, not {value!r}.{several}")
    return level_label(_one_or_more(value)[0])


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
