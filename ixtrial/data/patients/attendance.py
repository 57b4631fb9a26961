"""A trial's visits, and who was seen at each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

ATTENDANCE = ["visit", "intervention", "patients", "seen", "analysed"]
PATTERNS = ["pattern", "kind", "intervention", "patients"]
KINDS = ["complete", "dropped out", "intermittent", "incomplete", "never seen"]
SEEN, MISSED = "X", "."


@dataclass(frozen=True, eq=False)
class Visits:
    """With one outcome for each patient, a trial has `NO_VISITS`, which is false and has empty tables."""

    labels: list[str]  # in order
    primary: str
    is_ordered: bool  # whether that order is known, or is only one to show them in
    # For every patient who has an arm, analysed or not:
    seen: pd.DataFrame  # whether they have an outcome, in a column for each visit
    arms: pd.Series
    analysed: pd.Series

    def __bool__(self) -> bool:
        return bool(self.labels)

    @property
    def is_primary(self) -> list[bool]:
        return [label == self.primary for label in self.labels]

    def attendance(self) -> pd.DataFrame:
        """For each visit and arm: the arm's patients, those who have an outcome there, and those of them analysed."""
        rows = [
            (visit, arm, len(seen), int(seen.sum()), int((seen & self.analysed[seen.index]).sum()))
            for visit in self.labels
            for arm, seen in self.seen[visit].groupby(self.arms, observed=True)
        ]
        return pd.DataFrame(rows, columns=ATTENDANCE)

    def patterns(self) -> pd.DataFrame:
        """Each arm's patients by the visits at which they were seen: the complete first, then those who left."""
        if not self:
            return pd.DataFrame(columns=PATTERNS)
        marks = np.where(self.seen[self.labels], SEEN, MISSED)
        counts = pd.crosstab(pd.Series(map("".join, marks), self.seen.index), self.arms)
        kinds = {pattern: self._kind(pattern) for pattern in counts.index}
        order = sorted(kinds, key=lambda pattern: (KINDS.index(kinds[pattern]), pattern.count(MISSED), pattern))
        rows = [(pattern, kinds[pattern], arm, int(counts.loc[pattern, arm])) for pattern in order for arm in counts]
        return pd.DataFrame(rows, columns=PATTERNS)

    def _kind(self, pattern: str) -> str:
        if MISSED not in pattern:
            return "complete"
        if SEEN not in pattern:
            return "never seen"
        if not self.is_ordered:
            return "incomplete"
        return "intermittent" if MISSED + SEEN in pattern else "dropped out"


NO_VISITS = Visits([], "", True, pd.DataFrame(), pd.Series(), pd.Series())
