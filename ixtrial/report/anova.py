"""The analysis of variance by strata, and the diagram of its structure."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ixtrial.analysis.summarise import Summary
from ixtrial.model.strata import model_structure
from ixtrial.output import numbers
from ixtrial.output.document import Block, Figure
from ixtrial.output.numbers import Numbers, table
from ixtrial.report.layout import p_values, statistics
from ixtrial.report.structure import error_text, hasse_diagram, in_symbols, skeleton
from pure import NotOrthogonalError


def anova_blocks(summary: Summary) -> list[Block]:
    structure, tests = summary.prepared.balance.structure, summary.tables["tests"]
    if structure is None:
        return []
    short, key = in_symbols(structure, summary.model)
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


def structure_blocks(summary: Summary) -> list[Block]:
    model, balance = summary.model, summary.prepared.balance
    structure, caption = balance.structure, ""
    if not model.strata:
        return []
    if structure is None:
        # Two rows a cell keep the finest term apart from the patients, whose number is then put right.
        cells = balance.cells.to_frame(index=False)
        try:
            structure = model_structure(cells.loc[cells.index.repeat(2)], model)
        except NotOrthogonalError:
            return []
        structure = replace(structure, levels=np.append(structure.levels[:-1], len(summary.trial.patients)))
        caption = "The levels and df are those of the design with no cell empty. "
        if structure.df[-1] <= 0:
            return []
    structure, key = in_symbols(structure, model)
    caption = f"Hasse diagram. {caption}U is the universal factor, and E has a level for each patient. {key}"
    return [Figure(hasse_diagram(structure), caption, wide=True)]
