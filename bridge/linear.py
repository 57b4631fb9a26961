"""The methods that the fits of lm and lmer share."""

from typing import Any

import numpy as np
import pandas as pd

from bridge import arguments, columns
from bridge.errors import ModelError
from bridge.fit import Fit, as_table, from_r
from bridge.specification import Specification


class LinearFit(Fit):
    def __init__(self, specification: Specification) -> None:
        super().__init__(specification)
        self.criterion: float = self._facts["criterion"][0]
        self.log_likelihood: float = self._facts["log_likelihood"][0]
        self.aic: float = self._facts["aic"][0]
        self.bic: float = self._facts["bic"][0]
        self.converged: bool = self._facts["converged"][0]
        self.singular: bool = self._facts["singular"][0]
        self.reml: bool = self._facts["reml"][0]
        self.n_obs = len(specification.index)

    def coefficients(self, *, level: float = 0.95, ddf: str = "satterthwaite") -> pd.DataFrame:
        """Returns a t test and interval for each fixed coefficient that is not aliased."""
        return self._table("coefficients", arguments.coefficients(level, ddf))

    def ls_means(
        self, term: str, pairwise: bool = False, *, level: float = 0.95, ddf: str = "satterthwaite"
    ) -> pd.DataFrame:
        """Returns the least-squares means of a term made of factors, or their pairwise differences, with t tests."""
        return self._table("ls_means", arguments.ls_means(term, pairwise, level, ddf))

    def standardised(
        self,
        term: str,
        *,
        within: str | None = None,
        reference: str | None = None,
        level: float = 0.95,
        ddf: str = "satterthwaite",
    ) -> pd.DataFrame:
        """Returns the pairwise differences of `ls_means`, with their limits, over the response's standard deviation.

        That is unweighted and unadjusted. It is pooled within the levels of `within`, which by default is `term`,
        or is from its level `reference` alone.
        """
        return self._table("standardised", arguments.standardised(term, within, reference, level, ddf))

    def anova(self, type: int = 3, *, ddf: str = "satterthwaite") -> pd.DataFrame:
        """Returns an F test of type 1, 2 or 3 for each fixed term."""
        return self._table("anova", arguments.anova(type, ddf))

    def contest(
        self, L: Any, joint: bool = True, *, rhs: Any = 0, level: float = 0.95, ddf: str = "satterthwaite"
    ) -> pd.DataFrame:
        """Returns the test of L beta = rhs: one F test, or a t test for each row."""
        return self._table("contest", arguments.contest(L, joint, rhs, level, ddf))

    def ranova(self, *, reduce_terms: bool = True) -> pd.DataFrame:
        """Returns a likelihood-ratio test for each random slope or intercept; without `reduce_terms`, for each term."""
        return self._table("ranova", arguments.ranova(reduce_terms))

    def variance_components(self) -> pd.DataFrame:
        """Returns the variances in VarCorr's order, then the residual's, or one for each residual level."""
        return self._table("variance_components")

    def correlations(self) -> pd.DataFrame:
        """Returns the covariance and correlation of each pair of effects within a random term."""
        return self._table("correlations")

    def random_effects(self) -> pd.DataFrame:
        """Returns the conditional mode and conditional standard deviation of each random effect."""
        return self._table("random_effects")

    def vcov(self) -> np.ndarray:
        """Returns the covariance matrix of the fixed coefficients."""
        rows = self._model.ask("vcov", {})
        return np.array([from_r(row) for row in rows]).reshape(len(rows), len(rows))

    def fitted(self) -> pd.Series:
        """Returns the fitted value of each row used, with its random effects and offset."""
        return self._on_rows_used("fitted", {})

    def residuals(self) -> pd.Series:
        """Returns the response less the fitted value, for each row used."""
        return self._on_rows_used("residuals", {})

    def predict(
        self, data: pd.DataFrame | None = None, *, random: bool = True, allow_new_levels: bool = False
    ) -> pd.Series:
        """Returns predictions for `data` (NaN for its incomplete rows), or for the rows used."""
        request: dict[str, Any] = {
            "random": arguments.flag(random, "random"),
            "allow_new_levels": arguments.flag(allow_new_levels, "allow_new_levels"),
        }
        if data is None:
            return self._on_rows_used("predict", request)
        needed = {"fixed", "offset", "slope", "group"} if random else {"fixed", "offset"}
        used = columns.select(data, [name for name, roles in self._specification.roles.items() if roles & needed])
        complete = columns.complete_rows(used.values(), len(data))
        predictions = np.full(len(data), np.nan)
        if complete.any():
            request["rows"] = int(complete.sum())
            request["columns"] = tuple(
                self._new_column(name, values[complete], allow_new_levels) for name, values in used.items()
            )
            predictions[complete] = from_r(self._model.ask("predict", request))
        return pd.Series(predictions, index=data.index)

    def compare(self, other: "LinearFit") -> pd.DataFrame:
        """Returns the likelihood-ratio test of R's anova(a, b), after refitting by ML; the smaller model first."""
        if not isinstance(other, LinearFit):
            raise ModelError("compare needs another fit from bridge.lm or bridge.lmer")
        mine, theirs = self._columns(), other._columns()
        for name in mine:
            alike = name in theirs and ("levels" in mine[name]) == ("levels" in theirs[name])
            if alike and _cells(mine[name]) != _cells(theirs[name]):
                raise ModelError(f"the two models were fitted to different data: column {name!r} differs")
        return as_table(self._model.ask("compare", {"formulas": [self.formula, other.formula]}, other._model))

    def criterion_at(self, variance_components: pd.DataFrame, correlations: pd.DataFrame | None = None) -> float:
        """Returns R's profiled criterion at another fit's variances. It is evidence, and never feeds a fit."""
        request = {"variances": _plain_table(variance_components, ("group", "term"), "variance")}
        if correlations is not None and len(correlations):
            request["covariances"] = _plain_table(correlations, ("group", "term", "other"), "covariance")
        return self._model.ask("criterion_at", request)[0]

    def summary(self) -> str:
        """Returns R's own text."""
        return self._model.ask("summary", {})[0]

    def _on_rows_used(self, method: str, request: dict[str, Any]) -> pd.Series:
        return pd.Series(from_r(self._model.ask(method, request)), index=self._specification.index)

    def _columns(self) -> dict[str, dict[str, Any]]:
        described = self._specification.plain["columns"]
        return dict(zip(self._specification.roles, described, strict=False))

    def _new_column(self, name: str, values: pd.Series, allow_new_levels: bool) -> dict[str, Any]:
        position = list(self._specification.roles).index(name) + 1
        known = self._columns()[name].get("levels")
        if known is None:
            return {"position": position, "values": columns.numbers(name, values)}
        codes, levels = columns.factor(values, known)
        only_groups = self._specification.roles[name] == {"group"}
        if len(levels) > len(known) and not (only_groups and allow_new_levels):
            hint = "; allow_new_levels=True gives it no random effect" if only_groups else ""
            raise ModelError(f"column {name!r} has the new level {levels[len(known)]!r}{hint}")
        return {"position": position, "values": codes, "levels": levels}


def _cells(column: dict[str, Any]) -> list[Any]:
    if "levels" in column:
        return [column["levels"][int(position) - 1] for position in column["values"]]
    return list(column["values"])


def _plain_table(table: pd.DataFrame, keys: tuple[str, ...], quantity: str) -> dict[str, Any]:
    selected = columns.select(table, (*keys, quantity))
    plain: dict[str, Any] = {key: [columns.label(cell) for cell in selected[key].fillna("")] for key in keys}
    return plain | {quantity: columns.doubles(arguments.finite(selected[quantity], f"each {quantity}"))}
