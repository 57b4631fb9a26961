"""The analyses of a stack of simulated trials whose outcome has no residual variance, by `pure`.

The tests are changed by adding the true effect, unlike those of a linear model. So for the Type I error each
trial is made again without it, from the same random numbers, and fitted again.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ixtrial.arrays import Integers
from ixtrial.families.truth import GeneralisedTruth, Stack, StackFitter
from ixtrial.model.model import Model, Term
from ixtrial.simulation.fits import Analyser, Fits, component_names, in_components, in_stacks
from ixtrial.simulation.trials import Generator, Trials
from pure.entrances.many import f_tail
from pure.entrances.structure import Factor


class GeneralisedAnalyser(Analyser):
    def __init__(self, generator: Generator) -> None:
        super().__init__(generator)
        assert isinstance(self.scenario.truth, GeneralisedTruth)
        self._truth = self.scenario.truth
        self._fitters: dict[tuple[Term, ...], StackFitter] = {}
        self.runs_at_once = self._fitter(self.model).runs_at_once
        self._arms = Factor(generator.treatments, self.scenario.design.treatments)
        blocks = [generator.cells[name].to_numpy() for name in self.model.roles.fixed]
        self._blocks = [Factor(codes, int(codes.max()) + 1) for codes in blocks]

    @property
    def most_runs(self) -> float:
        return 2 * self.runs_at_once

    def tested(self, trials: Trials, fit: Callable[[Trials], dict[str, Fits]]) -> dict[str, Fits]:
        margin = self.scenario.margin or 0

        def against_margin(trials: Trials) -> dict[str, Fits]:
            return {name: each.against(margin, margin) if margin else each for name, each in fit(trials).items()}

        fits = nulls = against_margin(trials)
        if self.scenario.difference != margin:
            nulls = against_margin(self.generator.with_difference(trials, margin))
        return {
            name: each._replace(null_p_value=np.where(nulls[name].failed, np.nan, nulls[name].p_value))
            for name, each in fits.items()
        }

    def fit(self, trials: Trials, analyses: Sequence[str]) -> dict[str, Fits]:
        def fit(model: Model, runs: Integers) -> dict[str, Fits]:
            return self._wald_tests(model, trials.of_runs(runs), analyses)

        def runs_at_once(model: Model) -> int:
            return self._fitter(model).runs_at_once

        return in_stacks(self.models(trials), runs_at_once, fit, self.failure(analyses))

    def _wald_tests(self, model: Model, trials: Trials, analyses: Sequence[str]) -> dict[str, Fits]:
        """A trial whose intervention has no finite estimate has no test."""
        fitter, effect, runs = self._fitter(model), self.scenario.effect, len(trials.cells)
        stack = Stack(trials.cells, self.generator.seen(trials), trials.observed, self._arms, self._blocks)
        finite, solution, sizes = self._truth.fit(fitter, stack)
        if solution is None:
            return dict.fromkeys(analyses, Fits.without_test(runs, len(self.components)))
        delta, hypothesis = fitter.differences(effect[0])[:1] / 2, fitter.hypothesis(":".join(effect))
        estimate, std_error = (values[:, 0] for values in solution.estimates(delta))
        q, statistic = solution.f_statistic(hypothesis, 0)
        own = dict(zip(component_names(model, self.scenario.family), solution.variances.T, strict=True))
        verdicts = in_components(self.components, own, len(estimate)), (solution.variances == 0).any(axis=1)
        results = {}
        for name in analyses:
            df = np.full(len(estimate), np.inf)
            if self.ddf(name) == "design":
                df = fitter.design_df(hypothesis, sizes[finite])
            p_value = f_tail(statistic, q, df)
            found = Fits(estimate, std_error, df, p_value, p_value, *verdicts, ~solution.converged)
            results[name] = Fits.without_test(runs, len(self.components))
            for whole, part in zip(results[name], found, strict=True):
                whole[finite] = part
        return results

    def _fitter(self, model: Model) -> StackFitter:
        if model.groups not in self._fitters:
            rows = self.generator.rows.astype(dict.fromkeys(model.roles.factors, "category"))
            self._fitters[model.groups] = self._truth.fitter(model, rows, self.generator.planned)
        return self._fitters[model.groups]
