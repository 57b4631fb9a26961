"""A study's chunks added up into the `Simulation` that `simulate` returns."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ixtrial.designs.shape import Shape
from ixtrial.designs.variances import LOGISTIC_VARIANCE, RESIDUAL, by_component
from ixtrial.output.document import Document
from ixtrial.output.records import plain
from ixtrial.output.result import Result
from ixtrial.simulation import study_tables
from ixtrial.simulation.scenario import Scenario
from ixtrial.simulation.study import Study
from ixtrial.simulation.totals import Totals


@dataclass(eq=False, repr=False, kw_only=True)
class Simulation(Result):
    """`summary` has a row for each scenario and analysis, and `runs`, if they were kept, one for each run of those."""

    seed: str
    summary: pd.DataFrame
    runs: pd.DataFrame | None
    notes: list[str]
    _study: Study
    _beside_table_3: bool

    def to_dict(self) -> dict[str, Any]:
        """The study's settings, its summary and its notes, as `--format json` prints them."""
        return plain(self._study.to_dict() | {"summary": self.summary, "notes": self.notes})

    def _main_table(self) -> pd.DataFrame:
        return self.summary

    def _document(self) -> Document:
        return study_tables.document(self._study, self.summary, self.notes, self._beside_table_3)


def summarise(study: Study, chunks: Iterator[dict[str, Any]], beside_table_3: bool) -> Simulation:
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
    first = study.scenarios[0]
    notes = variance_notes(first)
    if summary[["failed", "no_test"]].any(axis=None):
        notes.append("A run that failed or had no test counts as not rejecting, and has no interval.")
    if first.risk is not None and summary["no_test"].any():
        notes.append("A run has no test, and no estimate, if an arm has no events or nothing but events.")
    return Simulation(
        seed=study.seed,
        summary=summary,
        runs=pd.concat(kept, ignore_index=True) if kept else None,
        notes=notes,
        _study=study,
        _beside_table_3=beside_table_3,
    )


def variance_notes(scenario: Scenario) -> list[str]:
    """On the variances that had to be assumed, moved or left unused."""
    shape = Shape.of(scenario.design, scenario.fixed or ())
    return by_component(shape, {RESIDUAL: LOGISTIC_VARIANCE} | scenario.variances.at_one_visit).notes


def _labels(scenario: Scenario, analysis: str) -> dict[str, Any]:
    return {"method": scenario.method, "delta2": scenario.delta2, "delta3": scenario.delta3, "analysis": analysis}
