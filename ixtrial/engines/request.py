"""What is asked of an engine, as plain values that a verification folder can store."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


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


@dataclass(frozen=True)
class Call:
    """One fit: `engine.function(formula, data, **options)`."""

    function: str
    formula: str
    options: dict[str, Any]

    def request(self, table: str, method: str, keys: tuple[str, ...] = ("term",), **arguments: Any) -> Request:
        return Request(table, self.function, self.formula, self.options, method, arguments, keys)


@dataclass(frozen=True)
class Wanted:
    """What a kind's tables are to be about."""

    factors: list[str]  # whose means and differences are wanted
    level: float
    ddf: str
    contrasts: dict[str, dict[str, list[float]]] = field(default_factory=dict)  # weights on each factor's levels
    whole_terms: bool = False  # whether ranova drops each random term whole, and not a slope at a time
