"""Requests answered by one engine."""

from __future__ import annotations

from dataclasses import replace
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from ixtrial.engines.kinds import KINDS
from ixtrial.engines.request import Request

if TYPE_CHECKING:
    import bridge
    import pure

# Code that takes either engine's fit is type-checked against both.
RegressionFit: TypeAlias = "pure.LmerFit | pure.LmFit | bridge.mixed.LmerFit"


# For the tables that come from other fits than the main one, whose notes must not be taken for its own.
CONTEXTS = {"ranova": "In ranova's refits: ", "interactions": "In the test of interactions: "}


class Runner:
    """Answers requests from one engine and one data set, fitting each model once. `optimiser` is R's."""

    def __init__(self, engine: ModuleType, data: pd.DataFrame, optimiser: str | None = None) -> None:
        self.engine, self.data, self.optimiser = engine, data, optimiser
        self._fits: dict[str, Any] = {}
        self._tables: dict[str, pd.DataFrame] = {}
        self._notes: dict[str, str] = {}

    def fit(self, request: Request) -> Any:
        key = repr((request.function, request.formula, request.options))
        if key not in self._fits:
            options = with_optimiser(request, self.optimiser).options
            self._fits[key] = getattr(self.engine, request.function)(request.formula, self.data, **options)
            self._collect(self._fits[key].notes, CONTEXTS.get(request.table, ""))
        return self._fits[key]

    def table(self, request: Request) -> pd.DataFrame:
        if (key := repr(request)) not in self._tables:
            fit = self.fit(request)
            if request.method == "criterion":
                self._tables[key] = pd.DataFrame({"term": ["model"], "criterion": [fit.criterion]})
            else:
                self._tables[key] = getattr(fit, request.method)(**request.arguments)
            self._collect(fit.notes, CONTEXTS.get(request.table, ""))
        return self._tables[key]

    @property
    def notes(self) -> list[str]:
        return [context + note for note, context in self._notes.items()]

    def _collect(self, notes: list[str], context: str) -> None:
        for note in notes:
            self._notes.setdefault(note, context)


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
