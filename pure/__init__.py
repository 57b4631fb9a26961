"""The numpy engine: R's `aov` and `lm`, and lmerTest's `lmer`, computed without R."""

from pure.anova import AovFit, aov
from pure.by_hand import MultistratumFit, multistratum
from pure.errors import FormulaError, ModelError, NotOrthogonalError
from pure.linear import LmFit, lm
from pure.mixed import LmerFit, lmer

__all__ = [
    "AovFit",
    "FormulaError",
    "LmFit",
    "LmerFit",
    "ModelError",
    "MultistratumFit",
    "NotOrthogonalError",
    "aov",
    "lm",
    "lmer",
    "multistratum",
]
