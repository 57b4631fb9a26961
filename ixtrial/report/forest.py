"""Intervals drawn one below another: against a margin, and by subgroup."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ixtrial.output import document, numbers
from ixtrial.output.drawing import BLUE, GREY, INK, ORANGE, Drawing, shortened
from ixtrial.report.leads import Findings
from ixtrial.report.non_inferiority import non_inferiority, pair_names
from ixtrial.report.subgroups import names_in_subgroups, subgroup_effects

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# On a log scale, an interval that reaches further than this is cut off.
WIDEST = 7


def forest_plots(findings: Findings) -> dict[str, list[document.Figure]]:
    """By the section that each belongs in."""
    plan, figures = findings.plan, {}
    level = numbers.percent(plan.settings.level)
    if plan.settings.margin:
        drawing = _forest(findings, pair_names(findings), non_inferiority(findings), overall=0)
        caption = "Non-inferiority is shown if the whole interval lies outside the shaded side of the margin."
        figures["Non-inferiority"] = [document.Figure(drawing, caption, wide=True)]
    if plan.subgroup:
        within, overall = subgroup_effects(findings), findings.tables["pairwise"].assign(subgroup="All patients")
        names = [*names_in_subgroups(findings, within), *names_in_subgroups(findings, overall)]
        drawing = _forest(findings, names, pd.concat([within, overall]), len(overall))
        caption = f"The effect{findings.when} in each subgroup of {plan.subgroup.subgroup}, with {level} intervals."
        figures["Subgroups"] = [document.Figure(drawing, caption, wide=True)]
    return figures


def _forest(findings: Findings, names: Sequence[str], rows: pd.DataFrame, overall: int) -> Drawing:
    """The last `overall` rows are for all patients."""
    are_ratios, margin = findings.plan.has_events, findings.plan.settings.margin
    figures = rows[["estimate", "conf_low", "conf_high"]].to_numpy(float)

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        for at, (estimate, low, high) in enumerate(np.clip(figures, -WIDEST, WIDEST) if are_ratios else figures):
            is_overall = at >= len(figures) - overall
            colour = INK if is_overall else BLUE
            axes.plot([low, high], [at, at], color=colour, lw=1.6)
            axes.plot(estimate, at, "D" if is_overall else "s", color=colour)
        axes.axvline(0, color=GREY, lw=1)
        if margin:
            _shade_beyond(axes, margin)
        axes.set_yticks(range(len(names)), [shortened(name, 40) for name in names])
        axes.set(ylim=(len(names) - 0.4, -0.8), xlabel=_scale(findings))
        if are_ratios:
            _as_ratios(axes)

    return Drawing(draw, (7, 1.1 + 0.35 * len(names)))


def _shade_beyond(axes: Axes, margin: float) -> None:
    axes.axvline(margin, color=ORANGE, ls="--", lw=1.2)
    left, right = axes.get_xlim()
    left, right = left - 0.08 * (right - left), right + 0.08 * (right - left)
    axes.axvspan(margin, left if margin < 0 else right, color=ORANGE, alpha=0.1, lw=0)
    side = "right" if margin < 0 else "left"
    axes.text(
        margin,
        0.97,
        "\N{NO-BREAK SPACE}Margin\N{NO-BREAK SPACE}",
        color=ORANGE,
        ha=side,
        va="top",
        transform=axes.get_xaxis_transform(),
    )
    axes.set_xlim(left, right)


def _as_ratios(axes: Axes) -> None:
    """The axis is of logarithms, and is labelled with round ratios."""
    left, right = axes.get_xlim()
    for steps in ([1], [1, 2, 5], [1, 1.5, 2, 3, 5, 7], [1, 1.1, 1.25, 1.5, 2, 3, 5, 7, 8, 9]):
        ratios = [
            ratio for ratio in np.outer(10.0 ** np.arange(-3, 4), steps).ravel() if left <= np.log(ratio) <= right
        ]
        if len(ratios) >= 4:
            break
    axes.set_xticks(np.log(ratios), [f"{ratio:g}" for ratio in ratios])


def _scale(findings: Findings) -> str:
    plan = findings.plan
    what = {"binary": "Odds ratio", "count": "Rate ratio"}.get(plan.model.family)
    what = what or f"Difference in mean {shortened(plan.trial.roles.outcome)}{findings.when}"
    pairs = findings.comparison_names
    return f"{what}, {shortened(pairs[0], 45)}" if len(pairs) == 1 else what
