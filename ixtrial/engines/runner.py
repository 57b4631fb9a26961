"""Requests answered by one engine."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from ixtrial.engines.answers import AS_TABLE
from ixtrial.engines.kinds import KINDS
from ixtrial.engines.request import Request
from ixtrial.output.progress import working

if TYPE_CHECKING:
    import bridge
    import pure

# Code that takes either engine's fit is type-checked against both.
RegressionFit: TypeAlias = "pure.LmerFit | pure.LmFit | pure.GlmerFit | pure.GlmFit | bridge.fits.linear.LmerFit"


# For the tables that come from other fits than the main one, whose notes must not be taken for its own.
CONTEXTS = {
    "ranova": "In ranova's refits: ",
    "interactions": "In the test of interactions: ",
    "subgroup_tests": "In the subgroups' model: ",
    "subgroups": "In the subgroups' model: ",
    "dispersion_test": "In the test of dispersion: ",
}


class Runner:
    """Answers requests from one engine and one data set, fitting each model once. `optimiser` is R's."""

    def __init__(self, engine: ModuleType, data: pd.DataFrame, optimiser: str | None = None) -> None:
        self.engine, self.data, self.optimiser = engine, data, optimiser
        self._fits: dict[str, Any] = {}
        self._tables: dict[str, pd.DataFrame] = {}
        self._notes: dict[str, str] = {}

    def fit(self, request: Request) -> Any:
        if request.model not in self._fits:
            options = with_optimiser(request, self.optimiser).options
            with self._at_work("its default call" if self.optimiser == "default" else request.function):
                fit = getattr(self.engine, request.function)(request.formula, self.data, **options)
            self._fits[request.model] = fit
            self._collect(fit.notes, CONTEXTS.get(request.table, ""))
        return self._fits[request.model]

    def table(self, request: Request) -> pd.DataFrame:
        if (key := repr(request)) not in self._tables:
            fit = self.fit(request)
            with self._at_work("ranova's refits" if request.table == "ranova" else f"the table '{request.table}'"):
                self._tables[key] = table_of(fit, request)
            self._collect(fit.notes, CONTEXTS.get(request.table, ""))
        return self._tables[key]

    @property
    def notes(self) -> list[str]:
        return [context + note for note, context in self._notes.items()]

    def _at_work(self, task: str) -> AbstractContextManager[None]:
        """R can take many seconds, and `pure` takes too few to show."""
        return working(f"R is working on {task}") if self.optimiser else nullcontext()

    def _collect(self, notes: list[str], context: str) -> None:
        for note in notes:
            self._notes.setdefault(note, context)


def table_of(fit: Any, request: Request) -> pd.DataFrame:
    answer = getattr(fit, request.method)
    if request.method != "criterion":
        answer = answer(**request.arguments)
    table = AS_TABLE[request.method](answer) if request.method in AS_TABLE else answer
    return table[[*request.keys, *request.columns]].rename(columns=request.columns) if request.columns else table


def by_model(requests: Iterable[Request]) -> list[list[Request]]:
    """Grouped by the fit that answers them."""
    groups: dict[str, list[Request]] = {}
    for request in requests:
        groups.setdefault(request.model, []).append(request)
    return list(groups.values())


def is_iterative(request: Request) -> bool:
    return KINDS[request.function].is_iterative


def with_optimiser(request: Request, optimiser: str | None) -> Request:
    if optimiser is None or not is_iterative(request):
        return request
    return replace(request, options=request.options | {"optimiser": optimiser})


def pure_runner(data: pd.DataFrame) -> Runner:
    import pure

    return Runner(pure, data)


def r_runner(data: pd.DataFrame, optimiser: str) -> Runner:
    import bridge

    return Runner(bridge, data, optimiser)
