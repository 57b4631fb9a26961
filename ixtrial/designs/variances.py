"""The variances that a scenario assumes, however they are given, matched to the terms of a design."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ixtrial.arrays import Floats
from ixtrial.designs.design import Design
from ixtrial.designs.outline import positions
from ixtrial.designs.roster import arm_names, treated_arms
from ixtrial.designs.shape import Shape
from ixtrial.errors import InputError, listed, quoted
from ixtrial.families import DEFAULT
from ixtrial.families.family import Family
from ixtrial.families.truth import GeneralisedTruth
from ixtrial.model.model import Term
from ixtrial.options import number

WORDS = {"t": "T", "therapist": "T", "b": "B", "batch": "B", "c": "C", "centre": "C", "center": "C"}

RESIDUAL: Term = ()

Shares = Mapping[str, float]


@dataclass(frozen=True)
class Variances:
    lasting: dict[Term, float]  # of the random terms, and the residual
    passing: dict[Term, float] = field(default_factory=dict)  # of effects that are drawn again at each visit
    by_arm: dict[str, float] = field(default_factory=dict)  # of the residual, in the arms where it differs

    def named(self) -> dict[str, float]:
        names = {":".join(term) or "Residual": variance for term, variance in sorted(self.lasting.items())}
        names |= {":".join((*term, "visit")): variance for term, variance in sorted(self.passing.items())}
        return names | {f"Residual:{arm}": variance for arm, variance in self.by_arm.items()}

    def times(self, factor: float) -> Variances:
        lasting, passing = ({term: v * factor for term, v in part.items()} for part in (self.lasting, self.passing))
        return Variances(lasting, passing, {arm: variance * factor for arm, variance in self.by_arm.items()})

    def residuals(self, design: Design) -> Floats:
        """For each intervention."""
        if not self.by_arm:
            return np.full(design.treatments, self.lasting[RESIDUAL])
        return np.array([self.by_arm.get(arm, self.lasting[RESIDUAL]) for arm in arm_names(design)])

    @property
    def at_one_visit(self) -> dict[Term, float]:
        terms = self.lasting | self.passing
        return {term: self.lasting.get(term, 0) + self.passing.get(term, 0) for term in terms}


class Components(NamedTuple):
    values: np.ndarray  # a variance for each random term, and then the residual's
    notes: list[str]  # on those that had to be assumed or moved


def read_variances(
    design: Design, family: Family, variances: Any, sd: float | None, shares: Shares | None
) -> Variances:
    """From a mapping of terms to variances, an analysis (or the JSON that it printed), or an SD and shares."""
    if family.truth and issubclass(family.truth, GeneralisedTruth):
        if sd is not None or (variances is None) == (shares is None):
            raise InputError(
                f"For a {family.name} outcome give either the variances of the {family.scale.link}, as T=0.1,I:T=0.05, "
                "or their shares; it has no SD."
            )
        return _without_a_residual(design, family.name, variances, shares, family.truth.latent_variance)
    if (variances is None) == (sd is None and shares is None):
        raise InputError("Give either the variances, or an SD with the shares of variance.")
    if variances is None:
        if sd is None or not number("The SD", sd) > 0 or shares is None:
            raise InputError("A positive SD and the shares of variance go together: give both, or give the variances.")
        named = _by_term(design, shares, "share")
        total = sum(named.at_one_visit.values())
        residual = named.lasting.get(RESIDUAL, 1 - total)
        misses_one = RESIDUAL in named.lasting and abs(total - 1) > 1e-6
        if misses_one or residual <= 0:
            raise InputError(f"The shares add up to {total:g}; with the residual's, they must make 1.")
        return replace(named, lasting={RESIDUAL: residual} | named.lasting).times(sd**2)
    named = _given(design, variances, family.name)
    if not named.lasting.get(RESIDUAL):
        raise InputError("The variances need a positive one for 'Residual', the variance between patients.")
    return named


def _without_a_residual(design: Design, family: str, variances: Any, shares: Shares | None, latent: float) -> Variances:
    """On the model's own scale. Shares are of a latent outcome, whose residual has the variance `latent`."""
    named = _given(design, variances, family) if shares is None else _by_term(design, shares, "share")
    if RESIDUAL in named.lasting or named.by_arm:
        raise InputError(f"A {family} outcome has no residual variance to give: leave out 'Residual'.")
    if shares is None:
        return named
    if (total := sum(named.lasting.values())) >= 1:
        raise InputError(f"The shares add up to {total:g}, and must leave some for the patients.")
    return replace(named, lasting={term: share / (1 - total) * latent for term, share in named.lasting.items()})


def _given(design: Design, variances: Any, family: str) -> Variances:
    if isinstance(variances, str | os.PathLike) or hasattr(variances, "variance_components"):
        variances = earlier_variances(variances, design, family)
    if not isinstance(variances, Mapping):
        raise InputError("Give the variances as a mapping, such as {'T': 0.1, 'I:T': 0.15, 'Residual': 0.75}.")
    return _by_term(design, variances, "variance")


