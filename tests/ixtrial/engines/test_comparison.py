"""Each tolerance is the size that the manual gives, on both sides of the reference, and owes nothing to `pure`."""

import math

import numpy as np
import pandas as pd
import pytest

from ixtrial.engines.comparison.allowances import Units
from ixtrial.engines.comparison.compare import compare, long_format
from ixtrial.engines.request import Request
from ixtrial.verification.opinion import left_unchecked, undefined_correlations, verdict

UNITS = Units(outcome_sd=30, loadings={"x": 1000})
VARIANCES = "variance_components"
# The variances come to 4 + 1 + (2 + 6) / 2 = 9: the slope counts in the outcome's units, and the residuals as one.
REFERENCE = {
    ("criterion", "model"): {"criterion": 500},
    ("pairwise", "A - B"): {"estimate": 6, "std_error": 2, "df": 50, "statistic": 3, "conf_low": 1, "conf_high": 11},
    ("pairwise", "A - C"): {"statistic": -0.2, "p_value": 0.8, "p_holm": 0.8, "estimable": 1},
    ("pairwise", "B - C"): {"estimate": 50, "std_error": math.nan, "p_value": 1e-4, "conf_low": 7},
    ("pairwise", "A - D"): {"std_error": 3, "conf_low": -2, "conf_high": math.inf, "p_value": 1e-200, "p_holm": 0},
    (VARIANCES, "g / (Intercept)"): {"variance": 4, "std_dev": 2, "at_boundary": 0},
    (VARIANCES, "g / x"): {"variance": 1e-6, "std_dev": 1e-3, "at_boundary": 0},
    (VARIANCES, "h / (Intercept)"): {"variance": 0, "std_dev": 0},
    (VARIANCES, "Residual / A"): {"variance": 2},
    (VARIANCES, "Residual / B"): {"variance": 6},
    ("covariances", "g / (Intercept) / x"): {"covariance": 1e-3, "correlation": 0.5},
    ("random_effects", "g / 1 / (Intercept)"): {"estimate": 1, "std_error": 0.4},
    ("random_effects", "g / 1 / x"): {"estimate": 1e-3},
    ("tests", "I"): {"df": 2, "sum_sq": 40, "mean_sq": 0, "den_df": 7, "statistic": 0, "error[I:T]": 1},
    ("aov_coefficients", "Within / I1"): {"estimate": 2},
    ("aov_means I", "1"): {"mean": 100},
    ("standardised", "A - B"): {"std_dev": 5},
    ("intraclass", "all"): {"icc": 0.3},
    ("ranova", "(1 | g)"): {"df": 1},
}
TOLERANCES = [
    ("criterion", "model", "criterion", 1e-6),
    ("pairwise", "A - B", "estimate", 2e-4),
    ("pairwise", "A - B", "std_error", 2e-4),
    ("pairwise", "A - B", "df", 0.1),
    ("pairwise", "A - B", "statistic", 3e-3),
    ("pairwise", "A - B", "conf_low", 1e-2),
    ("pairwise", "A - C", "statistic", 1e-3),
    ("pairwise", "A - C", "p_value", 2e-4),
    ("pairwise", "A - C", "p_holm", 4e-3 * 0.8 * (1 - math.log(0.8))),
    ("pairwise", "B - C", "estimate", 5e-7),
    ("pairwise", "B - C", "p_value", 4e-7 * (1 + math.log(1e4))),
    ("pairwise", "B - C", "conf_low", 7e-3),
    ("pairwise", "A - D", "conf_low", 12e-3),
    ("pairwise", "A - D", "p_value", 0.5e-200),
    ("pairwise", "A - D", "p_holm", 1e-300),
    (VARIANCES, "g / (Intercept)", "variance", 9e-4),
    (VARIANCES, "g / (Intercept)", "std_dev", math.sqrt(4 + 9e-4) - 2),
    (VARIANCES, "g / x", "variance", 9e-10),
    (VARIANCES, "h / (Intercept)", "std_dev", 0.03),
    (VARIANCES, "Residual / A", "variance", 9e-4),
    ("covariances", "g / (Intercept) / x", "covariance", 9e-7),
    ("covariances", "g / (Intercept) / x", "correlation", 18e-4),
    ("random_effects", "g / 1 / (Intercept)", "estimate", 3e-4),
    ("random_effects", "g / 1 / (Intercept)", "std_error", math.sqrt(0.16 + 9e-4) - 0.4),
    ("random_effects", "g / 1 / x", "estimate", 3e-7),
    ("tests", "I", "df", 2e-8),
    ("tests", "I", "den_df", 7e-8),
    ("tests", "I", "sum_sq", 4e-7),
    ("tests", "I", "mean_sq", 9e-12),
    ("tests", "I", "statistic", 1e-14),
    ("aov_coefficients", "Within / I1", "estimate", 3e-7),
    ("aov_means I", "1", "mean", 1e-6),
    ("standardised", "A - B", "std_dev", 5e-8),
    ("intraclass", "all", "icc", 1e-4),
    ("ranova", "(1 | g)", "df", 0),
    ("tests", "I", "error[I:T]", 0),
    ("pairwise", "A - C", "estimable", 0),
    ("pairwise", "A - D", "conf_high", 12e-3),
    (VARIANCES, "g / (Intercept)", "at_boundary", 0),
    (VARIANCES, "g / x", "at_boundary", 0),
]


