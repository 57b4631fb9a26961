"""Eliminate one tier of effects, and carry the derivatives through. The notation is that of docs/method.md.

Z is a block's own columns, F the columns of the tiers above it and then the outcome, and W the inverse covariance
matrix, in units of the residual variance, given this tier and those below. Arrays are (runs, blocks, ...), and what
concerns F alone is kept for each parent block. Variances are numbered from the first tier up.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pure.arrays import Floats
from pure.reml.cholesky import inverse_cholesky, triangular_gram
from pure.reml.cross_products import CrossProducts
from pure.reml.pooled_stage import PooledStage
from pure.reml.residual_stage import ResidualStage
from pure.reml.sparse_rows import SparseRows
from pure.reml.tier import Entry, Tier
from pure.reml.visit_stage import VisitStage

# The stages that eliminate nothing. The first two lie below the first tier, for more than one residual variance.
RowStage = ResidualStage | VisitStage | PooledStage
WIDE = 100


class Stage:
    """What follows from a tier's own variances."""

    tier: Tier
    roots: Floats  # Lambda, for each variance
    log_determinant: Floats  # (runs, blocks)
    schur: Floats  # S = F'WF
    m11: Floats  # Z'WZ
    m12: Floats  # Z'WF

    def m12_times(self, coefficients: Floats) -> Floats:
        return self.tier.bundles.times(self.m12, coefficients)

    def tangents(self) -> Floats:
        """D_i = F'W V_i W F, which is minus the derivative of S: (runs, parents, variances, columns, columns)."""
        return np.stack([self._own_tangent(entry) for entry in self.tier.entries], axis=2)

    def traces(self, root: Floats) -> tuple[Floats, Floats]:
        """This tier's and the lower tiers' shares of tr(P V_i) and tr(P V_i P V_j).

        `root` times its transpose is the covariance matrix of the effects above, given the data.
        """
        reach = self.m12_times(root)
        return self._own_traces(reach @ reach.mT)

    def sandwiches(self, coefficients: Floats) -> Floats:
        """U'W V_i W V_j W U for U = F @ coefficients, with n columns: (runs, variances * n, variances * n)."""
        return self._own_sandwiches(self.tier.spread(self.m12_times(coefficients)))

    def predictions(self, coefficients: Floats) -> Floats:
        """The block's effects, were the outcome F @ coefficients."""
        return self._prior_times(self.m12_times(coefficients))

    @cached_property
    def covariance(self) -> Floats:
        """G: of the block's effects, given the data and the effects above."""
        return self._prior_times(plus_identity(-self._prior_times(self.m11).mT))

    def _prior_times(self, matrix: Floats) -> Floats:
        return self.tier.root_times(self.roots, self.tier.root_times(self.roots, matrix), transposed=False)

    def _own_tangent(self, entry: Entry) -> Floats:
        return self.tier.bundles.gram(self.m12[..., entry.left, :], self.m12[..., entry.right, :])

    def _own_traces(self, explained: Floats) -> tuple[Floats, Floats]:
        """`explained` is M12 C M12', for the covariance matrix C of the effects above."""
        return self.tier.traces(self.m11), self.tier.double_traces(self.m11, self.m11 - 2 * explained)

    def _own_sandwiches(self, spread: Floats) -> Floats:
        return _gram(spread, times(self.m11, spread))


class FirstStage(Stage):
    """Works on the rows, so that nothing is subtracted however large the variances are."""

    def __init__(self, tier: Tier, roots: Floats, products: CrossProducts) -> None:
        self.tier, self.roots = tier, roots
        scaled = tier.root_times(roots, products.nested.mT)
        whitener, self.log_determinant = inverse_cholesky(plus_identity(scaled.mT @ scaled))
        design = whitener @ products.nested
        self.m11 = design.mT @ design
        self.schur = products.remainder + self._whiten_rest(whitener, design, products.rest)

    def _whiten_rest(self, whitener: Floats, design: Floats, rest: Floats) -> Floats:
        whitened = times(whitener, rest)
        self.m12 = times(design.mT, whitened)
        return self.tier.bundles.gram(whitened, whitened)


