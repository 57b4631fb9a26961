"""The numpy engine: R's `aov`, `lm` and `glm`, lmerTest's `lmer` and lme4's `glmer`, computed without R."""

from pure.errors import FormulaError, ModelError, NotOrthogonalError
from pure.fits.aov import AovFit, aov
from pure.fits.glmer import GlmerFit, GlmFit, glm, glmer
from pure.fits.lmer import LmerFit, LmFit, lm, lmer
from pure.fits.multistratum import MultistratumFit, multistratum
from pure.fits.refits import Refits

__all__ = [
    "AovFit",
    "FormulaError",
    "GlmFit",
    "GlmerFit",
    "LmFit",
    "LmerFit",
    "ModelError",
    "MultistratumFit",
    "NotOrthogonalError",
    "Refits",
    "aov",
    "glm",
    "glmer",
    "lm",
    "lmer",
    "multistratum",
]
