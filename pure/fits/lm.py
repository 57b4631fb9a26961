"""`lm`: a linear model with no random term, with the tables that a mixed model has."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pure.errors import FormulaError
from pure.fits.linear import RegressionFit
from pure.fits.linear_results import LinearResults
from pure.formula.terms import read_formula
from pure.matrices.contrasts import Contrasts, checked_contrasts
from pure.models.linear import mixed_model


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


class LmFit(RegressionFit):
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
