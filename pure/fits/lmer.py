"""`lmer` and `lm`: linear models, with random terms and without, and the tests that lmerTest adds to them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from pure.errors import FormulaError, ModelError, flag
from pure.fits.linear import LinearFit
from pure.fits.results import LinearResults
from pure.formula.terms import read_formula
from pure.inference.intraclass import intraclass
from pure.inference.linear_profile import linear_profile
from pure.inference.variation import RSquared, Variation
from pure.matrices.columns import level_label
from pure.matrices.contrasts import Contrasts, checked_contrasts
from pure.models.linear import mixed_model


def lmer(
    formula: str,
    data: pd.DataFrame,
    contrasts: Contrasts | None = None,
    reml: bool = True,
    *,
    weights: str | None = None,
    offset: str | None = None,
    residual: str | None = None,
    family: str = "gaussian",
) -> LmerFit:
    """Fit a Gaussian mixed model written in lme4's syntax; `weights` and `offset` name columns.

    `residual="by(arm)"` gives each level of a factor its own residual variance. `"us(visit | patient)"` gives each
    patient's visits a covariance matrix, and `"us(visit | arm/patient)"` one for each arm; the other structures are cs,
    csh, ar1, ar1h, toep and toeph. With either, no random term is needed.
    """
    if family != "gaussian":
        raise ModelError(f"Generalised linear mixed models (family {family!r}) are for glmer: lmer is Gaussian.")
    model = mixed_model(formula, data, checked_contrasts(contrasts), weights, offset, residual)
    if not model.random and residual is None:
        raise FormulaError("The formula has no random term, such as (1|T). Without one, use lm.")
    return LmerFit(LinearResults.of(model, flag("reml", reml)))


def lm(
    formula: str,
    data: pd.DataFrame,
    contrasts: Contrasts | None = None,
    *,
    weights: str | None = None,
    offset: str | None = None,
) -> LmFit:
    """Fit a linear model by least squares; `weights` and `offset` name columns."""
    if read_formula(formula).random:
        raise FormulaError("Random terms such as (1|T) belong to lmer.")
    model = mixed_model(formula, data, checked_contrasts(contrasts), weights, offset)
    return LmFit(LinearResults.of(model, reml=True))


class LmerFit(LinearFit):
    """A fitted mixed model."""

    def residual_matrix(self, group: str | None = None, *, correlation: bool = False) -> pd.DataFrame:
        """The covariances, or correlations, of a patient's visits. Where there are several matrices, name the group."""
        residual = self._model.residual
        if residual.visits is None:
            raise ModelError("The model has no matrix for visits, such as residual='us(visit | patient)'.")
        groups: list[str | None] = [*residual.group_names] or [None]
        if (wanted := None if group is None else level_label(group)) not in groups:
            known = ", ".join(residual.group_names)
            raise ModelError(
                f"Name one of the groups: {known}." if known else "The model has one matrix, so name no group."
            )
        matrix = self._random.residual_matrices[0, groups.index(wanted)]
        scale = np.sqrt(matrix.diagonal()) if flag("correlation", correlation) else np.ones(len(matrix))
        return pd.DataFrame(matrix / np.outer(scale, scale), residual.visit_names, residual.visit_names)

    def intraclass(self, groups: Sequence[str], by: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """The share that the terms of `groups` have of their own variance and the residual's, with its limits.

        Other random terms are conditioned on. There is a row for each level of the fixed term `by` in which the
        groups have any effect, or one row for all: term, icc, conf_low and conf_high.
        """
        if not isinstance(groups, Iterable):
            raise ModelError(f"groups must name one or more grouping factors, not {groups!r}.")
        return intraclass(self._model, self._optimum, [groups] if isinstance(groups, str) else list(groups), by, level)

    def confint(self, *, level: float = 0.95) -> pd.DataFrame:
        """Profile-likelihood limits for the standard deviations and correlations, and then for the coefficients.

        As in lme4 they are by maximum likelihood, and so is the `estimate` beside them, even if the fit is by REML.
        """
        return linear_profile(self._model, level)

    def icc(self) -> float:
        """All the random terms' share of their own variance and the residual's, averaged over the rows."""
        return self._variation.icc

    def r2(self) -> RSquared:
        """Nakagawa and Schielzeth's shares of the variance: of the fixed effects, and of all but the residual."""
        return self._variation.r2

    def coef(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, a table of each level's coefficients: the fixed ones plus its random effects."""
        return self._random.by_level(self._estimates)

    @property
    def _variation(self) -> Variation:
        model = self._model
        variances = self._optimum.variances[0, -model.residual.groups.levels :] * model.fixed.scale**2
        residual = variances[model.residual.groups.codes].mean() * model.mean_weight
        return Variation.of(self._random, self._estimates, np.ones(self.n_obs), residual)


class LmFit(LinearFit):
    """A fitted linear model, whose tests are exact whichever `ddf` is named.

    `criterion` is REML's, so that it stands beside a mixed model's. `log_likelihood`, `aic` and `bic` are those of
    maximum likelihood, as R gives them for `lm`.
    """

    def confint(self, *, level: float = 0.95) -> pd.DataFrame:
        """The coefficients' exact limits."""
        return self.coefficients(level=level)[["term", "estimate", "conf_low", "conf_high"]]

    @property
    def _title(self) -> str:
        return "Linear model fit by least squares"

    def _log_likelihood(self) -> float:
        # On the unit scale the residual sum of squares is the number of rows.
        return -float(len(self._model.frame) * (np.log(2 * np.pi) + 1) + self._model.constant(reml=False)) / 2
