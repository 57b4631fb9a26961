"""The model that a design dictates: every interaction of the intervention with the therapist, batch and centre."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

import pandas as pd

from ixtrial.errors import InputError, listed
from ixtrial.trial.roles import Roles
from pure.entrances.structure import Factor, Structure, infimum, orthogonal_structure

Term = tuple[str, ...]

R_WORDS = re.compile(r"if|else|repeat|while|function|for|in|next|break|TRUE|FALSE|NULL|Inf|NaN|NA(?:_\w+)?")


def backticked(name: str) -> str:
    if re.fullmatch(r"[A-Za-z][A-Za-z0-9._]*", name) and not R_WORDS.fullmatch(name):
        return name
    return "`" + re.sub(r"([`\\])", r"\\\1", name) + "`"


def _joined(term: Iterable[str]) -> str:
    return ":".join(map(backticked, term))


@dataclass(frozen=True)
class Model:
    roles: Roles
    fixed: tuple[Term, ...]
    random: tuple[Term, ...]
    nested: bool  # each therapist delivers one intervention only
    error_terms: tuple[Term, ...]
    notes: tuple[str, ...]

    @property
    def name(self) -> str:
        roles = self.roles
        blocks = "randomised block" if roles.batch else "completely randomised" * (not roles.centre)
        kind = "design with therapists nested in interventions" if self.nested else "factorial design"
        return " ".join(filter(None, ["multicentre" * bool(roles.centre), blocks, kind]))

    @property
    def contrasts(self) -> dict[str, str]:
        return dict.fromkeys(self.roles.interventions, "sum")

    @property
    def lmer_formula(self) -> str:
        random = [f"(1|{_joined(term)})" for term in self.random]
        return " + ".join([self._fixed_part, *map(backticked, self.roles.covariates), *random])

    @property
    def aov_formula(self) -> str:
        roles = self.roles
        if len(roles.interventions) == 1 and len(self.random) == 6 and roles.batch and not roles.centre:
            error = "*".join(map(backticked, roles.factors))
        else:
            error = " + ".join(map(_joined, self.error_terms))
        return f"{self._fixed_part} + Error({error})"

    @property
    def _fixed_part(self) -> str:
        return f"{backticked(self.roles.outcome)} ~ {' * '.join(map(backticked, self.roles.interventions))}"


def dictated_model(patients: pd.DataFrame, roles: Roles) -> Model:
    """`patients` has a categorical column for each factor."""
    factors = _factors(patients, roles)

    def factor(term: Term) -> Factor:
        return infimum(*(factors[name] for name in term))

    arms = roles.interventions
    fixed = [term for size in range(1, len(arms) + 1) for term in combinations(arms, size)]
    treatments, therapists = factor(arms), factors[roles.therapist]
    if treatments.is_finer_than(therapists):
        raise InputError("Each intervention has only one therapist, so their effects cannot be told apart.")

    kept: dict[Term, Factor] = {}
    notes, confounded = [], []
    for term in _candidates(roles, fixed):
        grouping, name = factor(term), ":".join(term)
        if twin := next((other for other in kept if kept[other].is_equivalent_to(grouping)), None):
            confounded += [f"{name} with {':'.join(twin)}"] * (not set(twin) < set(term))
        elif treatments.is_finer_than(grouping):
            confounded.append(f"{name} with the intervention")
        elif grouping.levels == len(patients):
            notes.append(f"With one patient a cell, {name} cannot be told from the residual and is pooled with it.")
        else:
            kept[term] = grouping
    if confounded:
        notes.append(f"Terms that group patients alike share one variance: {listed(confounded)}.")
    nested = therapists.is_finer_than(treatments)
    return Model(roles, tuple(fixed), tuple(kept), nested, _error_terms(roles, fixed, kept, factors), tuple(notes))


def model_structure(patients: pd.DataFrame, model: Model) -> Structure:
    """Raises `pure.NotOrthogonalError` if the model has none on these rows."""
    factors = _factors(patients, model.roles)
    fixed, random = (
        [(":".join(term), infimum(*(factors[name] for name in term))) for term in terms]
        for terms in (model.fixed, model.random)
    )
    return orthogonal_structure(fixed, random, len(patients))


def _factors(patients: pd.DataFrame, roles: Roles) -> dict[str, Factor]:
    columns = {name: patients[name].cat for name in roles.factors}
    return {name: Factor.of(column.codes.to_numpy("intp"), len(column.categories)) for name, column in columns.items()}


def _candidates(roles: Roles, fixed: Sequence[Term]) -> list[Term]:
    """In the order of section 4.4's `lmer` calls."""
    therapist, batch, centre = roles.therapist, roles.batch, roles.centre
    units = [(therapist,), (batch,), (therapist, batch), (centre,), (centre, batch)]
    present = [tuple(filter(None, unit)) for unit in units if all(unit)]
    return [(*effect, *unit) for effect in [(), *fixed] for unit in present]


def _error_terms(
    roles: Roles, fixed: Sequence[Term], random: dict[Term, Factor], factors: dict[str, Factor]
) -> tuple[Term, ...]:
    """For `Error()`: the random terms, and the intervention where it is a dependent random effect.

    R takes terms by their number of factors and then as written, and a stratum must not precede a coarser one.
    """
    arms, therapist, batch, centre = roles.interventions, roles.therapist, roles.batch, roles.centre
    outer = [name for name in arms if factors[therapist].is_finer_than(factors[name])]
    if len(arms) == 1 and len(random) == 10 and batch and centre:
        (arm,) = arms
        return (
            *((batch,), (arm,), (centre,), (therapist,)),
            *((arm, batch), (centre, batch), (therapist, batch), (arm, centre), (arm, therapist)),
            *((arm, centre, batch), (arm, therapist, batch)),
        )
    terms = [*(fixed if batch else []), *sorted(random, key=lambda term: random[term].levels)]
    return tuple(tuple(dict.fromkeys([*outer, *term])) if therapist in term else term for term in terms)
