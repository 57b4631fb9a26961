"""An analysis laid out for reading: its sections, in order."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from ixtrial.analysis.summarise import Summary
from ixtrial.engines.formulas import regression_formula, residual_text
from ixtrial.findings import notes_in
from ixtrial.output.document import Block, Bullets, Document, Facts, Section
from ixtrial.report import forest, plots
from ixtrial.report.anova import anova_blocks, structure_blocks
from ixtrial.report.effects import contrast_blocks, effect_blocks
from ixtrial.report.layout import estimates, f_tests
from ixtrial.report.leads import leads
from ixtrial.report.methods import methods
from ixtrial.report.names import sizes
from ixtrial.report.non_inferiority import margin_blocks
from ixtrial.report.subgroups import subgroup_blocks
from ixtrial.report.variation import therapist_blocks, variance_blocks
from ixtrial.report.visits import follow_up_blocks, matrix_blocks, visit_blocks
from ixtrial.settings import STRUCTURES


def document(summary: Summary, in_full: bool = False) -> Document:
    """`in_full`, it has a methods paragraph and plots too."""

    def further(part: Callable[[Summary], Iterable[Block]]) -> Iterable[Block]:
        return part(summary) if in_full else ()

    notes = notes_in(summary.findings)
    sections = [
        Section("", [*leads(summary), _facts(summary)]),
        Section("Notes", [Bullets(notes)] if notes else []),
        Section("Methods", [methods(summary)] if in_full else []),
        Section("Interventions", [*effect_blocks(summary), *further(plots.of_the_arms)]),
        Section("Non-inferiority", [*margin_blocks(summary), *further(forest.against_the_margin)]),
        Section("Subgroups", [*subgroup_blocks(summary), *further(forest.by_subgroup)]),
        Section("Orthogonal contrasts", contrast_blocks(summary)),
        Section("Visits", [*visit_blocks(summary), *further(plots.of_the_visits)]),
        Section("Follow-up", follow_up_blocks(summary)),
        Section("Therapists", therapist_blocks(summary)),
        Section("Does the effect differ?", _interactions(summary)),
        Section("Analysis of variance", anova_blocks(summary)),
        Section(f"Regression ({summary.wording.method})", _regression(summary)),
        Section(
            "Variance components",
            [*variance_blocks(summary), *matrix_blocks(summary), *further(plots.of_the_variances)],
        ),
        Section("Residuals", [summary.wording.check_of_fit(summary.regression)] if in_full else []),
        Section("Structure", [*further(structure_blocks)]),
    ]
    return Document(f"Analysis of {summary.trial.source.name}", [section for section in sections if section.blocks])


def _facts(summary: Summary) -> Facts:
    trial, design = summary.trial, summary.model.name.capitalize()
    if summary.model.strata:
        design += ", orthogonal" if summary.prepared.balance.structure else ", not orthogonal"
    return Facts(
        [
            ("Data", trial.source.name),
            ("Design", design),
            ("Size", sizes(trial)),
            ("Roles", str(trial.roles)),
            ("Engine", f"{'R' if summary.backend == 'r' else 'pure (numpy)'}, {summary.reason}"),
        ]
    )


def _interactions(summary: Summary) -> list[Block]:
    if summary.tables["interactions"].empty:
        return []
    caption = "From a second model, with the interaction added. The results above are from the model without it."
    if summary.trial.visits:
        caption += " The interaction is taken to be the same at every visit."
    return [f_tests("Interaction", summary.tables["interactions"], caption)]


def _regression(summary: Summary) -> list[Block]:
    model, coefficients = summary.model, summary.tables["coefficients"]
    facts = [("Model", regression_formula(model))]
    if residual := residual_text(model):
        structure = model.residual.structure
        what = f"a matrix of the visits ({STRUCTURES[structure]})" if structure else "a variance"
        facts.append(("Residual", f"{residual}: {what}{' for each arm' if model.residual.by else ''}"))
    coding = f"sum to zero for {' and '.join(model.contrasts)}"
    facts += summary.wording.regression_facts(coding, summary.regression.criterion)
    blocks: list[Block] = [Facts(facts), estimates(summary, "Coefficient", coefficients["term"], coefficients)]
    if len(coefficients) > 2:
        blocks.append(f_tests("Term", summary.tables["fixed_tests"], "Type III tests."))
    return blocks
