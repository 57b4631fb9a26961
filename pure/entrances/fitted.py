"""What a comparison with another program needs of a fit: its parts by name, and its tables on that program's terms."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pure.arrays import Floats, Integers
from pure.fits.base import Fit, f_tests, results_of
from pure.fits.linear import LinearFit
from pure.fits.results import LinearResults, Results
from pure.formula.terms import Term
from pure.formula.tree import Node
from pure.inference.hypotheses import hypotheses
from pure.inference.mmrm_kenward_roger import MmrmKenwardRoger
from pure.inference.solution import Solution
from pure.matrices.columns import relabelled
from pure.matrices.frame import Frame
from pure.models.linear import MixedModel
from pure.models.residual import read_residual

# By a group and two of its effects, as `correlations` names them. A variance has the same effect twice.
Elements = Mapping[tuple[str, str, str], float]


@dataclass(frozen=True)
class Variable:
    label: str  # as in the formula
    column: str  # of a factor, whatever function it stands in; otherwise the label
    levels: tuple[str, ...]  # none for a covariate


Effect = tuple[Variable, ...]


@dataclass(frozen=True, eq=False)
class RandomBlock:
    name: str  # its group in `variance_components`
    group: Effect
    effects: list[str]
    codes: Integers  # (rows,)
    values: Floats  # (rows, effects), or any other basis of them


@dataclass(frozen=True, eq=False)
class ModelOutline:
    """`fixed` is by label, and `by` has the factors within whose levels the residual has parameters of its own."""

    fixed: dict[str, Effect]
    matrix: Floats  # (rows, coefficients)
    column_terms: list[str]  # the label behind each column, and "" for the intercept
    random: list[RandomBlock]
    by: Effect
    structure: str | None
    visit: Effect
    patient: Effect
    visits: list[str]


def outline(fit: Fit, residual: str | None) -> ModelOutline:
    """`residual` is the argument that the fit was given."""
    results: Results = results_of(fit)
    model, errors = results.model, read_residual(residual)
    frame, terms, fixed = model.frame, model.formula.fixed, model.fixed

    def effect(term: Term, are_groups: bool = True) -> Effect:
        return tuple(_variable(node, frame, are_groups or frame.are_factors([node])) for node in term)

    return ModelOutline(
        fixed={name: effect(term, are_groups=False) for name, term in zip(terms.labels, terms.terms, strict=True)},
        matrix=fixed.columns,
        column_terms=fixed.term_labels,
        random=[
            RandomBlock(name, effect(part.term.group), part.encoding.names, part.design.group.codes, part.design.values)
            for name, part, _ in results.random.roots()
        ],
        by=effect(errors.by),
        structure=errors.structure,
        visit=effect(errors.visit),
        patient=effect(errors.patient),
        visits=model.residual.visit_names if isinstance(model, MixedModel) else [],
    )


def _variable(node: Node, frame: Frame, is_factor: bool) -> Variable:
    columns = list(node.columns())
    column = columns[0] if len(columns) == 1 and (is_factor or node.kind == "column") else str(node)
    return Variable(str(node), column, tuple(frame.labelled(node).labels) if is_factor else ())


def type_3_tests(fit: LinearFit, references: Mapping[str, str], as_sas: bool, ddf: str) -> pd.DataFrame:
    """`anova`, for a fit that has treatment coding with these reference levels, on which Satterthwaite's df depend.

    Where there is one term, lmerTest tests Type I's rows, and SAS each level's difference from the reference.
    """
    model: MixedModel = results_of(fit).model
    if as_sas and model.formula.fixed.intercept and len(model.formula.fixed.terms) == 1:
        tests = [np.eye(len(model.fixed.kept))[1:]]
    else:
        tests = hypotheses(replace(model, frame=references_first(model, references)), 3)
    return f_tests(fit, model.formula.fixed.labels, tests, ddf)


def references_first(model: MixedModel, references: Mapping[str, str]) -> Frame:
    values = dict(model.frame.values)
    for node in model.formula.fixed.variables:
        if (reference := references.get(str(node))) is not None:
            column = model.frame.labelled(node)
            values[node] = relabelled(column, (reference, *(label for label in column.labels if label != reference)))
    return replace(model.frame, values=values)


def held_at(fit: LinearFit, covariances: Elements, correlations: Elements) -> LinearFit | None:
    """The same model with its variances as given, and nothing optimised. None unless they are a whole, valid set."""
    results: LinearResults = results_of(fit)
    try:
        random = _random(results, covariances, correlations)
        variances = np.concatenate([*random, _residual(results.model, covariances, correlations)])[None]
    except (KeyError, _Invalid):
        return None
    point = results.criterion.at(variances)
    if not np.isfinite(point.value[0]):
        return None
    solution = copy.copy(results.solution)
    solution.hold_at(variances, point)
    return _with_solution(fit, solution)


def as_in_mmrm(fit: LinearFit) -> LinearFit:
    """The same fit, of visits and no random term, with mmrm's Kenward-Roger in place of "kenward-roger-sas"."""
    results: LinearResults = results_of(fit)
    visits = results.model.residual.visits
    assert visits
    solution = copy.copy(results.solution)
    solution.substitute("kenward-roger-sas", partial(MmrmKenwardRoger, structure=visits.covariance))
    return _with_solution(fit, solution)


