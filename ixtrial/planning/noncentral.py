"""Power from expected mean squares and the non-central F distribution."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ixtrial.arrays import Floats
from ixtrial.model.model import Term
from ixtrial.planning.design import Design
from ixtrial.planning.shape import Shape
from ixtrial.planning.variances import RESIDUAL, Variances, by_component
from pure.entrances.structure import Structure

# Past this the power is 1 on any df, and the series for it no longer converges.
LARGEST_NONCENTRALITY = 1e6


class Test(NamedTuple):
    num_df: Any
    den_df: Any
    std_error: Any  # of the difference
    power: Any


@dataclass(frozen=True, eq=False)
class Assumptions:
    design: Design
    variances: Variances
    term: Term
    difference: float
    alpha: float
    dropout: float

    @cached_property
    def shape(self) -> Shape:
        # Pooling the finest term with the residual changes no test of an intervention, so one shape serves both.
        return Shape.of(replace(self.design, replicates=2))

    def eigenvalues(self, pooled: bool = False, **sizes: Any) -> tuple[Structure, Floats]:
        """The structure, as it will be analysed if `pooled`, and each stratum's xi."""
        shape = Shape.of(self.design) if pooled else self.shape
        # Dropout is taken to thin every cell alike.
        residual = self.variances[RESIDUAL] / (1 - self.dropout)
        variances = by_component(shape, self.variances | {RESIDUAL: residual}).values
        structure = shape.structure(**{"replicates": self.design.replicates, **sizes})
        return structure, structure.expected_mean_squares @ variances

    def test(self, pairwise: bool = False, **sizes: Any) -> Test:
        """The F test of `term`, for the design with any sizes changed; they may be arrays.

        Two means lie `difference` apart and the rest midway, which is the hardest such case to detect. For an
        interaction it is a difference of differences. If `pairwise`, the test is of that one contrast.
        """
        structure, xi = self.eigenvalues(**sizes)
        at = structure.names.index(":".join(self.term))
        error, den_df = structure.error_mean_square(at, xi)
        std_error = np.sqrt(2 ** len(self.term) * error * structure.levels[..., at] / structure.levels[..., -1])
        num_df = 1 if pairwise else structure.df[..., at]
        critical = special.fdtri(num_df, den_df, 1 - self.alpha)
        noncentrality = np.minimum((self.difference / std_error) ** 2, LARGEST_NONCENTRALITY)
        # scipy gives NaN where the chance of a miss underflows.
        missed = np.nan_to_num(special.ncfdtr(num_df, den_df, noncentrality, critical))
        return Test(num_df, den_df, std_error, 1 - missed)

    def power(self, **sizes: Any) -> Any:
        return self.test(**sizes).power