class SparseFirstStage(FirstStage):
    """For one run with one parent, when each block meets few of the columns above it. M12 is never formed."""

    def __init__(self, tier: Tier, roots: Floats, products: CrossProducts, rest: SparseRows) -> None:
        self.rest = rest
        super().__init__(tier, roots, products)

    def m12_times(self, coefficients: Floats) -> Floats:
        return times(self.to_m12, self.rest.times(coefficients))

    def traces_given(self, covariance: Floats) -> tuple[Floats, Floats]:
        """As `traces`, from the covariance matrix itself."""
        return self._own_traces(self.to_m12 @ self.rest.outer_forms(covariance) @ self.to_m12.mT)

    def _whiten_rest(self, whitener: Floats, design: Floats, rest: Floats) -> Floats:
        self.to_m12 = design.mT @ whitener
        return self.rest.form(whitener.mT @ whitener)

    def _own_tangent(self, entry: Entry) -> Floats:
        return self.rest.form(self.to_m12[..., entry.left, :].mT @ self.to_m12[..., entry.right, :])


class LaterStage(Stage):
    """Works on the Schur complement of the stage below."""

    def __init__(self, tier: Tier, roots: Floats, below: Stage | RowStage) -> None:
        self.tier, self.roots, self.below = tier, roots, below
        self.own, self.rest = slice(tier.width), slice(tier.width, None)
        equations = tier.root_times(roots, tier.root_times(roots, below.schur[..., self.own, self.own]).mT)
        # Fixed effects are random effects of infinite variance.
        equations = plus_identity(equations) if tier.entries else tier.padded(equations)
        inverse, self.log_determinant = inverse_cholesky(equations)
        self.root = tier.root_times(roots, inverse.mT, transposed=False)
        self._eliminate()

    def _eliminate(self) -> None:
        own, rest, products = self.own, self.rest, self.below.schur
        reach = products[..., own] @ self.root
        left = products - reach @ reach.mT
        self._own_reach, self._rest_reach = reach[..., own, :], reach[..., rest, :]
        self.m11, self.m12 = left[..., own, own], left[..., own, rest]
        self.schur = self.tier.bundles.total(left[..., rest, rest])

    @cached_property
    def covariance(self) -> Floats:
        return self.root @ self.root.mT

    @cached_property
    def gain(self) -> Floats:
        """K = G A12."""
        return self.root @ self._rest_reach.mT

    def predictions(self, coefficients: Floats) -> Floats:
        return self.tier.bundles.times(self.gain, coefficients)

    @cached_property
    def earlier(self) -> Floats:
        """The tangents of the stage below."""
        return self.below.tangents()

    def tangents(self) -> Floats:
        sweep = self._sweep[:, :, None]
        earlier = self.tier.bundles.total(sweep.mT @ self.earlier @ sweep)
        return np.concatenate([earlier, super().tangents()], axis=2) if self.tier.entries else earlier

    def traces(self, root: Floats) -> tuple[Floats, Floats]:
        reach, inherited = self.m12_times(root), self.coefficients_below(root)
        earlier = self.earlier[..., self.own, :]
        pushed = np.concatenate([earlier[..., self.own], earlier @ inherited[:, :, None]], axis=-1)
        weighed = self.covariance[:, :, None] @ pushed
        if isinstance(self.below, SparseFirstStage):
            covariance = inherited @ inherited.mT
            covariance[..., self.own, self.own] += self.covariance
            traces, squares = self.below.traces_given(covariance)
        else:
            traces, squares = self.below.traces(self._beside_own_root(inherited))
        traces -= np.einsum("rbijj->ri", weighed[..., self.own])
        squares += _inner_products(weighed[..., self.own], weighed[..., self.own].mT)
        squares += 2 * _inner_products(weighed[..., self.rest], pushed[..., self.rest])
        if not self.tier.entries:
            return traces, squares
        across = self.tier.forms(self._kept_times(pushed, weighed), np.concatenate([self._kept, -2 * reach], axis=-1))
        own_traces, own_squares = self._own_traces(reach @ reach.mT)
        return np.hstack([traces, own_traces]), joined(squares, across, own_squares)

    def sandwiches(self, coefficients: Floats) -> Floats:
        swept = self.coefficients_below(coefficients)
        pushed = (self.earlier[..., self.own, :] @ swept[:, :, None]).swapaxes(2, 3)
        pushed = pushed.reshape(*pushed.shape[:3], pushed.shape[3] * pushed.shape[4])
        earlier = self.below.sandwiches(swept) - _gram(pushed, self.covariance @ pushed)
        if not self.tier.entries:
            return earlier
        spread = self.tier.spread(self.m12_times(coefficients))
        return joined(earlier, _gram(self._kept @ pushed, spread), self._own_sandwiches(spread))

    def coefficients_below(self, coefficients: Floats) -> Floats:
        """Those of [Z F] in what is left of F @ coefficients once this tier's effects are taken out."""
        return self.tier.bundles.times(self._sweep, coefficients)

    def root_below(self, root: Floats) -> Floats:
        """The `root` of `traces`, with this tier's effects added."""
        return self._beside_own_root(self.coefficients_below(root))

    def _beside_own_root(self, inherited: Floats) -> Floats:
        wider = np.zeros((*inherited.shape[:-1], self.tier.width + inherited.shape[-1]))
        wider[..., self.own, self.own], wider[..., self.rest] = self.root, inherited
        return wider

    def _kept_times(self, matrices: Floats, weighed: Floats) -> Floats:
        """Q times each variance's matrix. `weighed` is G times them."""
        return self._kept[:, :, None] @ matrices

    @cached_property
    def _sweep(self) -> Floats:
        """J: minus K, over the identity."""
        sweep = np.zeros((*self.below.schur.shape[:-1], self.schur.shape[-1]))
        sweep[..., self.own, :] = -self.gain
        plus_identity(sweep[..., self.rest, :])
        return sweep

    @cached_property
    def _kept(self) -> Floats:
        """Q, such that Z'W is Q times what it was before this stage."""
        return plus_identity(self._own_reach @ -self.root.mT)


