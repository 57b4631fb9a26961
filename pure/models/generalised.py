"""A binomial or Poisson model ready to fit: its counts, and a basis for the coefficients that have finite estimates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pure.arrays import Booleans, Floats
from pure.blocked import Blocked, Matrix, largest, like, orthonormalised, stored, with_columns, with_rows
from pure.errors import ModelError
from pure.formula.terms import read_formula
from pure.formula.tree import Node
from pure.glmm.equations import Effects
from pure.glmm.family import Counts, Family, NegativeBinomial, read_family
from pure.matrices.columns import Labelled
from pure.matrices.contrasts import Contrasts
from pure.matrices.encoding import encode, independent_columns
from pure.matrices.frame import Frame
from pure.models.predictor import FixedColumns, Predictor, random_part, read_rows
from pure.reml.layout import arrange
from pure.reml.restarts import doubtful_terms

# How far a proportion times its total may be from a whole number.
ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class GeneralisedModel(Predictor):
    family: Family
    counts: Counts  # of one run, with the weights multiplied in
    constant: float  # what the family's log-likelihood leaves out
    is_weighted: bool  # other than by its totals

    @property
    def n_parameters(self) -> int:
        return super().n_parameters + isinstance(self.family, NegativeBinomial)

    def with_dispersion(self, dispersion: float) -> GeneralisedModel:
        family, (events, weights) = NegativeBinomial(dispersion), self.counts
        constant = family.constant(Counts(np.rint(events / weights), np.ones_like(weights))) * weights
        return replace(self, family=family, constant=float(constant.sum()))

    def refuse_weights(self) -> None:
        if self.is_weighted:
            raise ModelError(
                "A row with a weight stands for several rows, so it has no one outcome to simulate or refit."
            )

    def check_events(self, events: Floats) -> None:
        """Of new outcomes, (runs, rows)."""
        self.refuse_weights()
        most = self.counts.sizes if self.family.name == "binomial" else np.inf
        if (wrong := (events < 0) | (events > most) | (events != np.rint(events))).any():
            run, row = np.argwhere(wrong)[0]
            raise ModelError(
                f"Outcome {run + 1} has {events[run, row]:g} in row {row + 1}. It must be a number of events: a whole "
                "number, not negative, and no more than any total."
            )

    def with_events(self, events: Floats) -> GeneralisedModel:
        _refuse_all_alike(self.formula.response, self.family, events, self.counts.sizes[0])
        family, counts = read_family(self.family.name, self.family.link), Counts(events[None], self.counts.sizes)
        return replace(self, family=family, counts=counts, constant=float(family.constant(counts).sum()))


class Basis(NamedTuple):
    """Orthogonal columns, of mean square 1, that span X on the rows in use and are zero on the rest."""

    columns: Matrix  # (rows, rank)
    to_coefficients: Floats  # (p, rank)
    unseen: Floats  # (p, p - rank): the directions of the coefficients that those rows do not notice
    sizes: Floats  # (p,): the largest value in each column of X

    @classmethod
    def of(cls, matrix: Matrix, in_use: Booleans) -> Basis:
        used, p = with_rows(matrix, in_use), matrix.shape[1]
        kept = np.arange(p) if in_use.all() else independent_columns(used)
        orthonormal, triangle = orthonormalised(with_columns(used, kept))
        values, to_coefficients = np.zeros((len(matrix), stored(orthonormal).shape[1])), np.zeros((p, len(kept)))
        values[in_use], to_coefficients[kept] = stored(orthonormal), np.linalg.inv(triangle)
        lost = np.delete(np.eye(p), kept, axis=1)
        unseen, root = lost - to_coefficients @ (orthonormal.T @ used @ lost), np.sqrt(len(used))
        return cls(like(with_columns(matrix, kept), values * root), to_coefficients * root, unseen, largest(matrix))

    @classmethod
    def for_fitting(cls, model: GeneralisedModel, in_use: Booleans) -> Basis:
        return cls.of(model.fixed.compact if model.parts_into_blocks else model.fixed.columns, in_use)

    def can_estimate(self, rows: Matrix) -> Booleans:
        """Whether each linear function of the coefficients is the same all along the unseen directions."""
        if not self.unseen.size:
            return np.ones(len(rows), bool)
        sizes = self.sizes[rows.places][rows.blocks.codes] if isinstance(rows, Blocked) else self.sizes
        scale = np.outer(np.abs(stored(rows) / sizes).max(axis=1), np.abs(self.unseen.T * self.sizes).max(axis=1))
        return (np.abs(rows @ self.unseen) <= 1e-7 * scale).all(axis=1)


def generalised_model(
    text: str, data: Any, family: Family, contrasts: Contrasts, weights: str | None = None, offset: str | None = None
) -> GeneralisedModel:
    """With any number of random terms, none included."""
    formula = read_formula(text, takes_counts=family.name == "binomial")
    frame, offsets, given = read_rows(formula, data, contrasts, weights, offset)
    if family.name != "binomial":
        if frame.are_factors([formula.response]):
            raise ModelError(f"'{formula.response}' must hold counts, but has labels. For two, give family='binomial'.")
        events, sizes, repeats = _whole(frame, formula.response), np.ones(len(frame)), given
    elif formula.response.kind == "cbind":
        events, failures = (_whole(frame, part) for part in formula.responses)
        sizes, repeats = events + failures, given
    else:
        events, sizes, repeats = _events(frame, formula.response, given), given, np.ones(len(frame))
    _refuse_all_alike(formula.response, family, events, sizes)

    encoding = encode(formula.fixed, frame, contrasts)
    matrix = encoding.compact(frame)
    fixed = FixedColumns(encoding, matrix, independent_columns(matrix))
    random = tuple(random_part(term, frame, has_residual=False) for term in formula.random)
    counts, constant = Counts((events * repeats)[None], (sizes * repeats)[None]), family.constant(Counts(events, sizes))
    is_weighted = bool((repeats != 1).any())
    return GeneralisedModel(
        formula, frame, fixed, random, offsets, family, counts, float(constant @ repeats), is_weighted
    )


def _refuse_all_alike(outcome: Node, family: Family, events: Floats, sizes: Floats) -> None:
    if not events.any() or (family.name == "binomial" and np.array_equal(events, sizes)):
        held = "nothing but events" if events.any() else "no events"
        raise ModelError(f"The outcome '{outcome}' has {held}, so there is nothing to analyse.")


def _whole(frame: Frame, variable: Node) -> Floats:
    counts = frame.numbers(variable)
    if (wrong := (counts < 0) | (counts != np.rint(counts))).any():
        raise ModelError(
            f"'{variable}' must hold counts, which are whole numbers and not negative; row "
            f"{frame.rows[wrong][0] + 1} has {counts[wrong][0]:g}."
        )
    return counts


def _events(frame: Frame, outcome: Node, totals: Floats) -> Floats:
    """From two labels, of which the second is the event; or from 0 and 1, or a proportion of `totals`."""
    values = frame.values[outcome]
    if isinstance(values, Labelled) and values.is_boolean:
        shares = frame.numbers(outcome)
    elif isinstance(values, Labelled):
        if len(values.labels) > 2:
            raise ModelError(f"A binomial outcome has two labels, but '{outcome}' has {len(values.labels):,}.")
        shares = values.codes.astype(float)
    else:
        shares = values
    if (totals != np.rint(totals)).any():
        raise ModelError("Without cbind(), the weights of a binomial model are its totals, and must be whole numbers.")
    events = shares * totals
    if (wrong := (shares < 0) | (shares > 1) | (np.abs(events - np.rint(events)) > ROUNDING)).any():
        raise ModelError(
            f"Row {frame.rows[wrong][0] + 1} of '{outcome}' has {shares[wrong][0]:g}. A binomial outcome is 0 or 1, "
            "two labels, cbind(events, failures), or a proportion with its totals as weights. For counts that have no "
            "total, give family='poisson'."
        )
    return np.rint(events)


def arranged(model: GeneralisedModel, basis: Basis, counts: Counts) -> tuple[Effects | None, tuple[int, ...]]:
    """Any random effects in their order of elimination, and the terms that may have several optima."""
    if not (designs := model.designs):
        return None, ()
    doubtful, suprema = doubtful_terms(designs, basis.columns, counts.sizes[0])
    return Effects(arrange(model.designs_by_blocks, basis.columns.shape[1], suprema, len(counts.events))), doubtful
