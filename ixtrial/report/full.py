"""The full report of an analysis: its tables, with a methods paragraph and plots."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ixtrial.engines.runner import RegressionFit
from ixtrial.model.strata import model_structure
from ixtrial.output.document import Document, Figure, Section
from ixtrial.report.forest import forest_plots
from ixtrial.report.hasse import hasse_diagram
from ixtrial.report.leads import Findings
from ixtrial.report.methods import methods
from ixtrial.report.plots import plots
from ixtrial.report.strata_table import in_symbols
from pure import NotOrthogonalError


def full_report(summary: Document, findings: Findings, fit: RegressionFit, backend: str) -> Document:
    figures = plots(findings, fit) | forest_plots(findings)
    sections = [replace(part, blocks=[*part.blocks, *figures.get(part.title, [])]) for part in summary.sections]
    sections.insert(
        [section.title for section in sections].index("Interventions"), Section("Methods", [methods(findings, backend)])
    )
    return Document(summary.title, [*sections, Section("Residuals", figures["Residuals"]), *_design(findings)])


def _design(findings: Findings) -> list[Section]:
    plan = findings.plan
    structure, caption = plan.balance.structure, ""
    if not plan.model.strata:
        return []
    if structure is None:
        # Two rows a cell keep the finest term apart from the patients, whose number is then put right.
        cells = plan.balance.cells.to_frame(index=False)
        try:
            structure = model_structure(cells.loc[cells.index.repeat(2)], plan.model)
        except NotOrthogonalError:
            return []
        structure = replace(structure, levels=np.append(structure.levels[:-1], len(plan.trial.patients)))
        caption = "The levels and df are those of the design with no cell empty. "
        if structure.df[-1] <= 0:
            return []
    structure, key = in_symbols(structure, plan.model)
    caption = f"Hasse diagram. {caption}U is the universal factor, and E has a level for each patient. {key}"
    return [Section("Structure", [Figure(hasse_diagram(structure), caption, wide=True)])]
