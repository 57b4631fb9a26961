"""A mixed model ready to fit: its matrices, put on a scale that owes nothing to the data's units."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from pure.anova.strata import Strata, derive_balanced_strata
from pure.arrays import Floats
from pure.blocked import Blocked, Matrix, dense, like, orthonormalised, scaled, stored, with_columns
from pure.errors import ModelError, NotOrthogonalError
from pure.factors import Factor
from pure.formula.terms import Formula, label, read_formula
from pure.formula.tree import Node
from pure.matrices.contrasts import Contrasts
from pure.matrices.encoding import Encoding, encode, has_full_rank, independent_columns
from pure.matrices.frame import Frame
from pure.models.predictor import FixedColumns, Predictor, random_part, read_rows
from pure.models.residual import ResidualPart, read_residual, residual_part
from pure.reml.criterion import Criterion
from pure.reml.cross_products import cross_products
from pure.reml.general import GeneralCriterion
from pure.reml.layout import Layout, arrange
from pure.reml.one_tier import OneTierCriterion, block_products
from pure.reml.orthogonal import OrthogonalCriterion
from pure.reml.residual_stage import group_products
from pure.reml.restarts import contests, rival_terms, uneven_terms
from pure.reml.visit_criterion import VisitCriterion
from pure.reml.visit_stage import patient_rows

# Doubles tell apart all decimals of up to this many digits.
DIGITS = 15
FAR = 1e4


@dataclass(frozen=True, eq=False)
class FixedPart(FixedColumns):
    """The least-squares fit. The criterion sees only `span` and `residuals`, which are of unit size."""

    span: Matrix  # (rows, p): a basis, orthonormal under the weights
    to_coefficients: Floats  # (p, p): from the basis and the unit scale to the columns kept
    least_squares: Floats  # (p,)
    residuals: Floats  # (rows,), divided by `scale`
    scale: float

    @cached_property
    def basis(self) -> Floats:
        """`span` with all its zeros, which costs the rows times the columns."""
        return dense(self.span)


@dataclass(frozen=True, eq=False)
class MixedModel(Predictor):
    fixed: FixedPart
    residual: ResidualPart
    weights: Floats  # divided by `mean_weight`
    mean_weight: float
    is_weighted: bool

    @property
    def n_parameters(self) -> int:
        return super().n_parameters + self.residual.groups.levels + self.residual.correlations

    def constant(self, reml: bool) -> float:
        """What the criterion lacks through being evaluated on the unit scale."""
        constant = 2 * len(self.frame) * np.log(self.fixed.scale) - np.log(self.weights).sum()
        if reml:
            constant -= 2 * np.log(np.abs(self.fixed.to_coefficients.diagonal())).sum()
        return float(constant)

    def with_outcome(self, values: Floats) -> MixedModel:
        frame = replace(self.frame, values={**self.frame.values, self.formula.response: values})
        centre, outcome = centred_outcome(self.formula, frame, self.offsets)
        fixed = _fixed_part(self.fixed.encoding, self.fixed.matrix, centre, outcome, self.weights)
        return replace(self, frame=frame, fixed=fixed)

    def criterion(self, reml: bool, outcomes: Floats | None = None) -> Criterion:
        """The quickest that applies, for the model's outcome or a stack of others (runs, rows) on the unit scale."""
        outcomes = self.fixed.residuals[None] if outcomes is None else outcomes
        if self.parts_into_blocks or (strata := self._strata()) is None:
            return self.unbalanced_criterion(reml, outcomes)
        return OrthogonalCriterion.of(strata, self.fixed.basis, outcomes, reml)

    def unbalanced_criterion(self, reml: bool, outcomes: Floats) -> Criterion:
        is_simple = self._first_tier_holds_the_residual and not self._is_blocked
        if is_simple and (products := block_products(self.designs, self.fixed.basis, outcomes, self.weights)):
            rivals, uneven, _ = self.ambiguity
            general = partial(self.general_criterion, reml, outcomes)
            return OneTierCriterion(self.sizes, *products, len(self.frame), reml, rivals, uneven, general)
        return self.general_criterion(reml, outcomes)

    def general_criterion(self, reml: bool, outcomes: Floats | None = None) -> GeneralCriterion | VisitCriterion:
        outcomes = self.fixed.residuals[None] if outcomes is None else outcomes
        (rows, p), runs = self.fixed.span.shape, len(outcomes)
        rivals, uneven, suprema = self.ambiguity
        df = np.full(runs, rows - p if reml else rows, float)
        layout = self._layout(suprema, runs)
        basis = layout.blocked.shared if layout.blocked else self.fixed.basis
        if self._first_tier_holds_the_residual and layout.tiers[0].entries:
            products = cross_products(layout, basis, outcomes, np.broadcast_to(self.weights, outcomes.shape))
            return GeneralCriterion(layout, products, df, reml, rivals, uneven)
        if visits := self.residual.visits:
            patients = patient_rows(layout, visits, basis, outcomes, self.weights)
            return VisitCriterion(GeneralCriterion(layout, patients, df, reml, rivals, uneven), patients)
        by_group = group_products(layout, self.residual.groups, basis, outcomes, self.weights)
        return GeneralCriterion(layout, by_group, df, reml, rivals, uneven)

    def _layout(self, suprema: list[Factor], runs: int) -> Layout:
        span, designs = self.fixed.span, self.designs_by_blocks
        fixed = span if isinstance(span, Blocked) else span.shape[1]
        if self._first_tier_holds_the_residual:
            return arrange(designs, fixed, suprema, runs)
        if visits := self.residual.visits:
            return arrange(designs, fixed, suprema, runs, len(visits.covariance.exponents), visits.patient)
        return arrange(designs, fixed, suprema, runs, self.residual.groups.levels, Factor.equality(len(span)))

    @property
    def _is_blocked(self) -> bool:
        return isinstance(self.fixed.span, Blocked)

    @cached_property
    def ambiguity(self) -> tuple[tuple[int, ...], tuple[int, ...], list[Factor]]:
        """The rival terms, the uneven ones, and the contested suprema."""
        groups = [design.group for design in self.designs]
        contested = contests(groups, self.fixed.span, self.weights)
        suprema = [contest.supremum for contest in contested]
        return rival_terms(groups, contested), uneven_terms(self.designs, self.weights), suprema

    @property
    def _first_tier_holds_the_residual(self) -> bool:
        return bool(self.random) and self.residual.groups.levels == 1 and self.residual.visits is None

    def _strata(self) -> Strata | None:
        """The strata, where they diagonalise the covariance matrix and contain the fixed effects whole."""
        terms = self.formula.fixed
        if not (
            self._first_tier_holds_the_residual
            and all(part.term.is_intercept for part in self.random)
            and self.frame.are_factors(terms.variables)
            and (terms.intercept or terms.terms)
            and np.ptp(self.weights) == 0
        ):
            return None
        try:
            return derive_balanced_strata(
                [(label(term), self.frame.factor(term)) for term in terms.terms],
                [(part.term.group_label, part.design.group) for part in self.random],
                len(self.frame),
            )
        except NotOrthogonalError:
            return None


