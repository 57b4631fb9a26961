"""The plots of an analysis report."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from ixtrial.analysis.summarise import Summary
from ixtrial.data.columns.visit_order import times_of
from ixtrial.data.patients.trial import totals_of
from ixtrial.model.choice import rows_of
from ixtrial.output import document
from ixtrial.output.drawing import BLUE, COLOURS, GREY, INK, NARROW, WIDE, Drawing, shortened
from ixtrial.report.names import mean_names
from ixtrial.report.variation import is_shared_by_all, ordered_variances

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_LABELS = 60


def of_the_arms(summary: Summary) -> Iterator[document.Figure]:
    mean, when = summary.scale.mean, summary.trial.when
    caption = f"Intervention {mean}s{when}, with {summary.level} intervals. Their overlap is no test of the difference."
    yield _figure(_means, summary, caption, wide=False)
    if _unit(summary):
        caption = f"Each {_role(summary)}'s {mean}{when} by intervention; the heavy line is the {mean} of all patients."
        yield _figure(_unit_means, summary, caption, wide=False)


def of_the_visits(summary: Summary) -> Iterator[document.Figure]:
    if len(summary.tables["visit_means"]):
        caption = f"The model's mean at each visit, with {summary.level} intervals."
        yield _figure(_means_over_time, summary, f"{caption} The dashed line marks the primary visit.")


def of_the_variances(summary: Summary) -> Iterator[document.Figure]:
    model = summary.model
    if model.random or not model.residual.is_one_variance:
        what = "Shares of the variance" if is_shared_by_all(summary) else "The variances"
        yield _figure(_variances, summary, f"{what}, by {summary.wording.method}.")
    if (_unit(summary),) in model.groups:
        beyond = " beyond their centre's" if model.roles.therapist and model.roles.centre else ""
        caption = f"Each {_role(summary)}'s predicted effect{beyond}, with {summary.level} conditional intervals."
        yield _figure(_unit_effects, summary, caption)


def _figure(draw: Callable[..., None], summary: Summary, caption: str, wide: bool = True) -> document.Figure:
    return document.Figure(Drawing(partial(draw, summary=summary), WIDE if wide else NARROW), caption, wide)


def _unit(summary: Summary) -> str:
    """The column of therapists or, failing that, of centres."""
    return summary.trial.roles.therapist or summary.trial.roles.centre or ""


def _role(summary: Summary) -> str:
    return "therapist" if summary.trial.roles.therapist else "centre"


def _means(figure: Figure, summary: Summary) -> None:
    axes, averages = figure.subplots(), summary.tables["marginal_means"]
    means = summary.tables["means"] if averages.empty else averages
    at, margins = np.arange(len(means)), (means[["conf_low", "conf_high"]].T - means["estimate"]).abs()
    axes.errorbar(at, means["estimate"], margins, fmt="o", color=BLUE, capsize=4)
    axes.set_xticks(at, map(shortened, mean_names(summary.trial)), rotation=30 if len(at) > 3 else 0)
    axes.set(xlim=(-0.6, len(at) - 0.4), ylabel=summary.wording.mean_label)


def _means_over_time(figure: Figure, summary: Summary) -> None:
    axes, trial, visits = figure.subplots(), summary.trial, summary.trial.visits
    times = np.array(times_of(visits.labels) or [np.inf])
    # To scale, unless two visits would then crowd each other.
    if not np.isfinite(times).all() or np.diff(times).min() < np.ptp(times) / 30:
        times = np.arange(len(visits.labels))
    arms = summary.tables["visit_means"].groupby("term", sort=False)
    shifts = (np.arange(len(arms)) - (len(arms) - 1) / 2) * np.diff(times).min() * min(0.06, 0.6 / len(arms))
    lines = [
        axes.errorbar(
            times + shift, means["estimate"], means["conf_high"] - means["estimate"], fmt="o-", color=colour, capsize=3
        )
        for (_, means), shift, colour in zip(arms, shifts, cycle(COLOURS))
    ]
    axes.axvline(times[visits.labels.index(visits.primary)], color=GREY, lw=0.8, ls="--", zorder=0)
    axes.set_xticks(times, [shortened(label, 16) for label in visits.labels], rotation=30 if len(times) > 8 else 0)
    axes.set(xlabel=shortened(str(trial.roles.visit)), ylabel=summary.wording.mean_label)
    axes.legend(lines, [shortened(name) for name in mean_names(summary.trial)], loc="upper left", bbox_to_anchor=(1, 1))


def _unit_means(figure: Figure, summary: Summary) -> None:
    axes, trial = figure.subplots(), summary.trial
    roles, arms = trial.roles, list(trial.roles.interventions)
    rows = trial.at_primary_visit

    def means(some: pd.DataFrame, by: list[str]) -> pd.Series:
        keys = [some[name] for name in by]
        events, totals = (
            each.groupby(keys, observed=True).sum() for each in (some[roles.outcome], totals_of(some, roles))
        )
        return events / totals

    overall = means(rows, arms)
    cells = means(rows_of(rows, roles.treated), [*arms, _unit(summary)]).unstack().reindex(overall.index)
    at, many = np.arange(len(overall)), cells.shape[1] > MOST_LABELS
    axes.plot(at, cells.to_numpy(), "o-", color=GREY, alpha=0.15 if many else 0.55, lw=0.8, ms=3, rasterized=many)
    axes.plot(at, overall.to_numpy(), "o-", color=BLUE, lw=2.5)
    names = mean_names(summary.trial) if len(arms) == 1 else ["\n".join(map(shortened, key)) for key in overall.index]
    axes.set_xticks(at, names if len(arms) > 1 else map(shortened, names), rotation=30 if len(at) > 4 else 0)
    axes.set(xlim=(-0.4, len(at) - 0.6), ylabel=summary.wording.mean_label)


def _unit_effects(figure: Figure, summary: Summary) -> None:
    axes, trial, unit = figure.subplots(), summary.trial, _unit(summary)
    effects = summary.regression.random_effects()
    effects = effects[(effects["group"] == unit) & effects["level"].isin(trial.levels(unit))].sort_values("estimate")
    at, many = np.arange(len(effects)), len(effects) > MOST_LABELS
    margin = special.ndtri((1 + summary.prepared.settings.level) / 2) * effects["std_error"]
    axes.axhline(0, color=INK, lw=0.8)
    axes.errorbar(
        at, effects["estimate"], margin, fmt="o", color=BLUE, ms=1 if many else 4, ecolor=GREY, rasterized=many
    )
    if not many:
        axes.set_xticks(at, [shortened(level, 14) for level in effects["level"]], rotation=90, fontsize=8)
    if ordered_variances(summary)["at_boundary"][unit]:
        axes.set(ylim=(-1, 1), title="The variance is estimated as zero, and so is every effect")
    scale = summary.scale.link or shortened(trial.roles.outcome)
    axes.set(xlabel=f"{shortened(unit)}, in order of effect", ylabel=f"Effect on {scale}")


def _variances(figure: Figure, summary: Summary) -> None:
    axes, values = figure.subplots(), ordered_variances(summary)["variance"].sort_values()
    label, form = "Variance", "%.3g"
    if is_shared_by_all(summary):
        values, label, form = 100 * values / values.sum(), "Share of the total variance (%)", "%.1f%%"
    random = [term.name for term in summary.model.random]
    colours = [BLUE if name in random else GREY for name in values.index]
    bars = axes.barh(range(len(values)), values, color=colours, tick_label=[shortened(g, 45) for g in values.index])
    size = min(9.5, 150 / len(values))
    axes.bar_label(bars, fmt=form, padding=3, fontsize=size)
    axes.tick_params(axis="y", labelsize=size)
    axes.set(xlabel=label, xlim=(0, values.max() * 1.1 or 1))
