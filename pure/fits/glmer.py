"""`glmer` and `glm`: binomial and Poisson models, with random terms and without."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pure.errors import FormulaError, ModelError, is_whole
from pure.fits.generalised import GeneralisedFit
from pure.fits.results import GeneralisedResults
from pure.glmm.family import read_family
from pure.inference.variation import RSquared, Variation
from pure.matrices.contrasts import Contrasts, checked_contrasts
from pure.models.generalised import generalised_model

MAX_NODES = 100


class GlmerFit(GeneralisedFit):
    """A fitted generalised linear mixed model."""

    def icc(self) -> float:
        """As `lmer` has it, for the continuous outcome that a binary one can be taken to stand for."""
        return self._variation.icc

    def r2(self) -> RSquared:
        """As `lmer` has it, on the same latent scale as `icc`."""
        return self._variation.r2

    def coef(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, a table of each level's coefficients: the fixed ones plus its random effects."""
        return self._random.by_level(np.where(self._are_finite, self._estimates, np.nan))

    @property
    def _variation(self) -> Variation:
        if (latent := self._model.family.latent_variance) is None:
            raise ModelError("Counts have no residual variance on the link scale, so they have no one icc or r2.")
        if self.separated:
            raise ModelError("With separation some coefficients are infinite, so there is no icc or r2.")
        return Variation.of(self._random, self._estimates, self._model.counts.sizes[0], latent)


class GlmFit(GeneralisedFit):
    """A fitted generalised linear model. Its tables of random terms are empty."""


def glmer(
    formula: str,
    data: pd.DataFrame,
    family: str = "binomial",
    contrasts: Contrasts | None = None,
    *,
    link: str | None = None,
    nagq: int = 1,
    weights: str | None = None,
    offset: str | None = None,
) -> GlmerFit:
    """Fit a binomial or Poisson mixed model, written in lme4's syntax, by maximum likelihood.

    A binomial outcome is 0 and 1, true and false, two labels (the second is the event), `cbind(events, failures)`, or
    a proportion with its totals as `weights`. Its `link` is "logit", "probit" or "cloglog". `nagq` is the number of
    quadrature points: 1 is Laplace's approximation, and more need a single scalar random term.

    `family="negative-binomial"` is `glmer.nb`'s model for overdispersed counts.
    """
    if not is_whole(nagq) or not 1 <= nagq <= MAX_NODES:
        raise ModelError(f"nagq must be a whole number from 1 to {MAX_NODES}, not {nagq!r}.")
    model = generalised_model(formula, data, read_family(family, link), checked_contrasts(contrasts), weights, offset)
    if not model.random:
        raise FormulaError("The formula has no random term, such as (1|T). Without one, use glm.")
    if nagq > 1 and model.sizes != (1,):
        raise ModelError("Quadrature (nagq above 1) is for a model with a single scalar random term, such as (1|T).")
    return GlmerFit(GeneralisedResults.of(model, int(nagq)))


def glm(
    formula: str,
    data: pd.DataFrame,
    family: str = "binomial",
    contrasts: Contrasts | None = None,
    *,
    link: str | None = None,
    weights: str | None = None,
    offset: str | None = None,
) -> GlmFit:
    """Fit a binomial or Poisson model with no random term. The outcome and the options are as for `glmer`."""
    model = generalised_model(formula, data, read_family(family, link), checked_contrasts(contrasts), weights, offset)
    if model.random:
        raise FormulaError("Random terms such as (1|T) belong to glmer.")
    return GlmFit(GeneralisedResults.of(model))
