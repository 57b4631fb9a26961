"""`lmer`: a linear mixed model, with the tests that lmerTest adds to it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pure.arrays import Floats
from pure.contrasts import Contrasts, named_rows
from pure.errors import ModelError
from pure.frame import Frame, evaluate, with_levels_of
from pure.inference import likelihood_ratio
from pure.inference.hypotheses import caveats, hypotheses
from pure.inference.ls_means import mean_rows
from pure.inference.solution import DF_METHODS, Solution
from pure.inference.tables import JointTest, chi_square_tail, f_table, t_table
from pure.model import MixedModel, mixed_model
from pure.random_effects import RandomEffects
from pure.summary import as_text


def lmer(
    formula: str,
    data: pd.DataFrame,
    contrasts: Contrasts | None = None,
    reml: bool = True,
    *,
    weights: str | None = None,
    offset: str | None = None,
    family: str = "gaussian",
) -> LmerFit:
    """Fit a Gaussian mixed model written in lme4's syntax; `weights` and `offset` name columns."""
    if family != "gaussian":
        raise ModelError(f"Generalised linear mixed models (family {family!r}) are not supported: only Gaussian.")
    return LmerFit(mixed_model(formula, data, contrasts or {}, weights, offset), bool(reml))


class LmerFit:
    """A fitted mixed model. Wherever `ddf` appears it is "satterthwaite" or "kenward-roger"."""

    def __init__(self, model: MixedModel, reml: bool) -> None:
        self._model, self._criterion = model, model.criterion(reml)
        try:
            self._solution = Solution(self._criterion, model.fixed.to_coefficients, model.fixed.least_squares)
        except np.linalg.LinAlgError:
            raise ModelError("The model fits the outcome almost exactly, so it has no residual variance.") from None
        self._optimum, self._estimates = self._solution.optimum, self._solution.coefficients[0]
        self._random = RandomEffects(model, self._optimum.variances, reml)

        self.formula = model.formula.text
        self.reml = reml
        self.n_obs = len(model.frame)
        self.converged = bool(self._optimum.converged[0])
        self.criterion = float(self._optimum.point.value[0]) + model.constant(reml)
        self.log_likelihood = -self.criterion / 2
        self.aic = self.criterion + 2 * model.n_parameters
        self.bic = self.criterion + float(np.log(self.n_obs)) * model.n_parameters

    def __repr__(self) -> str:
        return self.summary()

    @property
    def singular(self) -> bool:
        """Whether any variance is at its boundary."""
        return bool(self.variance_components()["at_boundary"].any())

    @cached_property
    def notes(self) -> list[str]:
        """What a reader should know about the fit, and about the tests asked of it so far."""
        fixed, notes = self._model.fixed, self._model.frame.notes
        if not self.converged:
            notes.append(
                f"The fit did not converge in {self._optimum.evaluations} steps, so its results are not reliable. "
                "The usual cause is a residual variance near zero."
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
                "Tests that depend on which are taken are arbitrary."
            )
        return notes

    def coefficients(self, *, level: float = 0.95, ddf: str = "satterthwaite") -> pd.DataFrame:
        """A t test and an interval for each coefficient that is not aliased."""
        return self._t_tests(self._model.fixed.names, np.eye(len(self._estimates)), level, ddf)

    def vcov(self) -> Floats:
        """The covariance matrix of the coefficients."""
        return self._solution.covariance[0]

    def ls_means(
        self, term: str, pairwise: bool = False, *, level: float = 0.95, ddf: str = "satterthwaite"
    ) -> pd.DataFrame:
        """Means over equally weighted levels with covariates at their means, or every difference between them."""
        names, rows, estimable = mean_rows(self._model, term, pairwise)
        rows[~estimable] = np.nan
        return self._t_tests(names, rows, level, ddf).assign(estimable=estimable)

    def anova(self, type: int | str = 3, *, ddf: str = "satterthwaite") -> pd.DataFrame:
        """An F test of each fixed term, of Type 1, 2 or 3: term, num_df, den_df, statistic and p_value."""
        tests = [self._f_test(rows, 0, ddf) for rows in hypotheses(self._model, type)]
        self._note(*caveats(self._model, type))
        return f_table(self._model.formula.fixed.labels, tests)

    def contest(
        self, L: Any, joint: bool = True, *, rhs: Any = 0, level: float = 0.95, ddf: str = "satterthwaite"
    ) -> pd.DataFrame:
        """Test L beta = rhs, in one F test or row by row. `L` is a vector, a matrix or {name: row}."""
        names, rows = named_rows(L, len(self._estimates), "coefficient")
        if np.shape(rhs) not in ((), (1,), (len(rows),)):
            raise ModelError(f"rhs needs one number, or one for each of the {len(rows)} rows of L.")
        if joint:
            return f_table(["joint"], [self._f_test(rows, rhs, ddf)])
        return self._t_tests(names, rows, level, ddf, rhs)

    def ranova(self) -> pd.DataFrame:
        """Likelihood-ratio tests of the random terms. As in lmerTest, p is not halved for the boundary."""
        return likelihood_ratio.ranova(self._model, self._optimum.point.value[0], self._refits)

    def ranova_variances(self, term: str) -> tuple[pd.DataFrame, pd.DataFrame] | None:
        """The refit behind one row of `ranova`, as this model's `variance_components` and `correlations`.

        What the refit leaves out is zero, so another program can evaluate its own criterion there. None if the refit
        did not converge, or cannot be written so.
        """
        refit = next((refit for refit in self._refits if refit.name == term), None)
        if refit is None or not refit.converged or refit.model.n_parameters == self._model.n_parameters:
            return None
        return self._random.holding(RandomEffects(refit.model, refit.variances, self.reml))

    def compare(self, other: LmerFit) -> pd.DataFrame:
        """The likelihood-ratio test between two models of the same data, both fitted by ML."""
        if not isinstance(other, LmerFit) or not np.array_equal(self._outcome, other._outcome):
            raise ModelError("Two fits can be compared only if pure made both, from the same outcomes.")
        fits = [LmerFit(fit._model, reml=False) if fit.reml else fit for fit in (self, other)]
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
        """The covariance and correlation of each pair of effects within a random term."""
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
        """Predictions for the rows used, or for `data` (NaN where a value is missing); `random=False` omits Zb."""
        model = self._model
        frame = model.frame if data is None else self._new_frame(data, random)
        values = model.fixed.encoding.matrix(frame)[:, model.fixed.kept] @ self._estimates
        values += frame.total(model.offsets)
        if random and len(frame):
            values += self._random.contribution(frame, allow_new_levels)
        if data is None:
            return pd.Series(values, frame.index[frame.rows], name="predicted")
        predicted = np.full(len(data), np.nan)
        predicted[frame.rows] = values
        return pd.Series(predicted, data.index, name="predicted")

    def summary(self) -> str:
        """The criterion, the variances, the coefficients and the notes, as text."""
        method, criterion = ("REML", "REML criterion") if self.reml else ("maximum likelihood", "Deviance")
        return as_text(
            f"Linear mixed model fit by {method}, with Satterthwaite t tests\nFormula: {self.formula}\n"
            f"{criterion}: {self.criterion:.4f}    Observations: {self.n_obs}",
            {
                "Random effects": self.variance_components(),
                "Correlations": self.correlations(),
                "Fixed effects": self.coefficients(),
            },
            self.notes,
        )

    @cached_property
    def _refits(self) -> list[likelihood_ratio.Refit]:
        refits = list(likelihood_ratio.refits(self._model, self._criterion, self.reml))
        self.notes.extend(
            f"The refit without {refit.name} did not converge." for refit in refits if not refit.converged
        )
        return refits

    @property
    def _outcome(self) -> Floats:
        return self._model.frame.numbers(self._model.formula.response)

    def _new_frame(self, data: pd.DataFrame, random: bool) -> Frame:
        model = self._model
        formula = model.formula if random else replace(model.formula, random=())
        frame = evaluate(data, [*formula.predictors, *model.offsets], formula.groups, model.frame.factor_names)
        return with_levels_of(model.frame, frame)

    def _checked(self, ddf: str) -> str:
        ddf = str(ddf).lower()
        if ddf not in DF_METHODS:
            raise ModelError(f"ddf must be {' or '.join(map(repr, DF_METHODS))}, not {ddf!r}.")
        if ddf == "kenward-roger" and not self.reml:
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
