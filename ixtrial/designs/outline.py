"""The sizes and names that are given for a trial. Its roster follows from these, and a `Design` needs both."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from ixtrial.designs.levels import Levels, size


@dataclass(frozen=True)
class Outline:
    """`Design` describes the fields, and checks them."""

    interventions: Levels | Mapping[str, Levels] = 2
    therapists: Levels | Mapping[str, Levels] | Literal[False] = 0
    replicates: int = 1
    batches: Levels = 1
    centres: Levels = 1
    nested: bool = False
    untreated: Sequence[str] = ()
    ratio: float | None = None
    caseloads: Mapping[str, int | Sequence[int]] | None = None
    first_batch: Mapping[str, int | str] | None = None
    last_batch: Mapping[str, int | str] | None = None
    delivers: Mapping[str, int | str] | None = None

    @property
    def factors(self) -> dict[str, Levels]:
        """The intervention factors, by the names that they have in terms: a lone one is I."""
        return dict(self.interventions) if isinstance(self.interventions, Mapping) else {"I": self.interventions}

    @property
    def treatments(self) -> int:
        """The number of interventions, counting each combination of several factors as one."""
        return math.prod(map(size, self.factors.values()))

    @property
    def sizes(self) -> dict[str, int]:
        """The numbers of therapists (in each centre, or in the largest), replicates, batches and centres."""
        centres = size(self.centres)
        if isinstance(self.therapists, Mapping):
            therapists = max(map(size, self.therapists.values()))
        else:
            therapists = int(self.therapists) if isinstance(self.therapists, int) else len(self.therapists) // centres
        return {
            "therapists": therapists,
            "replicates": self.replicates,
            "batches": size(self.batches),
            "centres": centres,
        }
