"""The model frame: the variables that a formula names, evaluated on the complete rows of a table."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pure.arrays import Floats, Integers
from pure.columns import Column, Labelled, as_labelled, as_numbers, holds_numbers, relabelled
from pure.errors import FormulaError, ModelError
from pure.factors import Factor, infimum
from pure.formula.syntax import Node
from pure.formula.terms import Formula, Term

ARITHMETIC: dict[tuple[str, int], Callable[..., Floats]] = {
    ("+", 1): np.positive,
    ("-", 1): np.negative,
    ("+", 2): np.add,
    ("-", 2): np.subtract,
    ("*", 2): np.multiply,
    ("/", 2): np.divide,
    ("^", 2): np.power,
    ("log", 1): np.log,
    ("log2", 1): np.log2,
    ("log10", 1): np.log10,
    ("log1p", 1): np.log1p,
    ("exp", 1): np.exp,
    ("sqrt", 1): np.sqrt,
    ("abs", 1): np.abs,
}


@dataclass(frozen=True, eq=False)
class Frame:
    values: Mapping[Node, Column]
    groupings: Mapping[Node, Labelled]
    rows: Integers  # positions in the table
    index: pd.Index  # the whole table's

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def notes(self) -> list[str]:
        left_out = len(self.index) - len(self)
        if not left_out:
            return []
        return [f"{left_out} of {len(self.index)} rows have a missing value and were left out."]

    @property
    def factor_names(self) -> set[str]:
        return {str(variable) for variable, values in self.values.items() if isinstance(values, Labelled)}

    def numbers(self, variable: Node) -> Floats:
        values = self.values[variable]
        if isinstance(values, Labelled):
            raise ModelError(f"'{variable}' must hold numbers, but is a factor or text.")
        return values

    def total(self, variables: Iterable[Node]) -> Floats:
        return sum((self.numbers(variable) for variable in variables), np.zeros(len(self)))

    def labelled(self, variable: Node) -> Labelled:
        values = self.groupings.get(variable) or self.values[variable]
        if not isinstance(values, Labelled):
            raise ModelError(f"'{variable}' is numeric, but a factor is needed here.")
        return values

    def are_factors(self, variables: Iterable[Node]) -> bool:
        return all(isinstance(self.values[variable], Labelled) for variable in variables)

    def factor(self, term: Term) -> Factor:
        return infimum(*(self.labelled(variable).factor for variable in term))

    def level_names(self, term: Term) -> list[str]:
        """One for each level of `factor(term)`."""
        return [":".join(labels) for labels in self.level_labels(term, self.factor(term).representatives)]

    def level_labels(self, term: Term, rows: Integers) -> list[tuple[str, ...]]:
        columns = [self.labelled(variable) for variable in term]
        return list(zip(*([c.labels[code] for code in c.codes[rows]] for c in columns), strict=True))


def model_frame(
    formula: Formula, data: pd.DataFrame, contrasts: Collection[str], extra: Iterable[Node] = (), residual: Term = ()
) -> Frame:
    """The frame to fit: the outcome, the predictors, any `extra` variables, and the grouping factors."""
    names = {str(variable) for variable in [*formula.predictors, *formula.groups]}
    for name in contrasts:
        if name not in names:
            raise ModelError(f"Contrasts are given for {name!r}, which is not in the formula.")
    factors = {*contrasts, *(map(str, formula.error.variables) if formula.error else ())}
    frame = evaluate(data, [formula.response, *formula.predictors, *extra], [*formula.groups, *residual], factors)
    if len(frame) < 2:
        raise ModelError(f"Only {len(frame)} of {len(data)} rows have every value that the formula needs.")
    return frame


def evaluate(data: pd.DataFrame, variables: list[Node], groups: list[Node], factors: Collection[str]) -> Frame:
    if not isinstance(data, pd.DataFrame):
        raise ModelError(f"The data must be a pandas DataFrame, not {type(data).__name__}.")
    variables, groups = list(dict.fromkeys(variables)), list(dict.fromkeys(groups))
    columns: dict[str, Column] = {}
    valued = {name for variable in variables for name in variable.columns()}
    complete = np.ones(len(data), bool)
    for name in dict.fromkeys(name for variable in variables + groups for name in variable.columns()):
        series = _column(data, name)
        if name in valued and name not in factors and series.dtype.kind in "Mm":
            raise ModelError(f"Column {name!r} holds dates or times: convert it to numbers, or to text for a factor.")
        numeric = name in valued and name not in factors and holds_numbers(series)
        columns[name] = column = as_numbers(series) if numeric else as_labelled(series)
        complete &= column.codes >= 0 if isinstance(column, Labelled) else ~np.isnan(column)

    rows = np.flatnonzero(complete)
    for name, column in columns.items():
        if isinstance(column, Labelled):
            columns[name] = Labelled(column.codes[rows], column.labels).without_unused_levels()
        else:
            columns[name] = column[rows]
    with np.errstate(all="ignore"):
        values = {variable: _value(variable, columns, len(rows)) for variable in variables}
        groupings = {group: _as_factor(_value(group, columns, len(rows))) for group in groups}
    for variable, value in values.items():
        if not isinstance(value, Labelled) and not np.isfinite(value).all():
            row = rows[np.argmin(np.isfinite(value))]
            raise ModelError(f"'{variable}' is not a finite number in row {row + 1}.")
    return Frame(values, groupings, rows, data.index)


def with_levels_of(fitted: Frame, frame: Frame) -> Frame:
    """New rows with their factors coded as they were in the fit."""
    values = dict(frame.values)
    for variable, column in values.items():
        if isinstance(column, Labelled):
            known = fitted.labelled(variable).labels
            if new := [label for label in column.labels if label not in known]:
                raise ModelError(f"'{variable}' has the level {new[0]!r}, which the model was not fitted to.")
            values[variable] = relabelled(column, known)
    return replace(frame, values=values)


def _column(data: pd.DataFrame, name: str) -> pd.Series:
    if name not in data.columns:
        raise ModelError(f"The data have no column {name!r}.")
    series = data[name]
    if isinstance(series, pd.DataFrame):
        raise ModelError(f"The data have more than one column called {name!r}.")
    return series


def _as_factor(column: Column) -> Labelled:
    return column if isinstance(column, Labelled) else as_labelled(column)


def _value(node: Node, columns: Mapping[str, Column], rows: int) -> Column:
    if node.kind == "column":
        return columns[node.text]
    if node.kind == "number":
        return np.full(rows, float(node.text))
    operands = [_value(operand, columns, rows) for operand in node.operands]
    if node.kind in ("(", "I"):
        return operands[0]
    if node.kind == "factor":
        return _as_factor(operands[0])
    operation = ARITHMETIC.get((node.kind, len(operands)))
    if operation is None:
        raise FormulaError(f"'{node.kind}' cannot be used in the arithmetic of '{node}'.")
    if any(isinstance(operand, Labelled) for operand in operands):
        raise ModelError(f"'{node}' does arithmetic on a factor or text.")
    return operation(*operands)
