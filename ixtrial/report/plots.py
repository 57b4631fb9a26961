"""The plots of an analysis report."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from scipy import special

from ixtrial.data.columns.visit_order import times_of
from ixtrial.data.patients.outcome import totals_of
from ixtrial.engines.runner import RegressionFit
from ixtrial.model.choice import rows_of
from ixtrial.output import document, numbers
from ixtrial.output.drawing import BLUE, COLOURS, GREY, INK, Drawing, shortened
from ixtrial.report.event_findings import EventFindings
from ixtrial.report.leads import Findings
from ixtrial.report.variation import is_shared_by_all, ordered_variances

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pure import GlmerFit

MOST_LABELS = 60
MOST_POINTS = 5_000


def plots(findings: Findings, fit: RegressionFit) -> dict[str, list[document.Figure]]:
    """By the section that each belongs in."""
    model, level = findings.plan.model, numbers.percent(findings.plan.settings.level)

    def figure(draw: Callable[..., None], caption: str, wide: bool = True) -> document.Figure:
        drawing = Drawing(partial(draw, findings=findings), (9, 3) if wide else (4.4, 3.2))
        return document.Figure(drawing, caption, wide)

    mean = _mean(findings)
    caption = (
        f"Intervention {mean}s{findings.when}, with {level} intervals. Their overlap is no test of the difference."
    )
    interventions, variances = [figure(_means, caption, wide=False)], []
    if unit := _unit(findings):
        role = "therapist" if model.roles.therapist else "centre"
        caption = f"Each {role}'s {mean}{findings.when} by intervention; the heavy line is the {mean} of all patients."
        interventions.append(figure(_unit_means, caption, wide=False))
    if model.random or not model.residual.is_one_variance:
        what = "Shares of the variance" if is_shared_by_all(findings) else "The variances"
        variances.append(figure(_variances, f"{what}, by {findings.method}."))
    if (unit,) in model.groups:
        beyond = " beyond their centre's" if model.roles.therapist and model.roles.centre else ""
        caption = f"Each {role}'s predicted effect{beyond}, with {level} conditional intervals."
        variances.append(figure(partial(_unit_effects, fit=fit), caption))
    if findings.plan.has_events:
        caption = "Observed against fitted events, in up to ten groups of rows; and each row's Pearson residual."
        if model.random:
            caption += " Predicted effects are shrunk, so the groups lie on a slope a little steeper than the line's."
        residuals = figure(partial(_calibration, fit=cast("GlmerFit", fit)), caption)
    else:
        caption = "Residual checks: look for an even band, and points along the line."
        residuals = figure(partial(_residuals, fit=fit), caption)
    caption = f"The model's mean at each visit, with {level} intervals. The dashed line marks the primary visit."
    visits = [figure(_means_over_time, caption)] if model.roles.visit else []
    return {
        "Interventions": interventions,
        "Visits": visits,
        "Variance components": variances,
        "Residuals": [residuals],
    }


def _unit(findings: Findings) -> str:
    """The column of therapists or, failing that, of centres."""
    roles = findings.plan.trial.roles
    return roles.therapist or roles.centre or ""


def _mean(findings: Findings) -> str:
    return findings.mean if isinstance(findings, EventFindings) else "mean"


def _mean_label(findings: Findings) -> str:
    trial = findings.plan.trial
    outcome = shortened(trial.roles.outcome)
    if not findings.plan.has_events:
        return f"Mean {outcome}"
    event = f" = {shortened(trial.outcome.event, 14)}" if trial.outcome.event else ""
    return f"{_mean(findings).capitalize()} of {outcome}{event}"


def _means(figure: Figure, findings: Findings) -> None:
    axes, means = figure.subplots(), findings.tables["marginal_means" if findings.plan.has_events else "means"]
    at, margins = np.arange(len(means)), (means[["conf_low", "conf_high"]].T - means["estimate"]).abs()
    axes.errorbar(at, means["estimate"], margins, fmt="o", color=BLUE, capsize=4)
    axes.set_xticks(at, map(shortened, findings.mean_names), rotation=30 if len(at) > 3 else 0)
    axes.set(xlim=(-0.6, len(at) - 0.4), ylabel=_mean_label(findings))


def _means_over_time(figure: Figure, findings: Findings) -> None:
    axes, trial, visits = figure.subplots(), findings.plan.trial, findings.plan.trial.visits
    assert visits
    times = np.array(times_of(visits.labels) or [np.inf])
    # To scale, unless two visits would then crowd each other.
    if not np.isfinite(times).all() or np.diff(times).min() < np.ptp(times) / 30:
        times = np.arange(len(visits.labels))
    arms = findings.tables["visit_means"].groupby("term", sort=False)
    shifts = (np.arange(len(arms)) - (len(arms) - 1) / 2) * np.diff(times).min() * min(0.06, 0.6 / len(arms))
    lines = [
        axes.errorbar(
            times + shift, means["estimate"], means["conf_high"] - means["estimate"], fmt="o-", color=colour, capsize=3
        )
        for (_, means), shift, colour in zip(arms, shifts, cycle(COLOURS))
    ]
    axes.axvline(times[visits.labels.index(visits.primary)], color=GREY, lw=0.8, ls="--", zorder=0)
    axes.set_xticks(times, [shortened(label, 16) for label in visits.labels], rotation=30 if len(times) > 8 else 0)
    axes.set(xlabel=shortened(str(trial.roles.visit)), ylabel=f"Mean {shortened(trial.roles.outcome)}")
    axes.legend(lines, [shortened(name) for name in findings.mean_names], loc="upper left", bbox_to_anchor=(1, 1))


def _unit_means(figure: Figure, findings: Findings) -> None:
    axes, trial = figure.subplots(), findings.plan.trial
    roles, arms = trial.roles, list(trial.roles.interventions)
    rows = trial.at_primary_visit

    def means(some: pd.DataFrame, by: list[str]) -> pd.Series:
        keys = [some[name] for name in by]
        events, totals = (
            each.groupby(keys, observed=True).sum() for each in (some[roles.outcome], totals_of(some, roles))
        )
        return events / totals

    overall = means(rows, arms)
    cells = means(rows_of(rows, roles.treated), [*arms, _unit(findings)]).unstack().reindex(overall.index)
    at, many = np.arange(len(overall)), cells.shape[1] > MOST_LABELS
    axes.plot(at, cells.to_numpy(), "o-", color=GREY, alpha=0.15 if many else 0.55, lw=0.8, ms=3, rasterized=many)
    axes.plot(at, overall.to_numpy(), "o-", color=BLUE, lw=2.5)
    names = findings.mean_names if len(arms) == 1 else ["\n".join(map(shortened, key)) for key in overall.index]
    axes.set_xticks(at, names if len(arms) > 1 else map(shortened, names), rotation=30 if len(at) > 4 else 0)
    axes.set(xlim=(-0.4, len(at) - 0.6), ylabel=_mean_label(findings))


def _unit_effects(figure: Figure, findings: Findings, fit: RegressionFit) -> None:
    axes, trial, unit = figure.subplots(), findings.plan.trial, _unit(findings)
    effects = fit.random_effects()
    effects = effects[(effects["group"] == unit) & effects["level"].isin(trial.levels(unit))].sort_values("estimate")
    at, many = np.arange(len(effects)), len(effects) > MOST_LABELS
    margin = special.ndtri((1 + findings.plan.settings.level) / 2) * effects["std_error"]
    axes.axhline(0, color=INK, lw=0.8)
    axes.errorbar(
        at, effects["estimate"], margin, fmt="o", color=BLUE, ms=1 if many else 4, ecolor=GREY, rasterized=many
    )
    if not many:
        axes.set_xticks(at, [shortened(level, 14) for level in effects["level"]], rotation=90, fontsize=8)
    if ordered_variances(findings)["at_boundary"][unit]:
        axes.set(ylim=(-1, 1), title="The variance is estimated as zero, and so is every effect")
    scale = {"binary": "log odds", "count": "log rate"}.get(trial.outcome.family, shortened(trial.roles.outcome))
    axes.set(xlabel=f"{shortened(unit)}, in order of effect", ylabel=f"Effect on {scale}")


def _variances(figure: Figure, findings: Findings) -> None:
    axes, values = figure.subplots(), ordered_variances(findings)["variance"].sort_values()
    label, form = "Variance", "%.3g"
    if is_shared_by_all(findings):
        values, label, form = 100 * values / values.sum(), "Share of the total variance (%)", "%.1f%%"
    random = [term.name for term in findings.plan.model.random]
    colours = [BLUE if name in random else GREY for name in values.index]
    bars = axes.barh(range(len(values)), values, color=colours, tick_label=[shortened(g, 45) for g in values.index])
    size = min(9.5, 150 / len(values))
    axes.bar_label(bars, fmt=form, padding=3, fontsize=size)
    axes.tick_params(axis="y", labelsize=size)
    axes.set(xlabel=label, xlim=(0, values.max() * 1.1 or 1))


def _residuals(figure: Figure, findings: Findings, fit: RegressionFit) -> None:
    spread, normal = figure.subplots(1, 2)
    residuals, label = fit.residuals().to_numpy(), "Residual"
    model, rows = findings.plan.model, findings.plan.trial.rows
    if places := [*model.residual.by, *filter(None, [model.roles.visit])]:
        deviations = findings.tables["variance_components"].query("group == 'Residual'").set_index("term")["std_dev"]
        residuals = residuals / deviations[list(map(":".join, rows[places].to_numpy()))].to_numpy()
        label = f"Residual, in its {'visit' if model.roles.visit else 'arm'}'s SDs"
    dots = {"s": 7, "color": BLUE, "alpha": 0.45, "lw": 0, "rasterized": len(residuals) > MOST_POINTS}
    spread.axhline(0, color=INK, lw=0.8)
    spread.scatter(fit.fitted(), residuals, **dots)
    spread.set(xlabel=f"Fitted {shortened(findings.plan.trial.roles.outcome)}", ylabel=label)
    quantiles = special.ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
    normal.axline((0, 0), slope=residuals.std(), color=INK, lw=0.8)
    normal.scatter(quantiles, np.sort(residuals), **dots)
    normal.set(xlabel="Normal quantile", ylabel=label)


def _calibration(figure: Figure, findings: Findings, fit: GlmerFit) -> None:
    agreement, spread = figure.subplots(1, 2)
    trial, fitted = findings.plan.trial, fit.fitted()
    totals = totals_of(trial.rows, trial.roles)
    # A fitted count has its exposure in it already.
    means = fitted / totals if trial.roles.exposure else fitted
    tenths = np.ceil(10 * means.round(9).rank(pct=True))
    sizes, events, expected = (
        each.groupby(tenths).sum() for each in (totals, trial.rows[trial.roles.outcome], means * totals)
    )
    agreement.axline((means.mean(), means.mean()), slope=1, color=INK, lw=0.8)
    agreement.plot(expected / sizes, events / sizes, "o", color=BLUE)
    agreement.set(xlabel=f"Fitted {_mean(findings)}", ylabel=f"Observed {_mean(findings)}")
    spread.axhline(0, color=INK, lw=0.8)
    spread.scatter(
        means, fit.residuals("pearson"), s=7, color=BLUE, alpha=0.45, lw=0, rasterized=len(means) > MOST_POINTS
    )
    spread.set(xlabel=f"Fitted {_mean(findings)}", ylabel="Pearson residual")
