"""The same analyses of the same trials, one at a time, by lmerTest, glmer and the F tests programmed in R."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

import bridge
import pure
from ixtrial.engines.formulas import regression_formula
from ixtrial.engines.kinds import KINDS
from ixtrial.model.model import Model
from ixtrial.simulation.fits import Analyser, Fits, by_group, in_components, joined
from ixtrial.simulation.layouts import OneLayout, as_analysed
from ixtrial.simulation.linear import LinearAnalyser, Targets
from ixtrial.simulation.trials import Trials


def fit_in_r(analyser: Analyser, trials: Trials, analyses: Sequence[str]) -> dict[str, Fits]:
    tables = (analyser.generator.table(trials, run) for run in range(len(trials.cells)))
    each = zip(tables, analyser.models(trials), strict=True)
    if not isinstance(analyser, LinearAnalyser):
        return joined([_generalised(analyser, table, model, analyses) for table, model in each])
    fits = joined([_linear(analyser, table, model, analyses) for table, model in each])
    # The t test is a foil, which needs no second engine.
    return {name: analyser.t_test(trials) if name == "t-test" else fits[name] for name in analyses}


def _fitted(analyser: Analyser, model: Model, rows: pd.DataFrame) -> Any:
    call = analyser.scenario.family.call(model)
    to_the_optimum = {"optimiser": "tight"} if KINDS[call.function].is_iterative else {}
    return getattr(bridge, call.function)(call.formula, rows, **call.options, **to_the_optimum)


def _linear(
    analyser: LinearAnalyser, table: pd.DataFrame, model: Model | None, analyses: Sequence[str]
) -> dict[str, Fits]:
    fits = {"anova": _anova(analyser, table)} if "anova" in analyses else {}
    by_reml = [name for name in analyses if analyser.ddf(name)]
    fits |= analyser.failure(by_reml)
    if by_reml and model:
        with suppress(bridge.ModelError, pure.ModelError):
            layout = OneLayout(analyser.scenario, model, table)
            fit, targets = _fitted(analyser, model, layout.rows), Targets.of(layout, analyser.scenario.difference)
            fits |= {name: _reml(analyser, fit, targets, analyser.ddf(name)) for name in by_reml}
    return fits


def _reml(analyser: LinearAnalyser, fit: Any, targets: Targets, ddf: str) -> Fits:
    row = fit.contest(targets.delta, joint=False, ddf=ddf).iloc[0]
    truth = targets.hypothesis @ targets.truth
    p_values = [fit.contest(targets.hypothesis, rhs=rhs, ddf=ddf)["p_value"][0] for rhs in (0, truth)]
    (variances,) = in_components(analyser.components, by_group(fit.variance_components()), 1)
    values = row["estimate"], row["std_error"], row["df"], *p_values, variances, fit.singular, not fit.converged
    return Fits(*(np.array([value]) for value in values))


def _anova(analyser: LinearAnalyser, table: pd.DataFrame) -> Fits:
    model, arm = analyser.model, analyser.model.roles.interventions[0]
    truth = analyser.arms.means(analyser.generator.means)[table[arm]]
    fit, null = (
        bridge.multistratum(regression_formula(model), table.assign(y=y), model.contrasts)
        for y in (table["y"], table["y"] - truth)
    )
    row, variances = fit.differences(arm).iloc[0], fit.variance_components()["variance"]
    p_values = [each.tests()["p_value"][0] for each in (fit, null)]
    values = row["estimate"] / 2, row["std_error"] / 2, row["df"], *p_values, variances, (variances < 0).any(), False
    return Fits(*(np.array([value]) for value in values))


def _generalised(
    analyser: Analyser, table: pd.DataFrame, model: Model | None, analyses: Sequence[str]
) -> dict[str, Fits]:
    if model is None:
        return analyser.failure(analyses)
    rows = as_analysed(table, model)
    if len(analyser.scenario.family.informative(rows, model.roles, model.roles.interventions)) < len(rows):
        # Some arm's effect has no finite estimate.
        return dict.fromkeys(analyses, Fits.without_test(1, len(analyser.components)))
    try:
        fit = _fitted(analyser, model, rows)
    except bridge.ModelError:
        return analyser.failure(analyses)
    (variances,) = in_components(analyser.components, by_group(fit.variance_components()), 1)
    fits = {}
    for name in analyses:
        row = fit.ls_means(model.roles.interventions[0], pairwise=True).iloc[0]
        df, p_value = fit.anova(ddf=analyser.ddf(name)).iloc[0][["den_df", "p_value"]]
        tests = row["estimate"] / 2, row["std_error"] / 2, df, p_value, p_value
        fits[name] = Fits(*(np.array([value]) for value in (*tests, variances, fit.singular, not fit.converged)))
    return fits
