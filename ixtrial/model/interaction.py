"""The model for a test of whether the intervention's effect differs between fixed centres or batches."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from ixtrial.errors import listed
from ixtrial.findings import Finding, note
from ixtrial.model.choice import Variation, rows_of
from ixtrial.model.model import Model, Term
from ixtrial.model.strata import partition

# Each is a column of the model matrix, and the test of so many would take minutes.
MOST_CELLS = 500


def interaction_model(
    patients: pd.DataFrame, model: Model, family: Variation, columns: int
) -> tuple[Model | None, list[Finding]]:
    """`model`, of `columns` coefficients, with each such interaction that can be tested; and notes on them."""
    added: list[Term] = []
    notes = []
    for name in (name for name in model.roles.fixed if (name,) in model.fixed):
        cells = (*model.roles.interventions, name)
        columns += (partition(patients, cells[:-1]).levels - 1) * (partition(patients, (name,)).levels - 1)
        if cause := _obstacle(patients, model, family, cells, columns):
            text = f"The interaction of the intervention with {name} is not tested: {cause}."
            notes.append(note("interaction-not-tested", text))
        else:
            added += [(*effect, name) for effect in model.effects]
            arms = patients[list(cells)].drop_duplicates()[name].value_counts()
            if lacking := list(arms.index[arms < partition(patients, cells[:-1]).levels]):
                text = f"An arm has no patient in {name} {listed(lacking)}, so the interaction has fewer df."
                notes.append(note("interaction-has-fewer-df", text))
    return (replace(model, fixed=(*model.fixed, *added)) if added else None), notes


def _obstacle(patients: pd.DataFrame, model: Model, family: Variation, cells: Term, columns: int) -> str | None:
    if partition(patients, cells).levels > MOST_CELLS:
        return f"it has more than the limit of {MOST_CELLS} cells"
    if len(family.informative(patients, model.roles, cells)) < len(patients):
        return f"in some {cells[-1]} an arm has no events, or nothing but events, so there is no Wald test"
    for term in (term for term in model.random if model.roles.visit not in term.group):
        rows = rows_of(patients, term.among)
        if partition(rows, cells).is_finer_than(partition(rows, term.group)):
            return f"it cannot be told from {term.name}"
    if not family.has_residual:
        return None
    largest = patients.groupby(list(cells), observed=True).size().groupby(level=list(cells[:-1]), observed=True).max()
    if columns >= len(patients) or (model.residual.by and largest.min() == 1):
        return "it would leave no df for the residual variance"
    return None
