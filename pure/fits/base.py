"""What every regression's fit has, whatever its family: its random terms' tables, and the way to its tests."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pure.arrays import Floats
from pure.errors import ModelError, flag
from pure.inference.hypotheses import caveats, hypotheses
from pure.inference.ls_means import mean_rows
from pure.inference.multiplicity import Means, adjustment
from pure.inference.prediction import Predicted
from pure.inference.random_effects import RandomTerms
from pure.inference.satterthwaite import independent_count
from pure.inference.solution import Estimates
from pure.inference.tables import JointTest, check_level, chi_square_tail, f_table
from pure.matrices.frame import Frame, evaluate, with_levels_of
from pure.matrices.input_table import Table
from pure.matrices.weights import named_rows, right_hand_side
from pure.models.predictor import Predictor


class Fit(ABC):
    _model: Predictor
    _random: RandomTerms

    def __init__(self, criterion: float, log_likelihood: float, converged: bool) -> None:
        self.formula = self._model.formula.text
        self.n_obs = len(self._model.frame)
        self.converged = converged
        self.criterion = criterion
        self.log_likelihood = log_likelihood
        self.aic = -2 * log_likelihood + 2 * self._model.n_parameters
        self.bic = -2 * log_likelihood + float(np.log(self.n_obs)) * self._model.n_parameters

    def __repr__(self) -> str:
        return self.summary()

    @property
    def singular(self) -> bool:
        """Whether any variance is at its boundary."""
        return bool(self._random.at_boundary.any())

    @cached_property
    def notes(self) -> list[str]:
        """What a reader should know about the fit, and about the tests asked of it so far."""
        fixed, notes = self._model.fixed, [*self._model.frame.notes, *self._notes_on_the_search()]
        if aliased := [name for at, name in enumerate(fixed.encoding.names) if at not in fixed.kept]:
            notes.append(f"Aliased fixed-effect columns were dropped: {', '.join(aliased)}.")
        if self.singular:
            notes.append(f"Boundary (singular) fit: {self._random.boundary_in_words()}.")
        return [*notes, *self._notes_on_the_variances()]

    def variance_components(self) -> pd.DataFrame:
        """A row for each variance, in lme4's order: group, term, variance, std_dev and at_boundary."""
        return self._random.components()

    def correlations(self) -> pd.DataFrame:
        """The covariance and correlation of each pair of effects within a random term, and of each pair of visits."""
        return self._random.correlations()

    def random_effects(self) -> pd.DataFrame:
        """Predictions for each level, with their conditional standard deviations."""
        return self._random.predictions()

    @abstractmethod
    def summary(self) -> str: ...

    @abstractmethod
    def _notes_on_the_search(self) -> list[str]: ...

    @abstractmethod
    def _notes_on_the_variances(self) -> list[str]: ...

    @abstractmethod
    def _t_tests(self, names: Sequence[str], rows: Floats, level: float, ddf: Any, rhs: Any = 0) -> pd.DataFrame: ...

    @abstractmethod
    def _f_test(self, rows: Floats, rhs: Any, ddf: Any) -> JointTest: ...

    @abstractmethod
    def _refitted(self, outcome: Floats) -> Self: ...

    @abstractmethod
    def _stack_tests(self, stack: Any, rows: Floats, ddf: Any) -> Estimates:
        """For each of a stack's runs, the estimates of `rows` times the coefficients."""

    @abstractmethod
    def _covariance_of(self, rows: Floats, ddf: Any) -> Floats: ...

    def _means(
        self, term: Any, pairwise: bool, adjust: Any, by: Any, at: Any, control: Any, trend: Any = None
    ) -> Means:
        pairwise = flag("pairwise", pairwise)
        method, control = adjustment(adjust, pairwise, control)
        return Means(mean_rows(self._model, term, pairwise, by, at, control, trend), method)

    def _table_of(self, means: Means, level: float, ddf: Any, sign: str = " - ") -> pd.DataFrame:
        table = self._t_tests(means.rows.names(sign), means.rows.testable, level, ddf)
        return means.finished(table, level, lambda rows: self._covariance_of(rows, ddf))

    def _anova(self, kind: int | str, ddf: Any) -> pd.DataFrame:
        tests = [self._f_test(rows, 0, ddf) for rows in hypotheses(self._model, kind)]
        self._note(*caveats(self._model, kind))
        return f_table(self._model.formula.fixed.labels, tests)

    def _contest(self, given: Any, joint: bool, rhs: Any, level: float, ddf: Any) -> pd.DataFrame:
        check_level(level)
        names, rows = named_rows(given, self._model.fixed.names, "coefficient")
        rhs = right_hand_side(rhs, names)
        if flag("joint", joint):
            if independent_count(np.column_stack([rows, rhs])) > independent_count(rows):
                raise ModelError("The rows of L depend on each other, and rhs contradicts that.")
            return f_table(["joint"], [self._f_test(rows, rhs, ddf)])
        return self._t_tests(names, rows, level, ddf, rhs)

    def _refuse_other_rows(self, other: Fit) -> None:
        mine, theirs = self._model.frame, other._model.frame
        if len(mine.index) == len(theirs.index) and not np.array_equal(mine.rows, theirs.rows):
            raise ModelError(
                f"Missing values left the two fits with different rows ({len(mine):,} and {len(theirs):,} of "
                f"{len(mine.index):,}). Fit both to the rows that are complete for both."
            )

    def _likelihood_ratio(self, other: Fit) -> pd.DataFrame:
        """Both are by maximum likelihood."""
        if not (self.converged and other.converged):
            raise ModelError("One of the two models did not converge by ML, so they cannot be compared.")
        fits = sorted((self, other), key=lambda fit: fit._model.n_parameters)
        table = pd.DataFrame(
            [(f.formula, f._model.n_parameters, f.aic, f.bic, f.log_likelihood, f.criterion) for f in fits],
            columns=["model", "n_parameters", "aic", "bic", "log_likelihood", "deviance"],
        )
        df, statistic = table["n_parameters"].diff(), (-table["deviance"].diff()).clip(lower=0)
        return table.assign(df=df, statistic=statistic, p_value=chi_square_tail(statistic, df))

    @abstractmethod
    def _fixed_part(self, rows: Floats, are_own: bool) -> Floats:
        """X beta, for the rows that were fitted or for others."""

    def _predicted(self, data: Any, random: bool, allow_new_levels: bool) -> Predicted:
        model, random = self._model, flag("random", random)
        allow_new_levels = flag("allow_new_levels", allow_new_levels)
        frame = model.frame if data is None else self._new_frame(Table(data), random, allow_new_levels)
        rows = model.fixed.encoding.matrix(frame)
        values = self._fixed_part(rows[:, model.fixed.kept], data is None) + frame.total(model.offsets)
        if data is not None:
            values[~model.fixed.can_estimate(rows)] = np.nan
        if random and len(frame):
            values += self._random.contribution(frame, allow_new_levels)
        return Predicted(frame, rows, values, are_own=data is None)

    def _new_frame(self, table: Table, random: bool, allow_new_levels: bool) -> Frame:
        model = self._model
        formula = model.formula if random else replace(model.formula, random=())
        variables = [*formula.predictors, *model.offsets]
        frame = evaluate(
            table, variables, formula.groups, model.frame.factor_names, allow_new_levels, model.frame.learnt
        )
        return with_levels_of(model.frame, frame)

    def _note(self, *notes: str) -> None:
        self.notes.extend(note for note in notes if note not in self.notes)


def note_on_peaks(gap: float) -> list[str]:
    """`gap` is how much larger the criterion is at the next best optimum."""
    if not np.isfinite(gap):
        return []
    return [
        "The likelihood has more than one peak. This is the highest found; at the next, the criterion is "
        f"larger by {gap:.3g}. Other software may stop there, with other estimates and tests."
    ]


NOT_IDENTIFIED = (
    "The variances are not identified: some random terms cannot be told apart from each other or from the fixed "
    "effects, so other values fit equally well. Tests that depend on which are taken are arbitrary."
)
