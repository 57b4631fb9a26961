"""The criterion for any layout, by eliminating its tiers in turn and the fixed effects last."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pure.arrays import Floats, Integers
from pure.reml.chart import square_roots
from pure.reml.criterion import Derivatives, FixedEffects, Point, equal_shares
from pure.reml.cross_products import CrossProducts
from pure.reml.elimination import FirstStage, LaterStage, RowStage, SparseFirstStage, Stage, WideStage, joined
from pure.reml.layout import Layout
from pure.reml.pooled_stage import PooledStage
from pure.reml.residual_stage import GroupProducts, ResidualStage
from pure.reml.tier import Tier
from pure.reml.visit_stage import PatientRows, VisitStage


@dataclass(frozen=True, eq=False)
class GeneralCriterion:
    layout: Layout
    products: CrossProducts | GroupProducts | PatientRows
    df: Floats  # (runs,): the observations, less the fixed effects under REML
    reml: bool
    rivals: tuple[int, ...]
    uneven: tuple[int, ...] = ()

    correlations = 0

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.layout.sizes

    @property
    def residuals(self) -> int:
        return self.layout.residuals

    @property
    def entries(self) -> int:
        return self.layout.entries

    def start(self) -> Floats:
        """Half of each group's variance for its patients, and half the least of them shared by the random terms."""
        assert not isinstance(self.products, PatientRows), "a structure has a start of its own"
        totals = self.products.spread / self.df[:, None]
        if not self.sizes:
            return totals
        return np.hstack([np.outer(totals.min(axis=1), equal_shares(self.sizes)), totals]) / 2

    def at(self, variances: Floats, runs: Integers | slice = slice(None)) -> GeneralPoint:
        return GeneralPoint(replace(self, products=self.products.of_runs(runs), df=self.df[runs]), variances)

    def first_stage(self, ratios: Floats, roots: Floats) -> tuple[Stage | RowStage, tuple[Tier, ...]]:
        """The stage that works on the rows, and the tiers that it leaves."""
        tiers = self.layout.tiers
        if isinstance(self.products, GroupProducts):
            return ResidualStage(self.products, ratios[:, -self.residuals :]), tiers
        if isinstance(self.products, PatientRows):
            return VisitStage(self.products, ratios[:, -self.residuals :]), tiers
        if self.products.sparse and len(roots) == 1:
            return SparseFirstStage(tiers[0], roots, self.products, self.products.sparse), tiers[1:]
        return FirstStage(tiers[0], roots, self.products), tiers[1:]


