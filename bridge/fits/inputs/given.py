"""Another fit's variances, in the plain form that r_scripts/methods/given.R reads."""

from typing import Any

import pandas as pd

from bridge import columns
from bridge.fits.inputs.frames import Frame
from bridge.fits.inputs.vectors import finite

Variances = tuple[pd.DataFrame, pd.DataFrame | None]
"""The tables of `variance_components` and `correlations`."""


def given_variances(variance_components: pd.DataFrame, correlations: pd.DataFrame | None) -> dict[str, Any]:
    """Returns the variances and, if there are any, the covariances."""
    given = {"variances": _plain_table(variance_components, ("group", "term"), "variance")}
    if correlations is not None and len(correlations):
        given["covariances"] = _plain_table(correlations, ("group", "term", "other"), "covariance")
    return given


def _plain_table(table: pd.DataFrame, keys: tuple[str, ...], quantity: str) -> dict[str, Any]:
    selected = Frame(table).select((*keys, quantity))
    plain: dict[str, Any] = {
        key: ["" if pd.isna(cell) else columns.label(cell) for cell in selected[key]] for key in keys
    }
    return plain | {quantity: columns.doubles(finite(selected[quantity], f"each {quantity}"))}
