"""The Hasse diagrams of Figure 3, drawn from a structure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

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
