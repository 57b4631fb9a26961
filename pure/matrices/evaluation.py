"""The value of an expression in a formula, row by row, and its derivative in one of its columns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pure.arrays import Booleans, Floats
from pure.errors import FormulaError, ModelError
from pure.factors import infimum
from pure.formula.tree import COMPARISONS, Node
from pure.matrices.columns import Column, Labelled, as_labelled, relabelled
from pure.matrices.learnt import Learnt


class Operation(NamedTuple):
    value: Callable[..., Floats]
    partials: Callable[..., tuple[Floats | float, ...]]


ARITHMETIC = {
    ("+", 1): Operation(np.positive, lambda x: (1,)),
    ("-", 1): Operation(np.negative, lambda x: (-1,)),
    ("+", 2): Operation(np.add, lambda x, y: (1, 1)),
    ("-", 2): Operation(np.subtract, lambda x, y: (1, -1)),
    ("*", 2): Operation(np.multiply, lambda x, y: (y, x)),
    ("/", 2): Operation(np.divide, lambda x, y: (1 / y, -x / y**2)),
    ("^", 2): Operation(np.power, lambda x, y: (y * x ** (y - 1), x**y * np.log(x))),
    ("log", 1): Operation(np.log, lambda x: (1 / x,)),
    ("log", 2): Operation(
        lambda x, base: np.log(x) / np.log(base),
        lambda x, base: (1 / (x * np.log(base)), -np.log(x) / (base * np.log(base) ** 2)),
    ),
    ("log2", 1): Operation(np.log2, lambda x: (1 / (x * np.log(2)),)),
    ("log10", 1): Operation(np.log10, lambda x: (1 / (x * np.log(10)),)),
    ("log1p", 1): Operation(np.log1p, lambda x: (1 / (1 + x),)),
    ("exp", 1): Operation(np.exp, lambda x: (np.exp(x),)),
    ("sqrt", 1): Operation(np.sqrt, lambda x: (0.5 / np.sqrt(x),)),
    ("abs", 1): Operation(np.abs, lambda x: (x / np.abs(x),)),
}
LOGIC: dict[str, Callable[..., Booleans]] = {
    **dict(
        zip(COMPARISONS, (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal), strict=True)
    ),
    "&": np.logical_and,
    "|": np.logical_or,
    "!": np.logical_not,
}


def as_factor(column: Column) -> Labelled:
    return replace(column, is_boolean=False) if isinstance(column, Labelled) else as_labelled(column)


def as_numbers(column: Column, within: Node) -> Floats:
    if not isinstance(column, Labelled):
        return column
    if not column.is_boolean:
        raise ModelError(f"'{within}' does arithmetic on a factor or text.")
    return np.array([label == "TRUE" for label in column.labels], float)[column.codes]


def has_labels(column: Column) -> bool:
    return isinstance(column, Labelled) and not column.is_boolean


def candidates(node: Node) -> tuple[Node, ...]:
    """What the left side of ==, != or %in% is compared with."""
    right = node.operands[1]
    return right.operands if node.kind == "%in%" and right.kind == "c" else (right,)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """`given` has the columns, and any other expressions whose values are settled. Only a fit puts levels in order."""

    given: Mapping[Node, Column]
    rows: int
    learnt: Mapping[Node, Learnt]
    is_fit: bool = False

    def of(self, node: Node) -> Column:
        kind = node.kind
        if node in self.given:
            return self.given[node]
        if kind == "number":
            return np.full(self.rows, float(node.text))
        if kind in ("string", "truth"):
            return Labelled(np.zeros(self.rows, np.intp), (node.text,), is_boolean=kind == "truth")
        if kind in ("(", "I"):
            return self.of(node.operands[0])
        if kind == "factor":
            return as_factor(self._defined(node.operands[0], node))
        if kind == "relevel":
            return self._relevelled(node)
        if kind == "interaction":
            return self._interaction(node)
        if kind in LOGIC or kind == "%in%":
            truths = Labelled(self._truths(node).astype(np.intp), ("FALSE", "TRUE"), is_boolean=True)
            return truths.without_unused_levels()
        if node in self.learnt:
            return self.learnt[node].values(self.numbers(node.operands[0], node))
        if (kind, len(node.operands)) not in ARITHMETIC:
            raise FormulaError(f"'{kind}' cannot be used in the arithmetic of '{node}'.")
        return ARITHMETIC[kind, len(node.operands)].value(*(self.numbers(each, node) for each in node.operands))

    def numbers(self, node: Node, within: Node) -> Floats:
        return as_numbers(self.of(node), within)

    def slope(self, node: Node, column: str) -> Floats:
        """Zero for a factor, and NaN at a jump or a corner."""
        if column not in node.columns():
            return np.zeros(self.rows)
        if node.kind == "column":
            return np.ones(self.rows)
        inner = [self.slope(operand, column) for operand in node.operands]
        if node in self.learnt:
            return (self.learnt[node].slopes(self.numbers(node.operands[0], node)).T * inner[0]).T
        if operation := ARITHMETIC.get((node.kind, len(inner))):
            partials = operation.partials(*(self.numbers(operand, node) for operand in node.operands))
            return np.sum(
                [np.where(own == 0, 0, own * each) for own, each in zip(inner, partials, strict=True)], axis=0
            )
        if node.kind in ("(", "I"):
            return inner[0]
        jumps = np.isnan(inner).any(axis=0)
        if node.kind in (*COMPARISONS, "%in%"):
            jumps |= self._equals(node) & (inner[0] != inner[1])
        return np.where(jumps, np.nan, 0)

    def _defined(self, node: Node, within: Node) -> Column:
        """R would make a missing value of a NaN, and drop its row uncounted."""
        values = self.of(node)
        if isinstance(values, np.ndarray) and np.isnan(values).any():
            raise ModelError(f"In '{within}', {node} is not a number in some rows.")
        return values

    def _truths(self, node: Node) -> Booleans:
        if node.kind in ("==", "%in%"):
            return self._equals(node)
        if node.kind == "!=":
            return ~self._equals(node)
        return LOGIC[node.kind](*(as_numbers(self._defined(operand, node), node) for operand in node.operands))

    def _equals(self, node: Node) -> Booleans:
        if node.kind == "%in%" and any(node.operands[1].columns()):
            raise FormulaError(f'In \'{node}\', %in% takes constants, as in c("A", "B").')
        left, found = self._defined(node.operands[0], node), np.zeros(self.rows, bool)
        for right in (self._defined(candidate, node) for candidate in candidates(node)):
            if has_labels(left) or has_labels(right):
                labelled = as_factor(left)
                found |= labelled.codes == relabelled(as_factor(right), labelled.labels).codes
            else:
                found |= as_numbers(left, node) == as_numbers(right, node)
        return found

    def _relevelled(self, node: Node) -> Labelled:
        (operand,), reference = node.operands, node.option("ref")
        column = self.of(operand)
        if not self.is_fit:
            return as_factor(column)
        if not isinstance(column, Labelled):
            raise ModelError(f'{operand} holds numbers. Write relevel(factor({operand}), ref = "..."), with a label.')
        labels = column.labels
        if reference in range(1, len(labels) + 1):
            reference = labels[int(reference) - 1]
        if reference not in labels:
            raise ModelError(
                f"In {node}, ref must be one of {', '.join(labels[:30])} in quotes, or a position among them."
            )
        return relabelled(as_factor(column), (reference, *(label for label in labels if label != reference)))

    def _interaction(self, node: Node) -> Labelled:
        columns = [as_factor(self._defined(operand, node)) for operand in node.operands]
        if not self.rows:
            return columns[0]
        cells = infimum(*(column.without_unused_levels().factor for column in reversed(columns)))
        separator = node.option("sep", ".")
        labels = [separator.join(each.labels[each.codes[row]] for each in columns) for row in cells.representatives]
        if len(set(labels)) < len(labels):
            raise ModelError(f'Two combinations in {node} would have one label. Give another sep, such as sep = "|".')
        return Labelled(cells.codes, tuple(labels))
