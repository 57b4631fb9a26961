"""Linear mixed models, fitted by lmerTest."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from bridge.columns import checked_text, label
from bridge.fits.fit import from_r
from bridge.fits.inputs import arguments
from bridge.fits.inputs.given import Variances, given_variances
from bridge.fits.inputs.kinds import LMER
from bridge.fits.inputs.options import Contrasts
from bridge.fits.inputs.specification import specify
from bridge.fits.linear import LinearFit
from bridge.fits.regression import WithRandomTerms


class LmerFit(LinearFit, WithRandomTerms):
    def intraclass(self, groups: Sequence[str], by: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Returns the intraclass correlation and its interval, for all rows or for each level of the term `by`.

        It is the variance from the grouping factors `groups`, as a share of that and the residual variance.
        """
        return self._table("intraclass", arguments.intraclass(groups, by, level))

    def residual_matrix(self, group: str | None = None, *, correlation: bool = False) -> pd.DataFrame:
        """Returns the covariances, or correlations, of a patient's visits. Of several matrices, name the group's."""
        request = {"correlation": arguments.flag(correlation, "correlation")}
        answer = self._model.ask("residual_matrix", request if group is None else request | {"group": label(group)})
        visits = answer["visits"]
        return pd.DataFrame(from_r(answer["values"]).reshape(len(visits), -1), visits, visits)

    def evaluated_at(self, variance_components: pd.DataFrame, correlations: pd.DataFrame | None = None) -> "LmerFit":
        """Returns this model at another fit's variances, with no optimising. R finds only their common scale.

        It is evidence of what R's arithmetic gives there, and is no fit of R's own.
        """
        plain = self._specification.plain | {"given": given_variances(variance_components, correlations)}
        return LmerFit(replace(self._specification, plain=plain))

    def ranova_at(
        self, whole: Variances, refits: Mapping[str, Variances], *, reduce_terms: bool = True
    ) -> pd.DataFrame:
        """Returns `ranova` at another fit's variances, each given as (variance_components, correlations).

        `refits` has them for any of the table's rows. R sets to zero what that row leaves out, and keeps its own refit
        if that is the better one.
        """
        given = tuple({"term": checked_text(term), **given_variances(*tables)} for term, tables in refits.items())
        request = {"whole": given_variances(*whole), "refits": given}
        return self._table("ranova_at", request | arguments.ranova(reduce_terms))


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
    level of arm, or each combination in `by(a:b)`, its own residual variance. `"us(visit | patient)"` gives each
    patient's visits a covariance matrix, and `"us(visit | arm/patient)"` one for each arm; the other structures are cs,
    csh, ar1, ar1h, toep and toeph. With either, the formula needs no random term.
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
