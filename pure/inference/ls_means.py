"""Least-squares means, and their trends, as linear functions of the coefficients."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pure.arrays import Booleans, Floats
from pure.blocked import MAX_ENTRIES
from pure.errors import ModelError
from pure.formula.terms import Term, Terms, label
from pure.inference.reference_grid import ReferenceGrid
from pure.matrices.columns import level_label
from pure.matrices.frame import Frame
from pure.models.predictor import Predictor

MAX_ROWS = 100_000
FIRST = object()


class MeanRows(NamedTuple):
    sides: list[tuple[str, ...]]  # for each row, the name of its mean, or of the two that it is the difference of
    rows: Floats  # over the coefficients
    estimable: Booleans
    by: list[str]  # the level that each row is within, if any

    @property
    def are_zero(self) -> Booleans:
        """As is the difference between two slopes that the model makes equal."""
        return self.estimable & ~self.rows.any(axis=1)

    @property
    def testable(self) -> Floats:
        return np.where((self.estimable & ~self.are_zero)[:, None], self.rows, np.nan)

    def names(self, sign: str = " - ") -> list[str]:
        return [sign.join(sides) for sides in self.sides]


def factor_term(terms: Terms, frame: Frame, name: str) -> Term:
    """The term of factors that `name` means, in whichever order it joins them."""
    candidates = [term for term in terms.terms if frame.are_factors(term)]
    # It may have the backticks that it had in the formula.
    for spelling in (str(name), str(name).replace("`", "")):
        for term in candidates:
            if sorted(label(term).split(":")) == sorted(spelling.split(":")):
                return term
    known = ", ".join(map(label, candidates)) or "none"
    raise ModelError(f"{name!r} is not a fixed term made of factors; this model has {known}.")


def levels_of(model: Predictor, name: str | None) -> dict[str, Booleans]:
    """The rows in each level of a fixed term made of factors; with no term, all of them."""
    if name is None:
        return {"all": np.ones(len(model.frame), bool)}
    term = factor_term(model.formula.fixed, model.frame, name)
    codes = model.frame.factor(term).codes
    return {level: codes == at for at, level in enumerate(model.frame.level_names(term))}


def mean_rows(
    model: Predictor,
    name: Any,
    pairwise: bool,
    by: Any = None,
    at: Any = None,
    control: Any = None,
    covariate: str | None = None,
) -> MeanRows:
    """With a `covariate`, of the slopes in it. A `control` of FIRST is the first level."""
    fixed, grid = model.fixed, ReferenceGrid(model.formula.fixed, model.frame, at)
    if name is None and covariate is None:
        raise ModelError("Name the factor whose means are wanted.")
    term, outer = grid.in_order(grid.named(name)), grid.named(by)
    if shared := term.keys() & outer.keys():
        raise ModelError(f"'{shared.pop()}' cannot be both in the term and in by.")
    slope = None if covariate is None else grid.axis_named(covariate)
    if slope and grid.axes[slope].is_factor:
        raise ModelError(f"{covariate!r} is a factor in this model, so it has no trend.")
    count = grid.size(term)
    if pairwise and count < 2:
        raise ModelError(
            f"{name} has only one level here, so there are no differences. A covariate needs values in at."
        )
    if control is not None and not pairwise:
        raise ModelError("A control is for differences: give pairwise=True.")
    total = (count * (count - 1) // 2 if pairwise and control is None else count) * grid.size(outer)
    if total > MAX_ROWS or total * fixed.matrix.shape[1] > MAX_ENTRIES:
        raise ModelError(f"That asks for {total:,} rows; the limit is {MAX_ROWS:,}, or fewer in a large model.")

    labels = grid.labels(term)
    names = [":".join(map("{}{}".format, term.values(), each)) or "overall" for each in labels]
    means = grid.averaged_within(fixed.encoding, [*term, *outer], slope.text if slope else None)
    lacking = np.abs(means[:, -1]).max()
    means = means.reshape(grid.size(outer), count, means.shape[1])
    sides: list[tuple[str, ...]] = [(each,) for each in names]
    if pairwise:
        sides, means = differences(names, [":".join(each) for each in labels], means, control)
    rows = means.reshape(grid.size(outer) * len(sides), means.shape[2])
    levels = [":".join(each) for each in grid.labels(outer) for _ in sides] if outer else []
    estimable = fixed.can_estimate(rows[:, :-1]) & (np.abs(rows[:, -1]) <= 1e-12 * lacking)
    return MeanRows(sides * grid.size(outer), rows[:, fixed.kept], estimable, levels)


def differences(
    names: list[str], labels: list[str], means: Floats, control: Any
) -> tuple[list[tuple[str, ...]], Floats]:
    """Of `means` (..., levels, columns): each minus each later one, or each minus the control."""
    if control is None:
        first, second = np.triu_indices(len(names), 1)
    else:
        parts = control if isinstance(control, list | tuple) else [control]
        wanted = labels[0] if control is FIRST else ":".join(map(level_label, parts))
        if wanted not in labels + names:
            raise ModelError(f"The control must be one of {', '.join(labels[:30])}; not {control!r}.")
        place = (labels + names).index(wanted) % len(names)
        first, second = np.delete(np.arange(len(names)), place), np.full(len(names) - 1, place)
    sides: list[tuple[str, ...]] = [(names[a], names[b]) for a, b in zip(first, second, strict=True)]
    return sides, means[..., first, :] - means[..., second, :]
