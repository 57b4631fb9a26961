"""Check the arguments of each table method, and put them in the plain form that R receives.

The fits and the stand-alone script both come through here, so R is asked the same in both.
"""

from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from bridge.columns import checked_text, doubles
from bridge.errors import ModelError

Arguments = dict[str, Any]


def finite(values: Any, what: str) -> np.ndarray:
    """Returns `values` as an array of one or more finite doubles."""
    try:
        result = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be numbers, in rows of equal length") from None
    if result.size == 0 or not np.isfinite(result).all():
        raise ModelError(f"{what} must be one or more finite numbers")
    return result


def vectors(given: Any, what: str, *, by_column: bool = False) -> Arguments:
    """Returns the vectors, and any names, of one vector, a matrix's rows (or columns) or a mapping."""
    named = isinstance(given, Mapping)
    matrix = finite(list(given.values()) if named else given, what)
    if matrix.ndim not in ((2,) if named else (1, 2)):
        raise ModelError(f"{what} must be a vector, a matrix or a mapping from names to vectors")
    rows = np.atleast_2d(matrix.T if by_column and not named else matrix)
    plain: Arguments = {"vectors": tuple(doubles(row) for row in rows)}
    if named:
        plain["names"] = [checked_text(str(name)) for name in given]
    return plain


def flag(value: Any, what: str) -> bool:
    """Returns `value`, which must be True or False, as a bool."""
    if not isinstance(value, bool | np.bool_):
        raise ModelError(f"{what} must be True or False, not {value!r}")
    return bool(value)


def _term(term: Any) -> str:
    if not isinstance(term, str):
        raise ModelError(f"a term is named by text, not by {term!r}")
    return checked_text(term)


def _level(level: Any) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ModelError(f"level must lie between 0 and 1, not {level!r}")
    return float(level)


def _ddf(ddf: Any) -> str:
    if str(ddf).lower() not in ("satterthwaite", "kenward-roger"):
        raise ModelError(f"ddf must be 'satterthwaite' or 'kenward-roger', not {ddf!r}")
    return str(ddf).title()


def none() -> Arguments:
    """Returns no arguments, for a method that takes none."""
    return {}


def means(term: str) -> Arguments:
    """Returns the arguments of aov's means."""
    return {"term": _term(term)}


def differences(term: str, level: float = 0.95) -> Arguments:
    """Returns the arguments of multistratum's differences."""
    return {"term": _term(term), "level": _level(level)}


def contrasts(term: str, weights: Any, level: float = 0.95) -> Arguments:
    """Returns the arguments of multistratum's contrasts."""
    return {"term": _term(term), "weights": vectors(weights, "the weights"), "level": _level(level)}


def coefficients(level: float = 0.95, ddf: str = "satterthwaite") -> Arguments:
    """Returns the level and the df method, spelt as lmerTest spells it."""
    return {"level": _level(level), "ddf": _ddf(ddf)}


def ls_means(term: str, pairwise: bool = False, level: float = 0.95, ddf: str = "satterthwaite") -> Arguments:
    """Returns the arguments of ls_means."""
    return {"term": _term(term), "pairwise": flag(pairwise, "pairwise"), **coefficients(level, ddf)}


def anova(type: int | str = 3, ddf: str = "satterthwaite") -> Arguments:
    """Returns the arguments of anova, with the type as a Roman numeral."""
    numeral = {"1": "I", "2": "II", "3": "III"}.get(str(type), str(type))
    if numeral not in ("I", "II", "III"):
        raise ModelError(f"type must be 1, 2 or 3, not {type!r}")
    return {"type": numeral, "ddf": _ddf(ddf)}


def ranova(reduce_terms: bool = True) -> Arguments:
    """Returns the argument of ranova."""
    return {"reduce_terms": flag(reduce_terms, "reduce_terms")}


def intraclass(groups: Sequence[str], by: str | None = None, level: float = 0.95) -> Arguments:
    """Returns the arguments of intraclass, with the groups as a list."""
    if isinstance(groups, str):
        groups = [groups]
    if not isinstance(groups, Collection) or len(groups) == 0:
        raise ModelError(f"groups must name one or more grouping factors, not {groups!r}")
    plain: Arguments = {"groups": [_term(group) for group in groups], "level": _level(level)}
    if by is not None:
        plain["by"] = _term(by)
    return plain


def standardised(
    term: str, within: str | None = None, reference: str | None = None, level: float = 0.95, ddf: str = "satterthwaite"
) -> Arguments:
    """Returns the arguments of standardised, without those that are None."""
    plain: Arguments = {"term": _term(term), **coefficients(level, ddf)}
    if within is not None:
        plain["within"] = _term(within)
    if reference is not None:
        if not isinstance(reference, str):
            raise ModelError(f"reference is a level's label, as text, not {reference!r}")
        plain["reference"] = checked_text(reference)
    return plain


def contest(L: Any, joint: bool = True, rhs: Any = 0, level: float = 0.95, ddf: str = "satterthwaite") -> Arguments:
    """Returns the arguments of contest, with L as vectors."""
    return {
        "L": vectors(L, "L"),
        "joint": flag(joint, "joint"),
        "rhs": doubles(finite(rhs, "rhs").ravel()),
        **coefficients(level, ddf),
    }
