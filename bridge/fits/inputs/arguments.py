"""Check the arguments of each method of a fit, and put them in the plain form that R receives.

The fits and the stand-alone script both come through here, so R is asked the same in both.
"""

import hashlib
import math
import secrets
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from bridge.columns import checked_text, doubles, label
from bridge.errors import ModelError
from bridge.fits.inputs.vectors import finite, vector, vectors

Arguments = dict[str, Any]
Names = str | Sequence[str]
"""Of axes of the reference grid: joined by colons, or as a list."""

_DF_METHODS = ("satterthwaite", "kenward-roger", "kenward-roger-sas", "kenward-roger-sas-linear")
MAX_VALUES = 50_000_000
_SEED_BITS = 31


def flag(value: Any, what: str) -> bool:
    """Returns `value`, which must be True or False, as a bool."""
    if not isinstance(value, Real | np.bool_) or value not in (0, 1):
        raise ModelError(f"{what} must be True or False, not {value!r}")
    return bool(value)


def _term(term: Any) -> str:
    if not isinstance(term, str | Integral):
        raise ModelError(f"a term is named by text, not by {term!r}")
    return checked_text(str(term))


def _level(level: Any) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ModelError(f"level must lie between 0 and 1, not {level!r}")
    return float(level)


def _ddf(ddf: Any) -> str:
    if str(ddf).lower() not in _DF_METHODS:
        raise ModelError(f"ddf must be {' or '.join(map(repr, _DF_METHODS))}, not {ddf!r}")
    return str(ddf).title()


def _names(given: Any, what: str) -> list[str]:
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not names:
        raise ModelError(f"{what} needs the name of a factor")
    return [_term(name) for name in names]


def _at(at: Any) -> Arguments:
    """Only R knows which columns are factors, so each value goes as a label and, if it is one, as a number."""
    if not isinstance(at, Mapping | None):
        raise ModelError("at maps columns to their values or levels, as {'baseline': 20} does")
    entries = []
    for name, given in (at or {}).items():
        values = list(given) if isinstance(given, Iterable) and not isinstance(given, str | bytes) else [given]
        entry: Arguments = {"name": _term(name), "labels": [label(value) for value in values]}
        if values and all(isinstance(value, Real | np.bool_) and math.isfinite(value) for value in values):
            entry["numbers"] = doubles(values)
        entries.append(entry)
    return {"at": tuple(entries)} if entries else {}


def _comparisons(pairwise: Any, adjust: Any, control: Any) -> Arguments:
    """For R, a control of True is the first level."""
    method = str(adjust).lower()
    if method not in ("none", "holm", "bonferroni", "tukey", "dunnett"):
        raise ModelError(f"adjust must be None or 'holm' or 'bonferroni' or 'tukey' or 'dunnett', not {adjust!r}")
    plain: Arguments = {"pairwise": flag(pairwise, "pairwise"), "adjust": method}
    if control is not None and not pairwise:
        raise ModelError("control needs pairwise=True")
    if method in ("tukey", "dunnett") and not pairwise:
        raise ModelError(f"adjust={method!r} is for differences, and needs pairwise=True")
    if method == "tukey" and control is not None:
        raise ModelError("adjust='tukey' is for all the pairs; with a control, use 'dunnett'")
    if control is not None:
        plain["control"] = ":".join(map(label, control)) if isinstance(control, list | tuple) else label(control)
    elif method == "dunnett":
        plain["control"] = True
    return plain


def _grid(by: Any, at: Any) -> Arguments:
    return _at(at) if by is None else {"by": _names(by, "by"), **_at(at)}


def none() -> Arguments:
    """Returns no arguments, for a method that takes none."""
    return {}


def means(term: str) -> Arguments:
    """Returns the arguments of aov's means."""
    return {"term": _term(term)}


def differences(term: str, level: float = 0.95, adjust: str | None = None, control: Any = None) -> Arguments:
    """Returns the arguments of multistratum's differences."""
    comparisons = _comparisons(True, adjust, control)
    del comparisons["pairwise"]
    return {"term": _term(term), "level": _level(level), **comparisons}


def contrasts(term: str, weights: Any, level: float = 0.95) -> Arguments:
    """Returns the arguments of multistratum's contrasts."""
    return {"term": _term(term), "weights": vectors(weights, "the weights"), "level": _level(level)}


def coefficients(level: float = 0.95, ddf: str = "satterthwaite") -> Arguments:
    """Returns the level and the df method, spelt as lmerTest spells it."""
    return {"level": _level(level), "ddf": _ddf(ddf)}