def _with_solution(fit: LinearFit, solution: Solution) -> LinearFit:
    results: LinearResults = results_of(fit)
    other = type(fit)(LinearResults(results.model, results.reml, results.criterion, solution))
    # Notes on the search are about the optimum. They are copied, so that its tests add none to the fit's own.
    other.notes = list(fit.notes)
    return other


class _Invalid(Exception):
    """Some values that no covariance matrix has."""


def _either_way(elements: Elements, group: str, first: str, second: str) -> float | None:
    return elements.get((group, first, second), elements.get((group, second, first)))


def _random(results: LinearResults, covariances: Elements, correlations: Elements) -> list[Floats]:
    """Each term's matrix on the criterion's scale, flattened."""
    groups = {id(part): name for name, part, _ in results.random.roots()}
    matrices = []
    for part in results.model.random:
        group, names = groups[id(part)], part.encoding.names
        matrix = np.diag([float(covariances[group, name, name]) for name in names])
        if matrix.min() < 0:
            raise _Invalid
        for a, b in zip(*np.triu_indices(len(names), 1), strict=True):
            covariance = _either_way(covariances, group, names[a], names[b])
            if covariance is None:
                covariance = correlations[group, names[a], names[b]] * np.sqrt(matrix[a, a] * matrix[b, b])
            matrix[a, b] = matrix[b, a] = covariance
        change = np.linalg.inv(part.to_effects * results.model.fixed.scale)
        values, vectors = np.linalg.eigh(change @ matrix @ change.T)
        # Rounding can take a matrix on the boundary just past it.
        if values[0] < -1e-4 * values[-1]:
            raise _Invalid
        matrices.append(((vectors * values.clip(min=0)) @ vectors.T).ravel())
    return matrices


def _residual(model: MixedModel, covariances: Elements, correlations: Elements) -> Floats:
    """Any correlations between visits and then the variances, each from the first element that is given of it."""
    residual, unit = model.residual, model.fixed.scale**2 * model.mean_weight
    if residual.visits is None:
        variances = np.array([covariances["Residual", name, name] for name in residual.names])
        if variances.min() <= 0:
            raise _Invalid
        return variances / unit
    structure = residual.visits.covariance
    pairs: list[Any] = [
        (names[earlier], names[later])
        for names in np.reshape(residual.names, (structure.groups, -1)).tolist()
        for later, earlier in zip(*structure.triangle, strict=True)
    ]
    parameters = np.ones(structure.exponents.shape[1])
    # The variances come first, since a covariance is divided by them.
    for at in reversed(range(len(parameters))):
        for element in np.flatnonzero(structure.exponents[:, at] == 1):
            if (covariance := _either_way(covariances, "Residual", *pairs[element])) is not None:
                parameters[at] = covariance / np.prod(parameters ** structure.exponents[element])
                break
            if (correlation := _either_way(correlations, "Residual", *pairs[element])) is not None:
                parameters[at] = correlation
                break
        else:
            raise _Invalid
        if at >= structure.correlations and parameters[at] <= 0:
            raise _Invalid
    parameters[structure.correlations :] /= unit
    return parameters
