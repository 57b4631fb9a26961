"""What every regression's fit has, whatever its family: its random terms' tables, and the way to its tests."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pure.arrays import Floats
from pure.blocked import Matrix, dense, with_columns
from pure.errors import AliasingNote, BoundaryNote, ModelError, flag
from pure.fits.results import Results
from pure.inference.hypotheses import caveats, hypotheses
from pure.inference.prediction import Predicted
from pure.inference.satterthwaite import independent_count
from pure.inference.tables import check_level, chi_square_tail, f_table
from pure.matrices.contrasts import named_rows, right_hand_side
from pure.matrices.frame import Frame, evaluate, with_levels_of
from pure.matrices.input_table import Table

NOT_IDENTIFIED = (
    "The variances are not identified: some random terms cannot be told apart from each other or from the fixed "
    "effects, so other values fit equally well. Tests that depend on which are taken are arbitrary."
)


class Fit(ABC):
    def __init__(self, results: Results) -> None:
        self._results, self._model, self._random = results, results.model, results.random
        self.formula = self._model.formula.text
        self.n_obs = len(self._model.frame)
        self.converged = bool(results.converged[0])
        self.criterion = float(results.value[0])
        self.log_likelihood = log_likelihood = self._log_likelihood()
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
            notes.append(AliasingNote(f"Aliased fixed-effect columns were dropped: {', '.join(aliased)}."))
        if self.singular:
            notes.append(BoundaryNote(f"Boundary (singular) fit: {self._random.boundary_in_words()}."))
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

    def _log_likelihood(self) -> float:
        return -self.criterion / 2

    def _anova(self, kind: int | str, ddf: Any) -> pd.DataFrame:
        table = f_tests(self, self._model.formula.fixed.labels, hypotheses(self._model, kind), ddf)
        add_notes(self, caveats(self._model, kind))
        return table

    def _contest(self, given: Any, joint: bool, rhs: Any, level: float, ddf: Any) -> pd.DataFrame:
        check_level(level)
        names, rows = named_rows(given, self._model.fixed.names, "coefficient")
        rhs = right_hand_side(rhs, names)
        if flag("joint", joint):
            if independent_count(np.column_stack([rows, rhs])) > independent_count(rows):
                raise ModelError("The rows of L depend on each other, and rhs contradicts that.")
            return f_tests(self, ["joint"], [rows], ddf, rhs)
        return self._results.t_tests(names, rows, level, ddf, rhs)

    def _refuse_other_rows(self, other: Fit) -> None:
        mine, theirs = self._model.frame, other._model.frame
        if len(mine.index) == len(theirs.index) and not np.array_equal(mine.rows, theirs.rows):
            raise ModelError(
                f"Missing values left the two fits with different rows ({len(mine):,} and {len(theirs):,} of "
                f"{len(mine.index):,}). Fit both to the rows that are complete for both."
            )

    @abstractmethod
    def _fixed_part(self, rows: Matrix, are_own: bool) -> Floats:
        """X beta, for the rows that were fitted or for others."""

    def _predicted(self, data: Any, random: bool, allow_new_levels: bool) -> Predicted:
        model, random = self._model, flag("random", random)
        allow_new_levels = flag("allow_new_levels", allow_new_levels)
        frame = model.frame if data is None else self._new_frame(Table(data), random, allow_new_levels)
        rows = model.fixed.matrix if data is None else model.fixed.encoding.matrix(frame)
        values = self._fixed_part(with_columns(rows, model.fixed.kept), data is None) + frame.total(model.offsets)
        if data is not None:
            values[~model.fixed.can_estimate(dense(rows))] = np.nan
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


def results_of(fit: Fit) -> Any:
    """They are no public attribute, since that would promise them to users."""
    return fit._results  # noqa: SLF001


def add_notes(fit: Fit, notes: Iterable[str]) -> None:
    fit.notes.extend(note for note in notes if note not in fit.notes)


def f_tests(fit: Fit, terms: Sequence[str], rows_of_each: Sequence[Floats], ddf: Any, rhs: Any = 0) -> pd.DataFrame:
    results: Results = results_of(fit)
    tests = [results.f_test(rows, rhs, ddf) for rows in rows_of_each]
    if notes := results.notes_on(tests):
        add_notes(fit, notes)
    return f_table(terms, tests)


def compared(first: Fit, second: Fit) -> pd.DataFrame:
    """The likelihood-ratio test between two fits by maximum likelihood."""
    if not (first.converged and second.converged):
        raise ModelError("One of the two models did not converge by ML, so they cannot be compared.")
    rows = [
        (fit.formula, results_of(fit).model.n_parameters, fit.aic, fit.bic, fit.log_likelihood, fit.criterion)
        for fit in (first, second)
    ]
    table = pd.DataFrame(rows, columns=["model", "n_parameters", "aic", "bic", "log_likelihood", "deviance"])
    table = table.sort_values("n_parameters", kind="stable", ignore_index=True)
    df, statistic = table["n_parameters"].diff(), (-table["deviance"].diff()).clip(lower=0)
    return table.assign(df=df, statistic=statistic, p_value=chi_square_tail(statistic, df))


def note_on_peaks(gap: float) -> list[str]:
    """`gap` is how much larger the criterion is at the next best optimum."""
    if not np.isfinite(gap):
        return []
    return [
        "The likelihood has more than one peak. This is the highest found; at the next, the criterion is "
        f"larger by {gap:.3g}. Other software may stop there, with other estimates and tests."
    ]
