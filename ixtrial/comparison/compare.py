"""The comparison itself. Nothing is rounded, and a row or value that only one side has is a failure."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from itertools import combinations

import numpy as np
import pandas as pd

from ixtrial.comparison.quantities import KEYS
from ixtrial.comparison.tolerances import Context, tolerance_for

AGREE = "agree"
DIFFER = "differ"
CONCLUSION = "conclusion differs"
ONLY_PURE = "only in pure"
ONLY_REFERENCE = "only in reference"

COLUMNS = [*KEYS, "pure", "reference", "difference", "tolerance", "status"]

Key = tuple[str, str, str]


def compare(pure: pd.DataFrame, reference: pd.DataFrame, outcome_sd: float, alpha: float = 0.05) -> pd.DataFrame:
    """From two tables in the long format. A quantity that neither side defines is not a row."""
    ours, theirs = by_key(pure), by_key(reference)
    allowed = allowances(ours | {key: value for key, value in theirs.items() if key not in ours}, outcome_sd)
    rows = []
    for key in {**ours, **theirs}:
        first, second = ours.get(key, math.nan), theirs.get(key, math.nan)
        if not (math.isnan(first) and math.isnan(second) and key in ours and key in theirs):
            difference = 0 if first == second else first - second
            outcome = status(key, first, second, allowed[key], alpha)
            rows.append((*key, first, second, difference, allowed[key], outcome))
    return pd.DataFrame(rows, columns=COLUMNS)


def status(key: Key, first: float, second: float, allowed: float, alpha: float) -> str:
    if math.isnan(first) or math.isnan(second):
        return ONLY_REFERENCE if math.isnan(first) else ONLY_PURE
    if key[2] == "p_value" and (first < alpha) != (second < alpha):
        return CONCLUSION
    return AGREE if first == second or abs(first - second) <= allowed else DIFFER


def by_key(long: pd.DataFrame) -> dict[Key, float]:
    """Rows that share a name are numbered, so that none can hide another."""
    values, seen = {}, Counter[Key]()
    for table, term, quantity, value in long[[*KEYS, "value"]].itertuples(index=False):
        seen[table, term, quantity] += 1
        count = seen[table, term, quantity]
        values[table, f"{term} #{count}" if count > 1 else term, quantity] = value
    return values


def allowances(values: dict[Key, float], outcome_sd: float) -> dict[Key, float]:
    """Each quantity's tolerance, in its own units."""
    rows: dict[tuple[str, str], dict[str, float]] = defaultdict(dict)
    for (table, term, quantity), value in values.items():
        rows[table, term][quantity] = value
    _add_own_variances(rows)
    total = _total_variance(
        {term: row["variance"] for (table, term), row in rows.items() if table == "variance_components"}
    )
    return {
        (table, term, quantity): tolerance_for(table, quantity, rows[table, term]).size(
            Context(value, rows[table, term], outcome_sd, total or outcome_sd**2)
        )
        for (table, term, quantity), value in values.items()
    }


def _total_variance(variances: dict[str, float]) -> float:
    """A patient has only one of several residual variances, so they count as their mean."""
    by_arm = [variance for term, variance in variances.items() if term.startswith("Residual / ")]
    return sum(variances.values()) - sum(by_arm) + sum(by_arm) / max(len(by_arm), 1)


def _add_own_variances(rows: dict[tuple[str, str], dict[str, float]]) -> None:
    """A boundary flag is about the variance that the earlier effects of its term leave unexplained."""
    groups: dict[str, dict[str, dict[str, float]]] = defaultdict(dict)
    for (table, term), row in rows.items():
        if table == "variance_components":
            group, _, effect = term.rpartition(" / ")
            groups[group][effect] = row
    for group, effects in groups.items():
        matrix = np.diag([row["variance"] for row in effects.values()])
        for (a, first), (b, second) in combinations(enumerate(effects), 2):
            covariance = rows.get(("covariances", f"{group} / {first} / {second}"), {}).get("covariance", 0)
            matrix[a, b] = matrix[b, a] = covariance
        for at, row in enumerate(effects.values()):
            row["own_variance"] = matrix[at, at] - matrix[at, :at] @ np.linalg.pinv(matrix[:at, :at]) @ matrix[:at, at]
