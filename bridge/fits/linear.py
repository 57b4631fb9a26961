"""Linear models: R's lm without random terms, and lmerTest's lmer with them."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bridge.columns import checked_text, label
from bridge.errors import ModelError
from bridge.fits.fit import from_r
from bridge.fits.inputs import options
from bridge.fits.inputs.arguments import flag
from bridge.fits.inputs.kinds import LM, LMER
from bridge.fits.inputs.options import Contrasts
from bridge.fits.inputs.specification import Specification, specify
from bridge.fits.inputs.vectors import Variances, given_variances
from bridge.fits.regression import RegressionFit, WithRandomTerms


class LinearFit(RegressionFit):
    def __init__(self, specification: Specification) -> None:
        super().__init__(specification)
        self.reml: bool = self._facts["reml"][0]

    def coefficients(self, *, level: float = 0.95, ddf: str = "satterthwaite") -> pd.DataFrame:
        """Returns a t test and interval for each fixed coefficient that is not aliased."""
        return self._table("coefficients", self._checks.coefficients(level, ddf))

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
        return self._table("ls_means", self._checks.ls_means(term, pairwise, level, ddf, adjust, by, at, control))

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
        return self._table(
            "trends", self._checks.trends(term, covariate, pairwise, level, ddf, adjust, by, at, control)
        )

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
        return self._table("standardised", self._checks.standardised(term, within, reference, level, ddf, at))

    def anova(self, type: int = 3, *, ddf: str = "satterthwaite") -> pd.DataFrame:
        """Returns an F test of type 1, 2 or 3 for each fixed term."""
        return self._table("anova", self._checks.anova(type, ddf))

    def contest(
        self, L: Any, joint: bool = True, *, rhs: Any = 0, level: float = 0.95, ddf: str = "satterthwaite"
    ) -> pd.DataFrame:
        """Returns the test of L beta = rhs: one F test, or a t test for each row. Labelled weights go by name."""
        return self._table("contest", self._checks.contest(L, joint, rhs, level, ddf))

    def ranova(self, *, reduce_terms: bool = True) -> pd.DataFrame:
        """Returns a likelihood-ratio test for each random slope or intercept; without `reduce_terms`, for each term."""
        return self._table("ranova", self._checks.ranova(reduce_terms))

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
        return self._predictions(data, allow_new_levels, self._checks.predict(random, interval, level, ddf))

    def compare(self, other: "LinearFit") -> pd.DataFrame:
        """Returns the likelihood-ratio test of R's anova(a, b), after refitting by ML; the smaller model first."""
        if not isinstance(other, LinearFit):
            raise ModelError("compare needs another fit from bridge.lm or bridge.lmer")
        return self._comparison(other)

    def criterion_at(self, variance_components: pd.DataFrame, correlations: pd.DataFrame | None = None) -> float:
        """Returns R's profiled criterion at another fit's variances. It is evidence, and never feeds a fit."""
        return self._model.ask("criterion_at", given_variances(variance_components, correlations))[0]


class LmFit(LinearFit):
    """Its df are the residual df, whichever `ddf` is named, and its tables of random terms are empty.

    `criterion` is the REML criterion, to stand beside lmer's. `log_likelihood`, `aic` and `bic` are lm's own, by ML.
    """


def lm(
    formula: str,
    data: pd.DataFrame,
    contrasts: Contrasts = None,
    *,
    weights: str | None = None,
    offset: str | None = None,
) -> LmFit:
    """Returns the fit of R's lm, with the tables of an lmer fit."""
    return LmFit(specify(LM, formula, data, options.lm(contrasts, weights, offset)))


class LmerFit(LinearFit, WithRandomTerms):
    def intraclass(self, groups: Sequence[str], by: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Returns the intraclass correlation and its interval, for all rows or for each level of the term `by`.

        It is the variance from the grouping factors `groups`, as a share of that and the residual variance.
        """
        return self._table("intraclass", self._checks.intraclass(groups, by, level))

    def residual_matrix(self, group: str | None = None, *, correlation: bool = False) -> pd.DataFrame:
        """Returns the covariances, or correlations, of a patient's visits. Of several matrices, name the group's."""
        request = {"correlation": flag(correlation, "correlation")}
        answer = self._model.ask("residual_matrix", request if group is None else request | {"group": label(group)})
        visits = answer["visits"]
        return pd.DataFrame(from_r(answer["values"]).reshape(len(visits), -1), visits, visits)

    def ranova_at(
        self, whole: Variances, refits: Mapping[str, Variances], *, reduce_terms: bool = True
    ) -> pd.DataFrame:
        """Returns `ranova` at another fit's variances, each given as (variance_components, correlations).

        `refits` has them for any of the table's rows. R sets to zero what that row leaves out, and keeps its own refit
        if that is the better one.
        """
        given = tuple({"term": checked_text(term), **given_variances(*tables)} for term, tables in refits.items())
        request = {"whole": given_variances(*whole), "refits": given}
        return self._table("ranova_at", request | self._checks.ranova(reduce_terms))


def lmer(
    formula: str,
    data: pd.DataFrame,
    contrasts: Contrasts = None,
    reml: bool = True,
    *,
    weights: str | None = None,
    offset: str | None = None,
    optimiser: str = "default",
    family: str = "gaussian",
    residual: str | None = None,
) -> LmerFit:
    """Returns the fit of lmerTest's lmer.

    `optimiser` is "default" (the paper's exact call) or "tight" (the converged fit). `residual="by(arm)"` gives each
    level of arm, or each combination in `by(a:b)`, its own residual variance. `"us(visit | patient)"` gives each
    patient's visits a covariance matrix, and `"us(visit | arm/patient)"` one for each arm; the other structures are cs,
    csh, ar1, ar1h, toep and toeph. With either, the formula needs no random term.
    """
    checked = options.lmer(contrasts, reml, weights, offset, optimiser, family, residual)
    return LmerFit(specify(LMER, formula, data, checked))
