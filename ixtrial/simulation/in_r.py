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
from ixtrial.engines.request import Call
from ixtrial.model.model import Model
from ixtrial.simulation.fits import Fits, by_group, in_components, joined
from ixtrial.simulation.generalised import BINARY_ANALYSES, GeneralisedAnalyser
from ixtrial.simulation.linear import REML, LinearAnalyser, Targets
from ixtrial.simulation.one_layout import OneLayout, as_analysed
from ixtrial.simulation.trials import Trials


def fit_in_r(
    analyser: LinearAnalyser | GeneralisedAnalyser, trials: Trials, analyses: Sequence[str]
) -> dict[str, Fits]:
    if isinstance(analyser, GeneralisedAnalyser):
        return analyser.with_null(trials, lambda each: _binary_trials(analyser, each, analyses))
    tables = (analyser.generator.table(trials, run) for run in range(len(trials.cells)))
    fits = joined(
        [_one_trial(analyser, *trial, analyses) for trial in zip(tables, analyser.models(trials), strict=True)]
    )
    # The t test is a foil, which needs no second engine.
    return {name: analyser.t_test(trials) if name == "t-test" else fits[name] for name in analyses}


def _to_the_optimum(call: Call) -> dict[str, str]:
    return {"optimiser": "tight"} if KINDS[call.function].is_iterative else {}


def _one_trial(
    analyser: LinearAnalyser, table: pd.DataFrame, model: Model | None, analyses: Sequence[str]
) -> dict[str, Fits]:
    fits = {"anova": _anova(analyser, table)} if "anova" in analyses else {}
    by_reml, scenario = [name for name in analyses if name in REML], analyser.generator.scenario
    fits |= dict.fromkeys(by_reml, Fits.failure(len(analyser.components)))
    if by_reml and model:
        with suppress(bridge.ModelError, pure.ModelError):
            layout, call = OneLayout(scenario, model, table), analyser.generator.scenario.family.call(model)
            fit = getattr(bridge, call.function)(call.formula, layout.rows, **call.options, **_to_the_optimum(call))
            fits |= {
                name: _reml(analyser, fit, Targets.of(layout, scenario.difference), REML[name]) for name in by_reml
            }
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


def _binary_trials(analyser: GeneralisedAnalyser, trials: Trials, analyses: Sequence[str]) -> dict[str, Fits]:
    models = enumerate(analyser.models(trials))
    return joined([_binary_trial(analyser, analyser.generator.table(trials, run), m, analyses) for run, m in models])


def _binary_trial(
    analyser: GeneralisedAnalyser, table: pd.DataFrame, model: Model | None, analyses: Sequence[str]
) -> dict[str, Fits]:
    failure = dict.fromkeys(analyses, Fits.failure(len(analyser.components)))
    if model is None:
        return failure
    rows, call = as_analysed(table, model), analyser.generator.scenario.family.call(model)
    if rows.groupby(list(model.roles.interventions), observed=True)["y"].nunique().min() == 1:
        return dict.fromkeys(analyses, Fits.without_test(1, len(analyser.components)))
    try:
        fit = getattr(bridge, call.function)(call.formula, rows, **call.options, **_to_the_optimum(call))
    except bridge.ModelError:
        return failure
    (variances,) = in_components(analyser.components, by_group(fit.variance_components()), 1)
    fits = {}
    for name in analyses:
        row = fit.ls_means(model.roles.interventions[0], pairwise=True).iloc[0]
        df, p_value = fit.anova(ddf=BINARY_ANALYSES[name]).iloc[0][["den_df", "p_value"]]
        tests = row["estimate"] / 2, row["std_error"] / 2, df, p_value, p_value
        fits[name] = Fits(*(np.array([value]) for value in (*tests, variances, fit.singular, not fit.converged)))
    return fits
