"""Does R work here, and if not, which command mends it?"""

import functools
import math
from dataclasses import dataclass

import pandas as pd

from bridge.errors import ModelError, SetupError
from bridge.fits.linear import lmer
from bridge.runtime import installation, session
from bridge.runtime.worker import TimeLimitError


@dataclass(frozen=True)
class Health:
    ok: bool
    problem: str | None
    remedy: str | None
    """The command that mends the problem."""
    versions: dict[str, str]
    """Of R, rpy2, lme4, lmerTest, Matrix and pbkrtest, as far as the check got."""


@functools.cache
def health() -> Health:
    """Returns whether R works here and, if not, the problem and its remedy. It never raises.

    It fits a small model, because lme4 built against another Matrix loads and only then fails.
    """
    versions: dict[str, str] = {}
    try:
        if rpy2 := installation.rpy2_version():
            versions["rpy2"] = rpy2
        r = installation.find_r()
        versions = {"R": r.version} | versions
        versions |= session.worker(r).versions
        _fit_small_model()
    except SetupError as error:
        return Health(False, error.problem, error.remedy, versions)
    except Exception as error:
        reason = " ".join(str(error).split())
        if isinstance(error, TimeLimitError):
            return Health(False, reason, installation.unset("IXTRIAL_R_TIMEOUT"), versions)
        if "lme4" not in versions:
            return Health(False, f"R does not start ({reason})", installation.install_r(), versions)
        remedy = installation.install_packages("Matrix", "lme4", "lmerTest")
        return Health(False, f"R's packages load but cannot fit a model ({reason})", remedy, versions)
    return Health(True, None, None, versions)


def _fit_small_model() -> None:
    data = pd.DataFrame({"y": [1.0, 2.0, 4.0, 6.0, 8.0, 9.0], "g": list("aabbcc")})
    df = lmer("y ~ 1 + (1|g)", data).coefficients()["df"][0]
    if not math.isclose(df, 2, rel_tol=1e-2):
        raise ModelError(f"the mean of three groups has {df} degrees of freedom, not 2")
