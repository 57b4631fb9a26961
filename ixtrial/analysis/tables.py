"""The tables of an analysis: the engine's, under the names that users know, and those that follow from them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ixtrial.analysis.fit import NOT_CONVERGED, Fitted
from ixtrial.analysis.prepare import Prepared
from ixtrial.data.patients.trial import Trial
from ixtrial.engines.request import F_TEST, T_TEST
from ixtrial.families import FAMILIES
from ixtrial.families.family import Tables

# A table that does not apply is empty, but keeps its columns. Those with none here always apply.
COLUMNS = {
    "pairwise": [],
    "means": [],
    "tests": ["term", "df", "sum_sq", "mean_sq", "error", "error_mean_sq", "den_df", "statistic", "p_value"],
    "coefficients": [],
    "fixed_tests": [],
    "contrasts": T_TEST,
    "variance_components": [],
    "ranova": ["term", "df", "statistic", "p_value"],
    "anova_pairwise": T_TEST,
    "anova_contrasts": [*T_TEST[:4], "sum_sq", "den_df", *T_TEST[4:]],
    "anova_variance_components": ["group", "variance"],
    "left_out": [],
    "short_cells": [],
    "caseloads": ["intervention", "patients", "therapists", "least_caseload", "median_caseload", "greatest_caseload"],
    "interactions": F_TEST,
    "visit_pairwise": ["term", "visit", *T_TEST[1:]],
    "average_pairwise": T_TEST,
    "visit_means": ["term", "visit", *T_TEST[1:]],
    "primary_tests": [],
    "covariances": ["group", "term", "other", "covariance", "correlation"],
    "attendance": [],
    "patterns": [],
    **{name: columns for family in FAMILIES.values() for name, columns in family.tables.items()},
    "non_inferiority": ["term", "margin", "estimate", "conf_low", "conf_high", "p_value", "non_inferior", "conclusion"],
    "subgroups": ["term", "subgroup", "patients", *T_TEST[1:]],
    "subgroup_tests": F_TEST,
}
SUPERIOR, NON_INFERIOR, NOT_SHOWN, INFERIOR = "superior", "non-inferior", "not shown", "inferior"


def tables_of(prepared: Prepared, fitted: Fitted) -> dict[str, pd.DataFrame]:
    trial, tables = prepared.trial, dict(fitted.tables)
    tables["fixed_tests"] = tables["anova"]
    tables["left_out"] = trial.left_out
    tables["short_cells"] = prepared.balance.short_cells
    tables["caseloads"] = _caseloads(trial)
    tables |= _of_the_visits(prepared, tables)
    tables |= prepared.family.summarised(trial, prepared.model, tables)
    if prepared.interaction:
        added = [":".join(term) for term in prepared.interaction.fixed if term not in prepared.model.fixed]
        tables["interactions"] = _terms_of(tables["interactions"], added).reset_index(drop=True)
    if prepared.subgroup:
        tables |= _of_the_subgroups(prepared, tables)
    if margin := prepared.settings.margin:
        rows = _against_the_margin(prepared, tables["pairwise"], margin, NOT_CONVERGED not in fitted.findings)
        tables["non_inferiority"] = pd.DataFrame(list(rows), columns=COLUMNS["non_inferiority"])
    return {name: tables[name] if name in tables else pd.DataFrame(columns=COLUMNS[name]) for name in COLUMNS}


def effect_tests(prepared: Prepared, tables: Tables) -> pd.DataFrame:
    """An F test of each of the interventions' effects, at the primary visit if there are several."""
    terms = [":".join(term) for term in prepared.model.effects]
    if prepared.trial.visits:
        return tables["primary_tests"].assign(term=terms)
    return _terms_of(tables["fixed_tests"], terms)


