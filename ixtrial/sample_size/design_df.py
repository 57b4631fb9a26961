"""The df of a test that takes them from the design, and not from the variances, as that of a binary outcome does."""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np

from ixtrial.arrays import Floats
from ixtrial.designs.systematic import as_patients, planned_cells
from ixtrial.families.truth import GeneralisedTruth
from ixtrial.sample_size.assumptions import Assumptions
from pure.entrances.structure import Structure

# Past this the engine's count would take seconds.
MOST_CELLS = 5_000
# One power asks the formula about the same few designs at many differences.
MOST_KEPT = 64
_kept: dict[str, float] = {}


def design_df(assumptions: Assumptions, structure: Structure, at: int, varied: Collection[str]) -> Floats | float:
    """Those that `analyse` will find, with every place filled. The effect is `at` in the even design's `structure`.

    A search's many sizes, and a vast trial, get those of the even design: the fewest in any stratum of the error term.
    """
    scenario = assumptions.scenario
    cells = scenario.design.treatments * math.prod(
        size for name, size in scenario.shape.sizes.items() if name != "replicates"
    )
    if set(varied) - {"replicates"} or cells > MOST_CELLS:
        strata = np.asarray(structure.components)[structure.error_term(at) > 0]
        return np.maximum(structure.df[..., strata].min(axis=-1), 1)
    key = repr((scenario.design, scenario.fixed, scenario.effect, assumptions.pairwise, bool(varied)))
    if (df := _kept.get(key)) is None:
        if len(_kept) >= MOST_KEPT:
            _kept.clear()
        df = _kept[key] = _from_the_engine(assumptions, more_replicates=bool(varied))
    return df


def _from_the_engine(assumptions: Assumptions, more_replicates: bool) -> float:
    scenario = assumptions.scenario
    assert isinstance(scenario.truth, GeneralisedTruth)
    cells, sizes = planned_cells(scenario.design)
    if more_replicates:
        sizes = sizes + 1
    patients = as_patients(cells, sizes, scenario.roles)
    fitter = scenario.truth.fitter(
        scenario.model(cells, sizes), patients.reset_index(drop=True), patients.index.to_numpy()
    )
    term = ":".join(scenario.effect)
    is_of_a_pair = assumptions.pairwise and len(scenario.effect) == 1
    rows = fitter.differences(term)[:1] if is_of_a_pair else fitter.hypothesis(term)
    return float(fitter.design_df(rows, np.ones((1, len(cells))))[0])