def long(rows, changes=None):
    values = {(*row, quantity): value for row, cells in rows.items() for quantity, value in cells.items()}
    values |= changes or {}
    return pd.DataFrame([(*key, float(v)) for key, v in values.items()], columns=["table", "term", "quantity", "value"])


def compared(ours, theirs, **options):
    return compare(ours, theirs, UNITS, **options).set_index(["table", "term", "quantity"])


def failed(ours, theirs, **options):
    return compared(ours, theirs, **options).query("status != 'agree'")["status"].to_dict()


@pytest.mark.parametrize(("table", "term", "quantity", "size"), TOLERANCES)
def test_a_tolerance(table, term, quantity, size):
    key, right = (table, term, quantity), REFERENCE[table, term][quantity]
    inside = [right, right - 0.98 * size, right + 0.98 * size]
    outside = [right + sign * (1.02 * size or 1e-9) for sign in (-1, 1)] if math.isfinite(right) else [1e300]
    for value in (*inside, *outside, -math.inf, math.nan):
        rows = compared(long(REFERENCE, {key: value}), long(REFERENCE))
        assert rows.at[key, "tolerance"] == pytest.approx(size, rel=1e-6, abs=0)
        assert list(rows.query("status != 'agree'").index.drop([(*key[:2], "position")], errors="ignore")) == (
            [] if value in inside else [key]
        )
        assert rows.at[key, "difference"] == pytest.approx(value - right if value != right else 0, nan_ok=True)


def test_what_only_one_side_has_and_what_neither_has():
    ours, theirs = ("means", "A", "estimate"), ("means", "B", "estimate")
    assert failed(long({}, {ours: 1, theirs: math.nan}), long({}, {theirs: 1})) == {
        ours: "only in pure",
        theirs: "only in reference",
    }
    assert list(failed(long({}, {ours: math.nan}), long({}, {theirs: math.nan}))) == [ours, theirs]
    assert compared(long({}, {ours: math.nan}), long({}, {ours: math.nan})).empty


@pytest.mark.parametrize("quantity", ["p_value", "p_holm"])
@pytest.mark.parametrize(("options", "alpha"), [({}, 0.05), ({"alpha": 0.01}, 0.01)])
def test_a_p_value_must_be_on_the_same_side_of_alpha(quantity, options, alpha):
    key = "anova", "I", quantity
    at, below, above = (long({}, {key: alpha + shift}) for shift in (0, -1e-9, 1e-9))
    assert failed(at, below, **options) == failed(below, at, **options) == {key: "conclusion differs"}
    assert not failed(at, above, **options)


