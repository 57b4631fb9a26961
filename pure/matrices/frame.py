"""The model frame: the variables that a formula names, evaluated on the complete rows of a table."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pure.arrays import Floats, Integers
from pure.errors import ModelError
from pure.factors import Factor, infimum
from pure.formula.functions import FACTORS
from pure.formula.terms import Formula, Term
from pure.formula.tree import EQUALITIES, Node, column_node
from pure.matrices.columns import Column, Labelled, read_column, relabelled, taken
from pure.matrices.evaluation import Evaluation, as_factor, as_numbers, candidates, has_labels
from pure.matrices.input_table import Table
from pure.matrices.learnt import LEARNERS, Learnt

# For a row with no group, in a prediction. No label of the data's can hold a NUL in R.
UNKNOWN_GROUP = "\0"


@dataclass(frozen=True, eq=False)
class Frame:
    columns: Mapping[str, Column]
    values: Mapping[Node, Column]
    groupings: Mapping[Node, Labelled]
    rows: Integers  # positions in the table
    index: pd.Index  # the whole table's
    remarks: tuple[str, ...] = ()
    learnt: Mapping[Node, Learnt] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def notes(self) -> list[str]:
        notes = list(self.remarks)
        if left_out := len(self.index) - len(self):
            notes.append(f"{left_out} of {len(self.index)} rows have a missing value and were left out.")
        return notes

    @property
    def factor_names(self) -> set[str]:
        return {str(variable) for variable, values in self.values.items() if isinstance(values, Labelled)}

    def numbers(self, variable: Node) -> Floats:
        """True and false count as 1 and 0."""
        values = self.values[variable]
        if has_labels(values):
            raise ModelError(f"'{variable}' must hold numbers, but is a factor or text.")
        return as_numbers(values, variable)

    def evaluation(self, changed: Mapping[Node, Column] | None = None) -> Evaluation:
        given = {column_node(name): column for name, column in self.columns.items()}
        return Evaluation({**given, **(changed or {})}, len(self), self.learnt)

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
    formula: Formula, data: Any, contrasts: Collection[str], extra: Iterable[Node] = (), residual: Iterable[Node] = ()
) -> Frame:
    """The frame to fit: the outcome, the predictors, any `extra` variables, and the grouping factors."""
    table, names = Table(data), {str(variable) for variable in [*formula.predictors, *formula.groups]}
    ignored = [name for name in contrasts if name not in names]
    if unknown := [name for name in ignored if name not in table.names]:
        raise ModelError(f"Contrasts are given for {unknown[0]!r}, which is not in the formula or the data.")
    factors = {*names.intersection(contrasts), *(map(str, formula.error.variables) if formula.error else ())}
    frame = evaluate(table, [*formula.responses, *formula.predictors, *extra], [*formula.groups, *residual], factors)
    if not ignored:
        return frame
    remarks = (f"The contrasts for {name!r} were ignored: it is not in the model." for name in ignored)
    return replace(frame, remarks=(*frame.remarks, *remarks))


def evaluate(
    table: Table,
    variables: list[Node],
    groups: list[Node],
    factors: Collection[str],
    groups_may_lack: bool = False,
    learnt: Mapping[Node, Learnt] | None = None,
) -> Frame:
    """For a fit, or with what one has `learnt`. If `groups_may_lack`, a row with no group gets a level of its own."""
    variables, groups = list(dict.fromkeys(variables)), list(dict.fromkeys(groups))
    predictors = {name for variable in variables for name in variable.columns()}
    valued = {name for variable in variables for name in valued_columns(variable)}
    valued |= {name for group in groups if group.kind != "column" for name in valued_columns(group)}
    columns: dict[str, Column] = {}
    remarks: list[str] = []
    for name in dict.fromkeys(name for variable in variables + groups for name in variable.columns()):
        column = read_column(name, table.column(name), name in factors or name not in valued, remarks)
        if groups_may_lack and name not in predictors and isinstance(column, Labelled):
            column = Labelled(column.codes + 1, (UNKNOWN_GROUP, *column.labels))
        columns[name] = column

    rows, complete = _complete(columns, len(table))
    with np.errstate(all="ignore"):
        is_fit = learnt is None
        if is_fit and len(rows) < 2:
            raise ModelError(f"Only {len(rows)} of {len(table)} rows have every value that the formula needs.")
        learnt = _learn(variables + groups, columns, len(table)) if learnt is None else learnt
        evaluation = Evaluation({column_node(name): complete[name] for name in complete}, len(rows), learnt, is_fit)
        values = {variable: evaluation.of(variable) for variable in variables}
        groupings = {group: as_factor(evaluation.of(group)) for group in groups}
    for variable, value in values.items():
        if not isinstance(value, Labelled):
            _refuse_infinite(variable, value, rows)
    return Frame(complete, values, groupings, rows, table.index, tuple(remarks), learnt)


def _complete(columns: Mapping[str, Column], length: int) -> tuple[Integers, dict[str, Column]]:
    """The rows that have every one of these columns, and the columns on those rows."""
    present = np.ones(length, bool)
    for column in columns.values():
        present &= column.codes >= 0 if isinstance(column, Labelled) else ~np.isnan(column)
    rows = present.nonzero()[0]
    return rows, {name: _on_rows(column, rows) for name, column in columns.items()}


def _on_rows(column: Column, rows: Integers) -> Column:
    column = taken(column, rows)
    return column.without_unused_levels() if isinstance(column, Labelled) else column


def _learn(variables: list[Node], columns: Mapping[str, Column], length: int) -> dict[Node, Learnt]:
    """As in R, a function sees every row that has its own columns, and not only those that will be fitted."""
    learnt: dict[Node, Learnt] = {}
    for node in (part for variable in variables if variable.operands for part in variable.parts()):
        if node.kind not in (*LEARNERS, *EQUALITIES) or node in learnt:
            continue
        rows, own = _complete({name: columns[name] for name in node.columns()}, length)
        evaluation = Evaluation({column_node(name): own[name] for name in own}, len(rows), learnt)
        if node.kind in LEARNERS:
            seen = evaluation.numbers(node.operands[0], node)
            _refuse_infinite(node.operands[0], seen, rows)
            learnt[node] = LEARNERS[node.kind](node, seen)
        else:
            _refuse_unknown_labels(node, evaluation)
    return learnt


def _refuse_infinite(variable: Node, values: Floats, rows: Integers) -> None:
    if not np.isfinite(values).all():
        raise ModelError(
            f"'{variable}' is not a finite number in row {rows[np.argwhere(~np.isfinite(values))[0, 0]] + 1}."
        )


def _refuse_unknown_labels(comparison: Node, evaluation: Evaluation) -> None:
    """A misspelt label would otherwise just be false in every row."""
    for candidate in candidates(comparison):
        side, constant = sorted((comparison.operands[0], candidate), key=lambda node: not any(node.columns()))
        column, value = evaluation.of(side), evaluation.of(constant)
        if not any(constant.columns()) and (has_labels(column) or has_labels(value)):
            labels = as_factor(column).labels
            if as_factor(value).labels[0] not in labels:
                raise ModelError(f"In '{comparison}', {side} is never {constant}; it has {', '.join(labels[:30])}.")


def valued_columns(node: Node) -> list[str]:
    """Those whose values it uses: all but a column that stands alone in factor() or interaction()."""
    if node.kind == "column":
        return [node.text]
    takes_labels = node.kind in FACTORS and node.kind != "relevel"
    parts = [part for part in node.operands if not (takes_labels and part.kind == "column")]
    return [name for part in parts for name in valued_columns(part)]


def with_levels_of(fitted: Frame, frame: Frame) -> Frame:
    """New rows with their factors coded as they were in the fit."""
    values = dict(frame.values)
    for side in (side for variable in values for side in compared_columns(variable)):
        if has_labels(own := fitted.columns[side]):
            _refuse_new_levels(side, as_factor(frame.columns[side]).labels, as_factor(own).labels)
    for variable, column in values.items():
        if isinstance(column, Labelled):
            if not fitted.are_factors([variable]):
                raise ModelError(f"'{variable}' held numbers when the model was fitted, but now holds labels or text.")
            known = fitted.labelled(variable).labels
            _refuse_new_levels(str(variable), column.labels, known)
            values[variable] = relabelled(column, known)
    return replace(frame, values=values)


def compared_columns(variable: Node) -> list[str]:
    """Those that stand alone in ==, != or %in%, and so can hold labels."""
    sides = (side for part in variable.parts() if part.kind in EQUALITIES for side in part.operands)
    return [side.text for side in sides if side.kind == "column"]


def _refuse_new_levels(name: str, labels: tuple[str, ...], known: tuple[str, ...]) -> None:
    if new := [label for label in labels if label not in known]:
        raise ModelError(f"'{name}' has the level {new[0]!r}, which the model was not fitted to.")
