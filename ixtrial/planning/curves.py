"""Power curves: against the difference, and against each size with the others held."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ixtrial.output.drawing import BLUE, GREY, ORANGE, Drawing
from ixtrial.planning import search
from ixtrial.planning.noncentral import Assumptions

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def power_curves(assumptions: Assumptions, target: float) -> Drawing:
    design = assumptions.design
    names = search.present_sizes(design)

    def draw(figure: Figure) -> None:
        first, *others = panels = figure.subplots(1, len(names) + 1, sharey=True)
        here = float(assumptions.power())
        reach = max(2 * abs(assumptions.difference), 4 * float(assumptions.test().std_error))
        differences = np.linspace(0, reach, 60)
        first.plot(differences, [replace(assumptions, difference=d).power() for d in differences], color=BLUE)
        first.plot(abs(assumptions.difference), here, "o", color=ORANGE, label="This design")
        first.set(xlabel="Difference", ylabel="Power", ylim=(0, 1.02))
        for axes, name in zip(others, names, strict=True):
            counts = search.choices(design, name)
            counts = counts[: max(10, int((counts <= 3 * design.sizes[name]).sum()))]
            axes.plot(counts, search.with_room(assumptions, name).power(**{name: counts}), color=BLUE)
            axes.plot(design.sizes[name], here, "o", color=ORANGE)
            each = " in each centre" if name == "therapists" and "centres" in names else ""
            axes.set(xlabel=name.capitalize() + each)
            axes.locator_params(axis="x", integer=True, nbins=5)
        for axes in panels:
            axes.axhline(target, color=GREY, ls="--", lw=1, label=f"Target, {target:g}")
        figure.legend(*first.get_legend_handles_labels(), loc="outside upper center", ncols=2)

    return Drawing(draw, (2.3 * (len(names) + 1) + 0.5, 3.2))
