"""The intervention's effect within each subgroup, and the test of whether those differ."""

from __future__ import annotations

import math
from collections.abc import Iterator

import pandas as pd

from ixtrial.analysis.summarise import Summary
from ixtrial.engines.formulas import regression_formula
from ixtrial.errors import counted, listed
from ixtrial.output import numbers
from ixtrial.output.document import Block, Facts, Lead
from ixtrial.output.numbers import Numbers, table
from ixtrial.report.layout import f_test, f_tests
from ixtrial.report.names import pair_names


def pair_names_by_term(summary: Summary) -> dict[str, str]:
    return dict(zip(summary.tables["pairwise"]["term"], pair_names(summary.trial, summary.scale.sign), strict=True))


def names_in_subgroups(summary: Summary, rows: pd.DataFrame) -> list[str]:
    """The subgroup, after the comparison if there are several."""
    named = pair_names_by_term(summary)
    return [
        level if len(named) == 1 else f"{named[term]}: {level}" for term, level in rows[["term", "subgroup"]].to_numpy()
    ]


def subgroup_leads(summary: Summary) -> Iterator[Lead]:
    for row in summary.tables["subgroup_tests"].to_dict("records"):
        opening = f"Interaction {row['term']}{summary.trial.when}:"
        if math.isnan(row["p_value"]):
            yield Lead(
                f"{opening} no test, because in some subgroup an arm has no events or nothing but events.", "warning"
            )
        else:
            yield Lead(f"{opening} {f_test(row)}.")


def subgroup_blocks(summary: Summary) -> list[Block]:
    trial, scale, model = summary.trial, summary.scale, summary.prepared.subgroup
    if model is None:
        return []
    rows, name, pairs = summary.tables["subgroups"], str(model.subgroup), pair_names(trial, scale.sign)
    estimates, lows, highs = (scale.back_transform(rows[column]) for column in ("estimate", "conf_low", "conf_high"))
    columns = {
        f"Subgroup ({name}){trial.when}": names_in_subgroups(summary, rows),
        "Patients": Numbers(f"{count:,}" for count in rows["patients"]),
        pairs[0] if len(pairs) == 1 else "Estimate": Numbers(map(scale.figure, estimates, rows["std_error"])),
        f"{summary.level} CI": Numbers(map(scale.interval, lows, highs, rows["std_error"])),
        "df": Numbers(map(numbers.degrees, rows["df"])),
    }
    caption = "Judge by the interaction, and not by which intervals exclude no effect. They are not adjusted."
    if unknown := int(trial.patients[name].isna().sum()):
        caption += f" {name} is missing for {counted(unknown, 'patient')}, who count only in the main analysis."
    added = [term.name for term in model.random[len(summary.model.random) :] if model.roles.visit not in term.group]
    source = "From a second model. The results above are from the model without the interaction."
    if added:
        source += f" It has the further random terms {listed(added, most=20)}, which hold the interaction's error."
    formula = Facts([("Model", regression_formula(model))])
    return [f_tests("Interaction", summary.tables["subgroup_tests"], source), table(columns, caption), formula]
