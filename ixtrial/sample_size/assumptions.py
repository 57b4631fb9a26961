"""Everything on which a power depends."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ixtrial.designs.design import Design
from ixtrial.families.truth import Procedure
from ixtrial.simulation.scenario import Scenario


@dataclass(frozen=True, eq=False)
class Assumptions:
    scenario: Scenario
    alpha: float
    analysis: str
    pairwise: bool  # whether the test is of the two means alone, as one of non-inferiority always is

    @property
    def design(self) -> Design:
        return self.scenario.design

    @property
    def procedure(self) -> Procedure:
        return self.scenario.truth.analyses[self.analysis]

    @property
    def distance(self) -> float:
        """How far the truth lies from the null hypothesis. It is negative on the wrong side of a margin."""
        difference, margin = self.scenario.difference, self.scenario.margin
        return float(np.sign(margin) * (margin - difference)) if margin else abs(difference)

    @property
    def size(self) -> float:
        """The nominal chance of a false claim."""
        return self.alpha / 2 if self.scenario.margin else self.alpha

    def changed(self, **changes: Any) -> Assumptions:
        """With another design, difference or term."""
        return replace(self, scenario=replace(self.scenario, **changes))

    def at_distance(self, distance: float) -> Assumptions:
        if margin := self.scenario.margin:
            return self.changed(difference=float(margin - np.sign(margin) * distance))
        return self.changed(difference=float(-distance if self.scenario.difference < 0 else distance))
