"""Where the outcome's variation lies, laid out for reading: the therapists, and every variance."""

from __future__ import annotations

import pandas as pd

from ixtrial.analysis.prepare import Plan
from ixtrial.analysis.wording import arm_name, visit_name
from ixtrial.data.patients.caseloads import caseload_table
from ixtrial.errors import listed
from ixtrial.output import numbers
from ixtrial.output.document import Block, Table
from ixtrial.output.numbers import Numbers, table
from ixtrial.report.leads import Findings


def therapist_blocks(findings: Findings) -> list[Block]:
    plan = findings.plan
    if plan.trial.roles.therapist is None:
        return []
    rows = caseload_table(plan.trial)
    ranges = [
        f"{row['median_caseload']:g} ({row['least_caseload']:g} to {row['greatest_caseload']:g})"
        if row["therapists"]
        else ""
        for row in rows.to_dict("records")
    ]
    caseloads = {
        "Arm": [arm_name(plan, arm) for arm in rows["intervention"]],
        "Patients": Numbers(f"{count:,}" for count in rows["patients"]),
        "Therapists": Numbers(f"{count:,}" if count else "none" for count in rows["therapists"]),
        "Median caseload (range)": Numbers(ranges),
    }
    if plan.has_events:
        return [table(caseloads)]
    if findings.tables["intraclass"].empty:
        return [table(caseloads), "There is no intraclass correlation, as the model has no variance for therapists."]
    return [table(caseloads), _intraclass(findings)]


def _places(plan: Plan, by_arm: bool) -> dict[str, str]:
    """Words for the engines' name of each arm, each visit or each arm's visit."""
    arms = {arm: arm_name(plan, arm) for arm in plan.trial.arms.cat.categories}
    if plan.trial.visits is None:
        return arms
    visits = {visit: visit_name(plan, visit) for visit in plan.trial.visits.labels}
    if not by_arm:
        return visits
    return {f"{arm}:{visit}": f"{arms[arm]} at {visits[visit]}" for arm in arms for visit in visits}


def _intraclass_names(findings: Findings) -> list[str]:
    plan = findings.plan
    if not plan.intraclass_by:
        return ["In every arm"]
    by_arm = plan.intraclass_by != (plan.trial.roles.visit,)
    places = _places(plan, by_arm)
    return [f"{'In' if by_arm else 'At'} {places[term]}" for term in findings.tables["intraclass"]["term"]]


def _intraclass(findings: Findings) -> Table:
    rows, model = findings.tables["intraclass"], findings.plan.model
    columns = {
        "Intraclass correlation": _intraclass_names(findings),
        "Estimate": Numbers(numbers.fixed(value, 3) for value in rows["icc"]),
        f"{numbers.percent(findings.plan.settings.level)} CI": numbers.intervals(rows, 3),
    }
    share = f"The variance of {listed(model.therapist_terms, most=16)}, as a share of that and the residual's"
    if blocks := [name for name in (model.roles.centre, model.roles.batch) if name]:
        share += f": the correlation within one {' and '.join(blocks)}"
    return table(columns, f"{share}.")


def ordered_variances(findings: Findings) -> pd.DataFrame:
    """The variance components in the model's order, indexed by a name for each."""
    plan, rows = findings.plan, findings.tables["variance_components"]
    random = rows.set_index("group").loc[[term.name for term in plan.model.random]]
    residuals = rows[rows["group"] == "Residual"]
    places = _places(plan, bool(plan.model.residual.by))
    names = [f"Residual, {places[term]}" if term else "Residual" for term in residuals["term"]]
    return pd.concat([random, residuals.set_axis(names)])[["variance", "at_boundary"]]


def is_shared_by_all(findings: Findings) -> bool:
    """Whether every patient has every variance, so that they add up to one total."""
    plan = findings.plan
    return plan.model.residual.is_one_variance and not plan.trial.untreated and not plan.has_events


def variance_blocks(findings: Findings) -> list[Block]:
    rows, tables = ordered_variances(findings), findings.tables
    if rows.empty:
        return []
    tests = tables["ranova"][["statistic", "p_value"]].astype(float).reindex(range(len(rows)))
    anova = tables["anova_variance_components"]["variance"]
    variances = numbers.aligned([*rows["variance"].mask(rows["at_boundary"], 0), *anova])
    shares = rows["variance"] / rows["variance"].sum() if is_shared_by_all(findings) and len(rows) > 1 else []
    columns = {
        "Term": list(rows.index),
        "Variance" if findings.plan.has_events else "REML": Numbers(variances[: len(rows)]),
        "": ["at zero" if flag else "" for flag in rows["at_boundary"]],
        "Share": Numbers(f"{share:.1%}" for share in shares),
        "ANOVA": Numbers(variances[len(rows) :]),
        "LR test": Numbers(numbers.fixed(value, 2) for value in tests["statistic"]),
        "p": Numbers(map(numbers.p_value, tests["p_value"])),
    }
    caption = "The likelihood-ratio (LR) tests are ranova's, on 1 df. They are conservative, as zero is a boundary."
    shown = {name: column for name, column in columns.items() if any(column)}
    if findings.plan.has_events:
        return [table(shown, f"On the scale of log {'odds' if findings.plan.model.family == 'binary' else 'rates'}.")]
    return [table(shown, caption if len(tables["ranova"]) else "")]
