"""The axes of a reference grid: the columns behind the fixed terms, each with the values that it takes there."""

from __future__ import annotations

import math
from collections.abc import Iterator
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from pure.errors import ModelError
from pure.formula.functions import FACTORS
from pure.formula.terms import Terms
from pure.formula.tree import Node
from pure.matrices.columns import Column, level_label, taken
from pure.matrices.evaluation import as_factor, as_numbers, has_labels
from pure.matrices.frame import Frame


class Axis(NamedTuple):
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