def mixed_model(
    text: str,
    data: pd.DataFrame,
    contrasts: Contrasts,
    weights: str | None = None,
    offset: str | None = None,
    residual: str | None = None,
) -> MixedModel:
    """With any number of random terms, none included."""
    formula, errors = read_formula(text), read_residual(residual)
    frame, offsets, given = read_rows(formula, data, contrasts, weights, offset, tuple(errors.variables))
    relative = given / given.mean()
    centre, outcome = centred_outcome(formula, frame, offsets)
    random = tuple(random_part(term, frame) for term in formula.random)
    encoding = encode(formula.fixed, frame, contrasts)
    # With visits, each block of the first tier has a square of X's columns for each element of their matrix.
    matrix = encoding.compact(frame, however_few_rows=bool(errors.structure and random))
    fixed = _fixed_part(encoding, matrix, centre, outcome, relative)
    rest = residual_part(errors, frame, data, outcome)
    return MixedModel(formula, frame, fixed, random, offsets, rest, relative, float(given.mean()), bool(weights))


def _fixed_part(encoding: Encoding, matrix: Matrix, centre: float, centred: Floats, weights: Floats) -> FixedPart:
    root = np.sqrt(weights)[:, None]
    (basis, triangle), kept = orthonormalised(scaled(matrix, root)), np.arange(matrix.shape[1])
    # As in lme4, weights have no say in which columns are aliased.
    if isinstance(matrix, Blocked) or not (has_full_rank(triangle) and weights.min() == 1):
        kept = independent_columns(matrix)
        basis, triangle = orthonormalised(scaled(with_columns(matrix, kept), root))
    basis = like(basis, stored(basis) / root)
    projection = (centred * weights) @ basis
    residuals = centred - basis @ projection
    scale = float(np.sqrt(residuals**2 @ weights / len(centred)))
    if scale <= 1e-12 * np.abs(centred).max():
        raise ModelError("The fixed effects fit the outcome exactly, so no variance can be estimated.")
    inverse = np.linalg.inv(triangle)
    least_squares = inverse @ projection
    least_squares[:1] += centre
    return FixedPart(encoding, matrix, kept, basis, inverse * scale, least_squares, residuals / scale, scale)


def centred_outcome(formula: Formula, frame: Frame, offsets: Iterable[Node]) -> tuple[float, Floats]:
    """A centre, zero if there is no intercept to take it back, and the outcome less that and the offsets.

    Taking the mean out keeps every digit of an outcome that lies far from zero.
    """
    outcome = frame.numbers(formula.response)
    spread = np.ptp(outcome)
    if spread == 0:
        raise ModelError(f"The outcome '{formula.response}' is constant, so there is nothing to analyse.")
    centre = float(outcome.mean()) if formula.fixed.intercept else 0.0
    deviations = outcome - centre
    if FAR * spread < abs(centre) < 10.0**DIGITS:
        # 1000000000000.4 is stored with an error of 2e-5. If every value is such a decimal, subtract as decimals.
        unit = 10.0 ** min(DIGITS - 1 - int(np.floor(np.log10(np.abs(outcome).max()))), 22)
        whole = np.rint(outcome * unit)
        if (whole / unit == outcome).all():
            origin = np.rint(centre * unit)
            centre, deviations = origin / unit, (whole - origin) / unit
    return centre, deviations - frame.total(offsets)
