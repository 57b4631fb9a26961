"""Check the arguments of each method of a fit, and put them in the plain form that R receives.

The fits and the stand-alone script both come through here, so R is asked the same in both. The defaults are those of
the fit's own method.
"""

import hashlib
import math
import secrets
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from bridge.columns import checked_text, doubles, label
from bridge.errors import ModelError
from bridge.fits.inputs.vectors import finite, vector, vectors

Arguments = dict[str, Any]

_DF_METHODS = ("satterthwaite", "kenward-roger", "kenward-roger-sas", "kenward-roger-sas-linear")
MAX_VALUES = 50_000_000
_SEED_BITS = 31


def flag(value: Any, what: str) -> bool:
    """Returns `value`, which must be True or False, as a bool."""
    if not isinstance(value, Real | np.bool_) or value not in (0, 1):
        raise ModelError(f"{what} must be True or False, not {value!r}")
    return bool(value)


def one_of(value: Any, what: str, *choices: str) -> str:
    """Returns `value` in lower case, which must be among `choices`."""
    if not isinstance(value, str) or value.lower() not in choices:
        raise ModelError(f"{what} must be {' or '.join(map(repr, choices))}, not {value!r}")
    return value.lower()


def _term(term: Any) -> str:
    if not isinstance(term, str | Integral):
        raise ModelError(f"a term is named by text, not by {term!r}")
    return checked_text(str(term))


def _level(level: Any) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ModelError(f"level must lie between 0 and 1, not {level!r}")
    return float(level)


def _names(given: Any, what: str) -> list[str]:
    """Of axes of the reference grid: joined by colons, or as a list."""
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


