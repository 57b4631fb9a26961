"""The methods that the fits of lm and lmer share."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bridge.errors import ModelError
from bridge.fits.inputs import arguments
from bridge.fits.inputs.given import given_variances
from bridge.fits.inputs.specification import Specification
from bridge.fits.regression import RegressionFit


class LinearFit(RegressionFit):
    def __init__(self, specification: Specification) -> None:
        super().__init__(specification)
        self.reml: bool = self._facts["reml"][0]

    def coefficients(self, *, level: float = 0.95, ddf: str = "satterthwaite") -> pd.DataFrame:
        """Returns a t test and interval for each fixed coefficient that is not aliased."""
        return self._table("coefficients", arguments.coefficients(level, ddf))

    def ls_means(
        self,
        term: str | Sequence[str],
        pairwise: bool = False,
        *,
        level: float = 0.95,
        ddf: str = "satterthwaite",
        adjust: str | None = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        control: Any = None,
    ) -> pd.DataFrame:
        """Returns the least-squares means for some columns of the fixed terms, or their differences, with t tests.

        `by` names columns within whose levels to give them, in a column `by`. `at` gives a covariate's values, or the
        levels of a factor to keep. `control` is the one level with which to compare the others. `adjust` is "holm",
        "bonferroni", "tukey" or "dunnett", within each level of `by`; all but Holm's adjust the limits too.
        """
        return self._table("ls_means", arguments.ls_means(term, pairwise, level, ddf, adjust, by, at, control))

    def trends(
        self,
        term: str | Sequence[str] | None,
        covariate: str,
        pairwise: bool = False,
        *,
        level: float = 0.95,
        ddf: str = "satterthwaite",
        adjust: str | None = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        control: Any = None,
    ) -> pd.DataFrame:
        """Returns the table of `ls_means` for the slope in the column `covariate`.

        With None for `term` there is one row, "overall".
        """
        return self._table("trends", arguments.trends(term, covariate, pairwise, level, ddf, adjust, by, at, control))

    def standardised(
        self,
        term: str,
        *,
        within: str | None = None,
        reference: str | None = None,
        level: float = 0.95,
        ddf: str = "satterthwaite",
        at: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Returns the pairwise differences of `ls_means`, with their limits, over the response's standard deviation.

        That is unweighted and unadjusted. It is pooled within the levels of `within`, which by default is `term`,
        or is from its level `reference` alone. Any levels in `at` choose the rows for it too.
        """
        return self._table("standardised", arguments.standardised(term, within, reference, level, ddf, at))

    def anova(self, type: int = 3, *, ddf: str = "satterthwaite") -> pd.DataFrame:
        """Returns an F test of type 1, 2 or 3 for each fixed term."""
        return self._table("anova", arguments.anova(type, ddf))

    def contest(
        self, L: Any, joint: bool = True, *, rhs: Any = 0, level: float = 0.95, ddf: str = "satterthwaite"
    ) -> pd.DataFrame:
        """Returns the test of L beta = rhs: one F test, or a t test for each row. Labelled weights go by name."""
        return self._table("contest", arguments.contest(L, joint, rhs, level, ddf))

    def ranova(self, *, reduce_terms: bool = True) -> pd.DataFrame:
        """Returns a likelihood-ratio test for each random slope or intercept; without `reduce_terms`, for each term."""
        return self._table("ranova", arguments.ranova(reduce_terms))

    def residuals(self) -> pd.Series:
        """Returns the response less the fitted value, for each row used."""
        return self._on_rows_used("residuals", {})

    def predict(
        self,
        data: pd.DataFrame | None = None,
        *,
        random: bool = True,
        allow_new_levels: bool = False,
        interval: str | None = None,
        level: float = 0.95,
        ddf: str = "satterthwaite",
    ) -> pd.Series | pd.DataFrame:
        """Returns predictions for `data` (NaN for its incomplete rows), or for the rows used.

        With `allow_new_levels`, a group that is new or missing gets no random effect. `interval="confidence"` gives a
        table with limits. With random effects, its standard errors count the error in predicting those too.
        """
        return self._predictions(data, allow_new_levels, arguments.predict(random, interval, level, ddf))

    def compare(self, other: "LinearFit") -> pd.DataFrame:
        """Returns the likelihood-ratio test of R's anova(a, b), after refitting by ML; the smaller model first."""
        if not isinstance(other, LinearFit):
            raise ModelError("compare needs another fit from bridge.lm or bridge.lmer")
        return self._comparison(other)

    def criterion_at(self, variance_components: pd.DataFrame, correlations: pd.DataFrame | None = None) -> float:
        """Returns R's profiled criterion at another fit's variances. It is evidence, and never feeds a fit."""
        return self._model.ask("criterion_at", given_variances(variance_components, correlations))[0]
