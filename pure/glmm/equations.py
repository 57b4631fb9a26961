"""The random effects' equations (I + AG)a = r, with A = Z'WZ, eliminated one tier at a time.

They are written in G and not in its root, so that a variance of zero needs no special case and can be differentiated.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pure.arrays import Floats, Integers
from pure.reml.cross_products import sparse_entries
from pure.reml.elimination import plus_identity, times
from pure.reml.layout import Layout
from pure.reml.tier import Tier


class Place(NamedTuple):
    """Where a tier's numbers lie."""

    tier: Tier
    effects: slice  # among all the effects
    products: slice  # among the entries of Z'WZ: each block's own rows, over its own columns and those above it
    variances: list[int]  # of its entries


class Effects:
    """The random effects laid out by tiers, and the sparse maps between them and the rows.

    The weights change at every step, so Z'WZ is kept as a linear function of them.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.sizes, tiers = layout, layout.sizes, layout.tiers[:-1]
        self.variances = sum(size**2 for size in self.sizes)
        self.places: list[Place] = []
        self.count = self.entries = 0
        effect_index, effect_values, product_index, product_values, links = [], [], [], [], []
        for at, tier in enumerate(tiers):
            own, own_values = sparse_entries(layout, [tier])
            met, met_values = sparse_entries(layout, tiers[at:])
            own, whole = own + tier.width * tier.block[:, None], sum(each.width for each in tiers[at:])
            effect_index.append(self.count + own)
            effect_values.append(own_values)
            product_index.append((self.entries + whole * own[:, :, None] + met[:, None]).reshape(len(own), -1))
            product_values.append((own_values[:, :, None] * met_values[:, None]).reshape(len(own), -1))

            variances, (entry, left, right) = [entry.variance for entry in tier.entries], tier.pairs
            firsts = self.count + tier.width * np.arange(tier.blocks)[:, None]
            links.append(
                [np.tile(np.take(variances, entry), tier.blocks), (firsts + left).ravel(), (firsts + right).ravel()]
            )
            count, entries = self.count + tier.blocks * tier.width, self.entries + tier.blocks * tier.width * whole
            self.places.append(Place(tier, slice(self.count, count), slice(self.entries, entries), variances))
            self.count, self.entries = count, entries

        self._z, self._z_transposed = _by_rows(np.hstack(effect_index), np.hstack(effect_values), self.count)
        self._pairs, self._pairs_transposed = _by_rows(
            np.hstack(product_index), np.hstack(product_values), self.entries
        )
        self._variance, self._left, self._right = np.hstack(links)

    def to_rows(self, effects: Floats) -> Floats:
        """Z b: (runs, effects, ...) -> (runs, rows, ...)."""
        return _times(self._z, effects)

    def totals(self, rows: Floats) -> Floats:
        """Z'v: (runs, rows, ...) -> (runs, effects, ...)."""
        return _times(self._z_transposed, rows)

    def products(self, weights: Floats) -> Floats:
        """Z'WZ: (runs, rows) -> (runs, entries)."""
        return _times(self._pairs_transposed, weights)

    def row_forms(self, entries: Floats) -> Floats:
        """z'Mz for each row z, from the entries of M with those between tiers doubled."""
        return _times(self._pairs, entries)

    def spread(self, vectors: Floats) -> Floats:
        """E_i v for each variance i: (runs, effects) -> (runs, effects, variances)."""
        spread = np.zeros((*vectors.shape, self.variances))
        spread[:, self._left, self._variance] = vectors[:, self._right]
        return spread

    def of_term(self, term: int) -> tuple[int, Integers, Integers]:
        """Its tier, each level's block there, and each level's columns in that block."""
        at = next(at for at, place in enumerate(self.places) if term in place.tier.columns)
        tier = self.places[at].tier
        return at, tier.block[self.layout.terms[term].group.representatives], tier.columns[term]


def _by_rows(index: Integers, values: Floats, columns: int) -> tuple[Any, Any]:
    """A sparse matrix that has equally many entries in each row, and its transpose."""
    from scipy import sparse

    starts = np.arange(0, index.size + 1, index.shape[1])
    matrix = sparse.csr_array((values.ravel(), index.ravel(), starts), shape=(len(index), columns))
    return matrix, matrix.T


def _times(matrix: Any, stack: Floats) -> Floats:
    if len(stack) == 1:
        return (matrix @ stack[0])[None]
    product = matrix @ stack.swapaxes(0, 1).reshape(stack.shape[1], -1)
    return np.ascontiguousarray(product.reshape(len(product), len(stack), *stack.shape[2:]).swapaxes(0, 1))


class Block(NamedTuple):
    """A tier's blocks, given the tiers above. Each is (runs, blocks, width, ...)."""

    place: Place
    pivot: Floats  # I + A11 G
    kept: Floats  # Q, its inverse
    own: Floats  # A11
    m12: Floats  # Q A12
    gain: Floats  # K = G M12


