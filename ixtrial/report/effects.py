"""Each arm's outcome and the comparisons of the arms, laid out for reading. A table with no rows is left out."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import pandas as pd

from ixtrial.analysis.summarise import Summary
from ixtrial.output import numbers
from ixtrial.output.document import Block, Bullets, Table
from ixtrial.output.numbers import Numbers, table
from ixtrial.report.layout import adjusted_tests, estimates, p_values, statistics
from ixtrial.report.names import mean_names, pair_names


def effect_blocks(summary: Summary) -> list[Block]:
    on_its_scale = _ratios if summary.scale.is_ratio else _differences
    return [*summary.wording.observed(), *_averages(summary), *on_its_scale(summary), *_standardised(summary)]


def _differences(summary: Summary) -> Iterator[Block]:
    trial, tables, captions = summary.trial, summary.tables, []
    if trial.roles.covariates:
        captions.append("Means are at the covariates' averages.")
    if trial.roles.fixed:
        captions.append(f"Each {' and each '.join(trial.roles.fixed)} has equal weight in the means.")
    yield estimates(summary, f"Mean{trial.when}", mean_names(trial), tables["means"], " ".join(captions), test=False)
    headings = {"pairwise": f"Difference{trial.when}"}
    if summary.methods_differ:
        headings = {"pairwise": "Difference, REML", "anova_pairwise": "Difference, ANOVA"}
    for name, heading in headings.items():
        yield estimates(summary, heading, pair_names(trial), tables[name])
        yield from adjusted_tests(summary, heading, pair_names(trial), tables[name])


def _ratios(summary: Summary) -> Iterator[Block]:
    trial, ratios, logarithms = summary.trial, summary.tables["ratios"], summary.tables["pairwise"]
    if logarithms["estimate"].isna().all():
        return
    heading, names = summary.scale.effect.capitalize() + trial.when, pair_names(trial, "/")
    yield table(_intervals(summary, heading, names, ratios, numbers.ratio) | {"p": p_values(ratios)})
    yield from adjusted_tests(summary, heading, names, ratios)
    yield estimates(summary, f"Log {summary.scale.effect}", pair_names(trial), logarithms)


def _averages(summary: Summary) -> Iterator[Table]:
    """The hypothesis has one test, the model's own, so these have only intervals."""
    trial, tables, mean = summary.trial, summary.tables, summary.scale.mean
    if tables["marginal_means"].empty:
        return
    decimals = numbers.decimals_for(tables["marginal_means"]["std_error"].median(), 2)

    def written(value: float) -> str:
        return numbers.fixed(value, decimals)

    caption = f"From the model, were every patient in each arm in turn, averaged over {summary.wording.averaged_over}."
    yield table(_intervals(summary, mean.capitalize(), mean_names(trial), tables["marginal_means"], written), caption)
    if tables["pairwise"]["estimate"].notna().any():
        differences, ratios = tables["marginal_differences"], tables["marginal_ratios"]
        yield table(_intervals(summary, f"{mean.capitalize()} difference", pair_names(trial), differences, written))
        yield table(_intervals(summary, f"Ratio of those {mean}s", pair_names(trial, "/"), ratios, numbers.ratio))


def _intervals(
    summary: Summary, heading: str, names: Sequence[str], rows: pd.DataFrame, written: Callable[[float], str]
) -> dict[str, Sequence[str]]:
    limits = zip(map(written, rows["conf_low"]), map(written, rows["conf_high"]), strict=True)
    return {
        heading: names,
        "Estimate": Numbers(written(value) or "none" for value in rows["estimate"]),
        f"{summary.level} CI": Numbers(" to ".join(filter(None, pair)) for pair in limits),
    }


def _standardised(summary: Summary) -> Iterator[Table]:
    rows = summary.tables["standardised"]
    if rows.empty:
        return
    columns = {
        "Standardised difference": pair_names(summary.trial),
        "Estimate": Numbers(numbers.fixed(value, 2) for value in rows["estimate"]),
        f"{summary.level} CI": numbers.intervals(rows, 2),
    }
    caption = f"Divided by {rows['std_dev'][0]:.4g}, {summary.wording.standardised_by}, which is taken as known."
    yield table(columns, caption)


def contrast_blocks(summary: Summary) -> list[Block]:
    trial, regression, anova = summary.trial, summary.tables["contrasts"], summary.tables["anova_contrasts"]
    if regression.empty:
        return []
    weights = []
    for arm, contrasts in summary.prepared.contrasts.items():
        for name, row in contrasts.items():
            parts = [f"{weight:.3g} on {label}" for weight, label in zip(row, trial.levels(arm), strict=True) if weight]
            weights.append(f"{name}: {', '.join(parts)}")
    columns = {
        "In the ANOVA": list(anova["term"]),
        "df": Numbers(map(numbers.degrees, anova["df"])),
        "Sum sq": Numbers(numbers.aligned(anova["sum_sq"], 4)),
        "Error df": Numbers(map(numbers.degrees, anova["den_df"])),
        "F": statistics(anova),
        "p": p_values(anova),
    }
    heading = f"As log {summary.scale.effect}s" if summary.scale.is_ratio else "In the regression"
    return [Bullets(weights), estimates(summary, heading + trial.when, regression["term"], regression), table(columns)]
