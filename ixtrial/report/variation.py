"""Where the outcome's variation lies, laid out for reading: the therapists, and every variance."""

from __future__ import annotations

import pandas as pd

from ixtrial.analysis.summarise import Summary
from ixtrial.data.patients.trial import Trial
from ixtrial.errors import listed
from ixtrial.output import numbers
from ixtrial.output.document import Block, Table
from ixtrial.output.numbers import Numbers, table


def therapist_blocks(summary: Summary) -> list[Block]:
    trial, rows = summary.trial, summary.tables["caseloads"]
    if trial.roles.therapist is None:
        return []
    ranges = [
        f"{row['median_caseload']:g} ({row['least_caseload']:g} to {row['greatest_caseload']:g})"
        if row["therapists"]
        else ""
        for row in rows.to_dict("records")
    ]
    caseloads = {
        "Arm": [trial.arm_name(arm) for arm in rows["intervention"]],
        "Patients": Numbers(f"{count:,}" for count in rows["patients"]),
        "Therapists": Numbers(f"{count:,}" if count else "none" for count in rows["therapists"]),
        "Median caseload (range)": Numbers(ranges),
    }
    if len(summary.tables["intraclass"]):
        return [table(caseloads), _intraclass(summary)]
    if summary.prepared.family.has_residual:
        return [table(caseloads), "There is no intraclass correlation, as the model has no variance for therapists."]
    return [table(caseloads)]


def _places(trial: Trial, by_arm: bool) -> dict[str, str]:
    """Words for the engines' name of each arm, each visit or each arm's visit."""
    arms = {arm: trial.arm_name(arm) for arm in trial.arms.cat.categories}
    if not trial.visits:
        return arms
    visits = {visit: trial.visit_name(visit) for visit in trial.visits.labels}
    if not by_arm:
        return visits
    return {f"{arm}:{visit}": f"{arms[arm]} at {visits[visit]}" for arm in arms for visit in visits}


def _intraclass_names(summary: Summary) -> list[str]:
    trial, by = summary.trial, summary.model.intraclass_by
    if not by:
        return ["In every arm"]
    by_arm = by != (trial.roles.visit,)
    places = _places(trial, by_arm)
    return [f"{'In' if by_arm else 'At'} {places[term]}" for term in summary.tables["intraclass"]["term"]]


def _intraclass(summary: Summary) -> Table:
    rows, model = summary.tables["intraclass"], summary.model
    columns = {
        "Intraclass correlation": _intraclass_names(summary),
        "Estimate": Numbers(numbers.fixed(value, 3) for value in rows["icc"]),
        f"{summary.level} CI": numbers.intervals(rows, 3),
    }
    share = f"The variance of {listed(model.therapist_terms, most=16)}, as a share of that and the residual's"
    if blocks := [name for name in (model.roles.centre, model.roles.batch) if name]:
        share += f": the correlation within one {' and '.join(blocks)}"
    return table(columns, f"{share}.")


def ordered_variances(summary: Summary) -> pd.DataFrame:
    """The variance components in the model's order, indexed by a name for each."""
    trial, model, rows = summary.trial, summary.model, summary.tables["variance_components"]
    random = rows.set_index("group").loc[[term.name for term in model.random]]
    residuals = rows[rows["group"] == "Residual"]
    places = _places(trial, bool(model.residual.by))
    names = [f"Residual, {places[term]}" if term else "Residual" for term in residuals["term"]]
    return pd.concat([random, residuals.set_axis(names)])[["variance", "at_boundary"]]


def is_shared_by_all(summary: Summary) -> bool:
    """Whether every patient has every variance, so that they add up to one total."""
    return (
        summary.prepared.family.has_residual and summary.model.residual.is_one_variance and not summary.trial.untreated
    )


def variance_blocks(summary: Summary) -> list[Block]:
    rows, tables = ordered_variances(summary), summary.tables
    if rows.empty:
        return []
    tests = tables["ranova"][["statistic", "p_value"]].astype(float).reindex(range(len(rows)))
    anova = tables["anova_variance_components"]["variance"]
    variances = numbers.aligned([*rows["variance"].mask(rows["at_boundary"], 0), *anova])
    shares = rows["variance"] / rows["variance"].sum() if is_shared_by_all(summary) and len(rows) > 1 else []
    columns = {
        "Term": list(rows.index),
        "REML" if summary.prepared.family.has_residual else "Variance": Numbers(variances[: len(rows)]),
        "": ["at zero" if flag else "" for flag in rows["at_boundary"]],
        "Share": Numbers(f"{share:.1%}" for share in shares),
        "ANOVA": Numbers(variances[len(rows) :]),
        "LR test": Numbers(numbers.fixed(value, 2) for value in tests["statistic"]),
        "p": Numbers(map(numbers.p_value, tests["p_value"])),
    }
    caption = "The likelihood-ratio (LR) tests are ranova's, on 1 df. They are conservative, as zero is a boundary."
    shown = {name: column for name, column in columns.items() if any(column)}
    if summary.scale.link:
        return [table(shown, f"On the scale of {summary.scale.link}.")]
    return [table(shown, caption if len(tables["ranova"]) else "")]
