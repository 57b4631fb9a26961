"""`pure` beside PROC MIXED's listings. No SAS was run here: the figures are as mmrm's authors published them."""

import numpy as np
import pandas as pd
import pytest

import pure
from tests.cross_validation.sas_listings import DDF, LEVELS, figures, fitted, listings, matrix_of
from tests.trials import shared

# SAS prints the criterion to eight places.
PRINTED = 5e-9


def beyond_rounding(table):
    return ((table["sas"] - table["ours"]).abs() - table["half"]).clip(lower=0)


@pytest.mark.parametrize("number", range(35))
def test_a_listing(number):
    """SAS stops a little short. A criterion g above the optimum leaves it sqrt(g) standard errors away, at most."""
    listing = listings()[number]
    fit = fitted(pure, listing)
    gap = float(listing["minus_2_log_likelihood"]) - fit.criterion
    assert -PRINTED <= gap < 2e-5
    short, table = np.sqrt(max(gap, 0) + PRINTED), figures(fit, listing)
    errors = table["sas"][table["quantity"] == "std_error"].repeat(3)
    scale = np.where(table["quantity"] == "df", table["sas"], errors)
    is_compared = (table["quantity"] != "df") | ("weight" not in listing)
    assert table[is_compared & (beyond_rounding(table) > short * scale)].empty

    theirs = matrix_of(listing)
    sizes = np.sqrt(np.outer(np.diag(theirs), np.diag(theirs)))
    # A correlation is printed to four places, and may be raised to the third power.
    assert ((fit.residual_matrix() - theirs).abs() / sizes).max(axis=None) < short + 1.5e-4
    if unrounded := listing.get("TRT_minus_PBO_unrounded"):
        ours = fit.coefficients(ddf=DDF[listing["ddfm"]]).loc[1, ["estimate", "std_error", "df"]]
        assert list(ours) == pytest.approx([float(unrounded[name]) for name in ("Estimate", "StdErr", "DF")], rel=short)


def test_every_listing_of_our_structures_is_tried():
    assert len(listings()) == 35


def test_sas_leaves_the_weights_out_of_the_derivative_in_its_df():
    """So it has 350 df for a mean of one arm of 197 patients. Ours are those of the weighted model."""
    (listing,) = (listing for listing in listings() if "weight" in listing)
    fit, data = fitted(pure, listing), pd.read_csv(shared("references/fev.csv")).dropna(subset="FEV1")
    names, patient = fit.coefficients()["term"], data["USUBJID"].to_numpy()
    cells = {name + level: (data[name] == level).to_numpy() for name, levels in LEVELS.items() for level in levels}
    x = np.column_stack([np.ones(len(data)), *(np.all([cells[c] for c in name.split(":")], 0) for name in names[1:])])
    visit, roots = pd.factorize(data["AVISIT"], sort=True)[0], np.sqrt(data["WEIGHT"].to_numpy())

    def spread(matrix):
        return matrix[np.ix_(visit, visit)] * (patient[:, None] == patient)

    order = LEVELS["AVISIT"]
    inverse = np.linalg.inv(spread(fit.residual_matrix().loc[order, order].to_numpy()) / np.outer(roots, roots))
    gain = fit.vcov() @ x.T @ inverse
    projection = inverse - inverse @ x @ gain
    units = [np.eye(4)[[i]].T @ np.eye(4)[[j]] for i, j in zip(*np.tril_indices(4), strict=True)]
    unweighted = [spread(np.maximum(unit, unit.T)) for unit in units]
    weighted = [change / np.outer(roots, roots) for change in unweighted]
    products, residuals = [projection @ change for change in weighted], projection @ data["FEV1"].to_numpy()
    information = [
        [residuals @ change @ (other @ residuals) - np.sum(one * other.T) / 2 for other in products]
        for change, one in zip(weighted, products, strict=True)
    ]

    def df(changes):
        gradients = np.array([np.diag(gain @ change @ gain.T) for change in changes])
        return 2 * np.diag(fit.vcov()) ** 2 / np.sum(gradients * np.linalg.solve(information, gradients), axis=0)

    assert list(fit.coefficients()["df"]) == pytest.approx(df(weighted), rel=1e-6)
    printed = [float(row["df"]) for row in listing["coefficients"].values()]
    assert sorted(printed) == pytest.approx(sorted(df(unweighted)), abs=0.6)