def by_component(shape: Shape, variances: Mapping[Term, float]) -> Components:
    """The variances matched to the random terms that this design has."""
    names = [*map(":".join, shape.model.groups), "Residual"]
    axes = [*map(shape.axes, shape.model.groups), shape.present]
    values, moved, unused, given = np.zeros(len(names)), [], [], set()
    for term, variance in variances.items():
        label = ":".join(term)
        wanted = shape.present if term == RESIDUAL else shape.axes(term)
        if wanted not in axes:
            if variance > 0:
                unused.append(label)
            continue
        at = axes.index(wanted)
        values[at] += variance
        given.add(at)
        if variance > 0 and term != RESIDUAL and label != names[at]:
            moved.append(f"{label} to {names[at]}")
    absent = [name for at, name in enumerate(names) if at not in given]
    if treated_arms(shape.design) == 1:
        # A therapist who delivers one intervention has one effect, whichever of its names was given.
        said = {_without_arms(shape, names[at]) for at in given}
        absent = [name for name in absent if "T" not in name.split(":") or _without_arms(shape, name) not in said]
    notes = []
    if absent:
        notes.append(f"Taken to have no variance, as none was given: {listed(absent, most=20)}.")
    if moved:
        notes.append(
            f"This design cannot tell some terms apart, so their variances are added: {listed(moved, most=20)}."
        )
    if unused:
        cause = "with one centre or one batch, the result holds for that one alone"
        if shape.model.roles.fixed:
            cause = "fixed centres or batches are not a sample, and the intervention is taken to act alike in all"
        notes.append(f"The variance of {listed(unused, most=20)} is not used: {cause}.")
    return Components(values, notes)


def _without_arms(shape: Shape, name: str) -> frozenset[str]:
    return frozenset(name.split(":")) - set(shape.design.factors)


def _by_term(design: Design, given: Mapping[str, float], noun: str) -> Variances:
    variances = Variances({})
    for name, value in given.items():
        variance = number(f"The {noun} of {name}", value)
        if variance < 0:
            raise InputError(f"The {noun} of {name} is negative ({value:g}); it must be zero or more.")
        table, key = _place(design, str(name), variances)
        if key in table:
            raise InputError(f"The {noun} of {quoted(name)} is given twice.")
        if table is variances.by_arm and variance == 0:
            raise InputError(f"The {noun} of {name} must be above zero.")
        table[key] = variance
    return variances


def _place(design: Design, name: str, variances: Variances) -> tuple[dict[Any, float], Any]:
    """The table of `variances` to which a name belongs, and its key there."""
    factors = list(design.factors)
    words = {"visit": "visit"} | WORDS | {factor.casefold(): factor for factor in factors}
    if len(factors) == 1:
        words |= {"i": factors[0], "intervention": factors[0]}
    head, _, arm = name.partition(":")
    parts = {words.get(part.strip().casefold()) for part in name.split(":")}
    is_passing = "visit" in parts and "visit" not in factors
    if is_passing and parts.isdisjoint({"T", "B", "C"}):
        raise InputError("The visit has a variance only with a random term, as in T:visit or I:T:visit.")
    if head.strip().casefold() in ("residual", "e"):
        if not arm:
            return variances.lasting, RESIDUAL
        arms = arm_names(design)
        return variances.by_arm, arms[positions([arm], arms, "interventions", quoted(name))[0]]
    if None in parts or parts.isdisjoint({"T", "B", "C"}):
        raise InputError(
            f"{quoted(name)} is not a random term. Join T (therapist), B (batch), C (centre) and "
            f"{listed(factors)} with colons, as in {factors[0]}:T, or give Residual."
        )
    if "T" in parts and design.therapists is False:
        raise InputError(f"The design has no therapists, so {quoted(name)} has no variance.")
    term = tuple(part for part in (*factors, "C", "T", "B") if part in parts)
    return variances.passing if is_passing else variances.lasting, term


def earlier_variances(analysis: Any, design: Design, family: str) -> dict[str, float]:
    """By the names that terms have in a design. `analysis` is a result, or the file of JSON that it printed."""
    try:
        result = analysis.to_dict() if hasattr(analysis, "roles") else json.loads(Path(analysis).read_bytes())
        _refuse_another_kind(result, design, family)
        return _by_letters(result, design)
    except OSError as error:
        raise InputError(f"Cannot read {analysis}: {error.strerror}.") from None
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(
            "The earlier result must come from analyse, or from `ixtrial analyse --format json`."
        ) from None


def _refuse_another_kind(result: dict[str, Any], design: Design, family: str) -> None:
    if (earlier := result.get("family", DEFAULT.name)) != family:
        raise InputError(
            f"The earlier trial had a {earlier} outcome, so its variances are not those of a {family} one."
        )
    if result["roles"].get("visit"):
        raise InputError(
            "The earlier trial has a variance for each visit. Analyse its primary visit alone, with --where, or give "
            "the variances yourself."
        )
    if set(untreated := result.get("untreated", ())) - set(design.untreated):
        raise InputError(
            f"The earlier trial had no therapist in {listed(map(quoted, untreated))}, so its therapists' variance "
            "cannot be split into T and I:T. Plan for the same untreated arm, or give the variances yourself."
        )


def _by_letters(result: dict[str, Any], design: Design) -> dict[str, float]:
    roles = result["roles"]
    letters = {roles["therapist"]: "T", roles["batch"]: "B", roles["centre"]: "C"}
    if len(roles["interventions"]) == 1 and len(design.factors) == 1:
        letters[roles["interventions"][0]] = "I"
    columns = [name for name in letters if name]
    variances = {}
    for row in result["variance_components"]:
        if row["group"] == "Residual" and result.get("residual"):
            variances[f"Residual:{row.get('term')}"] = row["variance"]
            continue
        # A column's name may itself hold a colon, so the longest names are replaced first.
        group = f":{row['group']}:"
        for name in sorted(columns, key=len, reverse=True):
            group = group.replace(f":{name}:", f":\0{letters[name]}:")
        variances[group.replace("\0", "").strip(":")] = row["variance"]
    if result.get("residual"):
        arms = [f"Residual:{arm}" for arm in arm_names(design)]
        if set(arms) != {name for name in variances if name.startswith("Residual:")}:
            raise InputError(
                "The earlier trial has a residual variance for each arm. Name the interventions as it did, or give "
                "the variances yourself."
            )
        variances["Residual"] = variances.pop(arms[0])
    return variances
