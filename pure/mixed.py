"""`lmer`: a linear mixed model, with the tests that lmerTest adds to it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import pandas as pd

from pure.contrasts import Contrasts, checked_contrasts
from pure.errors import FormulaError, ModelError, flag
from pure.inference.intraclass import intraclass
from pure.model import mixed_model
from pure.regression import RegressionFit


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

    `residual="by(arm)"` gives each level of a factor its own residual variance, and then no random term is needed.
    """
    if family != "gaussian":
        raise ModelError(f"Generalised linear mixed models (family {family!r}) are not supported: only Gaussian.")
    model = mixed_model(formula, data, checked_contrasts(contrasts), weights, offset, residual)
    if not model.random and residual is None:
        raise FormulaError("The formula has no random term, such as (1|T). Without one, use lm.")
    return LmerFit(model, flag("reml", reml))


class LmerFit(RegressionFit):
    """A fitted mixed model."""

    def intraclass(self, groups: Sequence[str], by: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """The share that the terms of `groups` have of their own variance and the residual's, with its limits.

        Other random terms are conditioned on. There is a row for each level of the fixed term `by` in which the
        groups have any effect, or one row for all: term, icc, conf_low and conf_high.
        """
        if not isinstance(groups, Iterable):
            raise ModelError(f"groups must name one or more grouping factors, not {groups!r}.")
        return intraclass(self._model, self._optimum, [groups] if isinstance(groups, str) else list(groups), by, level)
