"""The R engine: aov, lm, lmerTest, glm, glmer and the paper's F tests, run by real R in a worker process."""

from bridge.datasets import dataset
from bridge.diagnosis import Health, health
from bridge.errors import ModelError, RUnavailable
from bridge.export.standalone import script
from bridge.fits.generalised import glm, glmer
from bridge.fits.linear import lm, lmer
from bridge.fits.strata import aov, multistratum

__all__ = [
    "Health",
    "ModelError",
    "RUnavailable",
    "aov",
    "dataset",
    "glm",
    "glmer",
    "health",
    "lm",
    "lmer",
    "multistratum",
    "script",
]
