"""The variances that a plan assumes, however they are given, matched to the terms of a design."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ixtrial.errors import InputError, listed, quoted
from ixtrial.model.model import Term
from ixtrial.planning.design import Design
from ixtrial.planning.shape import Shape

WORDS = {"t": "T", "therapist": "T", "b": "B", "batch": "B", "c": "C", "centre": "C", "center": "C"}

Variances = dict[Term, float]
RESIDUAL: Term = ()
LOGISTIC_VARIANCE = np.pi**2 / 3


class Components(NamedTuple):
    values: np.ndarray  # a variance for each random term, and then the residual's
    notes: list[str]  # on those that had to be assumed or moved


def read_variances(design: Design, variances: Any, sd: float | None, shares: Mapping[str, float] | None) -> Variances:
    """From a mapping of terms to variances, an analysis (or the JSON that it printed), or an SD and shares."""
    if (variances is None) == (sd is None and shares is None):
        raise InputError("Give either the variances, or an SD with the shares of variance.")
    if variances is None:
        if sd is None or not shares or not number("The SD", sd) > 0:
            raise InputError("A positive SD and the shares of variance go together: give both, or give the variances.")
        named = _by_term(design, shares, "share")
        total = sum(named.values())
        residual = named.get(RESIDUAL, 1 - total)
        misses_one = RESIDUAL in named and abs(total - 1) > 1e-6
        if misses_one or residual <= 0:
            raise InputError(f"The shares add up to {total:g}; with the residual's, they must make 1.")
        return {term: share * sd**2 for term, share in ({RESIDUAL: residual} | named).items()}
    named = _given(design, variances, "continuous")
    if not named.get(RESIDUAL):
        raise InputError("The variances need a positive one for 'Residual', the variance between patients.")
    return named


def read_logit_variances(
    design: Design, variances: Any, sd: float | None, shares: Mapping[str, float] | None
) -> Variances:
    """For a binary outcome, on the scale of log odds. Shares are of a latent outcome whose residual is logistic."""
    if sd is not None or (variances is None) == (shares is None):
        raise InputError("For a binary outcome give either the variances of the log odds, or their shares; and no SD.")
    named = _given(design, variances, "binary") if shares is None else _by_term(design, shares, "share")
    if RESIDUAL in named:
        raise InputError("A binary outcome has no residual variance to give: leave out 'Residual'.")
    if shares is None:
        return named
    if (total := sum(named.values())) >= 1:
        raise InputError(f"The shares add up to {total:g}, and must leave some for the patients.")
    return {term: share / (1 - total) * LOGISTIC_VARIANCE for term, share in named.items()}


def _given(design: Design, variances: Any, family: str) -> Variances:
    if isinstance(variances, str | os.PathLike) or hasattr(variances, "variance_components"):
        variances = _from_analysis(variances, design, family)
    if not isinstance(variances, Mapping):
        raise InputError("Give the variances as a mapping, such as {'T': 0.1, 'I:T': 0.15, 'Residual': 0.75}.")
    return _by_term(design, variances, "variance")


def by_component(shape: Shape, variances: Variances) -> Components:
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
    notes = []
    if absent := [name for at, name in enumerate(names) if at not in given]:
        notes.append(f"Taken to have no variance, as none was given: {listed(absent, most=20)}.")
    if moved:
        notes.append(
            f"This design cannot tell some terms apart, so their variances are added: {listed(moved, most=20)}."
        )
    if unused:
        notes.append(
            f"The variance of {listed(unused, most=20)} is not used: with one centre or one batch, the result holds "
            "for that one alone."
        )
    return Components(values, notes)


def number(what: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not abs(float(value)) < 1e100:
        raise InputError(f"{what} must be a finite number; {quoted(value)} is not.")
    return float(value)


def fraction(what: str, value: object) -> float:
    if not 0 <= (share := number(what, value)) < 1:
        raise InputError(f"{what} is a fraction, from 0 up to but not including 1; {share:g} is not.")
    return share


def _by_term(design: Design, given: Mapping[str, float], noun: str) -> Variances:
    factors = list(design.factors)
    words = WORDS | {name.casefold(): name for name in factors}
    if len(factors) == 1:
        words |= {"i": factors[0], "intervention": factors[0]}
    variances: Variances = {}
    for name, value in given.items():
        parts = {words.get(part.strip().casefold()) for part in str(name).split(":")}
        term = tuple(part for part in (*factors, "C", "T", "B") if part in parts)
        is_residual = str(name).casefold() in ("residual", "e")
        is_random_term = None not in parts and not parts.isdisjoint({"T", "B", "C"})
        if not (is_residual or is_random_term):
            raise InputError(
                f"{quoted(name)} is not a random term. Join T (therapist), B (batch), C (centre) and "
                f"{listed(factors)} with colons, as in {factors[0]}:T, or give Residual."
            )
        if term in variances:
            raise InputError(f"The {noun} of {quoted(name)} is given twice.")
        variances[term] = number(f"The {noun} of {name}", value)
        if variances[term] < 0:
            raise InputError(f"The {noun} of {name} is negative ({value:g}); it must be zero or more.")
    return variances


def _from_analysis(analysis: Any, design: Design, family: str) -> dict[str, float]:
    try:
        result = analysis.to_dict() if hasattr(analysis, "roles") else json.loads(Path(analysis).read_bytes())
        roles = result["roles"]
        letters = {roles["therapist"]: "T", roles["batch"]: "B", roles["centre"]: "C"}
        if len(roles["interventions"]) == 1 and len(design.factors) == 1:
            letters[roles["interventions"][0]] = "I"
        columns = [name for name in letters if name]
        is_plannable = not result.get("untreated") and not result.get("residual")
        variances = {}
        for row in result["variance_components"]:
            # A column's name may itself hold a colon, so the longest names are replaced first.
            group = f":{row['group']}:"
            for name in sorted(columns, key=len, reverse=True):
                group = group.replace(f":{name}:", f":\0{letters[name]}:")
            variances[group.replace("\0", "").strip(":")] = row["variance"]
    except OSError as error:
        raise InputError(f"Cannot read {analysis}: {error.strerror}.") from None
    except (ValueError, LookupError, TypeError):
        raise InputError(
            "The earlier result must come from analyse, or from `ixtrial analyse --format json`."
        ) from None
    if (earlier := result.get("family", "continuous")) != family:
        raise InputError(
            f"The earlier trial had a {earlier} outcome, so its variances are not those of a {family} one."
        )
    if not is_plannable:
        raise InputError(
            "The earlier trial has an arm with no therapist, a variance for each arm or repeated visits. Power and "
            "simulation are for trials with therapists in every arm and one residual variance, so give the variances "
            "yourself."
        )
    return variances