class Uncertainty(NamedTuple):
    """Of the effects, given the data and the coefficients. C is their covariance matrix, G (I + AG)^-1."""

    traces: Floats  # the derivative of log|I + AG| in each variance: (runs, variances)
    of_rows: Floats  # z'Cz: (runs, rows)
    of_blocks: list[Floats]  # for each tier, C within each block


class Equations:
    def __init__(self, effects: Effects, variances: Floats, weights: Floats) -> None:
        self.effects, self.variances = effects, variances
        self.blocks: list[Block] = []
        products, schur = effects.products(weights), None
        for place in effects.places:
            tier, width = place.tier, place.tier.width
            rows = products[:, place.products].reshape(len(weights), tier.blocks, width, -1)
            if schur is not None:
                rows = rows + schur[..., :width, :]
            own, across = rows[..., :width], rows[..., width:]
            pivot = plus_identity(self._prior_times(place, own)).mT
            kept = _inverse(pivot)
            m12 = gain = across
            if across.size:
                m12 = times(kept, across)
                gain = self._prior_times(place, m12)
                passed_on = 0 if schur is None else tier.bundles.total(schur[..., width:, width:])
                schur = passed_on - tier.bundles.gram(across, gain)
            self.blocks.append(Block(place, pivot, kept, own, m12, gain))

    @cached_property
    def log_determinant(self) -> Floats:
        """log|I + AG|: (runs,)."""
        pivots = (block.pivot for block in self.blocks)
        logs = (np.log(pivot[..., 0, 0]) if pivot.shape[-1] == 1 else np.linalg.slogdet(pivot)[1] for pivot in pivots)
        return sum((each.sum(axis=1) for each in logs), np.zeros(len(self.variances)))

    def solve(self, right: Floats) -> tuple[Floats, Floats]:
        """a, and the effects b = Ga. All are (runs, effects) or (runs, effects, n)."""
        runs, alone, passed_on = len(right), [], None
        for place, _, kept, _, _, gain in self.blocks:
            tier = place.tier
            own = right[:, place.effects].reshape(runs, tier.blocks, tier.width, -1)
            if passed_on is not None:
                own = own + passed_on[:, :, : tier.width]
            alone.append(times(kept, own))
            if gain.size:
                earlier = 0 if passed_on is None else tier.bundles.total(passed_on[:, :, tier.width :])
                passed_on = earlier - tier.bundles.gram(gain, own)

        scores, effects, above = np.empty_like(right), np.empty_like(right), None
        for block, own in zip(reversed(self.blocks), reversed(alone), strict=True):
            place, bundles = block.place, block.place.tier.bundles
            if above is not None:
                own = own - bundles.times(block.m12, above)
            predicted = self._prior_times(place, own)
            scores[:, place.effects] = own.reshape(runs, -1, *right.shape[2:])
            effects[:, place.effects] = predicted.reshape(runs, -1, *right.shape[2:])
            if block is not self.blocks[0]:
                above = predicted if above is None else np.concatenate([predicted, bundles.of_blocks(above)], axis=2)
        return scores, effects

    def uncertainty(self) -> Uncertainty:
        """Only the entries of C that some row meets are formed, from the top tier down."""
        runs = len(self.variances)
        traces, entries = np.empty((runs, self.effects.variances)), np.empty((runs, self.effects.entries))
        of_blocks, above = list[Floats](), None
        for block in reversed(self.blocks):
            place, tier = block.place, block.place.tier
            m11, own = times(block.kept, block.own), self._prior_times(place, block.kept)
            doubled = whole = own
            if above is not None:
                reach = tier.bundles.times(block.m12, above)
                across = -self._prior_times(place, reach)
                m11, own = m11 - reach @ block.m12.mT, own - across @ block.gain.mT
                doubled = np.concatenate([own, 2 * across], axis=-1)
                if block is not self.blocks[0]:
                    whole = np.block([[own, across], [across.mT, tier.bundles.of_blocks(above)]])
            traces[:, place.variances], entries[:, place.products] = tier.traces(m11), doubled.reshape(runs, -1)
            of_blocks.insert(0, own)
            above = whole
        return Uncertainty(traces, self.effects.row_forms(entries), of_blocks)

    def _prior_times(self, place: Place, matrix: Floats) -> Floats:
        return place.tier.root_times(self.variances, matrix)


def _inverse(pivots: Floats) -> Floats:
    if pivots.shape[-1] == 1:
        return 1 / pivots
    try:
        return np.asarray(np.linalg.inv(pivots), float)
    except np.linalg.LinAlgError:
        # Absurd weights have swamped the identity in some run. Its determinant shows that, and its step is refused.
        return np.asarray(np.linalg.pinv(pivots), float)
