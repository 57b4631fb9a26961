"""The methods that the fits of lmer and glmer have, and those of lm and glm do not."""

from typing import NamedTuple

import pandas as pd

from bridge.fits.fit import Fit


class RSquared(NamedTuple):
    """The shares of the variance that the fixed terms have, and that they and the random terms have together."""

    marginal: float
    conditional: float


class WithRandomTerms(Fit):
    def icc(self) -> float:
        """Returns the share that all the random terms have of their own and the residual variance, over the rows."""
        return float(self._table("icc")["icc"][0])

    def r2(self) -> RSquared:
        """Returns the marginal and the conditional R squared. A binomial model's are on its latent scale."""
        return RSquared(*map(float, self._table("r2")["r2"]))

    def coef(self) -> dict[str, pd.DataFrame]:
        """Returns a table for each group, with each level's fixed coefficients plus its own random effects."""
        tables = {}
        for group, rows in self._table("coef").groupby("group", sort=False):
            levels = list(rows["level"].unique())
            values = rows["coefficient"].to_numpy().reshape(-1, len(levels)).T
            tables[str(group)] = pd.DataFrame(values, levels, list(rows["term"])[:: len(levels)])
        return tables
