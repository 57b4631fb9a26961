"""An analysis laid out for reading."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from ixtrial.analysis.findings import Findings
from ixtrial.engines.formulas import regression_formula
from ixtrial.model.strata_table import error_text, in_symbols, skeleton
from ixtrial.output import numbers
from ixtrial.output.document import Block, Bullets, Document, Facts, Section, Table
from ixtrial.output.numbers import Numbers, table


def document(findings: Findings, engine: str, notes: Sequence[str]) -> Document:
    plan = findings.plan
    facts = [
        ("Data", plan.trial.source.name),
        ("Design", f"{plan.model.name.capitalize()}, {'orthogonal' if plan.balance.structure else 'not orthogonal'}"),
        ("Size", findings.sizes),
        ("Roles", str(plan.trial.roles)),
        ("Engine", engine),
    ]
    sections = [
        Section("", [*findings.leads(), Facts(facts)]),
        Section("Notes", [Bullets(notes)] if notes else []),
        Section("Interventions", _interventions(findings)),
        Section("Orthogonal contrasts", _contrasts(findings)),
        Section("Analysis of variance", _analysis_of_variance(findings)),
        Section("Regression (REML)", _regression(findings)),
        Section("Variance components", [_variance_components(findings)]),
    ]
    return Document(f"Analysis of {plan.trial.source.name}", [section for section in sections if section.blocks])


def _estimates(
    findings: Findings, heading: str, names: Sequence[str], rows: pd.DataFrame, caption: str = "", test: bool = True
) -> Table:
    decimals = [numbers.decimals_for(error) for error in rows["std_error"]]

    def column(name: str) -> Numbers:
        return Numbers(map(numbers.fixed, rows[name], decimals))

    interval = (
        f"{low} to {high}" if low else "" for low, high in zip(*map(column, ("conf_low", "conf_high")), strict=True)
    )
    columns = {
        heading: list(names),
        "Estimate": column("estimate"),
        "SE": column("std_error"),
        f"{numbers.percent(findings.plan.settings.level)} CI": Numbers(interval),
        "df": Numbers(map(numbers.degrees, rows["df"])),
    }
    if test:
        columns |= {"t": _statistics(rows), "p": _p_values(rows)}
    if "p_holm" in rows:
        columns["Holm p"] = Numbers(map(numbers.p_value, rows["p_holm"]))
    return table(columns, caption)


def _statistics(rows: pd.DataFrame) -> Numbers:
    return Numbers(numbers.fixed(value, 2) for value in rows["statistic"])


def _p_values(rows: pd.DataFrame) -> Numbers:
    return Numbers(map(numbers.p_value, rows["p_value"]))


def _interventions(findings: Findings) -> list[Block]:
    tables, both = findings.tables, findings.methods_differ
    adjusted = "Means are at the covariates' averages." if findings.plan.trial.roles.covariates else ""
    blocks: list[Block] = [
        _estimates(findings, "Mean", findings.mean_names, tables["means"], adjusted, test=False),
        _estimates(findings, "Difference, REML" if both else "Difference", findings.pair_names, tables["pairwise"]),
    ]
    if both:
        blocks.append(_estimates(findings, "Difference, ANOVA", findings.pair_names, tables["anova_pairwise"]))
    return blocks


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
        "df": Numbers(map(str, anova["df"])),
        "Sum sq": Numbers(numbers.aligned(anova["sum_sq"], 4)),
        "Error df": Numbers(map(numbers.degrees, anova["den_df"])),
        "F": _statistics(anova),
        "p": _p_values(anova),
    }
    return [Bullets(weights), _estimates(findings, "In the regression", regression["term"], regression), table(columns)]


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
        "F": Numbers([*_statistics(rows), ""]),
        "p": Numbers([*_p_values(rows), ""]),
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
    tables, plan = findings.tables, findings.plan
    coefficients, tests = tables["coefficients"], tables["anova"]
    columns = {
        "Term": list(tests["term"]),
        "df": Numbers(map(str, tests["num_df"])),
        "Error df": Numbers(map(numbers.degrees, tests["den_df"])),
        "F": _statistics(tests),
        "p": _p_values(tests),
    }
    facts = [
        ("Model", regression_formula(plan.model)),
        ("Coding", f"sum to zero for {' and '.join(plan.model.contrasts)}; {findings.df_method} df"),
        ("Criterion", f"{tables['criterion']['criterion'][0]:.4f}"),
    ]
    blocks: list[Block] = [Facts(facts), _estimates(findings, "Coefficient", coefficients["term"], coefficients)]
    return [*blocks, table(columns)] if len(coefficients) > 2 else blocks


def _variance_components(findings: Findings) -> Table:
    tables = findings.tables
    order = [*(":".join(term) for term in findings.plan.model.groups), "Residual"]
    rows = tables["variance_components"].set_index("group").loc[order]
    tests = tables["ranova"].reindex(range(len(order)))
    anova = tables["anova_variance_components"]["variance"]
    variances = numbers.aligned([*rows["variance"].mask(rows["at_boundary"], 0), *anova])
    columns = {
        "Term": order,
        "REML": Numbers(variances[: len(order)]),
        "": ["at zero" if flag else "" for flag in rows["at_boundary"]],
        "Share": Numbers(f"{share:.1%}" for share in rows["variance"] / rows["variance"].sum()),
        "ANOVA": Numbers(variances[len(order) :]),
        "LR test": _statistics(tests),
        "p": _p_values(tests),
    }
    return table(
        {name: column for name, column in columns.items() if any(column)},
        "The likelihood-ratio (LR) tests are ranova's, on 1 df. They are conservative, as zero is a boundary.",
    )
