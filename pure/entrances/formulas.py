"""What the engine makes of a formula and its columns, short of fitting it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pure.arrays import Floats
from pure.columns import level_label, level_order
from pure.contrasts import Contrasts
from pure.factors import Factor
from pure.formula.syntax import Node
from pure.formula.terms import label, read_formula, read_residual
from pure.frame import model_frame
from pure.inference.ls_means import mean_rows
from pure.model import mixed_model

__all__ = ["Matrices", "Parts", "Variables", "formula_parts", "formula_variables", "level_label", "level_order"]


@dataclass(frozen=True)
class Parts:
    """The columns that a formula names, by where they stand."""

    response: list[str]
    predictors: list[str]
    groups: list[str]  # of the random terms and of the residual variances
    strata: list[str]  # in Error()
    only_in_functions: list[str]  # among the fixed terms and offsets
    has_intercept: bool
    plain_response: str | None  # the response, if it is a column as it stands and there is no offset


def formula_parts(text: str, residual: str | None = None) -> Parts:
    formula = read_formula(text)
    bare = {variable.text for variable in formula.fixed.variables}
    is_plain = formula.response.kind == "column" and not formula.offsets
    return Parts(
        response=_columns([formula.response]),
        predictors=_columns(formula.predictors),
        groups=_columns([*formula.groups, *read_residual(residual)]),
        strata=[str(variable) for variable in formula.error.variables] if formula.error else [],
        only_in_functions=[name for name in _columns([*formula.fixed.variables, *formula.offsets]) if name not in bare],
        has_intercept=formula.fixed.intercept,
        plain_response=formula.response.text if is_plain else None,
    )


def _columns(variables: Iterable[Node]) -> list[str]:
    return [name for variable in variables for name in variable.columns()]


@dataclass(frozen=True, eq=False)
class Variables:
    """A formula evaluated on the complete rows of a table."""

    response: Floats
    factor_terms: list[str]  # the fixed terms made of factors alone
    main_effects: list[str]  # those of one factor


def formula_variables(text: str, data: pd.DataFrame, contrasts: Contrasts) -> Variables:
    formula = read_formula(text)
    frame = model_frame(formula, data, contrasts)
    terms = [label(term) for term in formula.fixed.terms if frame.are_factors(term)]
    return Variables(frame.numbers(formula.response), terms, [name for name in terms if name in frame.factor_names])


class Matrices:
    """A regression's outcome, fixed columns and grouping factors, with aliased columns left out."""

    def __init__(self, formula: str, data: pd.DataFrame, contrasts: Contrasts, offset: str | None = None) -> None:
        self._model = model = mixed_model(formula, data, contrasts, offset=offset)
        fixed, labels = model.fixed, model.formula.fixed.labels
        self.outcome: Floats = model.frame.numbers(model.formula.response) - model.frame.total(model.offsets)
        self.fixed: Floats = fixed.matrix[:, fixed.kept]
        self.names: list[str] = fixed.names
        # The term behind each column.
        self.terms: list[str] = [labels[at] if at >= 0 else "" for at in fixed.encoding.assign[fixed.kept]]
        self.aliased_terms: list[str] = [labels[at] for at in np.unique(np.delete(fixed.encoding.assign, fixed.kept))]
        self.groups: list[tuple[str, Factor]] = [(part.term.group_label, part.design.group) for part in model.random]
        self.has_slopes: bool = not all(part.term.is_intercept for part in model.random)

    def fixed_factors(self) -> list[tuple[str, Factor]]:
        """Each fixed term as a partition of the rows, in a model with no covariate."""
        return [(label(term), self._model.frame.factor(term)) for term in self._model.formula.fixed.terms]

    def can_compare(self, term: str) -> bool:
        """Whether every difference between a factor's least-squares means is estimable."""
        return bool(mean_rows(self._model, term, pairwise=True).estimable.all())
