"""What is kept of each simulated trial's analysis, and what the two ways of making it share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ixtrial.arrays import Booleans, Floats, Integers
from ixtrial.families.family import Family
from ixtrial.model.model import Model
from ixtrial.simulation.layouts import Layouts
from ixtrial.simulation.trials import Generator, Trials
from pure import ModelError


class Fits(NamedTuple):
    """One value for each run. The estimate is of delta_1, half the difference between the first two interventions."""

    estimate: Floats
    std_error: Floats  # NaN where there is no test
    df: Floats
    p_value: Floats  # of the intervention's F test
    null_p_value: Floats  # what that would have been with no true difference
    variances: Floats  # (runs, components)
    boundary: Booleans
    failed: Booleans

    @classmethod
    def failure(cls, components: int) -> Fits:
        return cls.without_test(1, components)._replace(failed=np.ones(1, bool))

    @classmethod
    def without_test(cls, runs: int, components: int) -> Fits:
        tests = np.full((5, runs), np.nan)
        return cls._make([*tests, np.full((runs, components), np.nan), np.zeros(runs, bool), np.zeros(runs, bool)])

    def against(self, margin: float, difference: float) -> Fits:
        """With the test of non-inferiority, and what it would have been had the true `difference` been the margin.

        Each p-value is twice the one-sided one, so it is below alpha just when the interval clears the margin.
        """

        def p_value(gap: Floats) -> Floats:
            return np.minimum(2 * special.stdtr(self.df, np.sign(margin) * gap / self.std_error), 1)

        return self._replace(
            p_value=p_value(self.estimate - margin / 2), null_p_value=p_value(self.estimate - difference / 2)
        )


class Analyser(ABC):
    """The analyses of a scenario's trials."""

    def __init__(self, generator: Generator) -> None:
        self.generator, self.scenario, self.layouts = generator, generator.scenario, Layouts(generator)
        self.model = self.layouts.planned
        self.components = component_names(self.model, self.scenario.family)

    @property
    @abstractmethod
    def most_runs(self) -> float:
        """In a chunk. Checkpoints are kept by the chunk, and sums depend on its size."""

    @abstractmethod
    def fit(self, trials: Trials, analyses: Sequence[str]) -> dict[str, Fits]:
        """By `pure`, with the test of no difference."""

    @abstractmethod
    def tested(self, trials: Trials, fit: Callable[[Trials], dict[str, Fits]]) -> dict[str, Fits]:
        """Either engine's fits, with the scenario's own test, and its p-values had the null hypothesis been true."""

    def models(self, trials: Trials) -> list[Model | None]:
        """The model that `analyse` would choose for each trial; None where it would refuse."""
        return self.layouts.models(self.generator.by_cell(trials, trials.at_visit(0).observed))

    def ddf(self, analysis: str) -> str:
        return self.scenario.truth.analyses[analysis].ddf

    def failure(self, analyses: Sequence[str]) -> dict[str, Fits]:
        return dict.fromkeys(analyses, Fits.failure(len(self.components)))


def joined(parts: Sequence[dict[str, Fits]]) -> dict[str, Fits]:
    return {name: Fits(*map(np.concatenate, zip(*(part[name] for part in parts), strict=True))) for name in parts[0]}


def in_stacks(
    models: Sequence[Model | None],
    runs_at_once: Callable[[Model], int],
    fit: Callable[[Model, Integers], dict[str, Fits]],
    failure: dict[str, Fits],
    layouts: Sequence[Hashable] | None = None,
) -> dict[str, Fits]:
    """The trials that have one model, and one of any `layouts`, are fitted together; all are then put back in order."""

    def guarded(model: Model, runs: Integers) -> dict[str, Fits]:
        """A trial that cannot be fitted is found by halving, and counted."""
        try:
            with np.errstate(invalid="raise", divide="raise"):
                return fit(model, runs)
        except (np.linalg.LinAlgError, FloatingPointError, ModelError):
            return failure if len(runs) == 1 else joined([guarded(model, half) for half in np.array_split(runs, 2)])

    alike: dict[Hashable, list[int]] = {}
    for run, model in enumerate(models):
        alike.setdefault(model and (model.fixed, model.random, layouts[run] if layouts else None), []).append(run)
    parts = []
    for runs in alike.values():
        if (model := models[runs[0]]) is None:
            parts += [failure] * len(runs)
            continue
        step = runs_at_once(model) if len(runs) > 1 else 1
        parts += [guarded(model, np.array(runs[at : at + step])) for at in range(0, len(runs), step)]
    order = np.argsort(np.concatenate(list(alike.values())))
    return {name: Fits._make(values[order] for values in fits) for name, fits in joined(parts).items()}


def component_names(model: Model, family: Family) -> list[str]:
    """Of the variances that a study reports. A residual variance for each arm or visit is not among them."""
    has_residual = family.has_residual and model.residual.is_one_variance
    return [*(term.name for term in model.random), *(["Residual"] if has_residual else [])]


def in_components(components: Sequence[str], own: dict[str, Floats], runs: int) -> Floats:
    """A trial's `own` variances under the design's names. The design pools a term that it lacks with the residual."""
    if "Residual" in components:
        own = own | {"Residual": own["Residual"] + sum(own[name] for name in own if name not in components)}
    return np.column_stack([np.empty((runs, 0)), *(own.get(name, np.full(runs, np.nan)) for name in components)])


def by_group(table: pd.DataFrame) -> dict[str, Floats]:
    """From an engine's table of variance components, which has every run's rows in turn."""
    return {str(group): rows.to_numpy() for group, rows in table.groupby("group")["variance"]}