def ls_means(
    term: Names,
    pairwise: bool = False,
    level: float = 0.95,
    ddf: str = "satterthwaite",
    adjust: str | None = None,
    by: Any = None,
    at: Any = None,
    control: Any = None,
) -> Arguments:
    """Returns the arguments of ls_means."""
    plain = {"term": _names(term, "term")} | _comparisons(pairwise, adjust, control)
    return plain | coefficients(level, ddf) | _grid(by, at)


def trends(
    term: Names | None,
    covariate: str,
    pairwise: bool = False,
    level: float = 0.95,
    ddf: str = "satterthwaite",
    adjust: str | None = None,
    by: Any = None,
    at: Any = None,
    control: Any = None,
) -> Arguments:
    """Returns the arguments of trends."""
    plain = {"covariate": _term(covariate)} | _comparisons(pairwise, adjust, control)
    if term is not None:
        plain["term"] = _names(term, "term")
    return plain | coefficients(level, ddf) | _grid(by, at)


def confint(level: float = 0.95) -> Arguments:
    """Returns the argument of confint."""
    return {"level": _level(level)}


def predict(
    random: bool = True, interval: str | None = None, level: float = 0.95, ddf: str = "satterthwaite"
) -> Arguments:
    """Returns the arguments of predict, for the rows used."""
    if not (interval is None or (isinstance(interval, str) and interval.lower() == "confidence")):
        raise ModelError(f"interval must be None or 'confidence', not {interval!r}")
    return {"random": flag(random, "random"), "interval": str(interval).lower()} | coefficients(level, ddf)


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
    if isinstance(groups, Iterable):
        groups = [groups] if isinstance(groups, str) else list(groups)
    if not isinstance(groups, list) or not groups:
        raise ModelError(f"groups must name one or more grouping factors, not {groups!r}")
    plain: Arguments = {"groups": [_term(group) for group in groups], "level": _level(level)}
    if by is not None:
        plain["by"] = _term(by)
    return plain


def standardised(
    term: str,
    within: str | None = None,
    reference: str | None = None,
    level: float = 0.95,
    ddf: str = "satterthwaite",
    at: Any = None,
) -> Arguments:
    """Returns the arguments of standardised, without those that are None."""
    plain: Arguments = {"term": _term(term), **coefficients(level, ddf), **_at(at)}
    if within:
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
        "rhs": vector(rhs, "rhs"),
        **coefficients(level, ddf),
    }


def simulate(runs: Any, seed: Any, rows: int) -> dict[str, int]:
    """Returns the number of runs, and a seed that R's integers can hold."""
    if not _is_whole(runs) or runs < 1:
        raise ModelError(f"runs must be a whole number, at least 1, not {runs!r}")
    if int(runs) * rows > MAX_VALUES:
        raise ModelError(f"{runs:,} runs of {rows:,} rows are more than {MAX_VALUES:,} values")
    if seed is None:
        seed = secrets.randbits(_SEED_BITS)
    if not _is_whole(seed) or seed < 0:
        raise ModelError(f"seed must be a whole number, at least 0, not {seed!r}")
    if seed >= 2**_SEED_BITS:
        seed = int(hashlib.sha256(hex(seed).encode()).hexdigest(), 16) % 2**_SEED_BITS
    return {"runs": int(runs), "seed": int(seed)}


def _is_whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def for_rows(outcomes: Any, index: pd.Index) -> np.ndarray:
    """Returns one outcome or a column for each of many, with a row for each of the rows used, which have `index`."""
    values = finite(outcomes, "outcomes")
    if values.ndim not in (1, 2) or len(values) != len(index):
        raise ModelError(
            f"outcomes needs a value, or a row of them, for each of the {len(index):,} rows used; its shape is "
            f"{values.shape}"
        )
    is_indexed = isinstance(outcomes, pd.Series | pd.DataFrame)
    if is_indexed and not outcomes.index.equals(index) and not outcomes.index.equals(pd.RangeIndex(len(index))):
        raise ModelError("the index of outcomes must be that of the rows used, or the default one")
    return values


def refit(outcomes: Any) -> Arguments:
    """Returns the argument of a script's table of refits: a vector for each run."""
    values = finite(outcomes, "outcomes")
    if values.ndim != 2:
        raise ModelError("outcomes must be a list of rows, each with a value for each run")
    return {"outcomes": tuple(doubles(run) for run in values.T)}
