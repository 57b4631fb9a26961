"""The full report of an analysis: its tables, with a methods paragraph and plots."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ixtrial import __version__
from ixtrial.analysis.findings import Findings
from ixtrial.analysis.plots import plots
from ixtrial.engines.runner import RegressionFit
from ixtrial.errors import counted, listed
from ixtrial.model.hasse import hasse_diagram
from ixtrial.model.strata import model_structure
from ixtrial.model.strata_table import in_symbols
from ixtrial.output import numbers
from ixtrial.output.document import Document, Figure, Section
from pure import NotOrthogonalError


def full_report(summary: Document, findings: Findings, fit: RegressionFit, backend: str) -> Document:
    means, by_therapist, effects, shares, residuals = plots(findings, fit)
    figures = {"Interventions": [means, by_therapist], "Variance components": [shares, effects]}
    sections = [replace(part, blocks=[*part.blocks, *figures.get(part.title, [])]) for part in summary.sections]
    sections.insert(
        [section.title for section in sections].index("Interventions"), Section("Methods", [methods(findings, backend)])
    )
    return Document(summary.title, [*sections, Section("Residuals", [residuals]), *_design(findings)])


def _design(findings: Findings) -> list[Section]:
    plan = findings.plan
    structure, caption = plan.balance.structure, ""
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
    return [Section("Structure", [Figure(hasse_diagram(structure).svg, caption, wide=True)])]


def methods(findings: Findings, backend: str) -> str:
    """A paragraph for a paper. It says only what the data show, so nothing of how patients were allocated."""
    plan = findings.plan
    roles, settings = plan.trial.roles, plan.settings
    words = {column: role for role, column in roles.pairs()}
    if len(roles.interventions) > 1:
        words |= {name: name for name in roles.interventions}
    fixed, random = (
        [" × ".join(map(words.__getitem__, term)) for term in part] for part in (plan.model.effects, plan.model.groups)
    )
    crossing = (
        "Each therapist delivered one intervention"
        if plan.model.nested
        else "Therapists were crossed with interventions"
    )
    sentences = [
        f"The trial was analysed as a {plan.model.name}, with {findings.sizes}.",
        f"{crossing}, and the analysis follows Walwyn, Bailey, Singh, Corrigan and Gilmour (arXiv:2601.16318).",
        f"The outcome, {roles.outcome}, was modelled by a linear mixed model fitted by restricted maximum likelihood, "
        f"with fixed effects for {listed([*fixed, *roles.covariates], most=50)}, and independent random effects for "
        f"{listed(random, most=50)}.",
        f"Tests and {numbers.percent(settings.level)} confidence intervals are two-sided and use "
        f"{findings.df_method} degrees of freedom.",
    ]
    if settings.adjust and len(findings.tables["pairwise"]) > 1:
        sentences.append("Pairwise p-values, but not intervals, were adjusted by Holm's method.")
    if plan.balance.structure:
        sentences.append(
            "As the design was orthogonal, each term was also tested in a multistratum analysis of variance, against "
            "the mean square, or combination of mean squares, that its expected mean square dictates."
        )
    components = findings.tables["variance_components"]
    if zeros := int(components["at_boundary"].sum()):
        sentences.append(f"The fit estimated {counted(zeros, 'variance component')} as zero.")
    if left_out := len(plan.trial.left_out):
        sentences.append(
            f"The analysis left out {counted(left_out, 'patient')} with missing data, and so assumes that these "
            "were missing at random."
        )
    engine = ""
    if backend == "r":
        import bridge

        versions = bridge.health().versions
        engine = f" with R {versions['R']}, lme4 {versions['lme4']} and lmerTest {versions['lmerTest']}"
    return " ".join([*sentences, f"Computations used ixtrial {__version__}{engine}."])
