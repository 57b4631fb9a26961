"""PROC MIXED's default df, which are counted from the layout. They serve only to explain a difference."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import sparse, stats

from ixtrial.arrays import Floats, Integers
from ixtrial.engines.comparison.allowances import Key
from ixtrial.verification.given.names import INTERCEPT, TermNames
from pure.entrances.fitted import ModelOutline, RandomBlock

# The ranks take time that grows with the cube of this.
MOST_COLUMNS = 2_000
TESTED = re.compile(r"coefficients|anova(_type_.)?|((visit|average|cell)_)?(means|pairwise)")

Counts = dict[str, int]  # by a fixed term's label, and "" for the intercept


def default_df(model: ModelOutline, data: pd.DataFrame) -> list[tuple[str, Counts]]:
    """Each rule that SAS may have followed, with its name."""
    rules = _containment(model, data) if model.random else []
    if model.patient and not model.random:
        rules.append(("between-within", _between_within(model, _codes(data, [v.column for v in model.patient]))))
    elif len(model.random) == 1 and model.random[0].effects == [INTERCEPT]:
        # The same model can be written as REPEATED with TYPE=CS.
        rules.append(("between-within", _between_within(model, model.random[0].codes)))
    return [*rules, ("residual", dict.fromkeys(["", *model.fixed], len(model.matrix) - model.matrix.shape[1]))]


def with_df(values: Mapping[Key, float], counts: Counts, names: TermNames, level: float) -> dict[Key, float]:
    """The same estimates and statistics, tested on other df."""
    changed = dict(values)
    for table, term, quantity in values:
        label = names.term_behind(term) if quantity in ("df", "den_df") else None
        if label is None or not TESTED.fullmatch(table):
            continue
        df, statistic = counts[label], values.get((table, term, "statistic"), math.nan)
        if math.isnan(statistic) or df < 1:
            continue
        changed[table, term, quantity] = df
        if quantity == "den_df":
            changed[table, term, "p_value"] = float(stats.f.sf(statistic, values[table, term, "num_df"], df))
            continue
        half = float(stats.t.isf((1 - level) / 2, df)) * values[table, term, "std_error"]
        changed[table, term, "p_value"] = float(2 * stats.t.sf(abs(statistic), df))
        changed[table, term, "conf_low"] = values[table, term, "estimate"] - half
        changed[table, term, "conf_high"] = values[table, term, "estimate"] + half
    return changed


def _containment(model: ModelOutline, data: pd.DataFrame) -> list[tuple[str, Counts]]:
    """An effect has the least that any random effect which names it adds to the rank of [X Z], or else what is left.

    A nested factor names its parent if written therapist(arm), and not if written therapist, so both are tried.
    """
    blocks = sorted(model.random, key=lambda block: block.codes.max())
    if model.matrix.shape[1] + sum((block.codes.max() + 1) * len(block.effects) for block in blocks) > MOST_COLUMNS:
        return []
    columns, rank = [sparse.csc_array(np.linalg.qr(model.matrix).Q)], model.matrix.shape[1]
    written, nested = [], []
    for block in blocks:
        group = {variable.column for variable in block.group}
        for at, effect in enumerate(block.effects):
            columns.append(sparse.csc_array((block.values[:, at], (np.arange(len(block.codes)), block.codes))))
            both = sparse.hstack(columns)
            added = _rank((both.T @ both).toarray()) - rank
            rank += added
            written.append(({effect, *group}, added))
            nested.append(({effect, *group, *_constant_within(block, data)}, added))

    def counts(random: list[tuple[set[str], int]]) -> Counts:
        terms = {"": set(), **{label: {v.column for v in effect} for label, effect in model.fixed.items()}}
        return {
            label: min((added for named, added in random if own <= named), default=len(model.matrix) - rank)
            for label, own in terms.items()
        }

    return [("containment", counts(written)), ("containment", counts(nested))]


def _between_within(model: ModelOutline, subjects: Integers) -> Counts:
    """The residual df are shared out, by whether an effect changes within any subject. TYPE=UN has no within part."""
    terms, first_rows = np.array(model.column_terms), np.unique(subjects, return_index=True)[1]
    changes = (model.matrix != model.matrix[first_rows][subjects]).any(axis=0)
    is_within = {label: bool(changes[terms == label].any()) for label in ["", *model.fixed]}
    between = len(first_rows) - sum(not is_within[label] for label in model.column_terms)
    within = between if model.structure == "us" else len(subjects) - len(terms) - between
    return {label: within if is_within[label] else between for label in is_within}


def _codes(data: pd.DataFrame, columns: list[str]) -> Integers:
    return data.groupby(columns, observed=True).ngroup().to_numpy()


def _constant_within(block: RandomBlock, data: pd.DataFrame) -> list[str]:
    counts = data.select_dtypes("category").groupby(block.codes).nunique()
    return [name for name in counts if counts[name].max() == 1]


def _rank(products: Floats) -> int:
    lengths = np.sqrt(products.diagonal())
    lengths = np.where(lengths > 0, lengths, 1)
    return int((np.linalg.eigvalsh(products / np.outer(lengths, lengths)) > 1e-9).sum())
