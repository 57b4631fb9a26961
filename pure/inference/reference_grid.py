"""The points over which least-squares means are taken: each level of each factor, and chosen values of covariates."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from pure.arrays import Booleans, Floats
from pure.blocked import MAX_ENTRIES
from pure.errors import ModelError
from pure.formula.functions import FACTORS
from pure.formula.terms import Terms
from pure.formula.tree import Node
from pure.matrices.columns import Column, Labelled, level_label, relabelled, taken
from pure.matrices.encoding import Encoding
from pure.matrices.evaluation import Evaluation, as_factor, as_numbers, has_labels
from pure.matrices.frame import Frame

# Each axis, with the name that it was asked for by.
NamedAxes = dict[Node, str]


class Axis(NamedTuple):
    """A column behind the fixed terms, with the values that it takes on the grid."""

    node: Node  # a column, or a factor of computed values
    observed: Column  # in the rows used
    points: Column
    labels: list[str]  # of the points
    is_factor: bool

    @classmethod
    def of(cls, node: Node, observed: Column, is_factor: bool) -> Axis:
        """At every level, or at the mean."""
        if not is_factor:
            numbers = as_numbers(observed, node)
            return cls(node, numbers, numbers, [], is_factor).at([numbers.mean()])
        levels = as_factor(observed)
        return cls(node, observed, taken(observed, levels.factor.representatives), list(levels.labels), is_factor)

    def at(self, values: list[Any]) -> Axis:
        if self.is_factor:
            wanted = [level_label(value) for value in values]
            if not wanted or not set(wanted) <= set(self.labels):
                known = ", ".join(self.labels)
                raise ModelError(f"at takes one or more levels of '{self.node}', which has {known}; not {wanted}.")
            kept = np.flatnonzero([label in wanted for label in self.labels])
            return self._replace(points=taken(self.points, kept), labels=[self.labels[at] for at in kept])
        if not values or not all(isinstance(value, Real) and math.isfinite(value) for value in values):
            raise ModelError(f"at takes one or more numbers for the covariate '{self.node}'.")
        numbers = list(dict.fromkeys(map(float, values)))
        return self._replace(points=np.array(numbers), labels=[f"{number:.10g}" for number in numbers])


def axes_of(terms: Terms, frame: Frame) -> dict[Node, Axis]:
    """In order of first appearance."""
    uses = [use for variable in terms.variables for use in sources(variable, frame.are_factors([variable]))]
    factors, evaluation = {node for node, is_factor in uses if is_factor}, frame.evaluation()
    axes = {}
    for node in dict.fromkeys(node for node, _ in uses):
        observed = evaluation.of(node)
        axes[node] = Axis.of(node, observed, node in factors or has_labels(observed))
    for computed in (node for node in axes if node.kind != "column"):
        others = {name for node in axes if node != computed for name in node.columns()}
        if shared := [name for name in computed.columns() if name in others]:
            raise ModelError(
                f"There are no least-squares means while {shared[0]!r} stands both in {computed} and elsewhere in the "
                "fixed terms: it cannot be at each of that factor's levels and at a value of its own."
            )
    return axes


def sources(variable: Node, is_factor: bool = False) -> Iterator[tuple[Node, bool]]:
    """The axes that a variable depends on, and whether it takes each as a factor."""
    node = _bare(variable)
    if node.kind == "column":
        yield node, is_factor
        return
    for operand in node.operands:
        if node.kind not in FACTORS:
            yield from sources(operand)
        elif _bare(operand).kind in ("column", *FACTORS):
            yield from sources(operand, is_factor=True)
        else:
            yield (node if node.kind == "factor" else operand), True


def _bare(node: Node) -> Node:
    return _bare(node.operands[0]) if node.kind in ("(", "I") else node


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

        One more column, the last, stands for all the levels of an interaction() that the data lack, with arbitrary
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
                    unseen[variable] = np.where(known.codes < 0, _arbitrary_weights(value.codes + at), 0)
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
                block[:, -1] += columns @ _arbitrary_weights(np.arange(columns.shape[1]) + 0.5)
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


def _arbitrary_weights(numbers: Any) -> Floats:
    """Positive, and with no pattern, so that a sum of rows cancels under them only if it would under any weights."""
    return 2 + np.sin(np.square(numbers + 1.0))
