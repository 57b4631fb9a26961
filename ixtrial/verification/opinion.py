"""What a second source makes of a job, and the verdict that follows."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass, field

import pandas as pd

from ixtrial.engines.comparison.compare import failures, keys_of
from ixtrial.engines.request import Request
from ixtrial.findings import Finding


@dataclass(eq=False)
class Opinion:
    against: str  # "r", "statsmodels" or "file"
    name: str  # as a column heading and in sentences
    table: pd.DataFrame
    findings: list[Finding] = field(default_factory=list)
    # What a fit that stopped short accounts for: each is a (table, term, quantity), or the start of one.
    unsettled: list[tuple[str, ...]] = field(default_factory=list)
    converged: bool = True
    not_checked: list[str] = field(default_factory=list)
    criteria: dict[str, float] = field(default_factory=dict)
    warnings: dict[str, list[str]] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    # The rest are for given figures: each of their names with the one that it was taken for, and why they differ.
    matches: list[tuple[str, str]] = field(default_factory=list)
    causes: list[str] = field(default_factory=list)
    requests: list[Request] = field(default_factory=list)  # the tables that they needed beyond the job's
    reference_levels: dict[str, str] = field(default_factory=dict)  # if pure's tables were made under their coding
    sas_hypotheses: bool = False  # and its F tests from SAS's rows


def verdict(table: pd.DataFrame, unsettled: list[tuple[str, ...]], converged: bool = True) -> str:
    """A difference is a disagreement unless a fit's stopping short accounts for it, which decides nothing."""
    if len(unexplained(table, unsettled)):
        return "disagree"
    return "agree" if converged and not unsettled else "inconclusive"


def unexplained(table: pd.DataFrame, unsettled: list[tuple[str, ...]]) -> pd.DataFrame:
    failed = failures(table)
    return failed[[not explained for explained in are_among(failed, unsettled)]] if len(failed) else failed


def are_among(rows: pd.DataFrame, unsettled: list[tuple[str, ...]]) -> list[bool]:
    starts = set(unsettled)
    return [not starts.isdisjoint((key[:1], key[:2], key)) for key in keys_of(rows)]


def undefined_correlations(ours: pd.DataFrame, checked: pd.DataFrame) -> list[str]:
    correlations = ours[ours["quantity"] == "correlation"]
    reason = "A correlation is not defined beside a variance of nearly zero; its covariance is checked."
    return [f"{entry}. {reason}" for entry in left_unchecked(correlations, checked)]


def left_unchecked(ours: pd.DataFrame, checked: pd.DataFrame) -> list[str]:
    """For each table, the quantities that `pure` reports and that have no row in the comparison."""
    compared, defined = set(keys_of(checked)), keys_of(ours.dropna())
    totals, rest = Counter(table for table, _, _ in defined), defaultdict(list)
    for table, term, quantity in defined:
        if (table, term, quantity) not in compared:
            rest[table].append(quantity.partition("[")[0])
    return [
        f"{table}: {', '.join(dict.fromkeys(names))} ({len(names):,} of {totals[table]:,} values)"
        for table, names in rest.items()
    ]
