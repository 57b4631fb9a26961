"""Linear mixed models, fitted by lmerTest."""

from collections.abc import Sequence

import pandas as pd

from bridge import arguments
from bridge.kinds import LMER
from bridge.linear import LinearFit
from bridge.options import Contrasts
from bridge.specification import specify


class LmerFit(LinearFit):
    def intraclass(self, groups: Sequence[str], by: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Returns the intraclass correlation and its interval, for all rows or for each level of the term `by`.

        It is the variance from the grouping factors `groups`, as a share of that and the residual variance.
        """
        return self._table("intraclass", arguments.intraclass(groups, by, level))


def lmer(
    formula: str,
    data: pd.DataFrame,
    contrasts: Contrasts = None,
    reml: bool = True,
    *,
    weights: str | None = None,
    offset: str | None = None,
    optimiser: str = "default",
    family: str = "gaussian",
    residual: str | None = None,
) -> LmerFit:
    """Returns the fit of lmerTest's lmer.

    `optimiser` is "default" (the paper's exact call) or "tight" (the converged fit). `residual="by(arm)"` gives each
    level of arm, or each combination in `by(a:b)`, its own residual variance; the formula then needs no random term.
    """
    specification = specify(
        LMER,
        formula,
        data,
        contrasts=contrasts,
        reml=reml,
        weights=weights,
        offset=offset,
        optimiser=optimiser,
        family=family,
        residual=residual,
    )
    return LmerFit(specification)