class Checks:
    """For each table that takes arguments, a method with the name and the parameters of the fit's own."""

    def means(self, term: str) -> Arguments:
        """Returns the arguments of aov's means."""
        return {"term": _term(term)}

    def differences(self, term: str, level: float, adjust: str | None, control: Any) -> Arguments:
        """Returns the arguments of multistratum's differences."""
        comparisons = _comparisons(True, adjust, control)
        del comparisons["pairwise"]
        return {"term": _term(term), "level": _level(level), **comparisons}

    def contrasts(self, term: str, weights: Any, level: float) -> Arguments:
        """Returns the arguments of multistratum's contrasts."""
        return {"term": _term(term), "weights": vectors(weights, "the weights"), "level": _level(level)}

    def coefficients(self, level: float, ddf: Any) -> Arguments:
        """Returns the level and the df."""
        return {"level": _level(level), "ddf": self._ddf(ddf)}

    def ls_means(
        self, term: Any, pairwise: bool, level: float, ddf: Any, adjust: Any, by: Any, at: Any, control: Any
    ) -> Arguments:
        """Returns the arguments of ls_means."""
        plain = {"term": _names(term, "term")} | _comparisons(pairwise, adjust, control)
        return plain | self.coefficients(level, ddf) | _grid(by, at)

    def trends(
        self,
        term: Any,
        covariate: str,
        pairwise: bool,
        level: float,
        ddf: Any,
        adjust: Any,
        by: Any,
        at: Any,
        control: Any,
    ) -> Arguments:
        """Returns the arguments of trends."""
        plain = {"covariate": _term(covariate)} | _comparisons(pairwise, adjust, control)
        if term is not None:
            plain["term"] = _names(term, "term")
        return plain | self.coefficients(level, ddf) | _grid(by, at)

    def marginal_means(self, term: str, contrast: str | None, level: float, ddf: Any) -> Arguments:
        """Returns the arguments of marginal_means."""
        compared = "none" if contrast is None else one_of(contrast, "contrast", "difference", "ratio")
        return {"term": _term(term), "contrast": compared} | self.coefficients(level, ddf)

    def confint(self, level: float) -> Arguments:
        """Returns the argument of confint."""
        return {"level": _level(level)}

    def predict(self, random: bool, interval: str | None, level: float, ddf: Any) -> Arguments:
        """Returns the arguments of predict, for the rows used."""
        if not (interval is None or (isinstance(interval, str) and interval.lower() == "confidence")):
            raise ModelError(f"interval must be None or 'confidence', not {interval!r}")
        return {"random": flag(random, "random"), "interval": str(interval).lower()} | self.coefficients(level, ddf)

    def anova(self, type: int | str, ddf: Any) -> Arguments:
        """Returns the arguments of anova, with the type as a Roman numeral."""
        numeral = {"1": "I", "2": "II", "3": "III"}.get(str(type), str(type))
        if numeral not in ("I", "II", "III"):
            raise ModelError(f"type must be 1, 2 or 3, not {type!r}")
        return {"type": numeral, "ddf": self._ddf(ddf)}

    def ranova(self, reduce_terms: bool) -> Arguments:
        """Returns the argument of ranova."""
        return {"reduce_terms": flag(reduce_terms, "reduce_terms")}

    def intraclass(self, groups: Any, by: str | None, level: float) -> Arguments:
        """Returns the arguments of intraclass, with the groups as a list."""
        if isinstance(groups, Iterable):
            groups = [groups] if isinstance(groups, str) else list(groups)
        if not isinstance(groups, list) or not groups:
            raise ModelError(f"groups must name one or more grouping factors, not {groups!r}")
        plain: Arguments = {"groups": [_term(group) for group in groups], "level": _level(level)}
        if by is not None:
            plain["by"] = _term(by)
        return plain

    def standardised(self, term: str, within: str | None, reference: Any, level: float, ddf: Any, at: Any) -> Arguments:
        """Returns the arguments of standardised, without those that are None."""
        plain: Arguments = {"term": _term(term), **self.coefficients(level, ddf), **_at(at)}
        if within:
            plain["within"] = _term(within)
        if reference is not None:
            if not isinstance(reference, str):
                raise ModelError(f"reference is a level's label, as text, not {reference!r}")
            plain["reference"] = checked_text(reference)
        return plain

    def contest(self, L: Any, joint: bool, rhs: Any, level: float, ddf: Any) -> Arguments:
        """Returns the arguments of contest, with L as vectors."""
        plain = {"L": vectors(L, "L"), "joint": flag(joint, "joint"), "rhs": vector(rhs, "rhs")}
        return plain | self.coefficients(level, ddf)

    def refit(self, outcomes: Any) -> Arguments:
        """Returns the argument of a script's table of refits: a vector for each run."""
        values = finite(outcomes, "outcomes")
        if values.ndim != 2:
            raise ModelError("outcomes must be a list of rows, each with a value for each run")
        return {"outcomes": tuple(doubles(run) for run in values.T)}

    def _ddf(self, ddf: Any) -> str | float:
        """Spelt as lmerTest spells it."""
        if str(ddf).lower() not in _DF_METHODS:
            raise ModelError(f"ddf must be {' or '.join(map(repr, _DF_METHODS))}, not {ddf!r}")
        return str(ddf).title()


class GeneralisedChecks(Checks):
    """glm and glmer have other df, and a choice of scale for their means and predictions."""

    def ls_means(self, *arguments: Any, type: str = "link", **named: Any) -> Arguments:
        """Returns a linear model's arguments, and the scale."""
        return super().ls_means(*arguments, **named) | {"type": one_of(type, "type", "link", "response")}

    def predict(self, *arguments: Any, type: str = "link", **named: Any) -> Arguments:
        """Returns a linear model's arguments, and the scale."""
        return super().predict(*arguments, **named) | {"type": one_of(type, "type", "link", "response")}

    def _ddf(self, ddf: Any) -> str | float:
        if isinstance(ddf, str) and ddf.lower() in ("asymptotic", "design"):
            return ddf.lower()
        if not isinstance(ddf, Real) or isinstance(ddf, bool) or not float(ddf) > 0:
            raise ModelError(f"ddf must be 'asymptotic', 'design' or a positive number, not {ddf!r}")
        return float(ddf) if math.isfinite(ddf) else "asymptotic"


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
