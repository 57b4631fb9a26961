"""What the fits of `lmer` and `lm` share: the tables of lme4 and lmerTest."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pure.arrays import Floats
from pure.errors import ModelError, flag
from pure.frame import Frame, evaluate, with_levels_of
from pure.inference import likelihood_ratio
from pure.inference.hypotheses import caveats, hypotheses
from pure.inference.ls_means import levels_of, mean_rows
from pure.inference.multiplicity import adjusted
from pure.inference.reference_grid import ReferenceGrid
from pure.inference.satterthwaite import independent_count
from pure.inference.solution import DF_METHODS, Solution
from pure.inference.tables import JointTest, check_level, chi_square_tail, f_table, t_table
from pure.model import MixedModel
from pure.random_effects import RandomEffects
from pure.summary import as_text
from pure.table import Table
from pure.weights import named_rows, right_hand_side


class RegressionFit:
    """A fitted linear model, with any random terms. Wherever `ddf` appears it is "satterthwaite", "kenward-roger",
    "kenward-roger-sas" or "kenward-roger-sas-linear".
    """

    def __init__(self, model: MixedModel, reml: bool) -> None:
        self._model, self._criterion = model, model.criterion(reml)
        try:
            self._solution = Solution(self._criterion, model.fixed.to_coefficients, model.fixed.least_squares)
        except np.linalg.LinAlgError:
            cause = "The model fits the outcome almost exactly, so it has no residual variance."
            raise ModelError(cause + model.residual.advice) from None
        self._optimum, self._estimates = self._solution.optimum, self._solution.coefficients[0]
        self._random = RandomEffects(model, self._optimum.variances, reml)
        self._reduced: dict[bool, list[likelihood_ratio.Refit]] = {}

        self.formula = model.formula.text
        self.reml = reml
        self.n_obs = len(model.frame)
        self.converged = bool(self._optimum.converged[0])
        self.criterion = float(self._optimum.point.value[0]) + model.constant(reml)
        self.log_likelihood = self._log_likelihood()
        self.aic = -2 * self.log_likelihood + 2 * model.n_parameters
        self.bic = -2 * self.log_likelihood + float(np.log(self.n_obs)) * model.n_parameters

    def __repr__(self) -> str:
        return self.summary()

    @property
    def singular(self) -> bool:
        """Whether any variance is at its boundary."""
        return bool(self.variance_components()["at_boundary"].any())

    @cached_property
    def notes(self) -> list[str]:
        """What a reader should know about the fit, and about the tests asked of it so far."""
        fixed, residual, notes = self._model.fixed, self._model.residual, self._model.frame.notes
        if not self.converged:
            cause = "a visits' matrix that is nearly singular" if residual.visits else "a residual variance near zero"
            notes.append(
                f"The fit did not converge in {self._optimum.evaluations} steps, so its results are not reliable. "
                f"The usual cause is {cause}.{residual.advice}"
            )
        elif self._optimum.falls_further[0]:
            notes.append(
                "This is the likelihood's highest peak, but it rises higher still, to no peak, as a residual variance "
                "goes to zero. The model may have too many terms for these data."
            )
        elif np.isfinite(gap := self._optimum.runner_up[0] - self._optimum.point.value[0]):
            notes.append(
                "The likelihood has more than one peak. This is the highest found; at the next, the criterion is "
                f"larger by {gap:.3g}. Other software may stop there, with other estimates and tests."
            )
        if aliased := [name for at, name in enumerate(fixed.encoding.names) if at not in fixed.kept]:
            notes.append(f"Aliased fixed-effect columns were dropped: {', '.join(aliased)}.")
        if self.singular:
            notes.append(f"Boundary (singular) fit: {self._random.boundary_in_words()}.")
        if not self._optimum.identified()[0]:
            notes.append(
                "The variances are not identified: some random terms cannot be told apart from each other or "
                "from the fixed effects, so other values fit equally well. "
                "Tests that depend on which are taken are arbitrary." + residual.advice
            )
        return notes

    def coefficients(self, *, level: float = 0.95, ddf: str = "satterthwaite") -> pd.DataFrame:
        """A t test and an interval for each coefficient that is not aliased."""
        return self._t_tests(self._model.fixed.names, np.eye(len(self._estimates)), level, ddf)

    def vcov(self) -> Floats:
        """The covariance matrix of the coefficients."""
        return self._solution.covariance[0]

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
        """Means over equally weighted levels with covariates at their means, or every difference between them.

        `by` names factors within whose levels to give them, in a column `by`. `at` gives a covariate's value, or the
        levels of a factor to keep. `adjust="holm"` adjusts the p-values within each level of `by`, and not the limits.
        """
        names, rows, estimable, within = mean_rows(self._model, term, flag("pairwise", pairwise), by, at)
        rows[~estimable] = np.nan
        table = self._t_tests(names, rows, level, ddf)
        if by is not None:
            table.insert(1, "by", pd.Series(within, dtype=table["term"].dtype))
        return adjusted(table, adjust).assign(estimable=estimable)

    def anova(self, type: int | str = 3, *, ddf: str = "satterthwaite") -> pd.DataFrame:
        """An F test of each fixed term, of Type 1, 2 or 3: term, num_df, den_df, statistic and p_value."""
        tests = [self._f_test(rows, 0, ddf) for rows in hypotheses(self._model, type)]
        self._note(*caveats(self._model, type))
        return f_table(self._model.formula.fixed.labels, tests)

    def contest(
        self, L: Any, joint: bool = True, *, rhs: Any = 0, level: float = 0.95, ddf: str = "satterthwaite"
    ) -> pd.DataFrame:
        """Test L beta = rhs, in one F test or row by row.

        `L` is a row, a matrix or {name: row}. A row with labels, such as a dict or a Series, goes by coefficient name.
        """
        check_level(level)
        names, rows = named_rows(L, self._model.fixed.names, "coefficient")
        rhs = right_hand_side(rhs, names)
        if flag("joint", joint):
            if independent_count(np.column_stack([rows, rhs])) > independent_count(rows):
                raise ModelError("The rows of L depend on each other, and rhs contradicts that.")
            return f_table(["joint"], [self._f_test(rows, rhs, ddf)])
        return self._t_tests(names, rows, level, ddf, rhs)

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
        return likelihood_ratio.ranova(
            self._model, self._optimum.point.value[0], self._refits(flag("reduce_terms", reduce_terms))
        )

    def ranova_variances(self, term: str, *, reduce_terms: bool = True) -> tuple[pd.DataFrame, pd.DataFrame] | None:
        """The refit behind one row of `ranova`, as this model's `variance_components` and `correlations`.

        What the refit leaves out is zero, so another program can evaluate its own criterion there. None if the refit
        did not converge, or cannot be written so.
        """
        refit = next((refit for refit in self._refits(flag("reduce_terms", reduce_terms)) if refit.name == term), None)
        if refit is None or not refit.converged or refit.model.n_parameters == self._model.n_parameters:
            return None
        return self._random.holding(RandomEffects(refit.model, refit.variances, self.reml))

    def compare(self, other: RegressionFit) -> pd.DataFrame:
        """The likelihood-ratio test between two models of the same data, both fitted by ML."""
        if not isinstance(other, RegressionFit):
            raise ModelError("compare needs another fit from pure.lm or pure.lmer.")
        mine, theirs = self._model.frame, other._model.frame
        if len(mine.index) == len(theirs.index) and not np.array_equal(mine.rows, theirs.rows):
            raise ModelError(
                f"Missing values left the two fits with different rows ({len(mine):,} and {len(theirs):,} of "
                f"{len(mine.index):,}). Fit both to the rows that are complete for both."
            )
        if not np.array_equal(self._outcome, other._outcome):
            raise ModelError("The two models were fitted to different data: their outcomes differ.")
        fits = [RegressionFit(fit._model, reml=False) if fit.reml else fit for fit in (self, other)]
        if not all(fit.converged for fit in fits):
            raise ModelError("One of the two models did not converge by ML, so they cannot be compared.")
        fits.sort(key=lambda fit: fit._model.n_parameters)
        table = pd.DataFrame(
            [(f.formula, f._model.n_parameters, f.aic, f.bic, f.log_likelihood, f.criterion) for f in fits],
            columns=["model", "n_parameters", "aic", "bic", "log_likelihood", "deviance"],
        )
        df, statistic = table["n_parameters"].diff(), (-table["deviance"].diff()).clip(lower=0)
        return table.assign(df=df, statistic=statistic, p_value=chi_square_tail(statistic, df))

    def variance_components(self) -> pd.DataFrame:
        """A row for each variance, in lme4's order: group, term, variance, std_dev and at_boundary."""
        return self._random.components()

    def correlations(self) -> pd.DataFrame:
        """The covariance and correlation of each pair of effects within a random term, and of each pair of visits."""
        return self._random.correlations()

    def random_effects(self) -> pd.DataFrame:
        """Predictions for each level, with their conditional standard deviations."""
        return self._random.predictions()

    def fitted(self) -> pd.Series:
        """The fitted value, random effects included, of each row used."""
        return self.predict().rename("fitted")

    def residuals(self) -> pd.Series:
        """The outcome less the fitted value, for each row used."""
        return (self._outcome - self.predict()).rename("residual")

    def predict(
        self, data: pd.DataFrame | None = None, *, random: bool = True, allow_new_levels: bool = False
    ) -> pd.Series:
        """Predictions for the rows used, or for `data` (NaN where a value is missing); `random=False` omits Zb.

        With `allow_new_levels`, a group that is new or missing gets no random effect.
        """
        model, random, allow_new_levels = (
            self._model,
            flag("random", random),
            flag("allow_new_levels", allow_new_levels),
        )
        frame = model.frame if data is None else self._new_frame(Table(data), random, allow_new_levels)
        values = model.fixed.encoding.matrix(frame)[:, model.fixed.kept] @ self._estimates
        values += frame.total(model.offsets)
        if random and len(frame):
            values += self._random.contribution(frame, allow_new_levels)
        if data is None:
            return pd.Series(values, frame.index[frame.rows], name="predicted")
        predicted = np.full(len(frame.index), np.nan)
        predicted[frame.rows] = values
        return pd.Series(predicted, frame.index, name="predicted")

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

    def _log_likelihood(self) -> float:
        return -self.criterion / 2

    @property
    def _title(self) -> str:
        return f"Linear mixed model fit by {'REML' if self.reml else 'maximum likelihood'}, with Satterthwaite t tests"

    def _refits(self, reduce_terms: bool) -> list[likelihood_ratio.Refit]:
        if reduce_terms not in self._reduced:
            refits = list(likelihood_ratio.refits(self._model, self._criterion, self.reml, reduce_terms))
            self._note(
                *(f"The refit without {refit.name} did not converge." for refit in refits if not refit.converged)
            )
            self._reduced[reduce_terms] = refits
        return self._reduced[reduce_terms]

    @property
    def _outcome(self) -> Floats:
        return self._model.frame.numbers(self._model.formula.response)

    def _new_frame(self, table: Table, random: bool, allow_new_levels: bool) -> Frame:
        model = self._model
        formula = model.formula if random else replace(model.formula, random=())
        variables = [*formula.predictors, *model.offsets]
        frame = evaluate(table, variables, formula.groups, model.frame.factor_names, allow_new_levels)
        return with_levels_of(model.frame, frame)

    def _checked(self, ddf: str) -> str:
        ddf = str(ddf).lower()
        if ddf not in DF_METHODS:
            raise ModelError(f"ddf must be {' or '.join(map(repr, DF_METHODS))}, not {ddf!r}.")
        if ddf != "satterthwaite" and not self.reml:
            raise ModelError("Kenward-Roger tests need a fit by REML.")
        return ddf

    def _t_tests(self, names: Sequence[str], rows: Floats, level: float, ddf: str, rhs: Any = 0) -> pd.DataFrame:
        estimate, std_error, df = self._solution.estimates(rows, self._checked(ddf))
        return t_table(names, estimate[0], std_error[0], df[0], level, rhs)

    def _f_test(self, rows: Floats, rhs: Any, ddf: str) -> JointTest:
        ddf = self._checked(ddf)
        if not len(rows):
            return JointTest(0, np.array([np.nan]), np.array([np.nan]))
        test = self._solution.f_test(rows, rhs, ddf)
        if np.isnan(test.den_df[0]):
            self._note("An F test is missing because there are too few groups for its approximation.")
        return test

    def _note(self, *notes: str) -> None:
        self.notes.extend(note for note in notes if note not in self.notes)