def test_the_order_of_rows_counts_and_a_repeated_row_cannot_hide():
    rows = long({("means", name): {"estimate": 1} for name in "ABC"} | {("anova", "I"): {"df": 1}})
    moved = compared(rows.iloc[[3, 0, 2, 1]], rows).query("status != 'agree'")
    assert moved[["pure", "reference", "difference", "tolerance"]].T.to_dict("list") == {
        ("means", "C", "position"): [2, 3, -1, 0],
        ("means", "B", "position"): [3, 2, 1, 0],
    }
    assert failed(pd.concat([rows, rows.head(1)]), rows) == {("means", "A #2", "estimate"): "only in pure"}
    assert failed(rows.iloc[1:], rows) == {("means", "A", "estimate"): "only in reference"}


@pytest.mark.parametrize(
    ("ours", "theirs", "agrees"),
    [
        ((0, 1), (0.9e-4, 0), True),
        ((0.5e-4, 0), (0.9e-4, 1), True),
        ((0.5e-4, 1), (1.1e-4, 0), False),
        ((0, 0), (0, 1), False),
    ],
)
def test_boundary_flags_may_differ_only_where_a_threshold_explains_it(ours, theirs, agrees):
    def table(variance, flag):
        term = {"variance": variance, "at_boundary": flag}
        return long({(VARIANCES, "g / (Intercept)"): term, (VARIANCES, "Residual"): {"variance": 1}})

    assert (not failed(table(*ours), table(*theirs))) == agrees


@pytest.mark.parametrize(("covariance", "agrees"), [(2e-3, True), (-2e-3, True), (1.9e-3, False)])
def test_a_slopes_flag_is_about_the_variance_that_the_intercept_leaves(covariance, agrees):
    given = {("covariances", "g / (Intercept) / x", "covariance"): covariance}
    ours = long(REFERENCE, given | {(VARIANCES, "g / x", "at_boundary"): 1})
    assert (not failed(ours, long(REFERENCE, given))) == agrees


@pytest.mark.parametrize(("variance", "is_compared"), [(1.5e-8, False), (1.7e-8, True)])
def test_a_correlation_beside_next_to_no_variance_is_listed_and_must_still_be_a_correlation(variance, is_compared):
    small, key = {(VARIANCES, "g / x", "variance"): variance}, ("covariances", "g / (Intercept) / x", "correlation")
    ours, theirs = long(REFERENCE, small | {key: -1}), long(REFERENCE, small)
    assert (key in failed(ours, theirs)) == is_compared
    assert bool(undefined_correlations(ours, compare(ours, theirs, UNITS))) != is_compared
    assert key in failed(long(REFERENCE, small | {key: -1.01}), theirs)


@pytest.mark.parametrize(
    ("estimate", "error", "size"),
    [(6, 2, 2e-4), (6, 1e9, 30e-4), (-50, 1e9, 50e-4), (6, 0, 0), (6, math.inf, 3e-7), (6, -1, 3e-7)],
)
def test_a_borrowed_standard_error_counts_for_no_more_than_the_datas_spread(estimate, error, size):
    theirs = long({("pairwise", "A - B"): {"estimate": estimate}})
    ours = long({("pairwise", "A - B"): {"estimate": estimate, "std_error": error}, ("means", "A"): {"std_error": 1}})
    assert list(compared(ours, theirs, in_part=True)["tolerance"]) == [pytest.approx(size, abs=0)]
    assert compared(ours, theirs)["tolerance"].iloc[0] == pytest.approx(1e-8 * max(30, abs(estimate)))


@pytest.mark.parametrize(("residual", "size"), [(5, 9e-4), (0, 4e-4), (1e9, 900e-4), (math.inf, 4e-4)])
def test_and_so_does_a_borrowed_variance(residual, size):
    theirs = {(VARIANCES, "g / (Intercept)"): {"variance": 4}}
    ours = long(
        theirs | {(VARIANCES, "Residual"): {"variance": residual}}, {(VARIANCES, "g / (Intercept)", "variance"): 99}
    )
    assert list(compared(ours, long(theirs), in_part=True)["tolerance"]) == [pytest.approx(size)]


@pytest.mark.parametrize(("variance", "size"), [(1e4, 1), (0.5, 0.5e-4), (0, 900e-4)])
def test_the_references_own_variances_count_in_full(variance, size):
    table = long({(VARIANCES, "Residual"): {"variance": variance}})
    assert list(compared(table, table, in_part=True)["tolerance"]) == [pytest.approx(size)]


