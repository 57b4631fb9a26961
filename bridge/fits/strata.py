"""Analysis of variance in strata: R's aov, and the tests that the paper does by hand."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from bridge.fits.fit import Fit
from bridge.fits.inputs.kinds import AOV, MULTISTRATUM
from bridge.fits.inputs.options import Contrasts, Options
from bridge.fits.inputs.specification import specify


class AovFit(Fit):
    def table(self) -> pd.DataFrame:
        """Returns the rows of R's summary(), in R's order."""
        return self._table("table")

    def coefficients(self) -> pd.DataFrame:
        """Returns the estimates in each stratum, aliased ones left out."""
        return self._table("coefficients")

    def means(self, term: str) -> pd.DataFrame:
        """Returns a term's table from model.tables(fit, "means"), first factor fastest."""
        return self._table("means", self._checks.means(term))

    def summary(self) -> str:
        """Returns R's own text."""
        return self._model.ask("summary", {})[0]


class MultistratumFit(Fit):
    def tests(self) -> pd.DataFrame:
        """Returns the error term and F test of each source, with the df of equations (1) and (2)."""
        return self._table("tests")

    def variance_components(self) -> pd.DataFrame:
        """Returns the variances from mean squares, as in equations (4) to (6); negative ones are kept."""
        return self._table("variance_components")

    def differences(
        self, term: str, level: float = 0.95, *, adjust: str | None = None, control: Any = None
    ) -> pd.DataFrame:
        """Returns a t test and interval for each pair of levels of a fixed main effect. Options as `ls_means`."""
        return self._table("differences", self._checks.differences(term, level, adjust, control))

    def contrasts(self, term: str, weights: Mapping[str, ArrayLike], level: float = 0.95) -> pd.DataFrame:
        """Returns an F test and interval for each named contrast of a fixed main effect's means."""
        return self._table("contrasts", self._checks.contrasts(term, weights, level))


def aov(formula: str, data: pd.DataFrame, contrasts: Contrasts = None) -> AovFit:
    """Returns the fit of R's aov, with or without Error()."""
    return AovFit(specify(AOV, formula, data, Options(contrasts)))


def multistratum(formula: str, data: pd.DataFrame, contrasts: Contrasts = None) -> MultistratumFit:
    """Returns the analysis by mean squares of an orthogonal, balanced design, given its lmer formula."""
    return MultistratumFit(specify(MULTISTRATUM, formula, data, Options(contrasts)))
