"""The R engine: aov, lm, lmerTest, glm, glmer and the paper's F tests, run by real R in a worker process."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bridge.errors import ModelError, RUnavailable

if TYPE_CHECKING:
    from bridge.datasets import dataset
    from bridge.diagnosis import Health, health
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

# Loaded together on first use, so that R can be started before pandas is imported.
_HOMES = ("datasets", "diagnosis", "export.standalone", "fits.generalised", "fits.linear", "fits.strata")


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'bridge' has no attribute {name!r}")
    for home in _HOMES:
        for export, value in vars(import_module(f"bridge.{home}")).items():
            if export in __all__:
                globals().setdefault(export, value)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
