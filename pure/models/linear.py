"""A mixed model ready to fit: its matrices, put on a scale that owes nothing to the data's units."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from pure.anova.strata import Strata, derive_balanced_strata
from pure.arrays import Floats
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
from pure.reml.layout import arrange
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
    """The least-squares fit. The criterion sees only `basis` and `residuals`, which are of unit size."""

    basis: Floats  # (rows, p): orthonormal under the weights
    to_coefficients: Floats  # (p, p): from the basis and the unit scale to the columns kept
    least_squares: Floats  # (p,)
    residuals: Floats  # (rows,), divided by `scale`
    scale: float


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
        return replace(self, frame=frame, fixed=_fixed_part(self.fixed.encoding, frame, centre, outcome, self.weights))

    def criterion(self, reml: bool, outcomes: Floats | None = None) -> Criterion:
        """The quickest that applies, for the model's outcome or a stack of others (runs, rows) on the unit scale."""
        outcomes = self.fixed.residuals[None] if outcomes is None else outcomes
        if (strata := self._strata()) is None:
            return self.unbalanced_criterion(reml, outcomes)
        return OrthogonalCriterion.of(strata, self.fixed.basis, outcomes, reml)

    def unbalanced_criterion(self, reml: bool, outcomes: Floats) -> Criterion:
        if self._first_tier_holds_the_residual and (
            products := block_products(self.designs, self.fixed.basis, outcomes, self.weights)
        ):
            rivals, uneven, _ = self.ambiguity
            general = partial(self.general_criterion, reml, outcomes)
            return OneTierCriterion(self.sizes, *products, len(self.frame), reml, rivals, uneven, general)
        return self.general_criterion(reml, outcomes)

    def general_criterion(self, reml: bool, outcomes: Floats | None = None) -> GeneralCriterion | VisitCriterion:
        basis, designs = self.fixed.basis, self.designs
        outcomes = self.fixed.residuals[None] if outcomes is None else outcomes
        (rows, p), runs = basis.shape, len(outcomes)
        rivals, uneven, suprema = self.ambiguity
        df = np.full(runs, rows - p if reml else rows, float)
        if self._first_tier_holds_the_residual:
            layout = arrange(designs, p, suprema, runs)
            products = cross_products(layout, basis, outcomes, np.broadcast_to(self.weights, outcomes.shape))
            return GeneralCriterion(layout, products, df, reml, rivals, uneven)
        if visits := self.residual.visits:
            layout = arrange(designs, p, suprema, runs, len(visits.covariance.exponents), visits.patient)
            patients = patient_rows(layout, visits, basis, outcomes, self.weights)
            return VisitCriterion(GeneralCriterion(layout, patients, df, reml, rivals, uneven), patients)
        layout = arrange(designs, p, suprema, runs, self.residual.groups.levels, Factor.equality(rows))
        by_group = group_products(layout, self.residual.groups, basis, outcomes, self.weights)
        return GeneralCriterion(layout, by_group, df, reml, rivals, uneven)

    @cached_property
    def ambiguity(self) -> tuple[tuple[int, ...], tuple[int, ...], list[Factor]]:
        """The rival terms, the uneven ones, and the contested suprema."""
        groups = [design.group for design in self.designs]
        contested = contests(groups, self.fixed.basis, self.weights)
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
    fixed = _fixed_part(encode(formula.fixed, frame, contrasts), frame, centre, outcome, relative)
    rest = residual_part(errors, frame, data, outcome)
    return MixedModel(formula, frame, fixed, random, offsets, rest, relative, float(given.mean()), bool(weights))


def _fixed_part(encoding: Encoding, frame: Frame, centre: float, centred: Floats, weights: Floats) -> FixedPart:
    matrix = encoding.matrix(frame)
    root = np.sqrt(weights)[:, None]
    (basis, triangle), kept = np.linalg.qr(matrix * root), np.arange(matrix.shape[1])
    # As in lme4, weights have no say in which columns are aliased.
    if not (has_full_rank(triangle) and weights.min() == 1):
        kept = independent_columns(matrix)
        basis, triangle = np.linalg.qr(matrix[:, kept] * root)
    basis /= root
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
