"""The analyses of a stack of simulated trials with a binary outcome, by `pure`.

The tests are changed by adding the true effect, unlike those of a continuous outcome. So for the Type I error each
trial is made again without it, from the same random numbers, and fitted again.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ixtrial.arrays import Booleans, Floats, Integers
from ixtrial.engines.formulas import regression_formula
from ixtrial.model.model import Model, Term
from ixtrial.simulation.fits import Fits, component_names, in_components, in_stacks
from ixtrial.simulation.layouts import Layouts
from ixtrial.simulation.one_layout import as_analysed
from ixtrial.simulation.trials import Generator, Trials
from pure.entrances.many import f_tail
from pure.entrances.many_events import EventReplications
from pure.entrances.structure import Factor

# Each analysis, with its df method. Both are Wald tests in the logistic mixed model.
BINARY_ANALYSES = {"laplace": "design", "z-test": "asymptotic"}
TOKEN = 1e-6


class GeneralisedAnalyser:
    def __init__(self, generator: Generator) -> None:
        self.generator, self._layouts = generator, Layouts(generator)
        self.model, self._replications = self._layouts.planned, dict[tuple[Term, ...], EventReplications]()
        self.replications = self._replications_of(self.model)
        self.components = component_names(self.model, generator.scenario.family)
        self._treatments = Factor(generator.treatments, generator.scenario.design.treatments)

    def models(self, trials: Trials) -> list[Model | None]:
        return self._layouts.models(self.generator.by_cell(trials, trials.observed))

    def fit(self, trials: Trials, analyses: Sequence[str]) -> dict[str, Fits]:
        return self.with_null(trials, lambda each: self.fit_once(each, analyses))

    def with_null(self, trials: Trials, fit: Callable[[Trials], dict[str, Fits]]) -> dict[str, Fits]:
        """The fits, with the p-values of the same trials under the null hypothesis."""
        scenario = self.generator.scenario
        margin = scenario.margin or 0

        def tested(trials: Trials) -> dict[str, Fits]:
            return {name: each.against(margin, margin) if margin else each for name, each in fit(trials).items()}

        fits = tested(trials)
        nulls = fits if scenario.difference == margin else tested(self.generator.with_difference(trials, margin))
        return {
            name: each._replace(null_p_value=np.where(nulls[name].failed, np.nan, nulls[name].p_value))
            for name, each in fits.items()
        }

    def fit_once(self, trials: Trials, analyses: Sequence[str]) -> dict[str, Fits]:
        sizes = self.generator.by_cell(trials, trials.observed)
        events = self.generator.by_cell(trials, self.generator.events(trials) & trials.observed)
        models, failure = self._layouts.models(sizes), dict.fromkeys(analyses, Fits.failure(len(self.components)))

        def fit(model: Model, runs: Integers) -> dict[str, Fits]:
            return self._wald_tests(model, events[runs], sizes[runs], analyses)

        return in_stacks(models, lambda model: self._replications_of(model).runs_at_once, fit, failure)

    def _in_uniform_block(self, events: Floats, sizes: Floats) -> Booleans:
        """The cells of a fixed centre or batch that has no events, or nothing but events."""
        found = np.zeros(events.shape, bool)
        for name in self.model.roles.fixed:
            blocks = Factor(codes := self.generator.cells[name].to_numpy(), int(codes.max()) + 1)
            found |= (blocks.totals(events) * blocks.totals(sizes - events) == 0)[:, codes]
        return found

    def _wald_tests(self, model: Model, events: Floats, sizes: Floats, analyses: Sequence[str]) -> dict[str, Fits]:
        """A trial whose intervention is separated has no test."""
        replications, effect = self._replications_of(model), self.generator.scenario.effect
        # Such a block says nothing of the intervention. A token weight keeps its own coefficient finite.
        uniform = self._in_uniform_block(events, sizes)
        events, sizes = events * ~uniform, sizes * ~uniform
        arm_events, arm_sizes = self._treatments.totals(events), self._treatments.totals(sizes)
        token = TOKEN * uniform * ((arm_events > 0) & (arm_events < arm_sizes)).all(axis=1, keepdims=True)
        # With no token, a trial whose arm is uniform in the other blocks shows as separated.
        events, weights = events + token / 2, np.where(uniform & (token == 0), 1, sizes + token)
        finite, solution = replications.from_cells(events, weights)
        if solution is None:
            return dict.fromkeys(analyses, Fits.without_test(len(events), len(self.components)))
        delta, hypothesis = replications.differences(effect[0])[:1] / 2, replications.hypothesis(":".join(effect))
        estimate, std_error = (values[:, 0] for values in solution.estimates(delta))
        q, statistic = solution.f_statistic(hypothesis, 0)
        own = dict(zip(component_names(model, self.generator.scenario.family), solution.variances.T, strict=True))
        verdicts = in_components(self.components, own, len(estimate)), (solution.variances == 0).any(axis=1)
        results = {}
        for name in analyses:
            df = np.full(len(estimate), np.inf)
            if BINARY_ANALYSES[name] == "design":
                df = replications.design_df(hypothesis, sizes[finite])
            p_value = f_tail(statistic, q, df)
            found = Fits(estimate, std_error, df, p_value, p_value, *verdicts, ~solution.converged)
            results[name] = Fits.without_test(len(events), len(self.components))
            for whole, part in zip(results[name], found, strict=True):
                whole[finite] = part
        return results

    def _replications_of(self, model: Model) -> EventReplications:
        if model.groups not in self._replications:
            # The outcome is a stand-in: only the layout is used.
            table = as_analysed(self.generator.rows.assign(y=np.arange(len(self.generator.rows)) % 2), model)
            formula, cells = regression_formula(model), self.generator.planned
            self._replications[model.groups] = EventReplications(formula, table, model.contrasts, cells)
        return self._replications[model.groups]
