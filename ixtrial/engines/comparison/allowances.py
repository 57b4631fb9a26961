"""Each quantity's tolerance in its own units. It is always finite, and owes nothing to the value that is checked."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from ixtrial.engines.comparison.tolerances import Context, tolerance_for

Key = tuple[str, str, str]
Rows = dict[tuple[str, str], dict[str, float]]

_OF_RANDOM_EFFECTS = ("variance_components", "covariances", "random_effects", "coef")


@dataclass(frozen=True)
class Units:
    """The scales of the data."""

    outcome_sd: float
    # For each random slope, the root mean square of its column where that is not zero.
    loadings: Mapping[str, float] = field(default_factory=dict)
    of_a_link: bool = False  # as in a generalised model, where 1 stands in for the residual variance

    def of(self, table: str, term: str) -> tuple[float, float]:
        """The loadings of a covariance's two effects, or twice that of a variance's one."""
        parts = term.split(" / ") if table in _OF_RANDOM_EFFECTS else [""]
        first, second = parts[-2:] if table == "covariances" and len(parts) > 2 else parts[-1:] * 2
        return self.loadings.get(first, 1), self.loadings.get(second, 1)


def allowances(reference: Mapping[Key, float], units: Units, stand_ins: Mapping[Key, float]) -> dict[Key, float]:
    """For each of the reference's quantities, but a correlation that is too ill defined to compare.

    A reference may lack the standard errors and variances that tolerances are relative to. `stand_ins` then supply
    them, but can never make them larger than the data's own spread.
    """
    rows: Rows = defaultdict(dict)
    for (table, term, quantity), value in reference.items():
        rows[table, term][quantity] = value
    borrowed = _borrow(rows, stand_ins, units)
    variances = {
        term: row["variance"] * math.prod(units.of(table, term))
        for (table, term), row in rows.items()
        if table == "variance_components" and math.isfinite(row.get("variance", math.nan))
    }
    total = _total_variance(variances) + units.of_a_link
    if not total > 0 or (borrowed and total > units.outcome_sd**2):
        total = units.outcome_sd**2
    _describe_effects(rows, variances)
    _describe_coefficients(rows)

    allowed = {}
    for (table, term, quantity), value in reference.items():
        context = Context(value, rows[table, term], units.outcome_sd, total, units.of(table, term))
        size = tolerance_for(table, quantity).size(context)
        if math.isfinite(size) or quantity != "correlation":
            allowed[table, term, quantity] = size if math.isfinite(size) else 0.0
    return allowed


def _borrow(rows: Rows, stand_ins: Mapping[Key, float], units: Units) -> bool:
    """Fills in `rows`, and gives whether any variance was borrowed."""
    borrowed = False
    for (table, term, quantity), value in stand_ins.items():
        if quantity in rows.get((table, term), ()) or not 0 <= value < math.inf:
            continue
        if quantity == "std_error" and (table, term) in rows:
            most = max(units.outcome_sd, abs(rows[table, term].get("estimate", 0)))
            rows[table, term][quantity] = min(value, most)
        elif (table, quantity) == ("variance_components", "variance"):
            rows[table, term][quantity], borrowed = value, True
    return borrowed


def _total_variance(variances: dict[str, float]) -> float:
    """A patient has only one of several residual variances, so they count as their mean."""
    by_arm = [variance for term, variance in variances.items() if term.startswith("Residual / ")]
    return sum(variances.values()) - sum(by_arm) + sum(by_arm) / max(len(by_arm), 1)


def _describe_effects(rows: Rows, in_outcome_units: dict[str, float]) -> None:
    """Adds what a boundary flag and a correlation are judged by.

    A flag is about the variance that the earlier effects of its term leave unexplained.
    """
    groups: dict[str, list[str]] = defaultdict(list)
    for (table, term), row in rows.items():
        row.update(own_variance=math.nan, least_variance=math.nan)
        if table == "variance_components" and term in in_outcome_units:
            groups[term.rpartition(" / ")[0]].append(term)
    for terms in groups.values():
        own = [rows["variance_components", term] for term in terms]
        matrix = np.diag([row["variance"] for row in own])
        for (a, first), (b, second) in combinations(enumerate(terms), 2):
            pair = rows.get(("covariances", f"{first} / {second.rpartition(' / ')[2]}"), {})
            matrix[a, b] = matrix[b, a] = np.nan_to_num(pair.get("covariance", 0))
            pair["least_variance"] = min(in_outcome_units[first], in_outcome_units[second])
        for at, row in enumerate(own):
            row["own_variance"] = matrix[at, at] - matrix[at, :at] @ np.linalg.pinv(matrix[:at, :at]) @ matrix[:at, at]


def _describe_coefficients(rows: Rows) -> None:
    """Each level's coefficient is a fixed one, a random effect, or their sum."""
    for (_, term), row in rows.items():
        if "coefficient" in row:
            row["fixed_error"] = rows.get(("coefficients", term.rpartition(" / ")[2]), {}).get("std_error", 0)
            row["is_random"] = ("random_effects", term) in rows
