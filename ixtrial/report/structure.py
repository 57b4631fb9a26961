"""A design's structure, which it has before it has any data: the paper's Table 1 and its Hasse diagrams."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ixtrial.model.model import Model
from ixtrial.output.drawing import GREY, INK, Drawing, shortened
from pure.entrances.structure import Structure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SYMBOLS: dict[str, dict[str, Any]] = {
    "Fixed": {"markerfacecolor": "white"},
    "Random": {"markerfacecolor": INK},
    "Dependent random effect": {"markerfacecolor": INK, "markerfacecoloralt": "white", "fillstyle": "left"},
}
# In inches.
CHARACTER, MARGIN, ROW = 0.085, 0.55, 0.85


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


def hasse_diagram(structure: Structure, part: str = "combined") -> Drawing:
    """`part` is "random", "fixed" or "combined". Each node shows its levels and its df within that part."""
    kinds = dict.fromkeys((0, *structure.fixed), "Fixed") if part != "random" else {0: "Random"}
    if part != "fixed":
        kinds |= dict.fromkeys(structure.components, "Random")
        kinds |= dict.fromkeys(structure.dependent, "Dependent random effect")
    nodes = sorted(kinds)
    finer, levels = structure.finer[np.ix_(nodes, nodes)], structure.levels[nodes]
    df = np.rint(np.linalg.solve(finer.astype(float), levels)).astype(int)
    names = [_node_name(structure, at) for at in nodes]
    labels = [f"{name}\n{count:,}, {own:,}" for name, count, own in zip(names, levels, df, strict=True)]

    below = finer & ~np.eye(len(nodes), dtype=bool)
    covers = below & ~(below @ below)
    x, depth = _positions(covers)
    spacing = MARGIN + CHARACTER * max(len(line) for label in labels for line in label.split("\n"))
    width = max((np.ptp(x) + 1.3) * spacing, 4.6 if "Dependent random effect" in kinds.values() else 2.4)

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        across, down = x * spacing, -depth * ROW
        for low, high in np.argwhere(covers):
            axes.plot(across[[low, high]], down[[low, high]], color=GREY, lw=0.8, zorder=1)
        for kind, symbol in SYMBOLS.items():
            if chosen := [at for at, node in enumerate(nodes) if kinds[node] == kind]:
                axes.plot(across[chosen], down[chosen], "D", ms=9, mec=INK, zorder=3, label=kind, **symbol)
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 1, "alpha": 0.9}
        for label, point in zip(labels, zip(across, down, strict=True), strict=True):
            axes.annotate(label, point, (10, 0), textcoords="offset points", va="center", bbox=backing, zorder=2)
        middle = (across.min() + across.max() + 0.6 * spacing) / 2
        axes.set(xlim=(middle - width / 2, middle + width / 2), ylim=(down.min() - 0.35, 0.35))
        axes.set_axis_off()
        figure.legend(loc="outside lower center", ncols=3, handletextpad=0.2, columnspacing=1, title="Levels, df")

    return Drawing(draw, (width + 0.1, depth.max() * ROW + 1.3))


def _node_name(structure: Structure, at: int) -> str:
    """The mean is U, the residual is E, and a term is the infimum of its factors."""
    if at == 0:
        return "U"
    if at == structure.components[-1]:
        return "E"
    return "∧".join(shortened(name, 14) for name in structure.names[at].split(":"))


def _positions(covers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node one row below the lowest that it covers, and each row ordered to shorten the lines."""
    depth = np.zeros(len(covers), int)
    for node, above in enumerate(covers):
        depth[node] = depth[above].max(initial=-1) + 1
    rows: Sequence[np.ndarray] = [np.flatnonzero(depth == level) for level in range(depth.max() + 1)]
    x = np.zeros(len(covers))
    for row in rows:
        x[row] = np.arange(len(row)) - (len(row) - 1) / 2
    low, high = np.nonzero(covers)
    improved = True
    while improved:
        improved = False
        for pair in ([a, b] for row in rows for a in row for b in row if a < b):
            swapped = x.copy()
            swapped[pair] = x[pair[::-1]]
            if ((swapped[low] - swapped[high]) ** 2).sum() < ((x[low] - x[high]) ** 2).sum():
                x, improved = swapped, True
    return x, depth
