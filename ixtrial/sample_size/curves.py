"""Power curves: against the difference, and against each size with the others held."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ixtrial.output.drawing import BLUE, GREY, ORANGE, Drawing
from ixtrial.sample_size.assumptions import Assumptions
from ixtrial.sample_size.estimate import Estimate, Estimator, has_mean_squares, sampler
from ixtrial.sample_size.noncentral import formula
from ixtrial.sample_size.search import Found
from ixtrial.sample_size.sizes import choices, present_sizes, resized

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A picture shows no more than this.
PRECISION = 0.01
SLOW_POINTS, QUICK_POINTS, DIFFERENCES = 7, 18, 31


def power_curves(estimator: Estimator, found: Found, target: float) -> Drawing:
    assumptions, design = found.assumptions, found.assumptions.design
    scenario, names = assumptions.scenario, present_sizes(design)

    def estimates(cases: Sequence[Assumptions]) -> list[Estimate]:
        return [estimator.estimate(case, precision=PRECISION) for case in cases]

    reach = max(2 * assumptions.distance, 4 * float(formula(assumptions).std_error))
    points = DIFFERENCES if sampler(scenario).serves_every_difference else SLOW_POINTS
    cases = [assumptions.at_distance(each) for each in np.linspace(0, reach, points)]
    heading = scenario.truth.effect.capitalize()
    curves: dict[str, tuple[Sequence[float], list[Estimate], float]]
    curves = {heading: ([case.scenario.difference for case in cases], estimates(cases), scenario.difference)}
    for name in names:
        counts = _counts(assumptions, name)
        cases = [assumptions.changed(design=resized(design, **{name: count})) for count in counts]
        each = " in each centre" if name == "therapists" and "centres" in names else ""
        curves[name.capitalize() + each] = counts, estimates(cases), design.sizes[name]

    def draw(figure: Figure) -> None:
        panels = figure.subplots(1, len(curves), sharey=True, squeeze=False)[0]
        for axes, (label, (values, powers, here)) in zip(panels, curves.items(), strict=True):
            _curve(axes, values, powers)
            axes.plot(here, found.estimate.power, "o", color=ORANGE, label="This design")
            axes.axhline(target, color=GREY, ls="--", lw=1, label=f"Target, {target:g}")
            axes.set(xlabel=label)
            axes.locator_params(axis="x", integer=label != heading, nbins=5)
        panels[0].set(ylabel="Power", ylim=(0, 1.02))
        keys = {
            label: handle for axes in panels for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        figure.legend(keys.values(), keys, loc="outside upper center", ncols=len(keys))

    return Drawing(draw, (max(2.3 * len(curves) + 0.5, 6.5), 3.2))


def _counts(assumptions: Assumptions, name: str) -> list[int]:
    design = assumptions.design
    counts, here = choices(design, name), design.sizes[name]
    counts = counts[: max(10, int((counts <= 3 * here).sum()))]
    points = QUICK_POINTS if has_mean_squares(assumptions.scenario) else SLOW_POINTS
    # Closer together where the curve is steep.
    chosen = (
        counts
        if len(counts) <= points
        else counts[np.rint(np.linspace(0, 1, points) ** 1.5 * (len(counts) - 1)).astype(int)]
    )
    return sorted({*chosen.tolist(), here})


def _curve(axes: Axes, values: Sequence[float], estimates: Sequence[Estimate]) -> None:
    """A curve that needs simulation anywhere has it throughout, so that it does not jump between the two."""
    if not any(estimate.is_simulated for estimate in estimates):
        axes.plot(values, [estimate.formula for estimate in estimates], color=BLUE, label="Power")
        return
    powers, errors = np.transpose([each.simulated[:2] if each.simulated else (each.formula, 0) for each in estimates])
    axes.plot(values, powers, color=BLUE, label="Power")
    axes.fill_between(values, powers - 2 * errors, powers + 2 * errors, color=BLUE, alpha=0.2, lw=0)
    axes.plot(values, [estimate.formula for estimate in estimates], ":", color=GREY, label="By the formula")
