"""A study cut into chunks of runs, each of which any process on any machine can carry out alone."""

from __future__ import annotations

import pickle
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ixtrial.simulation.fits import Analyser
from ixtrial.simulation.generalised import GeneralisedAnalyser
from ixtrial.simulation.linear import LinearAnalyser
from ixtrial.simulation.scenario import Scenario
from ixtrial.simulation.totals import Totals
from ixtrial.simulation.trials import Generator

PATIENTS_IN_A_CHUNK = 400_000


class Chunk(NamedTuple):
    scenario: int
    first: int
    runs: int


@dataclass(frozen=True)
class Study:
    scenarios: tuple[Scenario, ...]
    runs: int
    seed: str
    analyses: tuple[str, ...]
    alpha: float
    backend: str
    keep_runs: bool

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"scenarios": [scenario.to_dict() for scenario in self.scenarios]}

    def chunks(self, done: int = 0) -> Iterator[Chunk]:
        """Those after the first `done` runs. Their sizes owe nothing to the workers, so neither does any sum."""
        for at, scenario in enumerate(self.scenarios):
            if done >= (at + 1) * self.runs:
                continue
            analyser = prepared(scenario)
            runs = int(min(PATIENTS_IN_A_CHUNK // scenario.design.patients, analyser.most_runs))
            block = analyser.generator.block
            size = block if self.backend == "r" else block * max(runs // block, 1)
            for first in range(max(done - at * self.runs, 0), self.runs, size):
                yield Chunk(at, first, min(size, self.runs - first))

    def carry_out(self, chunk: Chunk) -> dict[str, Any]:
        """The chunk's totals, and its runs if they are kept, as plain data that a checkpoint can hold."""
        scenario = self.scenarios[chunk.scenario]
        analyser = prepared(scenario)
        trials = analyser.generator.trials(self.seed, chunk.first, chunk.runs)
        if self.backend == "r":
            from ixtrial.simulation.in_r import fit_in_r

            fits = analyser.tested(trials, lambda each: fit_in_r(analyser, each, self.analyses))
        else:
            fits = analyser.tested(trials, lambda each: analyser.fit(each, self.analyses))
        result: dict[str, Any] = chunk._asdict() | {"totals": {}, "kept": {}}
        for name, fit in fits.items():
            result["totals"][name] = vars(Totals.of(fit, analyser.components, scenario.difference / 2, self.alpha))
            if self.keep_runs:
                columns = {"run": chunk.first + 1 + np.arange(chunk.runs), **fit._asdict()}
                variances = zip(analyser.components, columns.pop("variances").T, strict=True)
                columns |= {f"var_{term}": values for term, values in variances}
                result["kept"][name] = {heading: values.tolist() for heading, values in columns.items()}
        return result


def prepared(scenario: Scenario) -> Analyser:
    return _prepared(pickle.dumps(scenario))


@lru_cache(maxsize=4)
def _prepared(scenario: bytes) -> Analyser:
    generator = Generator(pickle.loads(scenario))
    return LinearAnalyser(generator) if generator.scenario.family.has_residual else GeneralisedAnalyser(generator)
