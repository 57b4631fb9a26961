"""The points over which least-squares means are taken: every level of each factor, and one value of each covariate."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from pure.arrays import Booleans, Floats, Integers
from pure.columns import level_label
from pure.errors import ModelError
from pure.formula.syntax import Node
from pure.formula.terms import Term, Terms
from pure.frame import Frame


class ReferenceGrid:
    """`at` maps a factor to the levels that are kept, and a covariate's column to its value."""

    def __init__(self, terms: Terms, frame: Frame, at: Any) -> None:
        if not isinstance(at, Mapping | None):
            raise ModelError("at maps columns to their values or levels, as {'baseline': 20} does.")
        self._frame = frame
        self._covariates = [variable for variable in terms.variables if not frame.are_factors([variable])]
        self._kept: dict[Node, Integers] = {
            variable: np.arange(len(frame.labelled(variable).labels))
            for variable in terms.variables
            if variable not in self._covariates
        }
        self._values: dict[str, float] = {}
        for name, given in (at or {}).items():
            values = list(given) if isinstance(given, Iterable) and not isinstance(given, str | bytes) else [given]
            if any(str(name) in variable.columns() for variable in self._covariates):
                self._values[str(name)] = _one_number(str(name), values)
            else:
                factor = self._factor(str(name))
                self._kept[factor] = self._codes(factor, values)

    def factors_named(self, names: Any) -> Term:
        """From None, one name, several, or several joined by colons."""
        if names is None:
            return ()
        if not isinstance(names, Iterable) or isinstance(names, str):
            is_one = any(str(names) in (str(factor), *factor.columns()) for factor in self._kept)
            names = [names] if is_one else str(names).split(":")
        factors = tuple(dict.fromkeys(self._factor(str(name)) for name in names))
        if not factors:
            raise ModelError("by needs the name of a factor.")
        return factors

    def labels(self, factors: Term) -> list[tuple[str, ...]]:
        """Of each combination of the factors' levels, with the first changing fastest."""
        labels = [self._frame.labelled(factor).labels for factor in factors]
        return [tuple(own[code] for own, code in zip(labels, codes, strict=True)) for codes in self._cells(factors)]

    def averaged_within(self, factors: Term) -> dict[Node, Floats]:
        """For `Encoding.on_grid`: a point for each combination of `factors`, with the other factors weighted evenly."""
        grid = {
            variable: np.full((1, 1), self._frame.at_means(variable, self._values)) for variable in self._covariates
        }
        cells = dict(zip(factors, self._cells(factors).T, strict=True))
        for factor, kept in self._kept.items():
            each = np.eye(len(self._frame.labelled(factor).labels))
            grid[factor] = each[cells[factor]] if factor in cells else each[kept].mean(axis=0, keepdims=True)
        return grid

    @property
    def rows(self) -> Booleans:
        """Those of the data that lie in the levels kept."""
        within = [np.isin(self._frame.labelled(factor).codes, kept) for factor, kept in self._kept.items()]
        return np.all([np.ones(len(self._frame), bool), *within], axis=0)

    def _cells(self, factors: Term) -> Integers:
        codes = np.meshgrid(*(self._kept[factor] for factor in reversed(factors)), indexing="ij")
        return np.column_stack([code.ravel() for code in reversed(codes)]) if factors else np.empty((1, 0), np.intp)

    def _factor(self, name: str) -> Node:
        for factor in self._kept:
            if str(factor) in (name, name.replace("`", ""), f"factor({name})"):
                return factor
        known = ", ".join(map(str, self._kept)) or "none"
        raise ModelError(f"{name!r} is not a factor among the fixed terms; this model has {known}.")

    def _codes(self, factor: Node, values: list[Any]) -> Integers:
        known, wanted = self._frame.labelled(factor).labels, [level_label(value) for value in values]
        if not wanted or not set(wanted) <= set(known):
            raise ModelError(f"at takes one or more levels of '{factor}', which has {', '.join(known)}; not {wanted}.")
        return np.flatnonzero([label in wanted for label in known])


def _one_number(name: str, values: list[Any]) -> float:
    if len(values) != 1 or not isinstance(values[0], Real) or not math.isfinite(values[0]):
        raise ModelError(f"at takes one number for the covariate {name!r}.")
    return float(values[0])
