"""One model fitted to many outcomes, a stack at a time. A run that needs special care is left to be fitted alone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pure.arrays import Booleans, Floats, Integers
from pure.fits.generalised_results import arranged
from pure.glmm.family import Counts, NegativeBinomial
from pure.glmm.regression import Regression, regression
from pure.inference.random_effects import ConditionalModes, RandomEffects, RandomTerms
from pure.inference.solution import Solution
from pure.inference.wald import GeneralisedSolution
from pure.models.generalised import Basis, GeneralisedModel
from pure.models.linear import MixedModel
from pure.reml.criterion import ENTRIES_AT_ONCE


@dataclass(frozen=True, eq=False)
class Stack:
    runs: Integers
    criterion: Floats
    converged: Booleans
    random: RandomTerms


@dataclass(frozen=True, eq=False)
class LinearStack(Stack):
    solution: Solution


@dataclass(frozen=True, eq=False)
class GeneralisedStack(Stack):
    solution: GeneralisedSolution


def linear_stacks(model: MixedModel, reml: bool, outcomes: Floats) -> Iterator[LinearStack]:
    fixed, offset = model.fixed, model.frame.total(model.offsets)
    entries = model.criterion(reml).entries + fixed.basis.size + len(fixed.basis)
    for runs in _in_stacks(len(outcomes), entries):
        own = outcomes[runs]
        centres = own.mean(axis=1, keepdims=True) * model.formula.fixed.intercept
        centred = (own - centres - offset) / fixed.scale
        projections = (centred * model.weights) @ fixed.basis
        residuals = centred - projections @ fixed.basis.T
        origins = projections @ fixed.to_coefficients.T
        origins[:, :1] += centres
        # These are on a scale like the model's own, and are neither constant nor fitted exactly.
        usual = (np.abs(np.log10(np.abs(residuals).max(axis=1) + 1e-300)) < 4) & (np.ptp(own, axis=1) > 0)
        if not usual.any():
            continue
        try:
            solution = Solution(model.criterion(reml, residuals[usual]), fixed.to_coefficients, origins[usual])
        except np.linalg.LinAlgError:
            continue
        optimum = solution.optimum
        random, criterion = RandomEffects(model, optimum.variances, reml), optimum.point.value + model.constant(reml)
        yield LinearStack(runs[usual], criterion, optimum.converged, random, solution)


def generalised_stacks(model: GeneralisedModel, basis: Basis, nodes: int, events: Floats) -> Iterator[GeneralisedStack]:
    family, columns, offset = model.family, basis.columns, model.frame.total(model.offsets)
    if isinstance(family, NegativeBinomial):
        return
    effects, doubtful = arranged(model, basis, model.counts)
    entries = columns.size + 4 * nodes * len(columns) + (effects.entries if effects else 0)
    for runs in _in_stacks(len(events), entries):
        counts = Counts(events[runs], np.tile(model.counts.sizes, (len(runs), 1)))
        try:
            start = regression(family, counts, columns, offset)
            if not len(finite := np.flatnonzero(~start.may_be_separated)):
                continue
            start, counts = Regression._make(each[finite] for each in start), counts.of_runs(finite)
            solution = GeneralisedSolution(family, counts, columns, offset, start, effects, doubtful, nodes)
        except np.linalg.LinAlgError:
            continue
        criterion = solution.value - 2 * family.constant(counts).sum(axis=1)
        random = ConditionalModes(model, solution.variances, solution.optimum)
        yield GeneralisedStack(runs[finite], criterion, solution.converged, random, solution)


def _in_stacks(runs: int, entries: int) -> list[Integers]:
    return np.array_split(np.arange(runs), min(runs, -(-runs * entries // ENTRIES_AT_ONCE)))
