"""The points over which least-squares means are taken: each level of each factor, and chosen values of covariates."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from pure.arrays import Booleans, Floats
from pure.errors import ModelError
from pure.formula.terms import Terms
from pure.formula.tree import Node
from pure.inference.axes import axes_of, sources
from pure.matrices.columns import Column, Labelled, relabelled, taken
from pure.matrices.encoding import MAX_ENTRIES, Encoding
from pure.matrices.evaluation import Evaluation, as_factor
from pure.matrices.frame import Frame

# Each axis, with the name that it was asked for by.
NamedAxes = dict[Node, str]


class ReferenceGrid:
    """`at` maps a factor to the levels that are kept, and a covariate to its values."""

    def __init__(self, terms: Terms, frame: Frame, at: Any = None) -> None:
        if not isinstance(at, Mapping | None):
            raise ModelError("at maps columns to their values or levels, as {'baseline': 20} does.")
        self._terms, self._frame, self.axes = terms, frame, axes_of(terms, frame)
        self._names: dict[str, NamedAxes] = {}
        for variable in terms.variables:
            found = dict(sources(variable, frame.are_factors([variable])))
            if found and all(found.values()):
                self._names[str(variable)] = {node: str(node if len(found) > 1 else variable) for node in found}
        self._names |= {str(node): {node: str(node)} for node in self.axes}
        self._placed: set[Node] = set()
        for name, given in (at or {}).items():
            given = given.tolist() if isinstance(given, np.ndarray) else given
            values = list(given) if isinstance(given, Iterable) and not isinstance(given, str | bytes) else [given]
            node = self.axis_named(name)
            self.axes[node] = self.axes[node].at(values)
            self._placed.add(node)

    def can_name(self, name: str) -> bool:
        return name in self._names

    def axis_named(self, name: object) -> Node:
        node, *others = self._lookup(str(name))
        if others:
            raise ModelError(f"{name} is made of several columns. Name one of them.")
        return node

    def named(self, names: Any) -> NamedAxes:
        """From None, one name, several, or several joined by colons. A covariate that has two values gets both."""
        if names is None:
            return {}
        if not isinstance(names, Iterable) or isinstance(names, str):
            names = self._split(str(names))
        found = {node: text for name in names for node, text in self._lookup(str(name)).items()}
        if not found:
            raise ModelError("An empty list names no factor.")
        for node in found.keys() - self._placed:
            axis = self.axes[node]
            if not axis.is_factor and len(values := np.unique(np.asarray(axis.observed))) == 2:
                self.axes[node] = axis.at(values.tolist())
        return found

    def in_order(self, named: NamedAxes) -> NamedAxes:
        """That of the model's term that they make up, if there is one, and otherwise of first appearance."""
        orders = ([node for variable in term for node, _ in sources(variable)] for term in self._terms.terms)
        order = next((order for order in orders if set(order) == set(named)), list(self.axes))
        return {node: named[node] for node in order if node in named}

    def size(self, nodes: Iterable[Node]) -> int:
        return math.prod(len(self.axes[node].labels) for node in nodes)

    def labels(self, nodes: Iterable[Node]) -> list[tuple[str, ...]]:
        """Of each combination of the axes' points, with the first changing fastest."""
        return [labels[::-1] for labels in product(*[self.axes[node].labels for node in nodes][::-1])]

    def averaged_within(self, encoding: Encoding, nodes: Sequence[Node], slope: str | None = None) -> Floats:
        """The model matrix, or its `slope` in a column, at each of those combinations; other axes are weighted evenly.

        One more column, the last, stands for all the levels of an interaction() that the data lack, with unrelated
        weights. A function of the rows can be estimated only if it cancels there.
        """
        shape = [len(self.axes[node].labels) for node in nodes]
        cells = dict(zip(nodes, np.indices(shape[::-1])[::-1].reshape(len(shape), self.size(nodes)), strict=True))
        blocks = [np.full((self.size(nodes), int(self._terms.intercept)), 0.0 if slope else 1.0)]
        lacking = np.zeros((self.size(nodes), 1))
        for at, term in enumerate(self._terms.terms):
            # A term does not vary along the axes that it lacks, so the whole grid is never formed.
            own = list(dict.fromkeys(node for variable in term for node, _ in sources(variable)))
            if self.size(own) * np.count_nonzero(encoding.assign == at) > MAX_ENTRIES:
                raise ModelError(f"The grid has {self.size(own):,} points, which is too many. Give fewer values in at.")
            block = self._block(encoding, at, own, slope)
            block = block.mean(axis=tuple(place for place, node in enumerate(own) if node not in cells))
            block = block[tuple(cells[node] for node in own if node in cells)]
            blocks.append(np.broadcast_to(block[..., :-1], (len(lacking), block.shape[-1] - 1)))
            lacking += block[..., -1:]
        return np.concatenate([*blocks, lacking], axis=1)

    @property
    def rows(self) -> Booleans:
        """Those of the data that lie in the levels kept."""
        within = np.ones(len(self._frame), bool)
        for axis in self.axes.values():
            if axis.is_factor:
                within &= relabelled(as_factor(axis.observed), tuple(axis.labels)).codes >= 0
        return within

    @np.errstate(all="ignore")
    def _block(self, encoding: Encoding, at: int, nodes: list[Node], slope: str | None) -> Floats:
        """One term's columns on its own axes, and that last one: (*points, columns + 1)."""
        shape, size = [len(self.axes[node].labels) for node in nodes], self.size(nodes)
        places = np.indices(shape).reshape(len(shape), size)
        given = {node: taken(self.axes[node].points, place) for node, place in zip(nodes, places, strict=True)}
        evaluation = Evaluation(given, size, self._frame.learnt)
        values: dict[Node, Column] = {}
        unseen: dict[Node, Floats] = {}
        for variable in self._terms.terms[at]:
            values[variable] = value = evaluation.of(variable)
            if isinstance(value, Labelled):
                values[variable] = known = relabelled(value, self._frame.labelled(variable).labels)
                if known.codes.min() < 0:
                    unseen[variable] = np.where(known.codes < 0, _unrelated(value.codes + at), 0)
            elif not np.isfinite(value).all():
                raise ModelError(
                    f"'{variable}' is not a finite number where its columns are at their means, or as given."
                )

        products = [values] if slope is None else list(_product_rule(values, evaluation, slope))
        block = np.zeros((size, np.count_nonzero(encoding.assign == at) + 1))
        for factors in products:
            block[:, :-1] += encoding.block(at, factors, size)
            for variable, weights in unseen.items():
                columns = encoding.block(at, factors | {variable: weights}, size)
                block[:, -1] += columns @ _unrelated(np.arange(columns.shape[1]) + 0.5)
        for weights in unseen.values():
            block[weights != 0, :-1] = 0
        return block.reshape(*shape, block.shape[1])

    def _split(self, text: str) -> list[str]:
        """At the colons, but for those within a name."""
        pieces, names = text.split(":"), []
        while pieces:
            lengths = range(len(pieces), 0, -1)
            length = next((n for n in lengths if ":".join(pieces[:n]).replace("`", "").strip() in self._names), 1)
            names.append(":".join(pieces[:length]))
            pieces = pieces[length:]
        return names

    def _lookup(self, name: str) -> NamedAxes:
        # It may have the backticks that it had in the formula.
        for spelling in (name, name.replace("`", "").strip()):
            if spelling in self._names:
                return self._names[spelling]
        advice = ""
        if name in map(str, self._terms.variables):
            advice = " Name its column, and give that values with at; or make it a factor with factor()."
        known = ", ".join(self._names) or "none"
        raise ModelError(f"{name!r} is not a factor or a column among the fixed terms; this model has {known}.{advice}")


def _product_rule(values: dict[Node, Column], evaluation: Evaluation, column: str) -> Iterator[dict[Node, Column]]:
    """A term's variables, with each in turn replaced by its slope in the column."""
    for variable in (variable for variable in values if column in variable.columns()):
        if not np.isfinite(slope := evaluation.slope(variable, column)).all():
            raise ModelError(f"'{variable}' has no slope in {column} there. Choose another value with at.")
        if not isinstance(values[variable], Labelled):
            yield values | {variable: slope}


def _unrelated(numbers: Any) -> Floats:
    return 2 + np.sin(np.square(numbers + 1.0))
