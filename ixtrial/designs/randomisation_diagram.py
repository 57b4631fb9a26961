"""The randomisation diagram of Figure 2, in Brien and Bailey's convention: treatments are randomised to units."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from ixtrial.designs.outline import size
from ixtrial.designs.shape import Shape
from ixtrial.output.drawing import INK, Drawing, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# In inches.
CHARACTER, LINE, GAP = 0.085, 0.36, 1.7


def randomisation_diagram(shape: Shape) -> Drawing:
    design, structure = shape.design, shape.structure()
    sizes = shape.sizes
    outer = [shortened(axis) for axis in (*design.factors, "C") if axis in shape.axes(("T",))]
    blocks = [axis for axis in ("C", "B") if shape.axes((axis,))]
    centres = [f"{sizes['centres']:,} Centres"] if "C" in blocks else []
    therapists = sizes["therapists"] // (design.treatments if design.nested else 1)
    randomised = [
        *(f"{size(n)} {'Interventions' if name == 'I' else shortened(name)}" for name, n in design.factors.items()),
        _within(f"{therapists:,} Therapists", outer),
    ]
    patients = int(structure.levels[-1])
    in_a_block = patients // (sizes["centres"] * sizes["batches"])
    units = [f"{sizes['batches']:,} Batches"] if "B" in blocks else []
    units.append(_within(f"{in_a_block:,} Patients", blocks))
    treatments = math.prod([design.treatments, therapists, sizes["centres"]])

    rows = len(centres) + max(len(randomised), len(units))
    left, right = (0.4 + CHARACTER * max(map(len, tier)) for tier in (randomised, units))
    height = rows * LINE + 0.2

    def level(row: float) -> float:
        return height - 0.1 - LINE * (row + 0.5)

    def tier(axes: Axes, x: float, width: float, lines: list[str], caption: str) -> None:
        from matplotlib.patches import FancyBboxPatch

        axes.add_patch(FancyBboxPatch((x, 0), width, height, "round,pad=0,rounding_size=0.15", fc="none", ec=INK))
        for row, text in [*enumerate(centres), *enumerate(lines, start=rows - len(lines))]:
            axes.text(x + 0.2, level(row), text, va="center")
        axes.text(x + width / 2, -0.22, caption, ha="center", va="center", style="italic")

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        tier(axes, 0, left, randomised, f"{treatments:,} treatments")
        tier(axes, left + GAP, right, units, f"{patients:,} patients")
        first = rows - len(randomised)
        dot_x, dot_y = left + 0.55, level((first + rows - 1) / 2)
        for row in range(first, rows):
            axes.plot([left - 0.1, dot_x], [level(row), dot_y], color=INK, lw=1)
        axes.plot(dot_x, dot_y, "o", color=INK, ms=6)
        tip = left + GAP + 0.15, level(rows - 1)
        axes.annotate("", tip, (dot_x, dot_y), arrowprops={"arrowstyle": "-|>", "color": INK})
        if centres:
            for offset in (-0.025, 0.025):
                axes.plot([left - 0.1, left + GAP + 0.12], [level(0) + offset] * 2, color=INK, lw=1)
        axes.set(xlim=(-0.1, left + GAP + right + 0.1), ylim=(-0.45, height + 0.1))
        axes.set_axis_off()

    return Drawing(draw, (left + GAP + right + 0.3, height + 0.65))


def _within(factor: str, outer: list[str]) -> str:
    return f"{factor} in {', '.join(outer)}" if outer else factor
