"""From a generalised model to its estimates: any separation first, then any dispersion, then the rest."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pure.arrays import Booleans
from pure.errors import ModelError
from pure.glmm.dispersion import best_dispersion
from pure.glmm.effects import Effects
from pure.glmm.family import Counts, NegativeBinomial
from pure.glmm.regression import regression
from pure.glmm.separation import separated_rows
from pure.inference.wald import GeneralisedSolution
from pure.models.generalised import Basis, GeneralisedModel
from pure.reml.ambiguity import doubtful_terms
from pure.reml.layout import arrange


class Estimated(NamedTuple):
    model: GeneralisedModel  # with any dispersion at its estimate
    basis: Basis
    separated: Booleans  # (rows,)
    solution: GeneralisedSolution


def estimate(model: GeneralisedModel, nodes: int) -> Estimated:
    matrix, offset = model.fixed.matrix[:, model.fixed.kept], model.frame.total(model.offsets)
    family, counts, in_use = model.family, model.counts, model.counts.sizes[0] > 0
    basis, separated = Basis.of(matrix, in_use), np.zeros(len(in_use), bool)
    start = regression(family, counts, basis.columns, offset)
    if start.may_be_separated[0]:
        separated = separated_rows(basis.columns, family.sides(counts)[0], in_use)
        in_use = in_use & ~separated
        if not in_use.any():
            raise ModelError(
                f"There is complete separation: the fixed terms ({', '.join(model.formula.fixed.labels)}) predict "
                "every row's outcome exactly, so no coefficient has a finite estimate. Leave out the one that does."
            )
        basis, counts = Basis.of(matrix, in_use), Counts(*(each * in_use for each in counts))
        start = regression(family, counts, basis.columns, offset, is_finite=True)

    effects, doubtful = arranged(model, basis, counts)
    if not isinstance(family, NegativeBinomial):
        solution = GeneralisedSolution(family, counts, basis.columns, offset, start, effects, doubtful, nodes)
        return Estimated(model, basis, separated, solution)

    def at(dispersion: float) -> Estimated:
        dispersed = model.with_dispersion(dispersion)
        start = regression(dispersed.family, counts, basis.columns, offset, is_finite=True)
        solution = GeneralisedSolution(dispersed.family, counts, basis.columns, offset, start, effects, doubtful, nodes)
        return Estimated(dispersed, basis, separated, solution)

    def criterion(dispersion: float) -> float:
        found = at(dispersion)
        return float(found.solution.value[0]) - 2 * found.model.constant

    return at(best_dispersion(criterion, counts.events.sum() / counts.sizes.sum()))


def arranged(model: GeneralisedModel, basis: Basis, counts: Counts) -> tuple[Effects | None, tuple[int, ...]]:
    """Any random effects in their order of elimination, and the terms that may have several optima."""
    if not (designs := [part.design for part in model.random]):
        return None, ()
    doubtful, suprema = doubtful_terms(designs, basis.columns, counts.sizes[0])
    return Effects(arrange(designs, basis.columns.shape[1], suprema, len(counts.events))), doubtful
