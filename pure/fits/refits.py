"""One model's fits to many outcomes, as a parametric bootstrap needs them, and the checks of its arguments."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pure.arrays import Floats
from pure.errors import ModelError, is_whole
from pure.fits.base import Fit, results_of
from pure.fits.results import Results, Stack
from pure.inference.multiplicity import Means
from pure.matrices.frame import Frame

MAX_VALUES = 50_000_000


class Refits:
    """`refits[0]` is the first run's whole fit. Each table has every run's rows, and a column `run`.

    `criterion`, `converged` and `singular` are arrays. A run that cannot be fitted has no criterion, and no rows.
    """

    def __init__(self, fit: Fit, outcomes: Floats, stacks: Iterable[Stack]) -> None:
        self._fit, self._outcomes, self._stacks = fit, outcomes, list(stacks)
        self._results: Results = results_of(fit)
        self.criterion = np.full(len(self), np.nan)
        self.converged, self.singular = np.zeros(len(self), bool), np.zeros(len(self), bool)
        for runs, results in self._stacks:
            done = results.converged
            self.criterion[runs[done]] = results.value[done]
            self.converged[runs[done]] = True
            self.singular[runs[done]] = results.random.at_boundary[done].any(axis=1)
        self._alone: dict[int, Any] = {}
        for run in np.flatnonzero(~self.converged).tolist():
            try:
                self._alone[run] = own = self[run]
            except ModelError:
                continue
            self.criterion[run], self.converged[run], self.singular[run] = own.criterion, own.converged, own.singular

    def __len__(self) -> int:
        return len(self._outcomes)

    def __getitem__(self, run: int) -> Any:
        outcome = self._outcomes[range(len(self))[run]]
        return type(self._fit)(self._results.refitted(outcome))

    def __repr__(self) -> str:
        return (
            f"{len(self):,} refits of {self._fit.formula}: {self.converged.sum():,} converged, and "
            f"{self.singular.sum():,} are at a boundary"
        )

    def coefficients(self, *, level: float = 0.95, ddf: Any = None) -> pd.DataFrame:
        """`ddf` is by default the fit's own default."""
        ddf = self._ddf(ddf)
        return self._table(
            lambda fit: fit.coefficients(level=level, ddf=ddf), lambda stack: stack.coefficient_table(level, ddf)
        )

    def ls_means(
        self,
        term: str,
        pairwise: bool = False,
        *,
        level: float = 0.95,
        ddf: Any = None,
        adjust: str | None = None,
        by: str | Sequence[str] | None = None,
        at: Any = None,
        control: Any = None,
        type: str | None = None,
    ) -> pd.DataFrame:
        """With `adjust`, or a generalised model's `type="response"`, each run is fitted alone, which is slower."""
        means, ddf = Means.of(self._results.model, term, pairwise, adjust, by, at, control), self._ddf(ddf)
        options = {"level": level, "ddf": ddf, "adjust": adjust, "by": by, "at": at, "control": control}
        options |= {} if type in (None, "link") else {"type": type}
        if "type" in options and not hasattr(self._fit, "link"):
            raise ModelError("A linear model has only one scale, so it takes no type.")
        is_plain = means.method == "none" and "type" not in options
        return self._table(
            lambda fit: fit.ls_means(term, pairwise, **options),
            (lambda stack: stack.means_table(means, level, ddf)) if is_plain else None,
        )

    def variance_components(self) -> pd.DataFrame:
        """Each run's variances."""
        return self._table(lambda fit: fit.variance_components(), lambda stack: stack.random.components())

    def correlations(self) -> pd.DataFrame:
        """Each run's covariances and correlations."""
        return self._table(lambda fit: fit.correlations(), lambda stack: stack.random.correlations())

    def _ddf(self, given: Any) -> Any:
        return self._results.usual_ddf if given is None else given

    def _table(
        self, of_a_fit: Callable[[Any], pd.DataFrame], of_a_stack: Callable[[Results], pd.DataFrame] | None
    ) -> pd.DataFrame:
        tables = [of_a_fit(fit).assign(run=run) for run, fit in self._alone.items()]
        for runs, stack in self._stacks:
            if of_a_stack is None:
                tables += [of_a_fit(self[run]).assign(run=run) for run in runs[stack.converged]]
                continue
            # The runs that did not converge here are among those fitted alone.
            with np.errstate(all="ignore"):
                table = of_a_stack(stack)
            each = len(table) // len(runs)
            tables.append(table.assign(run=runs.repeat(each))[stack.converged.repeat(each)])
        table = pd.concat(tables or [of_a_fit(self._fit).assign(run=0).head(0)])
        table = table.sort_values("run", kind="stable", ignore_index=True)
        table.insert(0, "run", table.pop("run") + 1)
        return table


def generator_for(runs: Any, seed: Any, rows: int) -> np.random.Generator:
    if not is_whole(runs) or runs < 1:
        raise ModelError(f"runs must be a whole number of at least 1, not {runs!r}.")
    if int(runs) * rows > MAX_VALUES:
        raise ModelError(f"{runs:,} runs of {rows:,} rows are more than the limit of {MAX_VALUES:,} values.")
    if seed is not None and (not is_whole(seed) or seed < 0):
        raise ModelError(f"seed must be None or a whole number that is not negative, not {seed!r}.")
    return np.random.default_rng(seed)


def read_outcomes(outcomes: Any, frame: Frame) -> tuple[Floats, bool]:
    """As (runs, rows), and whether they were given as one vector."""
    try:
        values = np.array(outcomes, float)
    except (TypeError, ValueError):
        raise ModelError("The outcomes must be numbers, with none missing.") from None
    if values.ndim not in (1, 2) or len(values) != len(frame) or not values.size:
        raise ModelError(
            f"refit needs a value for each of the {len(frame):,} rows used, or a column of them for each run, as "
            f"simulate gives. These have the shape {values.shape}."
        )
    if isinstance(outcomes, pd.Series | pd.DataFrame):
        used = frame.index[frame.rows]
        # Where the data were only shuffled, numbers in order could mean the rows' labels or their places.
        is_unlabelled = outcomes.index.equals(pd.RangeIndex(len(frame))) and not used.isin(outcomes.index).all()
        if not (outcomes.index.equals(used) or is_unlabelled):
            raise ModelError("The outcomes' index is not that of the rows used. To go by position, give an array.")
    if not np.isfinite(values).all():
        raise ModelError(f"Row {np.argwhere(~np.isfinite(values))[0, 0] + 1} of the outcomes is not a finite number.")
    return np.ascontiguousarray(np.atleast_2d(values.T)), values.ndim == 1
