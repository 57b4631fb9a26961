"""Read the family and link of a generalised model. The text is data, and is never evaluated."""

import re
from typing import Any

from bridge.errors import ModelError

# The first link of each family is its default.
_LINKS = {"binomial": ("logit", "probit", "cloglog"), "poisson": ("log",), "negative-binomial": ("log",)}
_FAMILY = re.compile(
    r"""
    (?P<family>[\w.-]+) \s*
    (?: \( \s* (?: (?:link\s*=\s*)? (?P<quote>["']?) (?P<link>\w+) (?P=quote) \s* )? \) )?
    """,
    re.VERBOSE,
)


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
