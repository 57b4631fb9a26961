"""Least-squares means as linear functions of the coefficients."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pure.arrays import Booleans, Floats
from pure.errors import ModelError
from pure.formula.terms import Term, Terms, label
from pure.frame import Frame
from pure.model import MixedModel


class MeanRows(NamedTuple):
    names: list[str]
    rows: Floats  # over the coefficients
    estimable: Booleans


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


def levels_of(model: MixedModel, name: str | None) -> dict[str, Booleans]:
    """The rows in each level of a fixed term made of factors; with no term, all of them."""
    if name is None:
        return {"all": np.ones(len(model.frame), bool)}
    term = factor_term(model.formula.fixed, model.frame, name)
    codes = model.frame.factor(term).codes
    return {level: codes == at for at, level in enumerate(model.frame.level_names(term))}


def pairs(names: list[str], rows: Floats) -> tuple[list[str], Floats]:
    """Each row minus each later one."""
    first, second = np.triu_indices(len(names), 1)
    return [f"{names[a]} - {names[b]}" for a, b in zip(first, second, strict=True)], rows[first] - rows[second]


def columns_with_two_parts(terms: Terms, frame: Frame) -> list[str]:
    """Those that stand both in a factor and in a covariate."""
    in_factors = {name for variable in terms.variables if frame.are_factors([variable]) for name in variable.columns()}
    covariates = (variable for variable in terms.variables if not frame.are_factors([variable]))
    return [name for variable in covariates for name in variable.columns() if name in in_factors]


def mean_rows(model: MixedModel, name: str, pairwise: bool) -> MeanRows:
    fixed, frame = model.fixed, model.frame
    term = factor_term(model.formula.fixed, frame, name)
    if both := columns_with_two_parts(model.formula.fixed, frame):
        raise ModelError(
            f"There are no least-squares means while {both[0]!r} is both a factor and a number in the fixed terms: it "
            "cannot be at each of its levels and at its mean."
        )
    labels = [frame.labelled(variable).labels for variable in term]
    grid = np.indices([len(levels) for levels in reversed(labels)]).reshape(len(term), -1)[::-1]
    names = [
        ":".join(f"{variable}{levels[code]}" for variable, levels, code in zip(term, labels, codes, strict=True))
        for codes in grid.T
    ]
    rows = fixed.encoding.matrix(frame, at=dict(zip(term, grid, strict=True)))
    if pairwise:
        names, rows = pairs(names, rows)
    # An estimable function treats each aliased column as the data do.
    aliased = np.setdiff1d(np.arange(rows.shape[1]), fixed.kept)
    aliases = fixed.to_coefficients / fixed.scale @ (fixed.basis.T * model.weights @ fixed.matrix[:, aliased])
    gaps = np.abs(rows[:, fixed.kept] @ aliases - rows[:, aliased])
    sizes = np.abs(fixed.matrix[:, aliased]).max(axis=0, initial=0)
    return MeanRows(names, rows[:, fixed.kept], (gaps <= 1e-7 * sizes).all(axis=1))
