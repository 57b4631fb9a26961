"""Rows that are events and totals, found from the pattern of the columns and not from their names."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import permutations

import numpy as np
import pandas as pd

from ixtrial.arrays import Floats
from ixtrial.data.columns.roles import Roles
from ixtrial.data.reading.sheet import Sheet
from ixtrial.findings import Finding, caution

# A table of counts may be split by one more factor, such as sex.
MOST_STRATA = 5
# Among more columns of counts than this, a proportion's two are not looked for.
MOST_PAIRED = 30
YEARS = 1900, 2100
# The t statistic past which the share of events falls too steeply with the total, as a score over an age does.
STEEP = -3


def tallies_caution(sheet: Sheet, patients: pd.DataFrame, roles: Roles) -> Iterator[Finding]:
    """For a table with one row a cell, whose outcome is a count within another column, or a ratio of two such."""
    # In a table with an identifier, a covariate above the outcome is far more often a baseline score than a total.
    taken = [roles.outcome, *roles.factors, *(roles.covariates if roles.patient else ())]
    others = list(sheet.only(patients.index).other_columns(taken))
    if roles.names_patients or not _has_one_row_a_cell(patients[roles.factors], others):
        return
    outcome, counts = patients[roles.outcome].to_numpy(), dict(_counts(others))
    found = [(roles.outcome, name) for name, totals in counts.items() if _are_events_of(outcome, totals)]
    if len(counts) <= MOST_PAIRED:
        found += [pair for pair in permutations(counts, 2) if _is_share(outcome, counts[pair[0]], counts[pair[1]])]
    if not found:
        return
    events, totals = max(found, key=lambda pair: counts[pair[1]].sum())
    yield caution(
        "rows-are-tallies",
        f"The rows look like events and totals: {events} is a count that never exceeds {totals}, and each row is a "
        f"cell of the design. They were analysed as {len(patients):,} patients with no totals, which is wrong for "
        f"such a table. For a logistic model, give --outcome {events} --trials {totals}.",
    )


def events_and_totals(sheet: Sheet, factors: pd.DataFrame, outcome: str | None) -> tuple[str, str] | None:
    """The likeliest such pair of columns, before the trial's roles are all known."""
    others = list(sheet.other_columns(list(factors)))
    if not _has_one_row_a_cell(factors, [(name, column) for name, column in others if name != outcome]):
        return None
    counts = dict(_counts(others))
    if len(counts) > MOST_PAIRED:
        return None
    pairs = [pair for pair in permutations(counts, 2) if outcome in (None, pair[0])]
    found = [(events, totals) for events, totals in pairs if _are_events_of(counts[events], counts[totals])]
    return max(found, key=lambda pair: counts[pair[1]].sum(), default=None)


def _has_one_row_a_cell(factors: pd.DataFrame, others: list[tuple[str, pd.Series]]) -> bool:
    cells = factors.groupby(list(factors), observed=True, dropna=False).ngroup()
    if cells.is_unique:
        return True
    if cells.value_counts().max() > MOST_STRATA:
        return False
    strata = (column.astype(str) for _, column in others)
    return any(
        column.nunique() <= MOST_STRATA and not pd.DataFrame({"cell": cells, "stratum": column}).duplicated().any()
        for column in strata
    )


def _counts(columns: list[tuple[str, pd.Series]]) -> Iterator[tuple[str, Floats]]:
    for name, column in columns:
        values = pd.to_numeric(column.astype(str), errors="coerce").to_numpy(float)
        if not _are_counts(values):
            continue
        is_numbering = len(set(values)) == len(values) and np.ptp(values) < 1.5 * len(values)
        if not is_numbering and not YEARS[0] <= values.min() <= values.max() <= YEARS[1]:
            yield name, values


def _are_counts(values: Floats) -> bool:
    return bool(np.isfinite(values).all() and (values >= 0).all() and (values == np.rint(values)).all())


def _are_events_of(events: Floats, totals: Floats) -> bool:
    if not _are_counts(events) or (events > totals).any() or totals.min() < 1 or totals.max() < 2:
        return False
    shares = events / totals
    if np.ptp(totals) == 0 or np.ptp(shares) == 0:
        return True
    correlation = np.corrcoef(shares, totals)[0, 1]
    return bool(correlation * np.sqrt(len(shares) - 2) > STEEP * np.sqrt(max(1 - correlation**2, 0)))


def _is_share(outcome: Floats, events: Floats, totals: Floats) -> bool:
    """As a proportion to two places, or as a whole percentage, or closer."""
    if totals.min() < 1 or totals.max() < 2 or (events > totals).any():
        return False
    return any(np.allclose(outcome / unit, events / totals, rtol=0, atol=0.0051) for unit in (1, 100))
