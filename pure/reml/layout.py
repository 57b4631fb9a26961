"""The order of elimination: tiers of blocks, each within the next, such as therapists, centres and the whole trial."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pure.arrays import Floats, Integers
from pure.blocked import Blocked
from pure.errors import ModelError
from pure.factors import Factor, infimum, supremum
from pure.reml.criterion import spans
from pure.reml.tier import Bundles, Entry, Tier

MAX_ENTRIES = 60_000_000
# These count a copy for each residual variance, of which fewer working copies are made.
MAX_ENTRIES_WITH_A_RESIDUAL_STAGE = 200_000_000

# What numpy's calls cost for each tier and for each block, in multiplications.
TIER_COST = 2_000_000
BLOCK_COST = 10_000


class RandomDesign(NamedTuple):
    """A random term's columns of Z: `values` (rows, k), repeated for each level of `group`."""

    group: Factor
    values: Floats
    is_intercept: bool = False

    def of_rows(self, rows: Integers) -> RandomDesign:
        """They must leave no level out."""
        return self._replace(group=Factor(self.group.codes[rows], self.group.levels), values=self.values[rows])

    def parted_by(self, blocks: Factor) -> RandomDesign:
        """A level whose values are all zero, as that of patients with no therapist, need not join the blocks.

        Each of its parts but one becomes a further level, after the term's own.
        """
        codes, levels = self.group.codes.copy(), self.group.levels
        is_idle = self.group.totals(np.abs(self.values).sum(axis=1)) == 0
        moved = is_idle[codes] & (blocks.codes != blocks.codes[self.group.representatives][codes])
        parts, further = np.unique((codes * blocks.levels + blocks.codes)[moved], return_inverse=True)
        codes[moved] = levels + further
        return self._replace(group=Factor(codes, levels + len(parts)))


@dataclass(frozen=True, eq=False)
class Layout:
    """A term belongs to the first tier whose blocks it is nested in. Zeros pad each tier's blocks to one size."""

    terms: tuple[RandomDesign, ...]
    tiers: tuple[Tier, ...]  # finest first; the last holds the fixed effects
    cells: Factor | None  # within which the first tier's columns are constant, if they are fewer than those
    entries: int  # the numbers in the equations of one run
    residuals: int = 1  # variances
    blocked: Blocked | None = None  # X, if its blocks' own columns are a tier and the last has only the shared ones

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(term.values.shape[1] for term in self.terms)

    @cached_property
    def places(self) -> Integers:
        """Where each variance but the last comes in the order of elimination: the residuals', then the tiers'."""
        random = [entry.variance for tier in self.tiers for entry in tier.entries]
        return np.argsort([*range(len(random), len(random) + self.residuals - 1), *random])


def arrange(
    terms: Sequence[RandomDesign],
    fixed: int | Blocked,
    suprema: Sequence[Factor] = (),
    runs: int = 1,
    residuals: int = 1,
    units: Factor | None = None,
) -> Layout:
    """Add tiers one at a time, from the grouping factors and `suprema`, while that saves work on a stack of `runs`.

    `residuals` counts the residual variances and covariances, if those are to be a stage of their own. No block then
    parts the rows of one of the `units`. `fixed` is the number of X's columns, or X itself if it is kept by blocks.
    """
    whole = Factor.universal(len((units or terms[0].group).codes))
    candidates = [*(term.group for term in terms), *suprema]
    if units:
        candidates = [group if units.is_finer_than(group) else supremum(group, units) for group in candidates]
    p = fixed.shape[1] if isinstance(fixed, Blocked) else fixed
    planner = _Planner(terms, p, runs, residuals)
    best = planner.best([whole], candidates)
    if isinstance(fixed, Blocked) and (units is None or units.is_finer_than(fixed.blocks)):
        by_blocks = _Planner(terms, len(fixed.shared_places), runs, residuals, fixed)
        plan = by_blocks.best([fixed.blocks, whole], [each for each in candidates if each.is_finer_than(fixed.blocks)])
        # Random terms that cross the blocks must wait until after them, which does not pay if they have many levels.
        if not plan.shapes[-1].terms or plan.rank < best._replace(cost=best.cost + len(fixed) * p**2).rank:
            planner, best = by_blocks, plan
    tiers = [Tier(Bundles.of(np.ones(1, np.intp)), whole.codes, planner.fixed_columns, (), {})]
    if not best.shapes:
        return Layout((), tuple(tiers), None, residuals * (p + 1) ** 2, residuals)
    if best.entries > (limit := MAX_ENTRIES if residuals == 1 else MAX_ENTRIES_WITH_A_RESIDUAL_STAGE):
        raise ModelError(
            f"The random terms have too many crossed levels: their equations need {best.entries:,} numbers, and the "
            f"limit is {limit:,}. Is an identifier being used as a grouping factor?"
        )
    for shape in reversed(best.shapes):
        tier = _tier(terms, shape, tiers[0])
        tiers.insert(0, tier if shape.terms else replace(tier, width=shape.width, fixed=planner.blocked))
    return Layout(tuple(terms), tuple(tiers), planner.cells(best.shapes[0]), best.entries, residuals, planner.blocked)


def position_within(factor: Factor, block: Integers) -> Integers:
    """Each level's place among those of its block; `block` is each row's."""
    block = block[factor.representatives]
    order = np.argsort(block, kind="stable")
    position = np.empty_like(order)
    position[order] = np.arange(factor.levels) - np.searchsorted(block[order], block[order])
    return position