class WideStage(LaterStage):
    """For many independent effects, none of whose variances is near zero.

    Q is then G over the prior variances, which saves four of the six products of whole matrices.
    """

    @staticmethod
    def suits(tier: Tier, roots: Floats, below: Stage | RowStage) -> bool:
        if tier.width < WIDE or not tier.entries or len(tier.pairs[0]) > tier.width:
            return False
        information = below.schur.diagonal(0, 2, 3)[..., : tier.width].mean(axis=(1, 2))
        # M11 is found by a subtraction, which loses as many digits as this is below 1.
        return bool((tier.prior(roots).min(axis=1) * information > 1e-2).all())

    def _eliminate(self) -> None:
        own, rest, products = self.own, self.rest, self.below.schur
        self._prior = self.tier.prior(self.roots)[:, None, :, None]
        self._kept, self._rest_reach = self.covariance / self._prior, products[..., rest, own] @ self.root
        self.m11, self.m12 = plus_identity(-self._kept) / self._prior.mT, self._kept @ products[..., own, rest]
        self.schur = self.tier.bundles.total(products[..., rest, rest] - self._rest_reach @ self._rest_reach.mT)

    @cached_property
    def covariance(self) -> Floats:
        return triangular_gram(self.root.mT)

    def _kept_times(self, matrices: Floats, weighed: Floats) -> Floats:
        return weighed / self._prior[:, :, None]


def joined(first: Floats, across: Floats, second: Floats) -> Floats:
    """The symmetric matrix with these blocks."""
    size = first.shape[-1]
    whole = np.empty((len(first), size + second.shape[-1], size + second.shape[-1]))
    whole[:, :size, :size], whole[:, :size, size:] = first, across
    whole[:, size:, :size], whole[:, size:, size:] = across.mT, second
    return whole


def _inner_products(left: Floats, right: Floats) -> Floats:
    """Of each variance's matrices with each other's, over all blocks: (runs, blocks, k, m, n) -> (runs, k, k)."""
    # BLAS needs copies, which pay only for as many variances as the visits' matrices have.
    if left.shape[2] < 12:
        return np.einsum("rbimn,rbjmn->rij", left, right)
    return (left.reshape(*left.shape[:3], -1) @ right.reshape(*right.shape[:3], -1).mT).sum(axis=1)


def plus_identity(matrices: Floats) -> Floats:
    """In place."""
    np.einsum("...ii->...i", matrices)[...] += 1
    return matrices


def times(left: Floats, right: Floats) -> Floats:
    """left @ right, without a call to BLAS for each of thousands of blocks of one row."""
    return left * right if left.shape[-1] == 1 else left @ right


def _gram(left: Floats, right: Floats) -> Floats:
    """The sum of left' right over all blocks."""
    runs, blocks, rows, _ = left.shape
    return left.reshape(runs, blocks * rows, left.shape[-1]).mT @ right.reshape(runs, blocks * rows, right.shape[-1])
