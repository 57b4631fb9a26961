"""A model's terms as partitions of the patients, and the strata that they give."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from ixtrial.data.columns.roles import Roles
from ixtrial.model.model import Model, Term
from pure.entrances.structure import Factor, Structure, infimum, orthogonal_structure

# The random terms of the paper's designs, when none is pooled or confounded.
BLOCK_TERMS, MULTICENTRE_TERMS = 6, 10


def partition(patients: pd.DataFrame, term: Term) -> Factor:
    columns = [patients[name].cat for name in term]
    return infimum(*(Factor.of(column.codes.to_numpy("intp"), len(column.categories)) for column in columns))


def model_structure(patients: pd.DataFrame, model: Model) -> Structure:
    """Raises `pure.NotOrthogonalError` if the model has none on these rows. Covariates have no part in it."""
    factors = set(model.roles.factors)
    fixed = [(":".join(term), partition(patients, term)) for term in model.fixed if set(term) <= factors]
    random = [(term.name, partition(patients, term.group)) for term in model.random]
    return orthogonal_structure(fixed, random, len(patients))


def is_papers_block_design(roles: Roles, random: Sequence[Term]) -> bool:
    return len(roles.interventions) == 1 and bool(roles.batch) and not roles.centre and len(random) == BLOCK_TERMS


def is_papers_multicentre_design(roles: Roles, random: Sequence[Term]) -> bool:
    return len(roles.interventions) == 1 and len(random) == MULTICENTRE_TERMS


def error_strata(
    patients: pd.DataFrame, roles: Roles, effects: Sequence[Term], random: Sequence[Term]
) -> tuple[Term, ...]:
    """For `Error()`: the random terms, and the intervention where it is a dependent random effect.

    R takes terms by their number of factors and then as written, and a stratum must not precede a coarser one.
    """
    if is_papers_multicentre_design(roles, random):
        columns = dict(zip("ICTB", roles.factors, strict=True))
        as_printed = "B I C T I:B C:B T:B I:C I:T I:C:B I:T:B"
        return tuple(tuple(columns[letter] for letter in term.split(":")) for term in as_printed.split())
    outer = []
    if roles.therapist:
        therapists = partition(patients, (roles.therapist,))
        outer = [name for name in roles.interventions if therapists.is_finer_than(partition(patients, (name,)))]
    terms = sorted(random, key=lambda term: partition(patients, term).levels)
    if roles.batch:
        terms = [*effects, *terms]
    return tuple(tuple(dict.fromkeys([*outer, *term])) if roles.therapist in term else term for term in terms)
