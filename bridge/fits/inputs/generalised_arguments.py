"""Check the arguments of the table methods of glm and glmer, where they differ from a linear model's."""

import math
from numbers import Real
from typing import Any

from bridge.errors import ModelError
from bridge.fits.inputs import arguments
from bridge.fits.inputs.arguments import Arguments, Names


def one_of(value: Any, what: str, *choices: str) -> str:
    """Returns `value` in lower case, which must be among `choices`."""
    if not isinstance(value, str) or value.lower() not in choices:
        raise ModelError(f"{what} must be {' or '.join(map(repr, choices))}, not {value!r}")
    return value.lower()


def _ddf(ddf: Any) -> Arguments:
    if isinstance(ddf, str) and ddf.lower() in ("asymptotic", "design"):
        return {"ddf": ddf.lower()}
    if not isinstance(ddf, Real) or isinstance(ddf, bool) or not float(ddf) > 0:
        raise ModelError(f"ddf must be 'asymptotic', 'design' or a positive number, not {ddf!r}")
    return {"ddf": float(ddf) if math.isfinite(ddf) else "asymptotic"}


def coefficients(level: float = 0.95, ddf: str | float = "asymptotic") -> Arguments:
    """Returns the level and the df."""
    return arguments.coefficients(level) | _ddf(ddf)


def ls_means(
    term: Names,
    pairwise: bool = False,
    level: float = 0.95,
    ddf: str | float = "asymptotic",
    adjust: str | None = None,
    by: Any = None,
    at: Any = None,
    control: Any = None,
    type: str = "link",
) -> Arguments:
    """Returns the arguments of ls_means."""
    linear = arguments.ls_means(term, pairwise, level, adjust=adjust, by=by, at=at, control=control)
    return linear | _ddf(ddf) | {"type": one_of(type, "type", "link", "response")}


def trends(
    term: Names | None,
    covariate: str,
    pairwise: bool = False,
    level: float = 0.95,
    ddf: str | float = "asymptotic",
    adjust: str | None = None,
    by: Any = None,
    at: Any = None,
    control: Any = None,
) -> Arguments:
    """Returns the arguments of trends."""
    return arguments.trends(term, covariate, pairwise, level, adjust=adjust, by=by, at=at, control=control) | _ddf(ddf)


def marginal_means(
    term: str, contrast: str | None = None, level: float = 0.95, ddf: str | float = "asymptotic"
) -> Arguments:
    """Returns the arguments of marginal_means."""
    compared = "none" if contrast is None else one_of(contrast, "contrast", "difference", "ratio")
    return arguments.means(term) | {"contrast": compared} | coefficients(level, ddf)


def predict(
    random: bool = True,
    interval: str | None = None,
    level: float = 0.95,
    ddf: str | float = "asymptotic",
    type: str = "link",
) -> Arguments:
    """Returns the arguments of predict, for the rows used."""
    return arguments.predict(random, interval, level) | _ddf(ddf) | {"type": one_of(type, "type", "link", "response")}


def anova(type: int | str = 3, ddf: str | float = "asymptotic") -> Arguments:
    """Returns the arguments of anova."""
    return arguments.anova(type) | _ddf(ddf)


def contest(
    L: Any, joint: bool = True, rhs: Any = 0, level: float = 0.95, ddf: str | float = "asymptotic"
) -> Arguments:
    """Returns the arguments of contest."""
    return arguments.contest(L, joint, rhs, level) | _ddf(ddf)
