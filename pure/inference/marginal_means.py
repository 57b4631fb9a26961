"""Risks or rates averaged over the rows and over the random effects, with everyone given each level in turn."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pure.arrays import Booleans, Floats
from pure.blocked import dense, with_columns, with_rows
from pure.errors import ModelError
from pure.glmm.family import Family
from pure.inference.reference_grid import Axis, ReferenceGrid
from pure.matrices.columns import taken
from pure.matrices.evaluation import as_factor
from pure.matrices.frame import Frame, with_levels_of
from pure.models.generalised import Basis, GeneralisedModel


def marginals(
    model: GeneralisedModel, name: str, basis: Basis, separated: Booleans, variances: Floats, coefficients: Floats
) -> tuple[list[str], Floats, Floats]:
    """Each level's name, its mean, and the mean's derivatives in the variances and the basis's coefficients.

    A mean is NaN where separation leaves none. Offsets are zero, so a rate is for one unit of exposure.
    """
    grid = ReferenceGrid(model.formula.fixed, model.frame)
    (node, title), *others = grid.named(name or "").items()
    if others:
        raise ModelError(f"Marginal means are for one factor, and {name} is an interaction.")
    if not (axis := grid.axes[node]).is_factor:
        raise ModelError(f"Marginal means are for a factor, and {name} is a covariate.")
    labels, own_rows = axis.labels, model.fixed.compact
    shares, limits = model.counts.sizes[0] / model.counts.sizes.sum(), model.family.sides(model.counts)[0] > 0
    parts = []
    for level in range(len(labels)):
        frame = _with_everyone_at(model, axis, level)
        rows, loadings = with_columns(model.fixed.encoding.compact(frame), model.fixed.kept), _loadings(model, frame)
        known = basis.can_estimate(rows)
        at_limit = separated & ~known
        at_limit[at_limit] = basis.can_estimate(dense(with_rows(rows, at_limit)) - dense(with_rows(own_rows, at_limit)))
        rows = with_rows(rows, known)
        eta, spread = rows @ coefficients, np.sqrt(np.maximum(loadings[known] @ variances, 0))
        means, of_eta, of_variance = _averaged(model.family, eta, spread) * shares[known]
        mean = means.sum() + shares @ (at_limit & limits) if (known | at_limit | (shares == 0)).all() else np.nan
        parts.append((mean, of_variance @ loadings[known], of_eta @ rows))
    means, of_variances, of_coefficients = map(np.array, zip(*parts, strict=True))
    gradients = np.hstack([of_variances, of_coefficients @ basis.to_coefficients])
    return [f"{title}{label}" for label in labels], means, gradients


def _with_everyone_at(model: GeneralisedModel, axis: Axis, level: int) -> Frame:
    """A random slope that is settled by the level, as that of having a therapist is, goes with it."""
    frame, everyone = model.frame, np.full(len(model.frame), level)
    slopes = [variable for part in model.random for variable in part.term.effects.variables]
    evaluation = frame.evaluation({axis.node: taken(axis.points, everyone)})
    values = {variable: evaluation.of(variable) for variable in [*model.formula.fixed.variables, *slopes]}
    levels = as_factor(axis.observed).factor
    for variable in slopes:
        if isinstance(own := frame.values[variable], np.ndarray):
            by_level = own[levels.representatives]
            if np.array_equal(by_level[levels.codes], own):
                values[variable] = by_level[everyone]
    return with_levels_of(frame, replace(frame, values=values, groupings={}))


def _loadings(model: GeneralisedModel, frame: Frame) -> Floats:
    """What each variance adds to the variance of each row's linear predictor."""
    effects = [part.encoding.matrix(frame) @ part.to_effects for part in model.random]
    products = [(each[:, :, None] * each[:, None]).reshape(len(frame), -1) for each in effects]
    return np.hstack([np.empty((len(frame), 0)), *products])


def _averaged(family: Family, eta: Floats, spread: Floats) -> Floats:
    """The mean over a normal effect with SD `spread`, and its derivatives in eta and in the effect's variance.

    On such smooth integrands the trapezium rule is exact to rounding, with a step that resolves the link's own scale.
    """
    widest = spread.max(initial=0)
    step, reach = 0.4 / max(widest, 1), 8.5 + widest * (family.link == "log")
    totals = np.zeros((3, len(eta)))
    for node in step * np.arange(-np.ceil(reach / step), np.ceil(reach / step) + 1):
        slope = family.mean_slope(eta + spread * node)
        totals += step * np.exp(-(node**2) / 2) * np.array([family.mean(eta + spread * node), slope, node * slope])
    # A row with no variance has none to be uncertain of: it is held at its boundary.
    totals[2] /= np.where(spread > 0, 2 * spread, np.inf)
    return totals / np.sqrt(2 * np.pi)
