"""The intervention's effect within each subgroup, and the test of whether those differ."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ixtrial.engines.formulas import regression_formula
from ixtrial.errors import counted, listed
from ixtrial.output import numbers
from ixtrial.output.document import Block, Facts, Lead
from ixtrial.output.numbers import Numbers, table
from ixtrial.report.layout import f_tests
from ixtrial.report.leads import Findings


def subgroup_tests(findings: Findings) -> pd.DataFrame:
    """An F test of each effect's interaction with the subgroup, at the primary visit if there are several."""
    tests, model = findings.tables["subgroup_tests"], findings.plan.subgroup
    if model is None:
        return tests
    terms = [":".join((*effect, str(model.subgroup))) for effect in model.effects]
    own = tests.assign(term=terms) if model.roles.visit else tests[tests["term"].isin(terms)]
    return own[["term", "num_df", "den_df", "statistic", "p_value"]].reset_index(drop=True)


def subgroup_effects(findings: Findings) -> pd.DataFrame:
    rows, trial = findings.tables["subgroups"].rename(columns={"by": "subgroup"}), findings.plan.trial
    sizes = (
        trial.patients_in_rows.groupby(trial.patients[trial.roles.subgroup], observed=True).sum() if len(rows) else {}
    )
    rows.insert(2, "patients", [int(sizes[level]) for level in rows["subgroup"]])
    return rows


def names_in_subgroups(findings: Findings, rows: pd.DataFrame) -> list[str]:
    """The subgroup, after the comparison if there are several."""
    pairs = findings.comparison_names
    named = dict(zip(findings.tables["pairwise"]["term"], pairs, strict=True))
    return [
        level if len(named) == 1 else f"{named[term]}: {level}" for term, level in rows[["term", "subgroup"]].to_numpy()
    ]


def subgroup_leads(findings: Findings) -> Iterator[Lead]:
    for row in subgroup_tests(findings).to_dict("records"):
        opening = f"Interaction {row['term']}{findings.when}:"
        if math.isnan(row["p_value"]):
            yield Lead(
                f"{opening} no test, because in some subgroup an arm has no events or nothing but events.", "warning"
            )
            continue
        df = f"{row['num_df']:.0f} and {numbers.degrees(row['den_df'])} df"
        yield Lead(f"{opening} F = {row['statistic']:.2f} on {df}, {numbers.p_phrase(row['p_value'])}.")


def subgroup_blocks(findings: Findings) -> list[Block]:
    plan = findings.plan
    if plan.subgroup is None:
        return []
    rows, name = subgroup_effects(findings), str(plan.subgroup.subgroup)
    figures = rows[["estimate", "conf_low", "conf_high"]].to_numpy(float)
    if plan.has_events:
        with np.errstate(over="ignore"):
            texts = [list(map(numbers.ratio, each)) for each in np.exp(figures)]
    else:
        decimals = map(numbers.decimals_for, rows["std_error"])
        texts = [
            [numbers.fixed(value, places) for value in each] for each, places in zip(figures, decimals, strict=True)
        ]
    heading = findings.comparison_names[0] if len(findings.pair_names) == 1 else "Estimate"
    columns = {
        f"Subgroup ({name}){findings.when}": names_in_subgroups(findings, rows),
        "Patients": Numbers(f"{count:,}" for count in rows["patients"]),
        heading: Numbers(estimate for estimate, _, _ in texts),
        f"{numbers.percent(plan.settings.level)} CI": Numbers(low and f"{low} to {high}" for _, low, high in texts),
        "df": Numbers(map(numbers.degrees, rows["df"])),
    }
    caption = "Judge by the interaction, and not by which intervals exclude no effect. They are not adjusted."
    if unknown := int(plan.trial.patients[name].isna().sum()):
        caption += f" {name} is missing for {counted(unknown, 'patient')}, who count only in the main analysis."
    added = [
        term.name for term in plan.subgroup.random[len(plan.model.random) :] if plan.model.roles.visit not in term.group
    ]
    source = "From a second model. The results above are from the model without the interaction."
    if added:
        source += f" It has the further random terms {listed(added, most=20)}, which hold the interaction's error."
    model = Facts([("Model", regression_formula(plan.subgroup))])
    return [f_tests("Interaction", subgroup_tests(findings), source), table(columns, caption), model]
