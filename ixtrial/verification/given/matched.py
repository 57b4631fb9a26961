"""The given figures under `pure`'s names, with an account of how they came by them, and beside `pure`'s values."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from ixtrial.engines.comparison import compare
from ixtrial.engines.comparison.allowances import Key, Units, allowances
from ixtrial.engines.comparison.tolerances import P_TOLERANCE
from ixtrial.engines.request import Request
from ixtrial.errors import InputError
from ixtrial.verification.given.figures import GivenFigure, turned_round
from ixtrial.verification.given.names import Cell
from pure.entrances.columns import level_order
from pure.entrances.fitted import Variable


class StackedModels(InputError):
    """A table has two figures for one quantity, as it does when it holds several models."""


@dataclass(eq=False)
class Matched:
    figures: dict[Key, GivenFigure] = field(default_factory=dict)
    matches: dict[tuple[str, str], None] = field(default_factory=dict)  # theirs and ours, in order
    not_checked: dict[str, None] = field(default_factory=dict)
    requests: list[Request] = field(default_factory=list)  # for what they give beyond the job's own tables
    # Coefficients that were named by their levels, as under treatment coding; and those of them that were set to zero.
    coefficients: list[Cell] = field(default_factory=list)
    zeros: set[Key] = field(default_factory=set)
    orders: dict[str, list[str]] = field(default_factory=dict)  # a factor's levels as SAS had them, by its column
    has_ods: bool = False
    _places: dict[Key, str] = field(default_factory=dict)

    def add(
        self, key: Key, figure: GivenFigure, place: str, *, is_reversed: bool = False, may_repeat: bool = False
    ) -> None:
        """Two statements in one SAS step can give the same row, so there the same figure `may_repeat`."""
        table, term, quantity = key
        if is_reversed:
            quantity, figure = turned_round(quantity, figure, place)
        if quantity.startswith("p_") and figure.high == 0:
            # No p-value is zero, so one that is given so was too small for the digits that were kept.
            figure = GivenFigure(0, 0, P_TOLERANCE)
        key = table, term, quantity
        if (earlier := self.figures.get(key)) is not None:
            is_same = earlier == figure or (earlier.is_undefined and figure.is_undefined)
            if not (may_repeat and is_same):
                cause = f"{place} gives {' / '.join(key)} for the second time, after {self._places[key]}."
                advice = "If it holds several models, as with a BY statement, keep the rows of one."
                raise StackedModels(f"{cause} {advice}") if may_repeat else InputError(cause)
        self.figures[key], self._places[key] = figure, place[0].lower() + place[1:]

    def note_match(self, theirs: str, table: str, term: str, is_reversed: bool = False) -> None:
        self.matches[theirs, f"{table}: {term}, with the signs reversed" if is_reversed else f"{table}: {term}"] = None

    def leave(self, reason: str) -> None:
        self.not_checked[reason] = None

    def add_zero(self, cell: Cell, place: str, label: str) -> None:
        """SAS lists a coefficient for every level, and sets those that it does not estimate to zero."""
        key = "coefficients", cell.name, "estimate"
        self.add(key, GivenFigure(0, 0, 0), place, may_repeat=True)
        self.zeros.add(key)
        self.matches[label, "set to zero, as a reference level is"] = None

    def sas_order(self, variable: Variable) -> list[str]:
        """As their tables list its levels; or else sorted, with any stated reference last, where REF= puts it."""
        reference = self.references().get(variable.label)
        by_default = sorted(variable.levels, key=lambda level: (level == reference, level_order(level)))
        return self.orders.get(variable.column, by_default)

    def sas_references(self, factors: list[Variable]) -> dict[str, str]:
        """Those that are stated, and otherwise each factor's last level."""
        return {variable.label: self.sas_order(variable)[-1] for variable in factors} | self.references()

    def references(self) -> dict[str, str]:
        """By a factor's label: its one level that has no coefficient in the lowest term that it is given in."""
        found = {}
        for variable in {variable: None for cell in self.coefficients for variable in cell.effect if variable.levels}:
            cells = [cell for cell in self.coefficients if variable in cell.effect]
            lowest = min((cell.effect for cell in cells), key=len)
            levels = {
                cell.levels[lowest.index(variable)]: None
                for cell in cells
                if cell.effect == lowest and ("coefficients", cell.name, "estimate") not in self.zeros
            }
            rest = [level for level in variable.levels if level not in levels]
            if len(rest) > 1:
                # Only some of the rows were given, and a zero among them may still say which it is.
                rest = [level for level in rest if Cell((variable,), (level,)) in cells]
            if len(rest) == 1:
                found[variable.label] = rest[0]
        return found


def judged(matched: Matched, values: Mapping[Key, float], units: Units, alpha: float) -> pd.DataFrame:
    """Each figure at the precision to which it was given.

    No row for what neither side defines or estimates, or for a correlation that has no tolerance.
    """
    allowed = allowances({key: figure.value for key, figure in matched.figures.items()}, units, stand_ins=values)
    rows = []
    for key, figure in matched.figures.items():
        value, slack = values.get(key, math.nan), allowed.get(key, 0)
        if key in values and key not in allowed:
            continue
        if math.isnan(value) and (figure.is_undefined or key in matched.zeros):
            continue
        status = compare.status(key, value, figure.nearest_to(value), slack, alpha)
        half = figure.high - figure.value if math.isfinite(figure.value) else 0
        difference = 0 if value == figure.value else value - figure.value
        rows.append((*key, value, figure.value, difference, slack + half, status))
    return pd.DataFrame(rows, columns=compare.COLUMNS)