def test_a_borrowed_total_is_held_to_the_outcomes_variance_and_no_less():
    theirs = {(VARIANCES, "g / (Intercept)"): {"variance": 4}}
    for residual, size in ((96, 100e-4), (996, 900e-4)):
        ours = long(theirs | {(VARIANCES, "Residual"): {"variance": residual}})
        assert list(compared(ours, long(theirs), in_part=True)["tolerance"]) == [pytest.approx(size)]


def test_a_reference_that_is_no_number_allows_nothing_and_spoils_no_other_tolerance():
    odd = {(VARIANCES, "k / (Intercept)", "variance"): math.inf, ("means", "A", "df"): math.inf}
    sizes = compared(long(REFERENCE, dict.fromkeys(odd, 1)), long(REFERENCE, odd))["tolerance"]
    assert sizes["means", "A", "df"] == 0
    assert sizes[VARIANCES, "Residual / A", "variance"] == pytest.approx(9e-4)


def test_only_random_effects_are_measured_in_a_slopes_units():
    units = Units(1, {"x": 10, "z": 100})
    assert units.of("covariances", "g / x / z") == (10, 100)
    assert units.of("random_effects", "g / x / z") == units.of(VARIANCES, "x / z") == (100, 100)
    assert units.of("coefficients", "x") == (1, 1)


@pytest.mark.parametrize("covariance", [{}, {"covariance": math.nan}])
def test_a_flag_owes_nothing_to_another_group_or_to_a_covariance_that_is_not_given(covariance):
    rows = {(VARIANCES, term): {"variance": 1, "at_boundary": 0} for term in ("g / a", "g / b", "h / b")}
    rows["covariances", "g / a / b"] = covariance
    for term in ("g / b", "h / b"):
        assert failed(long(rows, {(VARIANCES, term, "at_boundary"): 1}), long(rows))


def test_a_table_in_the_long_format():
    table = pd.DataFrame({"group": ["g", "h"], "level": [1, ""], "df": [1, 2], "flag": [True, False], "note": "x"})
    table["error"] = ["+ I:T + 2 I:B - my arm:T", np.nan]
    assert long_format(
        [(Request("t", "lm", "y ~ 1", {}, "m", keys=("group", "level")), table)]
    ).to_numpy().tolist() == [
        *(["t", "g / 1", *cell] for cell in [("df", 1), ("flag", 1), ("error[I:T]", 1), ("error[I:B]", 2)]),
        *(["t", "g / 1", "error[my arm:T]", -1], ["t", "h", "df", 2], ["t", "h", "flag", 0]),
    ]


@pytest.mark.parametrize(
    ("unsettled", "expected"),
    [
        ([], "disagree"),
        ([("pairwise",)], "inconclusive"),
        ([("pairwise", "A - B")], "inconclusive"),
        ([("pairwise", "A - B", "df")], "inconclusive"),
        ([("means",), ("pairwise", "A - C"), ("pairwise", "A - B", "estimate")], "disagree"),
    ],
)
def test_only_what_is_unsettled_is_excused(unsettled, expected):
    table = compare(long(REFERENCE, {("pairwise", "A - B", "df"): 5}), long(REFERENCE), UNITS)
    assert verdict(table, unsettled) == verdict(table, unsettled, converged=False) == expected


def test_agreement_needs_every_fit_to_have_converged():
    table = compare(long(REFERENCE), long(REFERENCE), UNITS)
    assert [verdict(table, []), verdict(table, [], False), verdict(table, [("anova",)])] == [
        "agree",
        *["inconclusive"] * 2,
    ]


def test_what_was_left_unchecked_is_counted():
    ours = long({row: REFERENCE[row] for row in (("tests", "I"), ("pairwise", "B - C"), ("criterion", "model"))})
    checked = ours[ours["quantity"].isin(["criterion", "df", "sum_sq", "mean_sq", "estimate"])]
    assert left_unchecked(ours, checked) == [
        "tests: den_df, statistic, error (3 of 6 values)",
        "pairwise: p_value, conf_low (2 of 3 values)",
    ]
