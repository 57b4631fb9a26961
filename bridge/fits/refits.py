"""Fits of one model to many outcomes."""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bridge.errors import ModelError

if TYPE_CHECKING:
    from bridge.fits.regression import RegressionFit


class Refits:
    """`criterion`, `converged` and `singular` have an entry for each run.

    Each table is the fits' own, stacked, with a first column `run` that counts from 1. A run that cannot be fitted has
    no rows, has not converged, and has NaN for its criterion.
    """

    def __init__(self, original: "RegressionFit", runs: Sequence["RegressionFit | ModelError"]) -> None:
        self._original = original
        self._runs = runs
        self.criterion = np.array([np.nan if isinstance(run, ModelError) else run.criterion for run in runs])
        self.converged = np.array([not isinstance(run, ModelError) and run.converged for run in runs])
        self.singular = np.array([not isinstance(run, ModelError) and run.singular for run in runs])

    def __len__(self) -> int:
        return len(self._runs)

    def __getitem__(self, place: int) -> "RegressionFit":
        run = self._runs[operator.index(place)]
        if isinstance(run, ModelError):
            raise ModelError(f"run {place % len(self) + 1} cannot be fitted: {run}")
        return run

    def __repr__(self) -> str:
        return f"<{len(self)} refits in R: {self._original.formula}>"

    def coefficients(self, *, level: float = 0.95, ddf: str | float | None = None) -> pd.DataFrame:
        """Returns each run's coefficients. `ddf` is by default that of the fit's own method."""
        return self._stacked(lambda fit: fit.coefficients(level=level, **_given(ddf=ddf)))

    def ls_means(
        self,
        term: str | Sequence[str],
        pairwise: bool = False,
        *,
        level: float = 0.95,
        ddf: str | float | None = None,
        adjust: str | None = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        control: Any = None,
        type: str | None = None,
    ) -> pd.DataFrame:
        """Returns each run's least-squares means, or their differences. Only glm and glmer take `type`."""
        if type is not None and not hasattr(self._original, "link"):
            raise ModelError("only the means of glm and glmer have a type")
        options = _given(level=level, ddf=ddf, adjust=adjust, by=by, at=at, control=control, type=type)
        return self._stacked(lambda fit: fit.ls_means(term, pairwise, **options))

    def variance_components(self) -> pd.DataFrame:
        """Returns each run's variances."""
        return self._stacked(lambda fit: fit.variance_components())

    def correlations(self) -> pd.DataFrame:
        """Returns each run's covariances and correlations."""
        return self._stacked(lambda fit: fit.correlations())

    def _stacked(self, table_of: Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
        tables = {run: table_of(fit) for run, fit in enumerate(self._runs, start=1) if not isinstance(fit, ModelError)}
        tables = tables or {0: table_of(self._original).head(0)}
        for run, table in tables.items():
            table.insert(0, "run", run)
        return pd.concat(tables.values(), ignore_index=True)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}
