"""Linear models without random terms, fitted by R's lm."""

import pandas as pd

from bridge.fits.inputs.kinds import LM
from bridge.fits.inputs.options import Contrasts
from bridge.fits.inputs.specification import specify
from bridge.fits.linear import LinearFit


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
    return LmFit(specify(LM, formula, data, contrasts=contrasts, weights=weights, offset=offset))
