"""What is asked of an engine, as plain values that a verification folder can store."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

# The columns of the engines' tables of tests.
T_TEST = ["term", "estimate", "std_error", "df", "statistic", "p_value", "conf_low", "conf_high"]
F_TEST = ["term", "num_df", "den_df", "statistic", "p_value"]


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
    # If there are any: the only columns wanted, each with the name under which it joins an earlier request's table.
    columns: dict[str, str] = field(default_factory=dict)

    @property
    def model(self) -> str:
        """The same for all the requests that one fit answers."""
        return repr((self.function, self.formula, self.options))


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
    adjust: str | None = None
    at: dict[str, str] = field(default_factory=dict)  # the primary visit, by its column
    controls: dict[str, str] = field(default_factory=dict)  # for Dunnett's method, by factor

    @property
    def place(self) -> dict[str, Any]:
        """The engines' argument for where means are taken."""
        return {"at": self.at} if self.at else {}

    def with_adjusted(self, differences: Request) -> list[Request]:
        """A request for pairwise differences, and one for any adjusted p-values and limits beside them."""
        if self.adjust is None:
            return [differences]
        arguments, columns = differences.arguments | {"adjust": self.adjust}, {"p_value": f"p_{self.adjust}"}
        if arguments["term"] in self.controls:
            arguments["control"] = self.controls[arguments["term"]]
        if self.adjust != "holm":
            columns |= {"conf_low": "simultaneous_low", "conf_high": "simultaneous_high"}
        return [differences, replace(differences, arguments=arguments, columns=columns)]
