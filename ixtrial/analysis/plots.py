"""The plots of an analysis report."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from ixtrial.analysis.findings import Findings
from ixtrial.engines.runner import RegressionFit
from ixtrial.output import document, numbers
from ixtrial.output.drawing import BLUE, GREY, INK, Drawing, shortened

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_LABELS = 60
MOST_POINTS = 5_000


def plots(findings: Findings, fit: RegressionFit) -> list[document.Figure]:
    level = numbers.percent(findings.plan.settings.level)
    therapists = "Each therapist's predicted effect"
    if findings.plan.trial.roles.centre:
        therapists += " beyond their centre's"
    described: list[tuple[Callable[..., None], str, bool]] = [
        (_means, f"Intervention means, with {level} intervals. Their overlap is no test of the difference.", False),
        (_therapist_means, "Each therapist's mean by intervention; the heavy line is the mean of all patients.", False),
        (partial(_therapist_effects, fit=fit), f"{therapists}, with {level} conditional intervals.", True),
        (_shares, "Shares of the variance, by REML.", True),
        (partial(_residuals, fit=fit), "Residual checks: look for an even band, and points along the line.", True),
    ]
    return [
        document.Figure(Drawing(partial(draw, findings=findings), (9, 3) if wide else (4.4, 3.2)).svg, caption, wide)
        for draw, caption, wide in described
    ]


def _means(figure: Figure, findings: Findings) -> None:
    axes, means = figure.subplots(), findings.tables["means"]
    at = np.arange(len(means))
    axes.errorbar(at, means["estimate"], means["conf_high"] - means["estimate"], fmt="o", color=BLUE, capsize=4)
    axes.set_xticks(at, map(shortened, findings.mean_names), rotation=30 if len(at) > 3 else 0)
    axes.set(xlim=(-0.6, len(at) - 0.4), ylabel=f"Mean {shortened(findings.plan.trial.roles.outcome)}")


def _therapist_means(figure: Figure, findings: Findings) -> None:
    axes, trial = figure.subplots(), findings.plan.trial
    roles, arms = trial.roles, list(trial.roles.interventions)
    overall = trial.patients.groupby(arms, observed=True)[roles.outcome].mean()
    cells = trial.patients.pivot_table(roles.outcome, arms, roles.therapist, observed=True).reindex(overall.index)
    at, many = np.arange(len(overall)), cells.shape[1] > MOST_LABELS
    axes.plot(at, cells.to_numpy(), "o-", color=GREY, alpha=0.15 if many else 0.55, lw=0.8, ms=3, rasterized=many)
    axes.plot(at, overall.to_numpy(), "o-", color=BLUE, lw=2.5)
    names = findings.mean_names if len(arms) == 1 else ["\n".join(map(shortened, key)) for key in overall.index]
    axes.set_xticks(at, names if len(arms) > 1 else map(shortened, names), rotation=30 if len(at) > 4 else 0)
    axes.set(xlim=(-0.4, len(at) - 0.6), ylabel=f"Mean {shortened(roles.outcome)}")


def _therapist_effects(figure: Figure, findings: Findings, fit: RegressionFit) -> None:
    axes, roles = figure.subplots(), findings.plan.trial.roles
    effects = fit.random_effects()
    effects = effects[effects["group"] == roles.therapist].sort_values("estimate")
    at, many = np.arange(len(effects)), len(effects) > MOST_LABELS
    margin = special.ndtri((1 + findings.plan.settings.level) / 2) * effects["std_error"]
    axes.axhline(0, color=INK, lw=0.8)
    axes.errorbar(
        at, effects["estimate"], margin, fmt="o", color=BLUE, ms=1 if many else 4, ecolor=GREY, rasterized=many
    )
    if not many:
        axes.set_xticks(at, [shortened(level, 14) for level in effects["level"]], rotation=90, fontsize=8)
    if findings.tables["variance_components"].set_index("group")["at_boundary"][roles.therapist]:
        axes.set(ylim=(-1, 1), title="The therapist variance is estimated as zero, and so is every effect")
    axes.set(xlabel=f"{shortened(roles.therapist)}, in order of effect", ylabel=f"Effect on {shortened(roles.outcome)}")


def _shares(figure: Figure, findings: Findings) -> None:
    axes = figure.subplots()
    variances = findings.tables["variance_components"].set_index("group")["variance"]
    shares = (100 * variances / variances.sum()).sort_values()
    colours = [GREY if group == "Residual" else BLUE for group in shares.index]
    bars = axes.barh(range(len(shares)), shares, color=colours, tick_label=[shortened(g, 45) for g in shares.index])
    size = min(9.5, 150 / len(shares))
    axes.bar_label(bars, fmt="%.1f%%", padding=3, fontsize=size)
    axes.tick_params(axis="y", labelsize=size)
    axes.set(xlabel="Share of the total variance (%)", xlim=(0, shares.max() * 1.1))


def _residuals(figure: Figure, findings: Findings, fit: RegressionFit) -> None:
    spread, normal = figure.subplots(1, 2)
    residuals = fit.residuals().to_numpy()
    dots = {"s": 7, "color": BLUE, "alpha": 0.45, "lw": 0, "rasterized": len(residuals) > MOST_POINTS}
    spread.axhline(0, color=INK, lw=0.8)
    spread.scatter(fit.fitted(), residuals, **dots)
    spread.set(xlabel=f"Fitted {shortened(findings.plan.trial.roles.outcome)}", ylabel="Residual")
    quantiles = special.ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
    normal.axline((0, 0), slope=residuals.std(), color=INK, lw=0.8)
    normal.scatter(quantiles, np.sort(residuals), **dots)
    normal.set(xlabel="Normal quantile", ylabel="Residual")
