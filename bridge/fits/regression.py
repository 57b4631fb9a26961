"""What the fits of linear and generalised models share, and their refits to many outcomes."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bridge import columns
from bridge.columns import Frame
from bridge.errors import ModelError
from bridge.fits.fit import Fit, as_table, from_r
from bridge.fits.inputs import arguments
from bridge.fits.inputs.specification import Specification, as_numbers
from bridge.fits.inputs.vectors import given_variances
from bridge.formula.uses import Variable

_INTERVAL_COLUMNS = ["estimate", "std_error", "df", "conf_low", "conf_high"]


class RegressionFit(Fit):
    def __init__(self, specification: Specification) -> None:
        super().__init__(specification)
        self.criterion: float = self._facts["criterion"][0]
        self.log_likelihood: float = self._facts["log_likelihood"][0]
        self.aic: float = self._facts["aic"][0]
        self.bic: float = self._facts["bic"][0]
        self.converged: bool = self._facts["converged"][0]
        self.singular: bool = self._facts["singular"][0]
        self.n_obs = len(specification.index)

    def variance_components(self) -> pd.DataFrame:
        """Returns the variances in VarCorr's order, then any residual's, or one for each residual level."""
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
        """Returns the fitted value of each row used, on the response's scale, with its random effects and offset."""
        return self._on_rows_used("fitted", {})

    def summary(self) -> str:
        """Returns R's own text."""
        return self._model.ask("summary", {})[0]

    def confint(self, *, level: float = 0.95) -> pd.DataFrame:
        """Returns profile-likelihood limits for the standard deviations, correlations and coefficients, by ML.

        For lm they are the t limits of the coefficients alone.
        """
        return self._table("confint", self._checks.confint(level))

    def simulate(self, runs: int = 1, seed: int | None = None) -> pd.DataFrame:
        """Returns a column of outcomes for each run, with new random effects. Binomial ones are numbers of events."""
        values = from_r(self._model.ask("simulate", arguments.simulate(runs, seed, self.n_obs)))
        names = [f"sim_{run + 1}" for run in range(runs)]
        return pd.DataFrame(values.reshape(runs, self.n_obs).T, self._specification.index, names)

    def refit(self, outcomes: ArrayLike) -> Self | Refits:
        """Returns the fit to a new outcome for the rows used, on the scale of `simulate`; or, to a table, `Refits`."""
        values = arguments.for_rows(outcomes, self._specification.index)
        if values.ndim == 1:
            return self._refit(values)
        runs: list[RegressionFit | ModelError] = []
        for outcome in values.T:
            try:
                runs.append(self._refit(outcome))
            except ModelError as error:
                runs.append(error)
        return Refits(self, runs)

    def _refit(self, outcome: np.ndarray) -> Self:
        plain = {name: value for name, value in self._specification.plain.items() if name != "given"}
        return type(self)(replace(self._specification, plain=plain | {"outcome": columns.doubles(outcome)}))

    def _on_rows_used(self, method: str, request: dict[str, Any]) -> pd.Series:
        return pd.Series(from_r(self._model.ask(method, request)), index=self._specification.index)

    def _new_column(self, variable: Variable, values: pd.Series, rows: np.ndarray, may_be_new: bool) -> dict[str, Any]:
        name, uses = variable.column, self._specification.uses[variable]
        place = list(self._specification.uses).index(variable)
        if not variable.is_factor:
            # Only a column from which a group is computed can lack a value here.
            has_value = columns.present(values)
            numbers = np.full(len(values), np.nan)
            numbers[rows & has_value] = as_numbers(variable, uses, values, rows & has_value)
            return {"position": place + 1, "values": columns.doubles(numbers[rows])}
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

    def _predictions(
        self, data: pd.DataFrame | None, allow_new_levels: bool, request: dict[str, Any]
    ) -> pd.Series | pd.DataFrame:
        request = request | {"allow_new_levels": arguments.flag(allow_new_levels, "allow_new_levels")}
        if data is None:
            index = self._specification.index
            complete = np.ones(len(index), dtype=bool)
        else:
            frame = Frame(data)
            index = frame.index
            complete, request["columns"] = self._new_columns(frame, request["random"], allow_new_levels)
            request["rows"] = int(complete.sum())
        names = ["estimate"] if request["interval"] == "none" else _INTERVAL_COLUMNS
        predictions = np.full((len(index), len(names)), np.nan)
        if complete.any():
            predictions[complete] = self._table("predict", request)[names]
        if request["interval"] == "none":
            return pd.Series(predictions[:, 0], index=index)
        return pd.DataFrame(predictions, index=index, columns=names)

    def _new_columns(
        self, frame: Frame, random: bool, allow_new_levels: bool
    ) -> tuple[np.ndarray, tuple[dict[str, Any], ...]]:
        """Returns a mask of the rows that can be predicted, and their columns as R receives them."""
        needed = {"fixed", "offset", "slope", "group"} if random else {"fixed", "offset"}
        roles = {variable: needed & {use.role for use in uses} for variable, uses in self._specification.uses.items()}
        variables = [variable for variable in roles if roles[variable]]
        used = frame.select(variable.column for variable in variables)
        # As in R, a row with no group is taken to be from a new one.
        may_be_new = {variable for variable in variables if allow_new_levels and roles[variable] == {"group"}}
        required = (used[variable.column] for variable in variables if variable not in may_be_new)
        complete = columns.complete_rows(required, len(frame.index))
        if not complete.any():
            return complete, ()
        return complete, tuple(
            self._new_column(variable, used[variable.column], complete, variable in may_be_new)
            for variable in variables
        )

    def _comparison(self, other: RegressionFit) -> pd.DataFrame:
        mine, theirs = self._specification.complete, other._specification.complete
        if len(mine) == len(theirs) and (mine != theirs).any():
            raise ModelError(
                f"missing values left the two fits with different rows ({mine.sum():,} and {theirs.sum():,} of "
                f"{len(mine):,}); fit both to the rows that are complete for both"
            )
        return as_table(self._model.ask("compare", {"formulas": [self.formula, other.formula]}, other._model))


