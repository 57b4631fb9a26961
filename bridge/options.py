"""Check the options of each model function, and put them in the plain form that R receives.

The functions and the stand-alone script both come through here, so R fits the same model for both.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from bridge.arguments import flag
from bridge.errors import ModelError
from bridge.formula import Part
from bridge.residual import Residual, read_residual

Contrasts = Mapping[str, Any] | None


@dataclass(frozen=True)
class Options:
    contrasts: Contrasts
    """As given, because checking them needs the data."""
    settings: dict[str, Any] = field(default_factory=dict)
    """What R receives as it is."""
    columns: dict[str, str] = field(default_factory=dict)
    """The column that each of weights and offset names, if it is given."""
    residual: Residual = field(default_factory=Residual)
    waives: tuple[Part, ...] = ()
    """What the formula may lack, with these options, although its kind needs it."""


def contrasts_only(contrasts: Contrasts = None) -> Options:
    """Returns the options of aov or multistratum."""
    return Options(contrasts)


def lm(contrasts: Contrasts = None, weights: str | None = None, offset: str | None = None) -> Options:
    """Returns the checked options of lm."""
    return Options(contrasts, columns=_named_columns(weights=weights, offset=offset))


def lmer(
    contrasts: Contrasts = None,
    reml: bool = True,
    weights: str | None = None,
    offset: str | None = None,
    optimiser: str = "default",
    family: str = "gaussian",
    residual: str | None = None,
) -> Options:
    """Returns the checked options of lmer."""
    if family != "gaussian":
        raise ModelError(f"Generalised linear mixed models (family {family!r}) are not supported: only Gaussian.")
    if optimiser not in ("default", "tight"):
        raise ModelError(f"optimiser must be 'default' or 'tight', not {optimiser!r}")
    settings = {"reml": flag(reml, "reml"), "optimiser": optimiser}
    columns = _named_columns(weights=weights, offset=offset)
    if residual is None:
        return Options(contrasts, settings, columns)
    return Options(contrasts, settings, columns, read_residual(residual), waives=(Part.RANDOM,))


def _named_columns(**names: str | None) -> dict[str, str]:
    for role, name in names.items():
        if not isinstance(name, str | None):
            raise ModelError(f"{role} must be the name of a column")
    return {role: name for role, name in names.items() if name}