class GeneralPoint(Point):
    def __init__(self, criterion: GeneralCriterion, variances: Floats, is_pooled: bool = False) -> None:
        """Under REML, blocks' own fixed effects are eliminated as random ones are, unless the point `is_pooled`."""
        self._is_pooled = is_pooled or not (criterion.reml and criterion.layout.blocked)
        self.criterion, self.variances, self.residual = criterion, variances, variances[:, -1]
        ratios = variances / self.residual[:, None]
        roots = square_roots(ratios, criterion.sizes)
        first, tiers = criterion.first_stage(ratios, roots)
        self.random, last = [first], tiers[-1]
        for tier in tiers[:-1]:
            if tier.fixed and self._is_pooled:
                self.random.append(PooledStage(tier.fixed, self.random[-1]))
                last = replace(last, width=tier.fixed.shape[1])
                continue
            stage = WideStage if WideStage.suits(tier, roots, self.random[-1]) else LaterStage
            self.random.append(stage(tier, roots, self.random[-1]))
        self.fixed = LaterStage(last, roots, self.random[-1])
        # ML fits the fixed effects but takes them as known.
        self.uncertain = [*self.random, self.fixed] if criterion.reml else self.random

        self.sum_of_squares = self.fixed.schur[:, 0, 0, 0]
        self.value = (
            sum(stage.log_determinant.sum(axis=1) for stage in self.uncertain)
            + criterion.df * np.log(2 * np.pi * self.residual)
            + self.sum_of_squares / self.residual
        )

    def derivatives(self) -> Derivatives:
        traces, squares = self.uncertain[-1].traces(_no_columns(self.uncertain[-1]))
        forms, cubics = self.fixed.tangents()[:, 0, :, 0, 0], self.fixed.sandwiches(np.ones_like(self.fixed.schur))

        # The last direction is V itself, for which PVP = P gives every derivative at no cost.
        residual, df = self.residual[:, None], self.criterion.df[:, None]
        traces = np.hstack([traces / residual, df])
        forms = np.hstack([forms / residual**2, self.sum_of_squares[:, None] / residual])
        expected = _bordered(squares / residual[..., None] ** 2, traces)
        average = _bordered(cubics / residual[..., None] ** 3, forms)
        change = self._to_variances
        return Derivatives(
            gradient=(change @ (traces - forms)[..., None])[..., 0],
            expected=change @ expected @ change.mT,
            observed=change @ (2 * average - expected) @ change.mT,
        )

    def fixed_effects(self) -> FixedEffects:
        if not self._is_pooled:
            return self._pooled.fixed_effects()
        covariance = self.residual[:, None, None, None] * self.fixed.covariance
        jacobian = np.concatenate([self.fixed.covariance @ self._leverage, covariance], axis=1)
        return FixedEffects(
            estimates=self.fixed.gain[:, 0, :, 0],
            covariance=covariance[:, 0],
            jacobian=np.einsum("rij,rjab->riab", self._to_variances, jacobian),
        )

    def inflation(self, weights: Floats) -> Floats:
        if not self._is_pooled:
            return self._pooled.inflation(weights)
        weights = (self._to_variances.mT @ weights @ self._to_variances)[:, :-1, :-1]
        covariance, leverage = self.fixed.covariance, self._leverage
        runs, variances, p, _ = leverage.shape
        without_outcome = np.concatenate([covariance, np.zeros((runs, 1, 1, p))], axis=2)
        whole = self.random[-1].sandwiches(without_outcome).reshape(runs, variances, p, variances, p)
        fitted = leverage.mT @ np.einsum("rij,rjab->riab", weights, covariance @ leverage)
        return (np.einsum("rij,riajb->rab", weights, whole) - fitted.sum(axis=1)) / self.residual[:, None, None]

    def random_effects(self) -> list[tuple[Floats, Floats]]:
        """For the first run, each term's predictions (levels, k) and their covariances (levels, k, k)."""
        if not self._is_pooled:
            return self._pooled.random_effects()
        coefficients = self.fixed.coefficients_below(np.ones_like(self.fixed.schur))
        # As in lme4, the covariances take the fixed effects as known.
        root, effects = _no_columns(self.random[-1]), {}
        for stage in reversed(self.random):
            if isinstance(stage, PooledStage):
                coefficients, root = stage.coefficients_below(coefficients), stage.coefficients_below(root)
            if not isinstance(stage, Stage):
                continue
            predictions, passed_on = stage.predictions(coefficients)[0], stage.predictions(root)[0]
            for term, columns in stage.tier.columns.items():
                block = stage.tier.block[self.criterion.layout.terms[term].group.representatives, None]
                own = stage.covariance[0, block[..., None], columns[..., None], columns[:, None]]
                inherited = passed_on[block, columns] @ passed_on[block, columns].mT
                effects[term] = predictions[block, columns, 0], self.residual[0] * (own + inherited)
            if isinstance(stage, LaterStage):
                coefficients, root = stage.coefficients_below(coefficients), stage.root_below(root)
        return [effects[term] for term in sorted(effects)]

    @cached_property
    def _pooled(self) -> GeneralPoint:
        return GeneralPoint(self.criterion, self.variances, is_pooled=True)

    @cached_property
    def _leverage(self) -> Floats:
        """X'W V_i W X C: (runs, variances, p, p)."""
        return self.fixed.earlier[:, 0, :, :-1, :-1] @ self.fixed.covariance

    @cached_property
    def _to_variances(self) -> Floats:
        """From derivatives along the stages' variances and V: the last V_i is (V - the others' share) / sigma^2."""
        places = self.criterion.layout.places
        change = np.zeros((len(self.variances), len(places) + 1, len(places) + 1))
        change[:, np.arange(len(places)), places] = 1
        change[:, -1, places] = -self.variances[:, :-1] / self.residual[:, None]
        change[:, -1, -1] = 1 / self.residual
        return change


def _no_columns(stage: Stage | RowStage) -> Floats:
    """The root for the last stage, above which nothing is uncertain."""
    return stage.schur[..., :0]


def _bordered(matrix: Floats, edge: Floats) -> Floats:
    return joined(matrix, edge[:, :-1, None], edge[:, -1:, None])
