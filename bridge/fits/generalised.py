"""Binomial and Poisson models: glm without random terms, and lme4's glmer with them."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bridge.errors import ModelError
from bridge.fits.inputs import options
from bridge.fits.inputs.arguments import GeneralisedChecks, one_of
from bridge.fits.inputs.kinds import GLM, GLMER
from bridge.fits.inputs.options import Contrasts
from bridge.fits.inputs.specification import Specification, specify
from bridge.fits.inputs.vectors import given_variances
from bridge.fits.regression import RegressionFit, WithRandomTerms


class GeneralisedFit(RegressionFit):
    """`criterion` is -2 log likelihood, with every constant. Tests are Wald's.

    `ddf` is "asymptotic", for z and chi-square tests; or, for t and F tests, "design" or a number of df. If the fit is
    `separated`, it is the limit that the likelihood approaches, and whatever has no finite estimate is NaN.
    """

    _checks = GeneralisedChecks()

    def __init__(self, specification: Specification) -> None:
        super().__init__(specification)
        self.family: str = specification.plain["family"]
        self.link: str = specification.plain["link"]
        self.separated: bool = self._facts["separated"][0]

    def dispersion(self) -> pd.DataFrame:
        """Returns the negative binomial's k, which is 1 / theta in glmer.nb. Other families have no row."""
        return self._table("dispersion")

    def coefficients(self, *, level: float = 0.95, ddf: str | float = "asymptotic") -> pd.DataFrame:
        """Returns a test and interval for each fixed coefficient that is not aliased."""
        return self._table("coefficients", self._checks.coefficients(level, ddf))

    def ls_means(
        self,
        term: str | Sequence[str],
        pairwise: bool = False,
        *,
        level: float = 0.95,
        ddf: str | float = "asymptotic",
        adjust: str | None = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        control: Any = None,
        type: str = "link",
    ) -> pd.DataFrame:
        """Returns lmer's least-squares means, or their differences, on the link scale.

        `type="response"` transforms them back, and keeps the link scale's tests. Differences then become ratios.
        """
        request = self._checks.ls_means(term, pairwise, level, ddf, adjust, by, at, control, type=type)
        return self._table("ls_means", request)

    def trends(
        self,
        term: str | Sequence[str] | None,
        covariate: str,
        pairwise: bool = False,
        *,
        level: float = 0.95,
        ddf: str | float = "asymptotic",
        adjust: str | None = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        control: Any = None,
    ) -> pd.DataFrame:
        """Returns the table of `ls_means` for the slope in the column `covariate`, on the link scale.

        With None for `term` there is one row, "overall".
        """
        return self._table(
            "trends", self._checks.trends(term, covariate, pairwise, level, ddf, adjust, by, at, control)
        )

    def marginal_means(
        self, term: str, contrast: str | None = None, *, level: float = 0.95, ddf: str | float = "asymptotic"
    ) -> pd.DataFrame:
        """Returns the mean outcome if every row had each level of a factor, averaged over the random effects.

        `contrast` is "difference" or "ratio", to compare each level with each later one.
        """
        return self._table("marginal_means", self._checks.marginal_means(term, contrast, level, ddf))

    def anova(self, type: int = 3, *, ddf: str | float = "asymptotic") -> pd.DataFrame:
        """Returns a test of type 1, 2 or 3 for each fixed term. Its statistic is chi-square over its df."""
        return self._table("anova", self._checks.anova(type, ddf))

    def contest(
        self, L: Any, joint: bool = True, *, rhs: Any = 0, level: float = 0.95, ddf: str | float = "asymptotic"
    ) -> pd.DataFrame:
        """Returns the test of L beta = rhs: one joint test, or a test for each row. Labelled weights go by name."""
        return self._table("contest", self._checks.contest(L, joint, rhs, level, ddf))

    def residuals(self, type: str = "deviance") -> pd.Series:
        """Returns the "deviance", "pearson" or "response" residual of each row used."""
        kind = one_of(type, "type", "deviance", "pearson", "response")
        return self._on_rows_used("residuals", {"type": kind})

    def predict(
        self,
        data: pd.DataFrame | None = None,
        *,
        random: bool = True,
        allow_new_levels: bool = False,
        interval: str | None = None,
        level: float = 0.95,
        ddf: str | float = "asymptotic",
        type: str = "link",
    ) -> pd.Series | pd.DataFrame:
        """Returns predictions on the "link" or "response" scale, for `data` or for the rows used.

        A row that is incomplete, or cannot be estimated, gives NaN. With `allow_new_levels`, a group that is new or
        missing gets no random effect. `interval="confidence"` gives a table with limits, for a glmer only with
        `random=False`.
        """
        request = self._checks.predict(random, interval, level, ddf, type=type)
        return self._predictions(data, allow_new_levels, request)

    def compare(self, other: "GeneralisedFit") -> pd.DataFrame:
        """Returns the likelihood-ratio test of two models of one outcome, family and link; the smaller first."""
        if not isinstance(other, GeneralisedFit):
            raise ModelError("compare needs another fit from bridge.glm or bridge.glmer")
        return self._comparison(other)


class GlmFit(GeneralisedFit):
    """Its tables of random terms are empty."""


class GlmerFit(GeneralisedFit, WithRandomTerms):
    def criterion_at(self, variance_components: pd.DataFrame, correlations: pd.DataFrame | None = None) -> float:
        """Returns R's criterion at another fit's variances and R's own coefficients. It never feeds a fit."""
        return self._model.ask("criterion_at", given_variances(variance_components, correlations))[0]


def glm(
    formula: str,
    data: pd.DataFrame,
    family: str = "binomial",
    contrasts: Contrasts = None,
    *,
    link: str | None = None,
    weights: str | None = None,
    offset: str | None = None,
) -> GlmFit:
    """Returns the fit of R's glm, iterated to the end, with the tables of a glmer fit."""
    return GlmFit(specify(GLM, formula, data, options.glm(family, contrasts, link, weights, offset)))


def glmer(
    formula: str,
    data: pd.DataFrame,
    family: str = "binomial",
    contrasts: Contrasts = None,
    *,
    link: str | None = None,
    nagq: int = 1,
    weights: str | None = None,
    offset: str | None = None,
    optimiser: str = "default",
) -> GlmerFit:
    """Returns the fit of a "binomial" (logit, probit or cloglog) or "poisson" mixed model.

    A binomial outcome is 0 or 1, two labels of which the second is the event, `cbind(events, failures)`, or a
    proportion with its totals as `weights`. `nagq` above 1 asks for adaptive quadrature on that many points, in place
    of Laplace's approximation. `optimiser` is "default" (lme4's plain call) or "tight" (the converged fit).
    """
    checked = options.glmer(family, contrasts, link, nagq, weights, offset, optimiser)
    return GlmerFit(specify(GLMER, formula, data, checked))
