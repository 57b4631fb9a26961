"""One model's fits to many outcomes, as a parametric bootstrap needs them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pure.arrays import Floats
from pure.errors import ModelError
from pure.fits.stacks import Stack
from pure.inference.tables import t_table

if TYPE_CHECKING:
    from pure.fits.generalised import GeneralisedFit
    from pure.fits.linear import RegressionFit


class Refits:
    """`refits[0]` is the first run's whole fit. Each table has every run's rows, and a column `run`.

    `criterion`, `converged` and `singular` are arrays. A run that cannot be fitted has no criterion, and no rows.
    """

    def __init__(self, fit: RegressionFit | GeneralisedFit, outcomes: Floats, stacks: Iterable[Stack]) -> None:
        self._fit, self._outcomes, self._stacks = fit, outcomes, list(stacks)
        self.criterion = np.full(len(self), np.nan)
        self.converged, self.singular = np.zeros(len(self), bool), np.zeros(len(self), bool)
        for stack in self._stacks:
            runs = stack.runs[stack.converged]
            self.criterion[runs], self.converged[runs] = stack.criterion[stack.converged], True
            self.singular[runs] = stack.random.at_boundary[stack.converged].any(axis=1)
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
        return self._fit._refitted(self._outcomes[range(len(self))[run]])

    def __repr__(self) -> str:
        return (
            f"{len(self):,} refits of {self._fit.formula}: {self.converged.sum():,} converged, and "
            f"{self.singular.sum():,} are at a boundary"
        )

    def coefficients(self, *, level: float = 0.95, ddf: Any = None) -> pd.DataFrame:
        """`ddf` is by default the fit's own default."""
        names, ddf = self._fit._model.fixed.names, self._ddf(ddf)
        return self._table(
            lambda fit: fit.coefficients(level=level, ddf=ddf),
            lambda stack: self._tests(stack, names, np.eye(len(names)), level, ddf),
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
        means, ddf = self._fit._means(term, pairwise, adjust, by, at, control), self._ddf(ddf)
        options = {"level": level, "ddf": ddf, "adjust": adjust, "by": by, "at": at, "control": control}
        options |= {} if type in (None, "link") else {"type": type}
        if "type" in options and not hasattr(self._fit, "link"):
            raise ModelError("A linear model has only one scale, so it takes no type.")

        def of_a_stack(stack: Stack) -> pd.DataFrame:
            tests = self._tests(stack, means.rows.names(), means.rows.testable, level, ddf)
            return means.finished(tests, level, covariance=lambda rows: self._fit._covariance_of(rows, ddf))

        is_plain = means.method == "none" and "type" not in options
        return self._table(lambda fit: fit.ls_means(term, pairwise, **options), of_a_stack if is_plain else None)

    def variance_components(self) -> pd.DataFrame:
        """Each run's variances."""
        return self._table(lambda fit: fit.variance_components(), lambda stack: stack.random.components())

    def correlations(self) -> pd.DataFrame:
        """Each run's covariances and correlations."""
        return self._table(lambda fit: fit.correlations(), lambda stack: stack.random.correlations())

    def _ddf(self, given: Any) -> Any:
        return self._fit._usual_ddf if given is None else given

    def _tests(self, stack: Any, names: list[str], rows: Floats, level: float, ddf: Any) -> pd.DataFrame:
        estimates, errors, df = self._fit._stack_tests(stack, rows, ddf)
        return t_table(names * len(stack.runs), estimates.ravel(), errors.ravel(), df.ravel(), level)

    def _table(
        self, of_a_fit: Callable[[Any], pd.DataFrame], of_a_stack: Callable[[Stack], pd.DataFrame] | None
    ) -> pd.DataFrame:
        tables = [of_a_fit(fit).assign(run=run) for run, fit in self._alone.items()]
        for stack in self._stacks:
            if of_a_stack is None:
                tables += [of_a_fit(self[run]).assign(run=run) for run in stack.runs[stack.converged]]
                continue
            # The runs that did not converge here are among those fitted alone.
            with np.errstate(all="ignore"):
                table = of_a_stack(stack)
            each = len(table) // len(stack.runs)
            tables.append(table.assign(run=stack.runs.repeat(each))[stack.converged.repeat(each)])
        table = pd.concat(tables or [of_a_fit(self._fit).assign(run=0).head(0)])
        table = table.sort_values("run", kind="stable", ignore_index=True)
        table.insert(0, "run", table.pop("run") + 1)
        return table
