"""What the engine makes of a formula and its columns, short of fitting it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pure.arrays import Floats
from pure.errors import ModelError, VisitMatrixError
from pure.factors import Factor
from pure.formula.functions import FACTORS
from pure.formula.terms import label, read_formula
from pure.formula.tree import EQUALITIES, Node
from pure.glmm.family import read_family
from pure.inference.ls_means import mean_rows
from pure.inference.reference_grid import ReferenceGrid
from pure.matrices.contrasts import Contrasts
from pure.matrices.frame import compared_columns, model_frame, valued_columns
from pure.matrices.learnt import LEARNERS
from pure.models.generalised import generalised_model
from pure.models.linear import mixed_model
from pure.models.predictor import Predictor
from pure.models.residual import read_residual
from pure.reml.visit_covariance import STRUCTURES

__all__ = [
    "FormulaValues",
    "Matrices",
    "Parts",
    "VisitMatrixError",
    "formula_parts",
    "formula_variables",
    "needs_order",
]


@dataclass(frozen=True)
class Parts:
    """The columns that a formula names, by where they stand."""

    response: list[str]
    predictors: list[str]
    valued: list[str]  # the predictors, but for those that stand only in factor()
    groups: list[str]  # of the random terms and of the residual variances
    strata: list[str]  # in Error()
    only_computed: list[str]  # those that stand nowhere but in arithmetic
    compared: list[str]  # those that stand in ==, != or %in%, which can take labels
    has_intercept: bool
    plain_response: str | None  # the response, if it is a column as it stands and there is no offset
    lone_response: str | None  # the same, with any offset
    learns: bool  # whether it looks at the incomplete rows too, for a centre, a basis or the labels that exist
    visit: str | None  # the visits' column, if the residuals have a structure
    needs_order: bool  # whether that structure depends on the visits' order


def formula_parts(text: str, residual: str | None = None) -> Parts:
    formula, errors = read_formula(text, takes_counts=True), read_residual(residual)
    variables = [*formula.predictors, *formula.groups]
    uncomputed = _columns(variable for variable in variables if not _computes(variable))
    parts = [part for variable in (formula.response, *variables) for part in variable.parts()]
    is_plain = formula.response.kind == "column" and not formula.offsets
    return Parts(
        response=_columns([formula.response]),
        predictors=_columns(formula.predictors),
        valued=[name for variable in formula.predictors for name in valued_columns(variable)],
        groups=_columns([*formula.groups, *errors.variables]),
        strata=[str(variable) for variable in formula.error.variables] if formula.error else [],
        only_computed=[name for name in _columns(variables) if name not in uncomputed],
        compared=[name for variable in (formula.response, *variables) for name in compared_columns(variable)],
        has_intercept=formula.fixed.intercept,
        plain_response=formula.response.text if is_plain else None,
        lone_response=formula.response.text if formula.response.kind == "column" else None,
        learns=any(part.kind in (*LEARNERS, *EQUALITIES) for part in parts),
        visit=errors.visit[0].text if errors.structure else None,
        needs_order=needs_order(errors.structure) if errors.structure else False,
    )


def needs_order(structure: str) -> bool:
    """Whether a covariance structure depends on the order of the visits."""
    return STRUCTURES[structure].needs_order


def _computes(node: Node) -> bool:
    return node.kind not in ("column", "(", "I", *FACTORS) or any(map(_computes, node.operands))


def _columns(variables: Iterable[Node]) -> list[str]:
    return [name for variable in variables for name in variable.columns()]


@dataclass(frozen=True, eq=False)
class FormulaValues:
    """A formula evaluated on the complete rows of a table."""

    response: Floats  # of events and failures, the events
    factor_terms: list[str]  # the fixed terms made of factors alone
    main_effects: dict[str, list[str]]  # those of one factor, with its levels
    has_means: bool  # not if a column stands both in a computed factor and elsewhere among the fixed terms


def formula_variables(text: str, data: pd.DataFrame, contrasts: Contrasts) -> FormulaValues:
    formula = read_formula(text, takes_counts=True)
    frame = model_frame(formula, data, contrasts)
    response = frame.numbers(formula.responses[0])
    try:
        grid = ReferenceGrid(formula.fixed, frame)
    except ModelError:
        return FormulaValues(response, [], {}, has_means=False)
    terms = [
        term for term in formula.fixed.terms if frame.are_factors(term) and all(grid.can_name(str(v)) for v in term)
    ]
    axes = {label(term): grid.named(term) for term in terms}
    main_effects = {name: grid.axes[node].labels for name, nodes in axes.items() if len(nodes) == 1 for node in nodes}
    return FormulaValues(response, [label(term) for term in terms], main_effects, has_means=True)


class Matrices:
    """A regression's outcome, fixed columns and grouping factors, with aliased columns left out."""

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        contrasts: Contrasts,
        offset: str | None = None,
        residual: str | None = None,
        family: str | None = None,
        weights: str | None = None,
    ) -> None:
        # For visits whose matrix cannot be estimated: a sentence that names simpler structures.
        self.simpler = ""
        model: Predictor
        if family:
            model = generalised_model(formula, data, read_family(family), contrasts, weights, offset)
        else:
            model = mixed_model(formula, data, contrasts, offset=offset, residual=residual)
            self.simpler = model.residual.advice
        self._model = model
        fixed, labels = model.fixed, model.formula.fixed.labels
        self.outcome: Floats = model.frame.numbers(model.formula.responses[0]) - model.frame.total(model.offsets)
        self.names: list[str] = fixed.names
        self.terms: list[str] = fixed.term_labels
        self.aliased_terms: list[str] = [labels[at] for at in np.unique(np.delete(fixed.encoding.assign, fixed.kept))]
        self.groups: list[tuple[str, Factor]] = [(part.term.group_label, part.design.group) for part in model.random]
        self.has_slopes: bool = not all(part.term.is_intercept for part in model.random)

    @cached_property
    def fixed(self) -> Floats:
        return self._model.fixed.columns

    def loadings(self) -> dict[str, float]:
        """For each random slope, the root mean square of its column where that is not zero."""
        slopes = [part.encoding for part in self._model.random if not part.term.is_intercept]
        return {
            name: float(np.sqrt(column @ column / np.count_nonzero(column)))
            for encoding in slopes
            for name, column in zip(encoding.names, encoding.matrix(self._model.frame).T, strict=True)
            if column.any()
        }

    def fixed_factors(self) -> list[tuple[str, Factor]]:
        """Each fixed term as a partition of the rows, in a model with no covariate."""
        return [(label(term), self._model.frame.factor(term)) for term in self._model.formula.fixed.terms]

    def can_compare(self, term: str) -> bool:
        """Whether every difference between a factor's least-squares means is estimable."""
        return bool(mean_rows(self._model, term, pairwise=True).estimable.all())
