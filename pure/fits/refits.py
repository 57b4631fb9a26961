"""One model's fits to many outcomes, as a parametric bootstrap needs them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pure.arrays import Floats
from pure.errors import ModelError
from pure.fits.base import Fit, results_of
from pure.fits.results import Results, Stack
from pure.inference.multiplicity import Means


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