class _Shape(NamedTuple):
    factor: Factor
    terms: tuple[int, ...]  # none, for the blocks' own fixed effects
    width: int


class _Plan(NamedTuple):
    chain: list[Factor]
    shapes: list[_Shape]
    entries: int
    cost: int  # roughly the multiplications in one evaluation of the criterion and its derivatives

    @property
    def rank(self) -> tuple[bool, int]:
        return self.entries > MAX_ENTRIES, self.cost


class _Planner:
    def __init__(
        self,
        terms: Sequence[RandomDesign],
        fixed_columns: int,
        runs: int,
        residuals: int,
        blocked: Blocked | None = None,
    ) -> None:
        self.blocked = blocked
        self.terms, self.fixed_columns, self.runs, self.residuals = terms, fixed_columns, runs, residuals
        self.sizes = [term.values.shape[1] for term in terms]
        self.most_within, self.blocks = cache(_most_within), cache(_blocks)
        self.finest = cache(partial(_finest, terms))

    def best(self, chain: list[Factor], candidates: Sequence[Factor]) -> _Plan:
        best = self.plan(chain)
        while True:
            chains = (sorted([new, *best.chain], key=lambda blocks: -blocks.levels) for new in candidates)
            plan = min((best, *map(self.plan, filter(self.is_nested, chains))), key=lambda plan: plan.rank)
            if plan is best:
                return best
            best = plan

    def is_nested(self, chain: list[Factor]) -> bool:
        return all(fine.levels > coarse.levels and self.most_within(fine, coarse) for fine, coarse in pairwise(chain))

    def plan(self, chain: list[Factor]) -> _Plan:
        shapes = self._shapes(chain)
        cost, entries, rest = 0, 0, self.fixed_columns + 1
        earlier = sum(size**2 for size in self.sizes) + self.residuals - 1
        above = chain[-1]
        for shape in reversed(shapes):
            blocks, width, whole = self.blocks(shape.factor, above), shape.width, shape.width + rest
            earlier -= sum(self.sizes[at] ** 2 for at in shape.terms)
            if earlier or not shape.terms or shape is not shapes[0]:
                in_a_block = width * whole * (3 * whole + rest) + earlier * whole * (width**2 + 2 * rest * whole)
                entries += blocks * whole**2 * self.residuals
            else:
                height = self.most_within(cells, shape.factor) if (cells := self.cells(shape)) else width
                in_a_block = height * (whole * (whole + height) + 2 * height**2) + width * rest * (whole + rest)
                entries += blocks * width * whole
            cost += TIER_COST + self.runs * blocks * (BLOCK_COST + in_a_block)
            rest, above = whole, shape.factor
        return _Plan(chain, shapes, entries, cost)

    def cells(self, shape: _Shape) -> Factor | None:
        cells = self.finest(shape.terms) if shape.terms else None
        return cells if cells and self.most_within(cells, shape.factor) <= shape.width else None

    def _shapes(self, chain: list[Factor]) -> list[_Shape]:
        shapes, left = [], list(range(len(self.terms)))
        for factor in chain:
            levels = {at: most for at in left if (most := self.most_within(self.terms[at].group, factor))}
            if levels:
                shapes.append(_Shape(factor, tuple(levels), sum(self.sizes[at] * levels[at] for at in levels)))
                left = [at for at in left if at not in levels]
            if self.blocked and factor is self.blocked.blocks:
                shapes.append(_Shape(factor, (), self.blocked.own_places.shape[1]))
        return shapes


def _finest(terms: Sequence[RandomDesign], chosen: tuple[int, ...]) -> Factor | None:
    """The cells within which the chosen terms' columns are constant, if they are all intercepts."""
    if not all(terms[at].is_intercept for at in chosen):
        return None
    finest, *others = sorted((terms[at].group for at in chosen), key=lambda group: -group.levels)
    return infimum(finest, *(group for group in others if not finest.is_finer_than(group)))


def _most_within(fine: Factor, coarse: Factor) -> int:
    """The most levels of one factor within a level of the other, or zero if it is not nested in it."""
    if fine is coarse or coarse.levels == 1:
        return fine.levels // coarse.levels
    return int(np.bincount(coarse.codes[fine.representatives]).max()) if fine.is_finer_than(coarse) else 0


def _blocks(fine: Factor, coarse: Factor) -> int:
    """With the empty ones."""
    return fine.levels if coarse.levels == 1 else Bundles.of(np.bincount(coarse.codes[fine.representatives])).blocks


def _tier(terms: Sequence[RandomDesign], shape: _Shape, above: Tier) -> Tier:
    bundles = Bundles.of(np.bincount(above.block[shape.factor.representatives], minlength=above.blocks))
    block = bundles.size * bundles.first[above.block] + position_within(shape.factor, above.block)[shape.factor.codes]
    places = spans([term.values.shape[1] for term in terms])
    width, entries, columns = 0, [], {}
    for at in shape.terms:
        position, size = position_within(terms[at].group, block), terms[at].values.shape[1]
        levels = int(position.max()) + 1
        runs = [slice(width + effect * levels, width + (effect + 1) * levels) for effect in range(size)]
        entries += [
            Entry(places[at].start + row * size + column, runs[row], runs[column])
            for row in range(size)
            for column in range(size)
        ]
        columns[at] = width + position[:, None] + levels * np.arange(size)
        width += size * levels
    return Tier(bundles, block, width, tuple(entries), columns)
