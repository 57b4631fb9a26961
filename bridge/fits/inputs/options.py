"""Check the options of each model function, and put them in the plain form that R receives.

The functions and the stand-alone script both come through here, so R fits the same model for both. The defaults are
those of the function itself. Text is data, and is never evaluated.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from bridge.errors import ModelError
from bridge.fits.inputs.arguments import flag
from bridge.formula.residual import Residual, read_residual
from bridge.formula.term_reader import Part

Contrasts = Mapping[str, Any] | None
# The first link of each family is its default.
_LINKS = {"binomial": ("logit", "probit", "cloglog"), "poisson": ("log",), "negative-binomial": ("log",)}
_FAMILY = re.compile(
    r"""
    (?P<family>[\w.-]+) \s*
    (?: \( \s* (?: (?:link\s*=\s*)? (?P<quote>["']?) (?P<link>\w+) (?P=quote) \s* )? \) )?
    """,
    re.VERBOSE,
)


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


def lm(contrasts: Contrasts, weights: Any, offset: Any) -> Options:
    """Returns the checked options of lm."""
    return Options(contrasts, columns=_named_columns(weights=weights, offset=offset))


def lmer(
    contrasts: Contrasts, reml: Any, weights: Any, offset: Any, optimiser: str, family: str, residual: Any
) -> Options:
    """Returns the checked options of lmer."""
    if family != "gaussian":
        raise ModelError(f"Generalised linear mixed models (family {family!r}) are fitted by glmer, not lmer.")
    settings = {"reml": flag(reml, "reml"), "optimiser": _optimiser(optimiser)}
    columns = _named_columns(weights=weights, offset=offset)
    if residual is None:
        return Options(contrasts, settings, columns)
    return Options(contrasts, settings, columns, read_residual(residual), waives=(Part.RANDOM,))


def glm(family: str, contrasts: Contrasts, link: Any, weights: Any, offset: Any) -> Options:
    """Returns the checked options of glm."""
    return Options(contrasts, read_family(family, link), _named_columns(weights=weights, offset=offset))


def glmer(
    family: str, contrasts: Contrasts, link: Any, nagq: int, weights: Any, offset: Any, optimiser: str
) -> Options:
    """Returns the checked options of glmer."""
    if not isinstance(nagq, Real) or isinstance(nagq, bool) or nagq not in range(1, 101):
        raise ModelError(f"nagq must be a whole number from 1 (Laplace) to 100, not {nagq!r}")
    settings = read_family(family, link) | {"nagq": int(nagq), "optimiser": _optimiser(optimiser)}
    return Options(contrasts, settings, _named_columns(weights=weights, offset=offset))


def _optimiser(optimiser: str) -> str:
    if optimiser not in ("default", "tight"):
        raise ModelError(f"optimiser must be 'default' or 'tight', not {optimiser!r}")
    return optimiser


def _named_columns(**names: str | None) -> dict[str, str]:
    for role, name in names.items():
        if not isinstance(name, str | None):
            raise ModelError(f"{role} must be the name of a column")
    return {role: name for role, name in names.items() if name}


def read_family(family: Any, link: Any) -> dict[str, str]:
    """Returns the family and the link, in lower case. The link may be inside `family`, as in "binomial(probit)"."""
    text = re.sub(r"negative[ ._]?binomial", "negative-binomial", family.lower()) if isinstance(family, str) else ""
    written = _FAMILY.fullmatch(text.strip())
    if written and written["family"] == "gaussian":
        raise ModelError("the family 'gaussian' is a linear model: lmer fits it, or lm if it has no random term")
    if not written or written["family"] not in _LINKS:
        raise ModelError(f"the family {family!r} is not supported; use 'binomial', 'poisson' or 'negative-binomial'")
    if not isinstance(link, str | None):
        raise ModelError(f"link must be the name of a link, not {link!r}")
    name, links = written["family"], _LINKS[written["family"]]
    chosen = (written["link"] or links[0]) if link is None else link.strip().lower()
    if written["link"] not in (None, chosen):
        raise ModelError(f"the family {family!r} and link={link!r} name two different links")
    if chosen not in links:
        raise ModelError(f"the link {chosen!r} is not supported for the {name} family; use {' or '.join(links)}")
    return {"family": name, "link": chosen}
