"""Likelihood-ratio tests of the random terms."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pure.arrays import Floats
from pure.formula.terms import RandomTerm, Terms, label
from pure.inference.tables import chi_square_tail
from pure.models.linear import MixedModel
from pure.models.predictor import random_part
from pure.reml.criterion import Criterion
from pure.reml.orthogonal import OrthogonalCriterion
from pure.reml.restarts import best_optimum


class Reduction(NamedTuple):
    """The fit of a model that lacks the random effect called `name`."""

    name: str
    model: MixedModel
    variances: Floats  # (1, variances), on the unit scale
    value: float
    converged: bool


def reductions(model: MixedModel, criterion: Criterion, reml: bool, reduce_terms: bool) -> Iterator[Reduction]:
    """The model without each random intercept and each slope in turn, or else without each whole term."""
    for at, part in enumerate(model.random):
        for name, smaller in _smaller_terms(part.term) if reduce_terms else [(part.term.label, None)]:
            # (0 + x | g) becomes (1 | g), which the model may have already.
            repeats = smaller and any(
                (o.term.effects, o.term.group) == (smaller.effects, smaller.group) for o in model.random
            )
            kept = [random_part(smaller, model.frame)] if smaller and not repeats else []
            reduced = replace(model, random=(*model.random[:at], *kept, *model.random[at + 1 :]))
            refit = criterion.without(at) if isinstance(criterion, OrthogonalCriterion) else reduced.criterion(reml)
            try:
                optimum = best_optimum(refit, tolerance=1e-11)
            except np.linalg.LinAlgError:
                yield Reduction(name, reduced, refit.start(), np.nan, converged=False)
            else:
                yield Reduction(name, reduced, optimum.variances, optimum.point.value[0], optimum.converged[0])


def ranova(model: MixedModel, value: float, reduced: Iterable[Reduction]) -> pd.DataFrame:
    rows = []
    for refit in reduced:
        df, statistic = model.n_parameters - refit.model.n_parameters, refit.value - value
        # A smaller model cannot fit better, so anything below this is rounding error.
        rows.append((refit.name, df, 0.0 if df and statistic < 1e-10 else statistic))
    table = pd.DataFrame(rows, columns=["term", "df", "statistic"]).astype({"df": int, "statistic": float})
    return table.assign(p_value=chi_square_tail(table["statistic"], table["df"]))


def _smaller_terms(term: RandomTerm) -> Iterator[tuple[str, RandomTerm | None]]:
    if term.is_intercept:
        yield term.label, None
    for slope in term.effects.terms:
        if not any(set(slope) < set(other) for other in term.effects.terms):
            rest = tuple(other for other in term.effects.terms if other != slope)
            effects = Terms(rest, term.effects.intercept or not rest)
            yield f"{label(slope)} in {term.label}", replace(term, effects=effects)