class RSquared(NamedTuple):
    """The shares of the variance that the fixed terms have, and that they and the random terms have together."""

    marginal: float
    conditional: float


class WithRandomTerms(RegressionFit):
    """The methods that the fits of lmer and glmer have, and those of lm and glm do not."""

    def evaluated_at(self, variance_components: pd.DataFrame, correlations: pd.DataFrame | None = None) -> Self:
        """Returns this model at another fit's variances, as evidence of what R's arithmetic gives there.

        It is no fit of R's own. For an lmer R finds only the variances' common scale. For a glmer it finds the
        coefficients, and takes the Hessian there.
        """
        plain = self._specification.plain | {"given": given_variances(variance_components, correlations)}
        return type(self)(replace(self._specification, plain=plain))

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


class Refits:
    """`criterion`, `converged` and `singular` have an entry for each run.

    Each table is the fits' own, stacked, with a first column `run` that counts from 1. A run that cannot be fitted has
    no rows, has not converged, and has NaN for its criterion.
    """

    def __init__(self, original: RegressionFit, runs: Sequence[RegressionFit | ModelError]) -> None:
        self._original = original
        self._runs = runs
        self.criterion = np.array([np.nan if isinstance(run, ModelError) else run.criterion for run in runs])
        self.converged = np.array([not isinstance(run, ModelError) and run.converged for run in runs])
        self.singular = np.array([not isinstance(run, ModelError) and run.singular for run in runs])

    def __len__(self) -> int:
        return len(self._runs)

    def __getitem__(self, place: int) -> RegressionFit:
        run = self._runs[operator.index(place)]
        if isinstance(run, ModelError):
            raise ModelError(f"run {place % len(self) + 1} cannot be fitted: {run}")
        return run

    def __repr__(self) -> str:
        return f"<{len(self)} refits in R: {self._original.formula}>"

    def coefficients(self, *, level: float = 0.95, ddf: str | float | None = None) -> pd.DataFrame:
        """Returns each run's coefficients. `ddf` is by default that of the fit's own method."""
        return self._stacked(lambda fit: fit.coefficients(level=level, **_given(ddf=ddf)))

    def ls_means(
        self,
        term: str | Sequence[str],
        pairwise: bool = False,
        *,
        level: float = 0.95,
        ddf: str | float | None = None,
        adjust: str | None = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        control: Any = None,
        type: str | None = None,
    ) -> pd.DataFrame:
        """Returns each run's least-squares means, or their differences. Only glm and glmer take `type`."""
        if type is not None and not hasattr(self._original, "link"):
            raise ModelError("only the means of glm and glmer have a type")
        options = _given(level=level, ddf=ddf, adjust=adjust, by=by, at=at, control=control, type=type)
        return self._stacked(lambda fit: fit.ls_means(term, pairwise, **options))

    def variance_components(self) -> pd.DataFrame:
        """Returns each run's variances."""
        return self._stacked(lambda fit: fit.variance_components())

    def correlations(self) -> pd.DataFrame:
        """Returns each run's covariances and correlations."""
        return self._stacked(lambda fit: fit.correlations())

    def _stacked(self, table_of: Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
        tables = {run: table_of(fit) for run, fit in enumerate(self._runs, start=1) if not isinstance(fit, ModelError)}
        tables = tables or {0: table_of(self._original).head(0)}
        for run, table in tables.items():
            table.insert(0, "run", run)
        return pd.concat(tables.values(), ignore_index=True)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}
