"""The rows L of Type I, II and III hypotheses.

Satterthwaite's denominator df depend on the rows and not just on their span, so these are the rows that
lmerTest's `show_tests` prints.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pure.arrays import Floats
from pure.blocked import condensed, orthonormalised, with_columns
from pure.errors import ModelError
from pure.formula.functions import BASES
from pure.formula.tree import Node
from pure.matrices.encoding import encode, independent_columns, triangular_factor
from pure.models.predictor import Predictor

TYPES = {"1": 1, "I": 1, "2": 2, "II": 2, "3": 3, "III": 3}


def hypotheses(model: Predictor, kind: int | str) -> list[Floats]:
    """For each fixed term, a matrix with a column for each coefficient."""
    if str(kind) not in TYPES:
        raise ModelError(f"The type of an ANOVA table is 1, 2 or 3, not {kind!r}.")
    if len(model.formula.fixed.terms) <= 1:
        return _sequential(model)
    by_type = {1: _sequential, 2: _hierarchical, 3: _marginal}
    return by_type[TYPES[str(kind)]](model)


def type_3_rows(model: Predictor, term: str) -> Floats:
    return hypotheses(model, 3)[model.formula.fixed.labels.index(term)]


def _sequential(model: Predictor) -> list[Floats]:
    """Type I: each term adjusted for those before it."""
    rows, assign = _unit_triangle(condensed(model.fixed.compact)), model.fixed.assign
    return [rows[assign == term] for term in range(len(model.formula.fixed.terms))]


def _hierarchical(model: Predictor) -> list[Floats]:
    """Type II: each term adjusted for all that do not contain it."""
    matrix, assign = condensed(model.fixed.compact), model.fixed.assign
    tests = []
    for term, containing in enumerate(_containing(model)):
        if containing:
            order = np.argsort((assign == term) + 2 * np.isin(assign, containing), kind="stable")
            tests.append(_unit_triangle(matrix[:, order])[assign[order] == term][:, np.argsort(order)])
        else:
            tests.append(np.eye(len(assign))[assign == term])
    return tests


def _marginal(model: Predictor) -> list[Floats]:
    """Type III: each term's estimable functions, made orthogonal to those of the terms that contain it."""
    # On a common scale, rounding error in one covariate's columns cannot swamp another's.
    values = {v: x / (np.abs(x).max() or 1) if isinstance(x, np.ndarray) else x for v, x in model.frame.values.items()}
    frame = replace(model.frame, values=values)
    every = encode(model.formula.fixed, frame, {}, overparameterised=True).compact(frame)
    reference = encode(model.formula.fixed, frame, dict.fromkeys(frame.factor_names, "treatment"))
    matrix = reference.compact(frame)
    kept = independent_columns(matrix)
    basis, triangle = orthonormalised(with_columns(matrix, kept))
    assign = reference.assign[kept]
    estimable = np.linalg.solve(triangle, basis.T @ every)
    to_own_coding = np.linalg.solve(triangle, basis.T @ model.fixed.compact)
    tests = []
    for term, containing in enumerate(_containing(model)):
        own, others = assign == term, np.isin(assign, containing)
        overlap = np.linalg.lstsq(estimable[others].T, estimable[own].T, rcond=None)[0].T
        tests.append(to_own_coding[own] - overlap @ to_own_coding[others])
    return tests


def caveats(model: Predictor, kind: int | str) -> list[str]:
    """For each term whose test is not what its type would lead a reader to expect."""
    terms = model.formula.fixed
    usual = _containment(model, [set(term) for term in terms.terms])
    return [
        f"As in lmerTest, the Type II and III tests of {name} hold where the other factors in "
        f"{terms.labels[min(missed)]} are at the zero of their coding (by default, their first level), because a "
        "margin of that term is not in the model. To average over those levels, use Type I or add the margin."
        for name, expected, found in zip(terms.labels, usual, _containing(model), strict=True)
        if (missed := set(expected) - set(found)) and TYPES[str(kind)] > 1
    ]


def _containing(model: Predictor) -> list[list[int]]:
    """lmerTest counts a variable as part of a term only if the term without it is in the model."""
    terms = model.formula.fixed
    counted = [{v for v in term if terms.has_margin(at, v)} for at, term in enumerate(terms.terms)]
    return _containment(model, counted)


def _containment(model: Predictor, terms: list[set[Node]]) -> list[list[int]]:
    """A term contains another if it has the same covariates and further factors.

    R holds the results of scale, poly and ns as matrices, which lmerTest does not count as covariates.
    """

    def is_a_covariate(variable: Node) -> bool:
        return not model.frame.are_factors([variable]) and not any(map(variable.has, ("scale", *BASES)))

    return [
        [at for at, other in enumerate(terms) if term < other and not any(map(is_a_covariate, other - term))]
        for term in terms
    ]


def _unit_triangle(matrix: Floats) -> Floats:
    triangle = triangular_factor(matrix)
    return triangle / triangle.diagonal()[:, None]
