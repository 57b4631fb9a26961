"""The methods that the fits of lm and lmer share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bridge import arguments, columns
from bridge.errors import ModelError
from bridge.fit import Fit, as_table, from_r
from bridge.frames import Frame
from bridge.given import given_variances
from bridge.specification import Specification, Variable, as_numbers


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
        self,
        term: str,
        pairwise: bool = False,
        *,
        level: float = 0.95,
        ddf: str = "satterthwaite",
        adjust: str | None = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Returns the least-squares means of a term made of factors, or their pairwise differences, with t tests.

        `by` names factors within whose levels to give them, in a column `by`. `at` gives a covariate's value, or the
        levels of a factor to keep. `adjust="holm"` adjusts the p-values within each level of `by`, and not the limits.
        """
        return self._table("ls_means", arguments.ls_means(term, pairwise, level, ddf, adjust, by, at))

    def standardised(
        self,
        term: str,
        *,
        within: str | None = None,
        reference: str | None = None,
        level: float = 0.95,
        ddf: str = "satterthwaite",
        at: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Returns the pairwise differences of `ls_means`, with their limits, over the response's standard deviation.

        That is unweighted and unadjusted. It is pooled within the levels of `within`, which by default is `term`,
        or is from its level `reference` alone. Any levels in `at` choose the rows for it too.
        """
        return self._table("standardised", arguments.standardised(term, within, reference, level, ddf, at))

    def anova(self, type: int = 3, *, ddf: str = "satterthwaite") -> pd.DataFrame:
        """Returns an F test of type 1, 2 or 3 for each fixed term."""
        return self._table("anova", arguments.anova(type, ddf))

    def contest(
        self, L: Any, joint: bool = True, *, rhs: Any = 0, level: float = 0.95, ddf: str = "satterthwaite"
    ) -> pd.DataFrame:
        """Returns the test of L beta = rhs: one F test, or a t test for each row. Labelled weights go by name."""
        return self._table("contest", arguments.contest(L, joint, rhs, level, ddf))

    def ranova(self, *, reduce_terms: bool = True) -> pd.DataFrame:
        """Returns a likelihood-ratio test for each random slope or intercept; without `reduce_terms`, for each term."""
        return self._table("ranova", arguments.ranova(reduce_terms))

    def variance_components(self) -> pd.DataFrame:
        """Returns the variances in VarCorr's order, then the residual's, or one for each residual level."""
        return self._table("variance_components")

    def correlations(self) -> pd.DataFrame:
        """Returns the covariance and correlation of each pair of effects within a random term, and of visits."""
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
        """Returns predictions for `data` (NaN for its incomplete rows), or for the rows used.

        With `allow_new_levels`, a group that is new or missing gets no random effect.
        """
        request: dict[str, Any] = {
            "random": arguments.flag(random, "random"),
            "allow_new_levels": arguments.flag(allow_new_levels, "allow_new_levels"),
        }
        if data is None:
            return self._on_rows_used("predict", request)
        frame = Frame(data)
        needed = {"fixed", "offset", "slope", "group"} if random else {"fixed", "offset"}
        roles = {variable: needed & {use.role for use in uses} for variable, uses in self._specification.uses.items()}
        variables = [variable for variable in roles if roles[variable]]
        used = frame.select(variable.column for variable in variables)
        # As in R, a row with no group is taken to be from a new one.
        may_be_new = {variable for variable in variables if allow_new_levels and roles[variable] == {"group"}}
        required = (used[variable.column] for variable in variables if variable not in may_be_new)
        complete = columns.complete_rows(required, len(frame.index))
        predictions = np.full(len(frame.index), np.nan)
        if complete.any():
            request["rows"] = int(complete.sum())
            request["columns"] = tuple(
                self._new_column(variable, used[variable.column], complete, variable in may_be_new)
                for variable in variables
            )
            predictions[complete] = from_r(self._model.ask("predict", request))
        return pd.Series(predictions, index=frame.index)

    def compare(self, other: "LinearFit") -> pd.DataFrame:
        """Returns the likelihood-ratio test of R's anova(a, b), after refitting by ML; the smaller model first."""
        if not isinstance(other, LinearFit):
            raise ModelError("compare needs another fit from bridge.lm or bridge.lmer")
        mine, theirs = self._specification.complete, other._specification.complete
        if len(mine) == len(theirs) and (mine != theirs).any():
            raise ModelError(
                f"missing values left the two fits with different rows ({mine.sum():,} and {theirs.sum():,} of "
                f"{len(mine):,}); fit both to the rows that are complete for both"
            )
        return as_table(self._model.ask("compare", {"formulas": [self.formula, other.formula]}, other._model))

    def criterion_at(self, variance_components: pd.DataFrame, correlations: pd.DataFrame | None = None) -> float:
        """Returns R's profiled criterion at another fit's variances. It is evidence, and never feeds a fit."""
        return self._model.ask("criterion_at", given_variances(variance_components, correlations))[0]

    def summary(self) -> str:
        """Returns R's own text."""
        return self._model.ask("summary", {})[0]

    def _on_rows_used(self, method: str, request: dict[str, Any]) -> pd.Series:
        return pd.Series(from_r(self._model.ask(method, request)), index=self._specification.index)

    def _new_column(self, variable: Variable, values: pd.Series, rows: np.ndarray, may_be_new: bool) -> dict[str, Any]:
        name, uses = variable.column, self._specification.uses[variable]
        place = list(self._specification.uses).index(variable)
        if not variable.is_factor:
            return {"position": place + 1, "values": as_numbers(variable, uses, values, rows)}
        known, values = self._specification.plain["columns"][place]["levels"], values[rows]
        has_level = columns.present(values)
        codes, levels = columns.factor(name, values[has_level], known)
        if len(levels) > len(known) and not may_be_new:
            is_group = all(use.role in ("group", "residual") for use in uses)
            hint = "; allow_new_levels=True gives it no random effect" if is_group else ""
            raise ModelError(f"column {name!r} has the new level {levels[len(known)]!r}{hint}")
        positions = np.full(len(values), len(levels) + 1.0)
        positions[has_level] = codes
        return {"position": place + 1, "values": columns.doubles(positions)}
