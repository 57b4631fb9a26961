"""A study's chunks added up into the `Simulation` that `simulate` returns."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import pandas as pd

from ixtrial.output.document import Document
from ixtrial.output.records import plain
from ixtrial.output.result import Result
from ixtrial.simulation import study_tables
from ixtrial.simulation.description import variance_notes
from ixtrial.simulation.scenario import Scenario
from ixtrial.simulation.study import Study
from ixtrial.simulation.totals import Totals


class Simulation(Result):
    """`summary` has a row for each scenario and analysis, and `runs`, if they were kept, one for each run of those."""

    def __init__(self, study: Study, chunks: Iterator[dict[str, Any]], beside_table_3: bool) -> None:
        self._study, self._beside_table_3 = study, beside_table_3
        summary, runs = _added_up(study, chunks)
        self.seed: str = study.seed
        self.summary: pd.DataFrame = summary
        self.runs: pd.DataFrame | None = runs
        self.notes: list[str] = _notes(study.scenarios[0], summary)

    def to_dict(self) -> dict[str, Any]:
        """The study's settings, its summary and its notes, as `--format json` prints them."""
        return plain(self._study.to_dict() | {"summary": self.summary, "notes": self.notes})

    def _main_table(self) -> pd.DataFrame:
        return self.summary

    def _document(self) -> Document:
        return study_tables.document(self._study, self.summary, self.notes, self._beside_table_3)


def _added_up(study: Study, chunks: Iterator[dict[str, Any]]) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    totals: dict[tuple[int, str], Totals] = defaultdict(Totals)
    kept = []
    for chunk in chunks:
        at = chunk["scenario"]
        for name in study.analyses:
            totals[at, name].add(Totals(**chunk["totals"][name]))
            if study.keep_runs:
                kept.append(pd.DataFrame(_labels(study.scenarios[at], name) | chunk["kept"][name]))
    summary = pd.DataFrame(
        _labels(study.scenarios[at], name) | total.summary(study.scenarios[at].difference / 2)
        for (at, name), total in totals.items()
    )
    return summary, pd.concat(kept, ignore_index=True) if kept else None


def _notes(scenario: Scenario, summary: pd.DataFrame) -> list[str]:
    notes = variance_notes(scenario)
    if summary[["failed", "no_test"]].any(axis=None):
        notes.append("A run that failed or had no test counts as not rejecting, and has no interval.")
    if scenario.truth.why_no_test and summary["no_test"].any():
        notes.append(scenario.truth.why_no_test)
    return notes


def _labels(scenario: Scenario, analysis: str) -> dict[str, Any]:
    return {"method": scenario.method, "delta2": scenario.delta2, "delta3": scenario.delta3, "analysis": analysis}