def differ_in_test(tables: Tables) -> bool:
    """Whether the ANOVA gives the interventions another test than REML does."""
    anova, reml = (tables[name][["std_error", "df"]] for name in ("anova_pairwise", "pairwise"))
    return not anova.empty and not np.allclose(anova, reml, rtol=[1e-4, 2e-3], atol=0)


def adjustment_of(prepared: Prepared) -> str | None:
    """The method, if there is more than one difference for it to work on."""
    return prepared.settings.adjust if len(prepared.trial.pairs) > 1 else None


def limits_of(row: Mapping[Any, Any], adjustment: str | None) -> tuple[float, float]:
    if adjustment and "simultaneous_low" in row:
        return row["simultaneous_low"], row["simultaneous_high"]
    return row["conf_low"], row["conf_high"]


def against_a_control(trial: Trial) -> list[int]:
    """The rows of `pairwise` that subtract one. A control is its factor's last level."""
    return [
        at
        for at, (factor, _, other) in enumerate(trial.pairs)
        if other == trial.levels(factor)[-1] and other in trial.controls
    ]


def _terms_of(tests: pd.DataFrame, terms: list[str]) -> pd.DataFrame:
    return tests[tests["term"].isin(terms)]


def _caseloads(trial: Trial) -> pd.DataFrame:
    """A row for each arm, whether it has therapists or not."""
    rows = []
    for arm, patients in trial.patients_in_rows.groupby(trial.arms, observed=False).sum().items():
        sizes = trial.caseloads.get(str(arm), pd.Series(dtype=float))
        rows.append((arm, patients, len(sizes), float(sizes.min()), float(sizes.median()), float(sizes.max())))
    return pd.DataFrame(rows, columns=COLUMNS["caseloads"])


def _of_the_visits(prepared: Prepared, tables: Tables) -> Tables:
    visits, tests = prepared.trial.visits, effect_tests(prepared, tables)
    by_visit = [name for name in ("visit_pairwise", "visit_means") if name in tables]
    return {
        **{name: tables[name].rename(columns={"by": "visit"}) for name in by_visit},
        "primary_tests": tests if visits else tests.head(0),
        "attendance": visits.attendance(),
        "patterns": visits.patterns(),
    }


def _of_the_subgroups(prepared: Prepared, tables: Tables) -> Tables:
    trial, name = prepared.trial, str(prepared.trial.roles.subgroup)
    terms, tests = [":".join((*effect, name)) for effect in prepared.model.effects], tables["subgroup_tests"]
    tests = tests.assign(term=terms) if trial.visits else _terms_of(tests, terms)
    effects = tables["subgroups"].rename(columns={"by": "subgroup"})
    sizes = trial.patients_in_rows.groupby(trial.patients[name], observed=True).sum()
    effects.insert(2, "patients", [int(sizes[level]) for level in effects["subgroup"]])
    return {"subgroup_tests": tests[F_TEST].reset_index(drop=True), "subgroups": effects}


def _against_the_margin(
    prepared: Prepared, pairwise: pd.DataFrame, margin: float, converged: bool
) -> Iterator[tuple[Any, ...]]:
    """A row for each comparison with the control. The p-value is one-sided; the interval may be simultaneous."""
    # With the signs turned so that higher is better.
    direction, limit = (1 if margin < 0 else -1), -abs(margin)
    for row in pairwise.iloc[against_a_control(prepared.trial)].to_dict("records"):
        low, high = limits_of(row, adjustment_of(prepared))
        worst, best = sorted([direction * low, direction * high])
        conclusion = NOT_SHOWN
        if converged and worst > limit:
            conclusion = SUPERIOR if worst > 0 else NON_INFERIOR
        elif converged and best < limit:
            conclusion = INFERIOR
        p_value = float(special.stdtr(row["df"], (limit - direction * row["estimate"]) / row["std_error"]))
        is_shown = conclusion in (SUPERIOR, NON_INFERIOR)
        yield row["term"], margin, row["estimate"], low, high, p_value, is_shown, conclusion
