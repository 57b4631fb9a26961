"""The rows of the paper's Table 1, which a design has before it has any data."""

from __future__ import annotations

import re
from dataclasses import replace

import pandas as pd

from ixtrial.model.model import Model
from pure.entrances.structure import Structure


def skeleton(structure: Structure) -> pd.DataFrame:
    """stratum, source, df, expected_mean_square, in_variances and error, from the mean down to the patients."""
    names, rows = structure.names, []
    strata = [0, *map(structure.stratum, range(1, len(names)))]
    for at in sorted(range(len(names)), key=lambda at: (structure.levels[strata[at]], strata[at], at)):
        xi = "ξ(Mean)" if at == 0 else _in_xi(structure, at)
        coefficients = zip(structure.components[::-1], structure.expected_mean_squares[at, ::-1], strict=True)
        variances = [f"σ²({names[term]})" if k == 1 else f"{k:.0f} σ²({names[term]})" for term, k in coefficients if k]
        tested = 0 < at < len(names) - 1
        rows.append(
            (
                names[strata[at]],
                names[at],
                int(structure.df[at]),
                f"{_effect(structure, at)} + {xi}" if at == 0 or at in structure.fixed else xi,
                " + ".join(variances),
                structure.describe(structure.error_term(at)) if tested else None,
            )
        )
    table = pd.DataFrame(rows, columns=["stratum", "source", "df", "expected_mean_square", "in_variances", "error"])
    return table[table["df"] > 0].reset_index(drop=True)


def _effect(structure: Structure, factor: int) -> str:
    """With more than one df, the sum of squares of the effects is shared among them."""
    squares, df = f"|τ({structure.names[factor]})|²", structure.df[factor]
    return f"{squares}/{df}" if df > 1 else squares


def _in_xi(structure: Structure, factor: int) -> str:
    weights = zip(structure.components, structure.eigenvalue(factor).tolist(), strict=True)
    parts = [
        f"{'+' if weight > 0 else '-'} {abs(weight) if abs(weight) > 1 else ''}ξ({structure.names[term]})"
        for term, weight in sorted(weights, key=lambda pair: -pair[1])
        if weight
    ]
    return " ".join(parts).removeprefix("+ ")


def error_text(error: object) -> str:
    return re.sub(r"^\+ ", "", error) if isinstance(error, str) else ""


def in_symbols(structure: Structure, model: Model) -> tuple[Structure, str]:
    """With the paper's letters for column names, which a table of interactions has no room for; and the key."""
    roles = model.roles
    if all(len(name) <= 2 for name in roles.factors):
        return structure, ""
    several = len(roles.interventions) > 1
    symbols = {name: f"I{at}" if several else "I" for at, name in enumerate(roles.interventions, start=1)}
    for name, symbol in ((roles.centre, "C"), (roles.therapist, "T"), (roles.batch, "B")):
        if name:
            symbols[name] = symbol
    short = {":".join(term): ":".join(symbols[name] for name in term) for term in (*model.effects, *model.groups)}
    key = ", ".join(f"{symbol} = {name}" for name, symbol in symbols.items() if name != symbol)
    return replace(structure, names=tuple(short.get(name, name) for name in structure.names)), f"{key}."
