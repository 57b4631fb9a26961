"""An analysis laid out for reading."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ixtrial.engines.formulas import regression_formula, residual_text
from ixtrial.output import numbers
from ixtrial.output.document import Block, Bullets, Document, Facts, Lead, Section, Table
from ixtrial.output.numbers import Numbers, table
from ixtrial.report.event_findings import EventFindings
from ixtrial.report.events import event_blocks
from ixtrial.report.layout import adjusted_tests, estimates, f_tests, p_values, statistics
from ixtrial.report.leads import Findings
from ixtrial.report.non_inferiority import conclusions, margin_blocks
from ixtrial.report.strata_table import error_text, in_symbols, skeleton
from ixtrial.report.subgroups import subgroup_blocks, subgroup_leads
from ixtrial.report.variation import therapist_blocks, variance_blocks
from ixtrial.report.visits import follow_up_blocks, matrix_blocks, visit_blocks
from ixtrial.settings import STRUCTURES


def leads(findings: Findings) -> list[Lead]:
    """The answers, and then the warnings about them all."""
    own = findings.leads()
    answers = len(own) - len(findings.cautions) - len(findings.shape)
    return [*own[:answers], *conclusions(findings), *subgroup_leads(findings), *own[answers:]]


def document(findings: Findings, engine: str, notes: Sequence[str]) -> Document:
    plan = findings.plan
    design = plan.model.name.capitalize()
    if plan.model.strata:
        design += ", orthogonal" if plan.balance.structure else ", not orthogonal"
    facts = [
        ("Data", plan.trial.source.name),
        ("Design", design),
        ("Size", findings.sizes),
        ("Roles", str(plan.trial.roles)),
        ("Engine", engine),
    ]
    sections = [
        Section("", [*leads(findings), Facts(facts)]),
        Section("Notes", [Bullets(notes)] if notes else []),
        Section(
            "Interventions", event_blocks(findings) if isinstance(findings, EventFindings) else _interventions(findings)
        ),
        Section("Non-inferiority", margin_blocks(findings)),
        Section("Subgroups", subgroup_blocks(findings)),
        Section("Orthogonal contrasts", _contrasts(findings)),
        Section("Visits", visit_blocks(findings)),
        Section("Follow-up", follow_up_blocks(findings)),
        Section("Therapists", therapist_blocks(findings)),
        Section("Does the effect differ?", _interactions(findings)),
        Section("Analysis of variance", _analysis_of_variance(findings)),
        Section(f"Regression ({findings.method})", _regression(findings)),
        Section("Variance components", [*variance_blocks(findings), *matrix_blocks(findings)]),
    ]
    return Document(f"Analysis of {plan.trial.source.name}", [section for section in sections if section.blocks])


def _interventions(findings: Findings) -> list[Block]:
    tables, both = findings.tables, findings.methods_differ
    roles, adjustments = findings.plan.trial.roles, []
    if roles.covariates:
        adjustments.append("Means are at the covariates' averages.")
    if roles.fixed:
        adjustments.append(f"Each {' and each '.join(roles.fixed)} has equal weight in the means.")
    blocks: list[Block] = [
        estimates(
            findings, f"Mean{findings.when}", findings.mean_names, tables["means"], " ".join(adjustments), test=False
        ),
    ]
    differences = {"pairwise": f"Difference{findings.when}"}
    if both:
        differences = {"pairwise": "Difference, REML", "anova_pairwise": "Difference, ANOVA"}
    for name, heading in differences.items():
        blocks.append(estimates(findings, heading, findings.pair_names, tables[name]))
        blocks += adjusted_tests(findings, heading, findings.pair_names, tables[name])
    return [*blocks, _standardised(findings)]


def _standardised(findings: Findings) -> Table:
    rows = findings.tables["standardised"]
    columns = {
        "Standardised difference": findings.pair_names,
        "Estimate": Numbers(numbers.fixed(value, 2) for value in rows["estimate"]),
        f"{numbers.percent(findings.plan.settings.level)} CI": numbers.intervals(rows, 2),
    }
    return table(columns, f"Divided by {rows['std_dev'][0]:.4g}, {findings.denominator}, which is taken as known.")


def _interactions(findings: Findings) -> list[Block]:
    if findings.interactions.empty:
        return []
    caption = "From a second model, with the interaction added. The results above are from the model without it."
    if findings.plan.trial.visits:
        caption += " The interaction is taken to be the same at every visit."
    return [f_tests("Interaction", findings.interactions, caption)]


def _contrasts(findings: Findings) -> list[Block]:
    regression, anova, plan = findings.tables["contrasts"], findings.tables["anova_contrasts"], findings.plan
    if regression.empty:
        return []
    weights = [
        f"{name}: "
        + ", ".join(f"{w:.3g} on {label}" for w, label in zip(row, plan.trial.levels(arm), strict=True) if w)
        for arm, contrasts in plan.contrasts.items()
        for name, row in contrasts.items()
    ]
    columns = {
        "In the ANOVA": list(anova["term"]),
        "df": Numbers(map(numbers.degrees, anova["df"])),
        "Sum sq": Numbers(numbers.aligned(anova["sum_sq"], 4)),
        "Error df": Numbers(map(numbers.degrees, anova["den_df"])),
        "F": statistics(anova),
        "p": p_values(anova),
    }
    heading = (
        f"As log {findings.ratio}s" if isinstance(findings, EventFindings) else f"In the regression{findings.when}"
    )
    return [Bullets(weights), estimates(findings, heading, regression["term"], regression), table(columns)]


def _analysis_of_variance(findings: Findings) -> list[Block]:
    structure, tests = findings.plan.balance.structure, findings.tables["tests"]
    if structure is None:
        return []
    short, key = in_symbols(structure, findings.plan.model)
    layout = skeleton(short)
    rows = tests.set_index("term").reindex(skeleton(structure)["source"])
    # The mean is not tested, even if a factor happens to share its name.
    rows.iloc[0] = float("nan")
    strata = {
        "Stratum": [*layout["stratum"].mask(layout["stratum"].duplicated(), ""), "Total"],
        "Source": [*layout["source"], ""],
        "df": Numbers(map(str, [*layout["df"], layout["df"].sum()])),
        "Mean sq": Numbers([*numbers.aligned(rows["mean_sq"], 4), ""]),
        "Expected mean square": [*layout["expected_mean_square"], ""],
        "F": Numbers([*statistics(rows), ""]),
        "p": Numbers([*p_values(rows), ""]),
    }
    tested = rows.iloc[1:-1]
    errors = {
        "Source": list(layout["source"][1:-1]),
        "Error term": [error_text(error) for error in layout["error"][1:-1]],
        "Mean sq": Numbers(numbers.aligned(tested["error_mean_sq"], 4)),
        "df": Numbers(numbers.degrees(df) or "no test" for df in tested["den_df"]),
    }
    return [
        table(strata, f"{key} ξ is a stratum's eigenvalue, and τ holds the fixed effects.".strip()),
        table(errors, "A test on one mean square is exact; one on several has Satterthwaite's approximate df."),
    ]


def _regression(findings: Findings) -> list[Block]:
    tables, model = findings.tables, findings.plan.model
    coefficients, criterion = tables["coefficients"], tables["criterion"]["criterion"][0]
    df = "the residual df" if findings.is_least_squares else f"{findings.df_method} df"
    facts = [("Model", regression_formula(model))]
    if residual := residual_text(model):
        structure = model.residual.structure
        what = f"a matrix of the visits ({STRUCTURES[structure]})" if structure else "a variance"
        facts.append(("Residual", f"{residual}: {what}{' for each arm' if model.residual.by else ''}"))
    coding = f"sum to zero for {' and '.join(model.contrasts)}"
    if isinstance(findings, EventFindings):
        family = f"{findings.distribution}, with the {'logit' if findings.is_binary else 'log'} link"
        method = ", by Laplace's approximation" if model.random else ""
        facts += [("Family", family), ("Coding", coding), ("Criterion", f"{criterion:.6f}: -2 log likelihood{method}")]
    else:
        shifted = f"{criterion:.6f}, which is {criterion - _coding_shift(findings):.6f} under treatment coding"
        facts += [("Coding", f"{coding}; {df}"), ("Criterion", shifted)]
    blocks: list[Block] = [Facts(facts), estimates(findings, "Coefficient", coefficients["term"], coefficients)]
    return [*blocks, f_tests("Term", tables["anova"], "Type III tests.")] if len(coefficients) > 2 else blocks


def _coding_shift(findings: Findings) -> float:
    """What sum-to-zero coding adds to the REML criterion: twice the log determinant of the change of columns.

    That determinant is k for a factor of k levels, raised to the number of the other factors' combinations, the
    visit's among them.
    """
    trial = findings.plan.trial
    levels = [len(trial.levels(name)) for name in trial.roles.interventions]
    visits = len(trial.visits.labels) if trial.visits else 1
    return 2 * visits * sum(math.prod(levels) / k * math.log(k) for k in levels)
