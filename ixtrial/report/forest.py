"""Intervals drawn one below another: against a margin, and by subgroup."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ixtrial.analysis.summarise import Summary
from ixtrial.output import document
from ixtrial.output.drawing import BLUE, GREY, INK, ORANGE, Drawing, shortened
from ixtrial.report.names import pair_names
from ixtrial.report.non_inferiority import names_against_a_control
from ixtrial.report.subgroups import names_in_subgroups

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# On a log scale, an interval that reaches further than this is cut off.
WIDEST = 7


def against_the_margin(summary: Summary) -> Iterator[document.Figure]:
    if len(rows := summary.tables["non_inferiority"]):
        caption = "Non-inferiority is shown if the whole interval lies outside the shaded side of the margin."
        yield document.Figure(_forest(summary, names_against_a_control(summary), rows, overall=0), caption, wide=True)


def by_subgroup(summary: Summary) -> Iterator[document.Figure]:
    if len(within := summary.tables["subgroups"]):
        trial, overall = summary.trial, summary.tables["pairwise"].assign(subgroup="All patients")
        rows = pd.concat([within, overall])
        caption = f"The effect{trial.when} in each subgroup of {trial.roles.subgroup}, with {summary.level} intervals."
        yield document.Figure(
            _forest(summary, names_in_subgroups(summary, rows), rows, len(overall)), caption, wide=True
        )


def _forest(summary: Summary, names: Sequence[str], rows: pd.DataFrame, overall: int) -> Drawing:
    """The last `overall` rows are for all patients."""
    are_ratios, margin = summary.scale.is_ratio, summary.prepared.settings.margin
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
        axes.set(ylim=(len(names) - 0.4, -0.8), xlabel=_axis_label(summary))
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


def _axis_label(summary: Summary) -> str:
    what, pairs = (
        shortened(summary.wording.effect, 41) + summary.trial.when,
        pair_names(summary.trial, summary.scale.sign),
    )
    return f"{what}, {shortened(pairs[0], 45)}" if len(pairs) == 1 else what
