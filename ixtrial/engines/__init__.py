"""The interface that both engines meet, and the choice between them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import pandas as pd

from ixtrial.errors import CannotCheck, InputError

# R's aov decomposes a matrix with a column for each cell, so its time grows with the cube of their number.
CELLS_FOR_R = 2_500


class Fit(Protocol):
    formula: str

    @property
    def notes(self) -> list[str]: ...


class AovFit(Fit, Protocol):
    def table(self) -> pd.DataFrame: ...
    def coefficients(self) -> pd.DataFrame: ...
    def means(self, term: str) -> pd.DataFrame: ...
    def summary(self) -> str: ...


class MultistratumFit(Fit, Protocol):
    def tests(self) -> pd.DataFrame: ...
    def variance_components(self) -> pd.DataFrame: ...
    def differences(self, term: str, level: float = ...) -> pd.DataFrame: ...
    def contrasts(self, term: str, weights: Mapping[str, Sequence[float]], level: float = ...) -> pd.DataFrame: ...


class LmerFit(Fit, Protocol):
    criterion: float
    converged: bool

    def coefficients(self, *, level: float = ..., ddf: str = ...) -> pd.DataFrame: ...
    def ls_means(self, term: str, pairwise: bool = ..., *, level: float = ..., ddf: str = ...) -> pd.DataFrame: ...
    def anova(self, type: int = ..., *, ddf: str = ...) -> pd.DataFrame: ...
    def contest(self, L: Any, joint: bool = ..., *, level: float = ..., ddf: str = ...) -> pd.DataFrame: ...
    def ranova(self) -> pd.DataFrame: ...
    def variance_components(self) -> pd.DataFrame: ...
    def correlations(self) -> pd.DataFrame: ...
    def random_effects(self) -> pd.DataFrame: ...
    def fitted(self) -> pd.Series: ...
    def residuals(self) -> pd.Series: ...
    def summary(self) -> str: ...


class Engine(Protocol):
    def aov(self, formula: str, data: pd.DataFrame, contrasts: Any = ...) -> AovFit: ...
    def multistratum(self, formula: str, data: pd.DataFrame, contrasts: Any = ...) -> MultistratumFit: ...
    def lmer(self, formula: str, data: pd.DataFrame, contrasts: Any = ..., reml: bool = ...) -> LmerFit: ...


@dataclass(frozen=True)
class Request:
    """One table: `engine.function(formula, data, **options).method(**arguments)`, whose rows `keys` name."""

    table: str
    function: str
    formula: str
    options: dict[str, Any]
    method: str
    arguments: dict[str, Any] = field(default_factory=dict)
    keys: tuple[str, ...] = ("term",)


class Runner:
    """Answers requests from one engine and one data set, fitting each model once."""

    def __init__(self, engine: Engine, data: pd.DataFrame, **lmer_options: Any) -> None:
        self.engine, self.data, self.lmer_options = engine, data, lmer_options
        self._fits: dict[str, Any] = {}
        self._tables: dict[str, pd.DataFrame] = {}
        self._notes: dict[str, str] = {}

    def options(self, request: Request) -> dict[str, Any]:
        return request.options | (self.lmer_options if request.function == "lmer" else {})

    def fit(self, request: Request) -> Any:
        key = repr((request.function, request.formula, request.options))
        if key not in self._fits:
            function = getattr(self.engine, request.function)
            self._fits[key] = function(request.formula, self.data, **self.options(request))
            self._collect(self._fits[key], "")
        return self._fits[key]

    def table(self, request: Request) -> pd.DataFrame:
        if (key := repr(request)) not in self._tables:
            fit = self.fit(request)
            if request.method == "criterion":
                self._tables[key] = pd.DataFrame({"term": ["model"], "criterion": [fit.criterion]})
            else:
                self._tables[key] = getattr(fit, request.method)(**request.arguments)
            self._collect(fit, "In ranova's refits: " * (request.method == "ranova"))
        return self._tables[key]

    @property
    def notes(self) -> list[str]:
        return [context + note for note, context in self._notes.items()]

    def _collect(self, fit: Fit, context: str) -> None:
        for note in fit.notes:
            self._notes.setdefault(note, context)


def pure_runner(data: pd.DataFrame) -> Runner:
    import pure

    return Runner(pure, data)


def r_runner(data: pd.DataFrame, optimiser: str) -> Runner:
    import bridge

    return Runner(bridge, data, optimiser=optimiser)


def r_problem() -> str | None:
    """Why R cannot be used here and how to mend that, or None if it can."""
    import bridge

    health = bridge.health()
    return None if health.ok else f"{health.problem}. To mend it: {health.remedy}"


def choose_backend(backend: str, cells: int) -> tuple[str, str]:
    """Gives "pure" or "r", and the reason."""
    backend = str(backend).lower()
    if backend not in ("auto", "pure", "r"):
        raise InputError(f"The backend must be 'auto', 'pure' or 'r', not {backend!r}.")
    if backend == "pure":
        return "pure", "as asked"
    if backend == "auto" and cells > CELLS_FOR_R:
        return "pure", f"because R is slow on {cells:,} cells; --backend r uses it all the same"
    problem = r_problem()
    if problem and backend == "r":
        raise CannotCheck(f"R cannot be used: {problem}")
    if problem:
        return "pure", f"because R cannot be used: {problem}"
    return "r", "as asked" if backend == "r" else "because R, rpy2 and lmerTest work here"
