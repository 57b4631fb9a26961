"""What the fits of `lmer` and `lm` share: the tables of lme4 and lmerTest."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pure.arrays import Floats
from pure.blocked import Matrix
from pure.errors import ModelError, flag
from pure.fits.base import NOT_IDENTIFIED, Fit, add_notes, compared, note_on_peaks
from pure.fits.refits import Refits, generator_for, read_outcomes
from pure.fits.results import LinearResults
from pure.inference import likelihood_ratio
from pure.inference.ls_means import levels_of
from pure.inference.multiplicity import Means
from pure.inference.prediction import prediction_errors, wants_interval
from pure.inference.random_effects import LinearRandomEffects
from pure.inference.reference_grid import ReferenceGrid
from pure.inference.tables import as_text
from pure.models.linear import MixedModel


class LinearFit(Fit):
    """A fitted linear model, with any random terms. Wherever `ddf` appears it is "satterthwaite", "kenward-roger",
    "kenward-roger-sas" or "kenward-roger-sas-linear".
    """

    _results: LinearResults
    _model: MixedModel
    _random: LinearRandomEffects

    def __init__(self, results: LinearResults) -> None:
        super().__init__(results)
        self._optimum, self._estimates = results.solution.optimum, results.solution.coefficients[0]
        self._reduced: dict[bool, list[likelihood_ratio.Reduction]] = {}
        self.reml = results.reml

    def coefficients(self, *, level: float = 0.95, ddf: str = "satterthwaite") -> pd.DataFrame:
        """A t test and an interval for each coefficient that is not aliased."""
        return self._results.coefficient_table(level, ddf)

    def vcov(self) -> Floats:
        """The covariance matrix of the coefficients."""
        return self._results.solution.covariance[0]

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
        control: Any = None,
    ) -> pd.DataFrame:
        """Means on a reference grid, with levels weighted equally and covariates at their means; or their differences.

        `term` and `by` name any columns of the fixed terms, and there is a set of rows for each level of `by`. `at`
        gives a covariate's values, or the levels of a factor to keep. A `control` keeps only the differences from it.
        `adjust` is "holm", "bonferroni", "tukey" or "dunnett", within each set. All but Holm's widen the limits.
        """
        return self._results.means_table(Means.of(self._model, term, pairwise, adjust, by, at, control), level, ddf)

    def trends(
        self,
        term: str | None,
        covariate: str,
        pairwise: bool = False,
        *,
        level: float = 0.95,
        ddf: str = "satterthwaite",
        adjust: str | None = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        control: Any = None,
    ) -> pd.DataFrame:
        """As `ls_means`, for the slope in a covariate, at its mean or as `at` says. `term` may be None."""
        means = Means.of(self._model, term, pairwise, adjust, by, at, control, str(covariate))
        return self._results.means_table(means, level, ddf)

    def anova(self, type: int | str = 3, *, ddf: str = "satterthwaite") -> pd.DataFrame:
        """An F test of each fixed term, of Type 1, 2 or 3: term, num_df, den_df, statistic and p_value."""
        return self._anova(type, ddf)

    def contest(
        self, L: Any, joint: bool = True, *, rhs: Any = 0, level: float = 0.95, ddf: str = "satterthwaite"
    ) -> pd.DataFrame:
        """Test L beta = rhs, in one F test or row by row.

        `L` is a row, a matrix or {name: row}. A row with labels, such as a dict or a Series, goes by coefficient name.
        """
        return self._contest(L, joint, rhs, level, ddf)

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
        """The differences between a term's means, with their errors and limits, divided by `std_dev`.

        That is the plain SD of the outcome, pooled over the levels of `within` (by default, `term`), or in the one
        level that `reference` names. It is taken as known. Any levels in `at` choose the rows for it too.
        """
        levels = levels_of(self._model, within or term)
        if reference is not None and reference not in levels:
            raise ModelError(f"{reference!r} is not a level of {within or term}, which has {', '.join(levels)}.")
        kept = ReferenceGrid(self._model.formula.fixed, self._model.frame, at).rows
        chosen = (rows & kept for name, rows in levels.items() if reference in (None, name))
        groups = [self._outcome[rows] for rows in chosen if rows.any()]
        squares, df = sum(np.var(group) * len(group) for group in groups), sum(len(group) - 1 for group in groups)
        if not squares:
            raise ModelError(f"The outcome does not vary within {within or term}, so it has no SD there.")
        differences, std_dev = self.ls_means(term, pairwise=True, level=level, ddf=ddf, at=at), np.sqrt(squares / df)
        scaled = differences[["estimate", "std_error", "conf_low", "conf_high"]] / std_dev
        return differences[["term"]].join(scaled).assign(std_dev=std_dev)

    def ranova(self, *, reduce_terms: bool = True) -> pd.DataFrame:
        """Likelihood-ratio tests of each random intercept and slope or, if not `reduce_terms`, of each whole term.

        As in lmerTest, p is not halved for the boundary.
        """
        reductions = self._reductions(flag("reduce_terms", reduce_terms))
        return likelihood_ratio.ranova(self._model, self._optimum.point.value[0], reductions)

    def ranova_variances(self, term: str, *, reduce_terms: bool = True) -> tuple[pd.DataFrame, pd.DataFrame] | None:
        """The refit behind one row of `ranova`, as this model's `variance_components` and `correlations`.

        What the refit leaves out is zero, so another program can evaluate its own criterion there. None if the refit
        did not converge, or cannot be written so.
        """
        refit = next(
            (refit for refit in self._reductions(flag("reduce_terms", reduce_terms)) if refit.name == term), None
        )
        if refit is None or not refit.converged or refit.model.n_parameters == self._model.n_parameters:
            return None
        return self._random.holding(LinearRandomEffects(refit.model, refit.variances, self.reml))

    def compare(self, other: LinearFit) -> pd.DataFrame:
        """The likelihood-ratio test between two models of the same data, both fitted by ML."""
        if not isinstance(other, LinearFit):
            raise ModelError("compare needs another fit from pure.lm or pure.lmer.")
        self._refuse_other_rows(other)
        if not np.array_equal(self._outcome, other._outcome):
            raise ModelError("The two models were fitted to different data: their outcomes differ.")
        return compared(self._by_maximum_likelihood(), other._by_maximum_likelihood())

    def fitted(self) -> pd.Series:
        """The fitted value, random effects included, of each row used."""
        return self.predict().rename("fitted")

    def residuals(self) -> pd.Series:
        """The outcome less the fitted value, for each row used."""
        return (self._outcome - self.predict()).rename("residual")

    def predict(
        self,
        data: pd.DataFrame | None = None,
        *,
        random: bool = True,
        allow_new_levels: bool = False,
        interval: str | None = None,
        level: float = 0.95,
        ddf: str = "satterthwaite",
    ) -> Any:
        """A Series of predictions for the rows used, or for `data` (NaN where a value is missing).

        `random=False` omits Zb. With `allow_new_levels`, a group that is new or missing gets no random effect.
        `interval="confidence"` gives a table: estimate, std_error, df, conf_low and conf_high.
        """
        predicted = self._predicted(data, random, allow_new_levels)
        if not wants_interval(interval):
            return predicted.series()
        rows = predicted.estimable_rows(self._model.fixed)
        with np.errstate(invalid="ignore"):
            _, (errors,), (df,) = self._results.estimates(rows, ddf)
        if random and self._model.random and len(rows):
            if self._results.checked_ddf(ddf) != "satterthwaite":
                raise ModelError(
                    "Predictions with random effects have Satterthwaite's df. For others, give random=False."
                )
            errors = prediction_errors(self._random, predicted.frame, rows)
        return predicted.table(errors, df, level)

    def simulate(self, runs: int = 1, seed: int | None = None) -> pd.DataFrame:
        """New outcomes for the rows used, with new random effects: a column for each run."""
        generator, loadings = generator_for(runs, seed, self.n_obs), self._random.loadings(self._model.frame)[0]
        effects, errors = np.split(generator.standard_normal((runs, sum(loadings.shape))).T, [loadings.shape[1]])
        means = self._predicted(None, False, False)
        return means.runs(means.values[:, None] + loadings @ effects + self._random.residual_root(1) @ errors)

    def refit(self, outcomes: Any) -> Any:
        """This model fitted to another outcome for the rows used; or `Refits`, for a column of each of many."""
        values, is_one = read_outcomes(outcomes, self._model.frame)
        if is_one:
            return type(self)(self._results.refitted(values[0]))
        return Refits(self, values, self._results.stacks(values))

    def summary(self) -> str:
        """The criterion, the variances, the coefficients and the notes, as text."""
        criterion = "REML criterion" if self.reml else "Deviance"
        return as_text(
            f"{self._title}\nFormula: {self.formula}\n{criterion}: {self.criterion:.4f}    Observations: {self.n_obs}",
            {
                "Random effects": self.variance_components(),
                "Correlations": self.correlations(),
                "Fixed effects": self.coefficients(),
            },
            self.notes,
        )

    def _by_maximum_likelihood(self) -> LinearFit:
        return LinearFit(LinearResults.of(self._model, reml=False)) if self.reml else self

    def _notes_on_the_search(self) -> list[str]:
        residual = self._model.residual
        if not self.converged:
            cause = "a visits' matrix that is nearly singular" if residual.visits else "a residual variance near zero"
            return [
                f"The fit did not converge in {self._optimum.evaluations} steps, so its results are not reliable. "
                f"The usual cause is {cause}.{residual.advice}"
            ]
        if self._optimum.falls_further[0]:
            return [
                "This is the likelihood's highest peak, but it rises higher still, to no peak, as a residual variance "
                "goes to zero. The model may have too many terms for these data."
            ]
        return note_on_peaks(self._optimum.runner_up[0] - self._optimum.point.value[0])

    def _notes_on_the_variances(self) -> list[str]:
        residual = self._model.residual
        return residual.notes if self._optimum.identified()[0] else [NOT_IDENTIFIED + residual.advice, *residual.notes]

    def _fixed_part(self, rows: Matrix, are_own: bool) -> Floats:
        return rows @ self._estimates

    @property
    def _title(self) -> str:
        return f"Linear mixed model fit by {'REML' if self.reml else 'maximum likelihood'}, with Satterthwaite t tests"

    def _reductions(self, reduce_terms: bool) -> list[likelihood_ratio.Reduction]:
        if reduce_terms not in self._reduced:
            refits = list(likelihood_ratio.reductions(self._model, self._results.criterion, self.reml, reduce_terms))
            failed = [refit.name for refit in refits if not refit.converged]
            add_notes(self, [f"The refit without {name} did not converge." for name in failed])
            self._reduced[reduce_terms] = refits
        return self._reduced[reduce_terms]

    @property
    def _outcome(self) -> Floats:
        return self._model.frame.numbers(self._model.formula.response)
