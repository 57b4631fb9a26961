"""Every number that `analyse` gives is one that `verify` compares, or one that it lists as not verified."""

import functools
import re
from decimal import Decimal

import numpy as np
import pytest

import ixtrial
from tests.trials import ROOT, partially_nested, trial, with_events

pytestmark = pytest.mark.live_r

TRIALS = {
    "orthogonal": (trial("b", 3, sizes=(4, 2, 3, 1)), {"adjust": "holm"}),
    "a covariate": (ROOT / "examples" / "three-arms.csv", {"covariates": "baseline", "adjust": "holm"}),
    "untreated": (partially_nested("b", 2, sizes=(4, 3, 2, 1), dropout=0.1), {"fixed": "batch"}),
    "least squares": (trial("c", 3), {"therapist": False, "batch": False, "fixed": "centre"}),
    "visits": (ROOT / "examples" / "visits.csv", {"visit": "month", "baseline": "baseline"}),
    "binary": (with_events(trial("a", 3, sizes=(6, 10, 1, 1))), {"adjust": "holm"}),
}
# These add the tables that only an option brings.
FURTHER_TRIALS = {
    "a margin and a subgroup": (
        trial("a").assign(sex=lambda rows: np.where(rows.index % 3, "F", "M")),
        {"control": 2, "margin": -1, "subgroup": "sex"},
    ),
    "overdispersed": (
        with_events(trial("a", sizes=(6, 10, 1, 1)), "count", 3, dispersion=0.7),
        {"exposure": "time", "therapist": False},
    ),
}

# In `verify`, a row's term is those of these columns that are not blank, joined by " / ".
NAMING_COLUMNS = "group", "term", "other", "visit", "subgroup"
# Where `verify` has another name for what `analyse` reports.
TABLE_NAMES = {"fixed_tests": "anova", "non_inferiority": "pairwise"}
TERM_NAMES = {("primary_tests", "arm"): "joint"}
QUANTITY_NAMES = {("dispersion", "estimate"): "dispersion"}

# The tables, and the single columns, that are computed once; and the words with which `not_checked` must say so.
COMPUTED_ONCE = {
    "left_out": "Counted once.*rows left out",
    "short_cells": "Counted once.*patients, levels",
    "caseloads": "Counted once.*the therapists' caseloads",
    "caseloads.patients": "Counted once.*patients, levels",
    "caseloads.therapists": "Counted once.*patients, levels",
    "attendance": "Counted once.*the patients seen at each visit",
    "patterns": "Counted once.*the patterns of dropout",
    "events": "Counted once.*the events and totals in each arm",
    "subgroups.patients": "Counted once.*patients, levels",
    "non_inferiority.margin": "Worked out once.*against the margin",
    "non_inferiority.p_value": "Worked out once.*the test .* against the margin",
    "dispersion.statistic": "overdispersion.*the test is worked out once",
    "dispersion.p_value": "overdispersion.*the test is worked out once",
}


@functools.cache
def analysed_and_verified(name):
    data, options = (TRIALS | FURTHER_TRIALS)[name]
    return ixtrial.analyse(data, backend="pure", **options), ixtrial.verify(data, **options)


def numbers_in(tables):
    for table, rows in tables.items():
        quantities = rows.select_dtypes("number").columns
        for row in rows.to_dict("records"):
            term = " / ".join(str(row[column]) for column in NAMING_COLUMNS if row.get(column, "") != "")
            for quantity in quantities:
                if not np.isnan(row[quantity]):
                    yield table, term, quantity, row[quantity]


def unaccounted_for(tables, comparison, not_checked):
    """The table, term and quantity of each number that is neither compared under that name nor declared."""
    compared = comparison.set_index(["table", "term", "quantity"])["pure"].to_dict()
    missing = []
    for table, term, quantity, value in numbers_in(tables):
        if words := COMPUTED_ONCE.get(f"{table}.{quantity}") or COMPUTED_ONCE.get(table):
            is_accounted_for = any(re.search(words, entry) for entry in not_checked)
        else:
            key = (
                TABLE_NAMES.get(table, table),
                TERM_NAMES.get((table, term), term),
                QUANTITY_NAMES.get((table, quantity), quantity),
            )
            is_accounted_for = compared.get(key) == value
        if not is_accounted_for:
            missing.append((table, term, quantity))
    return missing


@pytest.mark.parametrize("name", TRIALS | FURTHER_TRIALS)
def test_every_number_is_compared_under_its_own_table_term_and_quantity(name):
    result, check = analysed_and_verified(name)
    assert check.verdict == "agree"
    assert unaccounted_for(result.tables, check.table, check.to_dict()["not_checked"]) == []
    assert result.to_dict()["criterion"] == check.table.query("table == 'criterion'")["pure"].item()


@pytest.mark.representative
@pytest.mark.slow
def test_a_right_number_in_the_wrong_place_is_noticed():
    """Each fault only moves numbers that `verify` compares, so a search by value would find them all."""
    result, check = analysed_and_verified("a margin and a subgroup")
    means, not_checked = result.means[["term", "estimate", "std_error"]], check.to_dict()["not_checked"]

    def noticed(**tables):
        return unaccounted_for(tables, check.table, not_checked)

    assert noticed(means=means) == []
    terms_swapped = means[["estimate"]].assign(term=["I2", "I1"])
    assert noticed(means=terms_swapped) == [("means", "I2", "estimate"), ("means", "I1", "estimate")]
    # `coefficients` has a row called I1 too.
    assert noticed(coefficients=means.head(1)) == [
        ("coefficients", "I1", "estimate"),
        ("coefficients", "I1", "std_error"),
    ]
    assert noticed(means=means.head(1).assign(estimate=means["std_error"])) == [("means", "I1", "estimate")]


def test_what_is_computed_once_must_be_declared():
    result, check = analysed_and_verified("a margin and a subgroup")
    silent = [entry for entry in check.to_dict()["not_checked"] if "margin" not in entry]
    assert unaccounted_for(result.tables, check.table, silent) == [
        ("non_inferiority", "I1 - I2", "margin"),
        ("non_inferiority", "I1 - I2", "p_value"),
    ]


@pytest.mark.parametrize("name", TRIALS)
def test_the_printed_report_has_no_further_number(name):
    result, check = analysed_and_verified(name)
    verified, listed = check.table["pure"].to_numpy(float), " ".join(check.to_dict()["not_checked"])
    variances = result.variance_components["variance"]
    arms = len(result.means)
    made_once = {
        "share of the total": 100 * variances / variances.sum(),
        "weights of the contrasts": [weight for k in range(1, arms) for weight in (1 / k, -1)],
        "criterion under treatment coding": map(float, re.findall(r"which is (\S+) under", str(result))),
        "events and totals": [*result.events["observed"], *100 * result.events["observed"]],
        "percentage points": (100 * result.marginal_differences.select_dtypes("number")).stack(),
    }
    known = np.array([*verified, *(v for words, values in made_once.items() if words in listed for v in values)])
    assert "Counted once" in listed
    assert "quoted in notes" in listed
    # Whole numbers are counts and labels.
    shown = re.sub(r"\nNotes\n=+\n.*?\n\n", "", str(result), flags=re.DOTALL)
    printed = re.findall(r"(?<![<\w.])-?\d+\.\d+(?:e[-+]\d+)?", shown)
    assert len(printed) > 40
    half = np.array([0.5001 * 10.0 ** Decimal(number).as_tuple().exponent for number in printed])
    is_known = (np.abs(np.array(printed, float)[:, None] - known) <= half[:, None]).any(axis=1)
    assert [number for number, found in zip(printed, is_known, strict=True) if not found] == []
