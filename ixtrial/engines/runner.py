"""Requests answered by one engine."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from ixtrial.engines.kinds import KINDS
from ixtrial.engines.request import Request
from ixtrial.output.terminal import working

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
        self.remarks: dict[str, str] = {}  # each of the engine's notes, with the table that first drew it

    def fit(self, request: Request) -> Any:
        if request.model not in self._fits:
            options = with_optimiser(request, self.optimiser).options
            with self._at_work("its default call" if self.optimiser == "default" else request.function):
                fit = getattr(self.engine, request.function)(request.formula, self.data, **options)
            self._fits[request.model] = fit
            self._collect(fit.notes, request.table)
        return self._fits[request.model]

    def table(self, request: Request) -> pd.DataFrame:
        if (key := repr(request)) not in self._tables:
            fit = self.fit(request)
            with self._at_work("ranova's refits" if request.table == "ranova" else f"the table '{request.table}'"):
                self._tables[key] = table_of(fit, request)
            self._collect(fit.notes, request.table)
        return self._tables[key]

    def tables(self, requests: Sequence[Request]) -> dict[str, pd.DataFrame]:
        """Each request's table, with those of one name joined."""
        parts: dict[str, list[pd.DataFrame]] = {}
        for request in requests:
            table = self.table(request).drop(columns="estimable", errors="ignore")
            pieces = parts.setdefault(request.table, [])
            if request.columns:
                pieces[-1] = _beside(pieces[-1], table, list(request.keys))
            else:
                pieces.append(table)
        return {name: pd.concat(pieces, ignore_index=True) for name, pieces in parts.items()}

    def table_named(self, name: str, requests: Sequence[Request]) -> pd.DataFrame:
        """One of `tables`, without the work of the others."""
        return self.tables([request for request in requests if request.table == name])[name]

    @property
    def notes(self) -> list[str]:
        return [CONTEXTS.get(table, "") + remark for remark, table in self.remarks.items()]

    def _at_work(self, task: str) -> AbstractContextManager[None]:
        """R can take many seconds, and `pure` takes too few to show."""
        return working(f"R is working on {task}") if self.optimiser else nullcontext()

    def _collect(self, notes: list[str], table: str) -> None:
        for note in notes:
            self.remarks.setdefault(note, table)


def _of_each_level(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    rows = [
        (group, level, term, value)
        for group, table in tables.items()
        for term, column in table.items()
        for level, value in column.items()
    ]
    return pd.DataFrame(rows, columns=["group", "level", "term", "coefficient"])


# For the answers that are not tables with named rows.
AS_TABLE: dict[str, Callable[[Any], pd.DataFrame]] = {
    "criterion": lambda value: pd.DataFrame({"term": ["model"], "criterion": [value]}),
    "icc": lambda value: pd.DataFrame({"term": ["model"], "icc": [value]}),
    "r2": lambda shares: pd.DataFrame({"term": ["marginal", "conditional"], "r2": list(shares)}),
    "coef": _of_each_level,
    "predict": lambda table: table.assign(row=[str(row + 1) for row in range(len(table))]),
    "refit": lambda refits: refits.coefficients().astype({"run": str}),
}


def table_of(fit: Any, request: Request) -> pd.DataFrame:
    answer = getattr(fit, request.method)
    if request.method != "criterion":
        answer = answer(**request.arguments)
    table = AS_TABLE[request.method](answer) if request.method in AS_TABLE else answer
    return table[[*request.keys, *request.columns]].rename(columns=request.columns) if request.columns else table


def _beside(rows: pd.DataFrame, more: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Dunnett's method has only some of the rows."""
    if len(more) == len(rows):
        return rows.join(more.drop(columns=keys))
    return rows.merge(more, "left", keys)


def by_model(requests: Iterable[Request]) -> list[list[Request]]:
    """Grouped by the fit that answers them."""
    groups: dict[str, list[Request]] = {}
    for request in requests:
        groups.setdefault(request.model, []).append(request)
    return list(groups.values())


def is_iterative(request: Request) -> bool:
    return KINDS[request.function].is_iterative


def is_linear(request: Request) -> bool:
    return KINDS[request.function].is_linear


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
