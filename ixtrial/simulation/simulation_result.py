"""What `simulate` returns: a study's chunks added up, and laid out for reading."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from ixtrial.errors import counted
from ixtrial.output import numbers
from ixtrial.output.document import Bullets, Document, Facts, Lead, Section, Table
from ixtrial.output.numbers import Numbers, table
from ixtrial.output.records import plain
from ixtrial.output.result import Result
from ixtrial.simulation import paper
from ixtrial.simulation.description import described, in_words, variance_notes
from ixtrial.simulation.scenario import METHODS, Scenario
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
        return _laid_out(self._study, self.summary, self.notes, self._beside_table_3)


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


def _laid_out(study: Study, summary: pd.DataFrame, notes: list[str], beside_table_3: bool) -> Document:
    scenario, failed = study.scenarios[0], int(summary["failed"].sum())
    lead = (
        f"{counted(len(study.scenarios), 'scenario')} of {counted(study.runs, 'run')}; {counted(failed, 'fit')} failed."
    )
    facts = [
        ("Design", str(scenario.design)),
        ("Truth", f"difference {scenario.difference:g}, so delta1 = {scenario.difference / 2:g}"),
        *described(scenario),
    ]
    if service := next((each.service for each in study.scenarios if each.service), None):
        facts.append(("Service", in_words(service)))
    settings = f"seed {study.seed}, alpha = {study.alpha:g}, {', '.join(study.analyses)}, by {study.backend}"
    facts.append(("Settings", settings))
    facts += [
        (f"Method {method}", METHODS[method]) for method in summary["method"].unique() if scenario.design.therapists
    ]
    estimates = {"Estimate": "estimate", "Bias": "bias", "Model SE": "std_error", "Empirical SE": "empirical_se"}
    rates = {"Type I": "type1", "Type II": "type2", "Coverage": "coverage", "Boundary": "boundary"}
    df = {"df 5%": "df_05", "Median": "df_median", "95%": "df_95", "No test": "no_test", "Failed": "failed"}
    variances = {
        name.removeprefix("var_"): name for name in summary if name.startswith("var_") and not name.endswith("_mcse")
    }
    narrow_columns = max(map(len, variances), default=0) <= 8 and summary["analysis"].nunique() == 1
    step = 6 if narrow_columns else 3
    groups = [dict(list(variances.items())[at : at + step]) for at in range(0, len(variances), step)]
    decimals = numbers.decimals_for(summary["std_error"].mean())
    sections = [Section("", [Lead(lead, "warning" if failed else "plain"), Facts(facts), Bullets(notes)])]
    if beside_table_3:
        sections.append(Section("Beside the paper's Table 3", [_beside_table_3(summary)]))
    sections += [
        Section("Error rates", [_table(summary, rates, 3)]),
        Section("Estimates of delta1", [_table(summary, estimates, decimals)]),
        Section("Degrees of freedom", [_table(summary, df, None)]),
    ]
    if groups:
        sections.append(Section("Mean variance estimates", [_table(summary, group, None) for group in groups]))
    return Document("Simulation", sections)


def _table(summary: pd.DataFrame, headings: Mapping[str, str], decimals: int | None) -> Table:
    labels = {"Method": "method", "delta3": "delta3", "delta2": "delta2", "Analysis": "analysis"}
    columns: dict[str, list[str]] = {
        heading: [value if isinstance(value, str) else f"{value:g}" for value in summary[name]]
        for heading, name in labels.items()
        if summary[name].nunique() > 1 or name == "method"
    }
    errors = summary[[f"{name}_mcse" for name in headings.values() if f"{name}_mcse" in summary]].max().max()
    for heading, name in headings.items():
        if decimals is not None:
            columns[heading] = Numbers(numbers.fixed(value, decimals) for value in summary[name])
        elif name.startswith("var_"):
            columns[heading] = Numbers(numbers.aligned(summary[name]))
        else:
            columns[heading] = Numbers("" if pd.isna(value) else f"{value:,.10g}" for value in summary[name])
    caption = f"Monte Carlo standard errors are at most {errors:.2g}." if errors > 0 else ""
    return table(columns, caption)


def _beside_table_3(summary: pd.DataFrame) -> Table:
    rows = []
    for row in summary[summary["analysis"] == "reml"].to_dict("records"):
        method, delta3, delta2 = key = row["method"], row["delta3"], row["delta2"]
        printed = []
        for (name, places), value in zip(paper.COLUMNS.items(), paper.TABLE_3[key], strict=True):
            mark = "*" if (key, name) in paper.NOT_REPLICATED else ""
            printed.append(f"{mark}{value:.{places}f}")
        ours = [numbers.fixed(row[name], places) for name, places in paper.COLUMNS.items()]
        rows += [[f"D{method}1, {delta3:g}, {delta2:g}", *ours], ["  printed", *printed]]
    headers = ["Design, d3, d2", "delta1", "SE", "Var T", "Var I:T", "Type I", "Type II", "Boundary"]
    caption = (
        "The variances and the boundary rate follow the paper's own definitions. A printed figure marked * does not "
        "replicate; docs/simulation.md says why."
    )
    return Table(headers, rows, [False] + [True] * len(paper.COLUMNS), caption)
