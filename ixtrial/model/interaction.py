"""The further models that test whether the intervention's effect differs: by fixed centre or batch, or by subgroup."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from ixtrial import limits
from ixtrial.errors import InputError, listed, quoted
from ixtrial.findings import Finding, note
from ixtrial.model.choice import Variation, rows_of
from ixtrial.model.model import Model, RandomTerm, Term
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


def subgroup_model(patients: pd.DataFrame, rows: pd.DataFrame, model: Model) -> Model | None:
    """`model` with the subgroup crossed with the intervention, and with each random term.

    A difference between subgroups that varies from therapist to therapist is the interaction's error, just as I:T is
    the intervention's. Tested against the residual, it would be found too often.
    """
    roles, name = model.roles, model.roles.subgroup
    if name is None:
        return None
    _refuse_unusable(rows, model)
    known = patients[patients[name].notna()]
    fixed = [(name,), *((*effect, name) for effect in model.effects)]
    random = _random_terms(known, model, name)
    if roles.visit:
        fixed += [(*term, roles.visit) for term in fixed]
        random += [replace(term, group=(*term.group, roles.visit)) for term in random]
    added = [term for term in fixed if term not in model.fixed]
    return replace(model, fixed=(*model.fixed, *added), random=(*model.random, *random), strata=(), subgroup=name)


def _random_terms(patients: pd.DataFrame, model: Model, name: str) -> list[RandomTerm]:
    """Those that group the patients in a new way. A therapist's own trait adds none, and is tested against I:T."""
    roles = model.roles
    own = [term for term in model.random if set(term.group) <= set(roles.factors)]
    groupings = {term: partition(rows_of(patients, term.among), term.group) for term in own}
    for term in own:
        rows = rows_of(patients, term.among)
        if partition(rows, (*roles.interventions, name)).is_finer_than(groupings[term]):
            raise InputError(
                f"The interaction of the intervention with {quoted(name)} cannot be told from {term.name}: a subgroup "
                "must have more than one therapist, centre or batch, unless that factor is given as --fixed."
            )
        crossed = partition(rows, (*term.group, name))
        is_new = not any(
            other.among == term.among and crossed.is_equivalent_to(groupings[other]) for other in groupings
        )
        if is_new and crossed.levels < len(rows):
            groupings[replace(term, group=(*term.group, name))] = crossed
    return [term for term in groupings if term not in own]


def _refuse_unusable(rows: pd.DataFrame, model: Model) -> None:
    roles, name = model.roles, str(model.roles.subgroup)
    if not isinstance(rows[name].dtype, pd.CategoricalDtype):
        raise InputError(
            f"The subgroup {quoted(name)} is a measurement. Give it as --categorical, or make a column of its groups."
        )
    limits.check(f"subgroups in {quoted(name)}", rows[name].nunique(), limits.SUBGROUPS, "Make a column of its groups.")
    cells = [name, *roles.interventions, *filter(None, [roles.visit])]
    counts = rows.groupby(cells, observed=False).size()
    if (counts == 0).any():
        empty = listed(f"{name} {level}, {', '.join(others)}" for level, *others in counts.index[counts == 0])
        raise InputError(
            f"Every subgroup needs patients in every arm, and there are none in {empty}. Merge it with another, or "
            "leave its cells empty."
        )
