"""Each analysis of a stack of simulated trials whose outcome has a residual variance, by `pure`.

Every test here is unchanged by adding the true effects to the outcome and to the hypothesis alike, so one fit gives
both the test of no difference (for the Type II error) and the test of the true difference (for the Type I error).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ixtrial.arrays import Floats, Integers
from ixtrial.engines.formulas import regression_formula
from ixtrial.model.model import Model, Term
from ixtrial.simulation.fits import Analyser, Fits, by_group, component_names, in_components, in_stacks, joined
from ixtrial.simulation.layouts import OneLayout
from ixtrial.simulation.trials import Generator, Trials
from pure.entrances.many import Replications, Solution
from pure.entrances.structure import Factor

# Where each trial may have to be fitted alone.
RUNS_BY_LAYOUT = 100

# The first five fields of `Fits`.
Tests = tuple[Floats, Floats, Floats, Floats, Floats]


class Targets(NamedTuple):
    """Linear functions of the coefficients, and the coefficients' true values."""

    delta: Floats
    hypothesis: Floats
    truth: Floats

    @classmethod
    def of(cls, layout: OneLayout, difference: float) -> Targets:
        return cls(layout.pair / 2, layout.hypothesis, difference * layout.per_difference)


class LinearAnalyser(Analyser):
    def __init__(self, generator: Generator) -> None:
        super().__init__(generator)
        self._others: dict[tuple[Term, ...], Replications] = {}
        self.arms = Factor(generator.arms, int(generator.arms.max()) + 1)
        # A fixed centre could lose all its patients, and with them a coefficient.
        self.goes_by_cells = generator.scenario.goes_by_cells and bool(self.model.random) and not self.model.roles.fixed

    @cached_property
    def replications(self) -> Replications:
        return self._replications(self.model, np.arange(len(self.generator.rows)))

    @property
    def most_runs(self) -> float:
        if not self.goes_by_cells:
            return RUNS_BY_LAYOUT
        return np.inf if self.scenario.is_orthogonal else 20 * self.replications.runs_at_once

    def tested(self, trials: Trials, fit: Callable[[Trials], dict[str, Fits]]) -> dict[str, Fits]:
        fits, margin = fit(trials), self.scenario.margin
        if margin is None:
            return fits
        return {name: each.against(margin, self.scenario.difference) for name, each in fits.items()}

    def fit(self, trials: Trials, analyses: Sequence[str]) -> dict[str, Fits]:
        fits: dict[str, Fits] = {}
        by_reml = [name for name in analyses if self.ddf(name)]
        if self.goes_by_cells and self.scenario.is_orthogonal:
            outcomes = np.take_along_axis(trials.outcomes, trials.cells.argsort(axis=1), axis=1)
            if by_reml:
                fits |= self._of_cells(self.replications.as_planned(outcomes), self.model, by_reml)
            if "anova" in analyses:
                fits["anova"] = self._anova(outcomes)
        elif by_reml:
            fits |= self._as_they_fell(trials, by_reml) if self.goes_by_cells else self._by_layout(trials, by_reml)
        if "t-test" in analyses:
            fits["t-test"] = self.t_test(trials)
        return {name: fits[name] for name in analyses}

    def t_test(self, trials: Trials) -> Fits:
        """Student's t test, or the one-way F test, as if patients were independent."""
        sizes, means, within = self._by_cell(trials.at_visit(self.scenario.primary))
        counts = self.arms.totals(sizes)
        df = counts.sum(axis=1) - self.arms.levels
        failed = (counts == 0).any(axis=1) | (df < 1)
        counts[failed], df[failed] = np.nan, np.nan
        arm_means = self.arms.totals(sizes * means) / counts
        within = within + (sizes * (means - arm_means[:, self.arms.codes]) ** 2).sum(axis=1)
        variances = in_components(self.components, {"Residual": within / df}, len(df))
        return Fits(
            *self._on_error_term(arm_means, counts, within / df, df), variances, np.zeros(len(df), bool), failed
        )

    def _anova(self, outcomes: Floats) -> Fits:
        structure, mean_squares = self.replications.structure, self.replications.mean_squares(outcomes)
        error, df = structure.error_mean_square(structure.fixed[0], mean_squares)
        arms = Factor(self.arms.codes[self.generator.planned], self.arms.levels)
        variances = structure.variance_components(mean_squares)
        tests = self._on_error_term(
            arms.means(outcomes), arms.sizes[None].astype(float), np.where(df > 0, error, np.nan), df
        )
        return Fits(*tests, variances, variances.min(axis=1) < 0, np.zeros(len(df), bool))

    def _on_error_term(self, means: Floats, counts: Floats, error: Floats, df: Floats) -> Tests:
        def p_value(effects: Floats) -> Floats:
            centred = effects - (counts * effects).sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True)
            mean_square = (counts * centred**2).sum(axis=1) / (self.arms.levels - 1)
            return special.fdtrc(self.arms.levels - 1, df, mean_square / error)

        std_error = np.sqrt(error * (1 / counts[:, :2]).sum(axis=1)) / 2
        truth = self.arms.means(self.generator.means)
        return (means[:, 0] - means[:, 1]) / 2, std_error, df, p_value(means), p_value(means - truth)

    def _by_cell(self, trials: Trials) -> list[Floats]:
        """Each cell's patients and mean, and each trial's sum of squares within cells."""
        sizes = self.generator.by_cell(trials, trials.observed)
        means = self.generator.by_cell(trials, trials.outcomes * trials.observed) / np.maximum(sizes, 1)
        deviations = trials.outcomes - np.take_along_axis(means, trials.cells, axis=1)
        return [sizes, means, (trials.observed * deviations**2).sum(axis=1)]

    def _replications(self, model: Model, rows: Integers) -> Replications:
        # The outcome is a stand-in: only the layout is used.
        table = self.generator.rows.iloc[rows].assign(y=np.sin(np.arange(len(rows)) ** 2))
        return Replications(regression_formula(model), table, model.contrasts, self.generator.planned[rows])

    def _replications_of(self, model: Model) -> Replications:
        if model.groups == self.model.groups:
            return self.replications
        if model.groups not in self._others:
            # With one more patient, even the finest term has fewer levels than there are rows.
            self._others[model.groups] = self._replications(model, np.append(np.arange(len(self.generator.rows)), 0))
        return self._others[model.groups]

    @cached_property
    def _targets(self) -> Targets:
        replications, intervention = self.replications, self.model.roles.interventions[0]
        truth = replications.coefficients_of(self.generator.means[self.generator.planned])
        return Targets(replications.differences(intervention)[:1] / 2, replications.hypothesis(intervention), truth)

    def _as_they_fell(self, trials: Trials, analyses: list[str]) -> dict[str, Fits]:
        def fit(model: Model, runs: Integers) -> dict[str, Fits]:
            if not model.random:
                return self._by_layout(trials.of_runs(runs), analyses)
            solution = self._replications_of(model).from_cells(*(part[runs] for part in summaries))
            return self._of_cells(solution, model, analyses)

        def runs_at_once(model: Model) -> int:
            return self._replications_of(model).runs_at_once if model.random else 1

        summaries = self._by_cell(trials)
        return in_stacks(self.layouts.models(summaries[0]), runs_at_once, fit, self.failure(analyses))

    def _by_layout(self, trials: Trials, analyses: list[str]) -> dict[str, Fits]:
        """Only trials with the same rows can be fitted together, and dropout or a baseline gives each its own."""
        scenario = self.scenario
        recruited, order = np.flatnonzero(self.generator.allocator.recruited), np.indices(trials.cells.shape)[1]
        order[:, recruited] = recruited[trials.cells[:, recruited].argsort(axis=1)]
        trials = Trials._make(each[np.arange(len(order))[:, None], order] for each in trials)

        def fit(model: Model, runs: Integers) -> dict[str, Fits]:
            layout = OneLayout(scenario, model, self.generator.table(trials, runs[0]))
            outcomes = trials.outcomes[runs][:, trials.observed[runs[0]]]
            targets = Targets.of(layout, scenario.difference)
            parts = []
            for stack in np.array_split(outcomes, -(-len(runs) // layout.runs_at_once) if len(runs) > 1 else 1):
                table = layout.fits.variance_components(solution := layout.fits.fit(stack))
                at_zero = table["at_boundary"].to_numpy().reshape(len(stack), -1).any(axis=1)
                parts.append(self._reml(solution, targets, by_group(table), at_zero, analyses))
            return joined(parts)

        keys = [
            (cells.tobytes(), seen.tobytes(), before.tobytes())
            for cells, _, _, seen, before in zip(*trials, strict=True)
        ]
        return in_stacks(self.models(trials), lambda _: len(keys), fit, self.failure(analyses), keys)

    def _of_cells(self, solution: Solution, model: Model, analyses: list[str]) -> dict[str, Fits]:
        variances = solution.optimum.variances
        own = dict(zip(component_names(model, self.scenario.family), variances.T, strict=True))
        return self._reml(solution, self._targets, own, (variances == 0).any(axis=1), analyses)

    def _reml(
        self, solution: Solution, targets: Targets, variances: dict[str, Floats], at_zero: Any, analyses: list[str]
    ) -> dict[str, Fits]:
        verdicts = in_components(self.components, variances, len(at_zero)), at_zero, ~solution.optimum.converged
        return {name: Fits(*_by_method(solution, targets, self.ddf(name)), *verdicts) for name in analyses}


def _by_method(solution: Solution, targets: Targets, ddf: str) -> Tests:
    delta, hypothesis, truth = targets
    estimate, std_error, df = (values[:, 0] for values in solution.estimates(delta, ddf))

    def p_value(coefficients: Floats) -> Floats:
        """Of the hypothesis that the interventions differ as they do under these."""
        if len(hypothesis) == 1:
            return special.fdtrc(1, df, ((estimate - delta[0] @ coefficients) / std_error) ** 2)
        test = solution.f_test(hypothesis, hypothesis @ coefficients, ddf)
        return special.fdtrc(test.num_df, test.den_df, test.statistic)

    return estimate, std_error, df, p_value(np.zeros_like(truth)), p_value(truth)
