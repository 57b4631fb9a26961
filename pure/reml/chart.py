"""Local coordinates in which "a covariance matrix is positive semi-definite" becomes simple bounds.

Around G = U D U', a step is a symmetric matrix added to D. Its diagonal may not take an eigenvalue below zero. For a
random intercept this is just "the variance is not negative".
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np

from pure.arrays import Booleans, Floats
from pure.reml.criterion import Derivatives, spans

# Rebuilding a singular matrix from its eigenvectors leaves eigenvalues of about this relative size.
ROUNDING = 1e-13
# A matrix on its way to zero would otherwise shrink for ever. This is relative to the residual variance.
NEGLIGIBLE = 1e-11


def _matrix_terms(sizes: Sequence[int]) -> list[tuple[int, slice]]:
    if sum(sizes) == len(sizes):
        return []
    return [(size, span) for size, span in zip(sizes, spans(sizes), strict=True) if size > 1]


def eigen(matrices: Floats) -> tuple[Floats, Floats]:
    """Ascending eigenvalues and their vectors, with negative and negligible values made exactly zero."""
    values, vectors = np.linalg.eigh(matrices)
    return np.where(values > ROUNDING * np.abs(values[..., -1:]), values, 0), vectors


def square_roots(variances: Floats, sizes: Sequence[int]) -> Floats:
    """Each covariance matrix G replaced by a Lambda with G = Lambda Lambda'."""
    roots = np.sqrt(np.abs(variances))
    for size, span in _matrix_terms(sizes):
        values, vectors = eigen(variances[:, span].reshape(-1, size, size))
        roots[:, span] = (vectors * np.sqrt(values)[:, None]).reshape(-1, size * size)
    return roots


def nearest_valid(variances: Floats, sizes: Sequence[int], unbounded: slice, scale: float | None = None) -> Floats:
    """`scale` stands in for the residual variance, in a model that has none."""
    valid = np.maximum(variances, 0)
    valid[:, unbounded] = variances[:, unbounded]
    for size, span in _matrix_terms(sizes):
        values, vectors = eigen(variances[:, span].reshape(-1, size, size))
        values *= values > NEGLIGIBLE * (scale or variances[:, -1:])
        valid[:, span] = (vectors * values[:, None] @ vectors.mT).reshape(-1, size * size)
    return valid


def symmetric_directions(sizes: Sequence[int], residuals: int = 1) -> Floats:
    """(variances, free parameters): one column for each distinct element of each covariance matrix."""
    directions = np.eye(sum(size * size for size in sizes) + residuals)
    for size, span in _matrix_terms(sizes):
        directions[span, span] = _directions(np.eye(size), _lower(size))
    return directions[:, directions.any(axis=0)]


def _directions(vectors: Floats, wanted: Booleans) -> Floats:
    """Column (i, j) is u_i u_j' + u_j u_i' flattened, halved on the diagonal, or zero where not `wanted`."""
    size = vectors.shape[-1]
    outer = vectors[..., :, None, :, None] * vectors[..., None, :, None, :]
    return ((outer + outer.mT) * (wanted / (1 + np.eye(size)))).reshape(*vectors.shape[:-2], size * size, size * size)


@cache
def _lower(size: int) -> Booleans:
    return np.tri(size, dtype=bool)


class Chart:
    """The criterion's derivatives in local coordinates, with the least step that each coordinate may take."""

    def __init__(self, variances: Floats, derivatives: Derivatives, sizes: Sequence[int], unbounded: slice) -> None:
        self.sizes = sizes
        self.least = -variances
        self.least[:, unbounded] = -np.inf
        self.gradient, self.expected, self.observed = derivatives
        self.directions: Floats | None = None
        if max(sizes, default=1) == 1:
            return
        self.directions = directions = np.eye(variances.shape[1])[None].repeat(len(variances), axis=0)
        curvature = np.zeros(directions.shape)
        for size, span in _matrix_terms(sizes):
            values, vectors = eigen(variances[:, span].reshape(-1, size, size))
            directions[:, span, span] = _directions(vectors, _lower(size))
            self.least[:, span] = np.where(_lower(size), -np.inf, 0).ravel()
            self.least[:, span.start : span.stop : size + 1] = -values
            for run in (values[:, 0] == 0).nonzero()[0]:
                local = _around_singular(values[run], vectors[run], self.gradient[run, span].reshape(size, size))
                directions[run, span, span], curvature[run, span, span], self.least[run, span] = local
        self.gradient = (self.gradient[:, None] @ directions)[:, 0]
        self.expected = directions.mT @ self.expected @ directions + curvature
        self.observed = directions.mT @ self.observed @ directions + curvature

    def change(self, step: Floats) -> Floats:
        """What a step does to the variances."""
        return step if self.directions is None else (self.directions @ step[..., None])[..., 0]

    def settled(self, step: Floats) -> Floats:
        """The step less any covariance between directions that it leaves with no variance."""
        step = step.copy()
        for size, span in _matrix_terms(self.sizes):
            empty = (step[:, span] == self.least[:, span])[:, :: size + 1]
            step[:, span] *= ~(empty[:, :, None] & empty[:, None] & ~np.eye(size, dtype=bool)).reshape(-1, size**2)
        return step

    def covariance(self, local: Floats) -> Floats:
        return local if self.directions is None else self.directions @ local @ self.directions.mT


def _around_singular(values: Floats, vectors: Floats, gradient: Floats) -> tuple[Floats, Floats, Floats]:
    size, nullity = len(values), int((values == 0).sum())
    # With the gradient diagonal on the null space, its signs say which directions want a variance.
    null = vectors[:, :nullity]
    slopes, rotation = np.linalg.eigh(null.T @ (gradient + gradient.T) @ null / 2)
    vectors[:, :nullity] = null @ rotation
    diagonal = np.eye(size, dtype=bool)
    wanted = diagonal | (_lower(size) & (values > 0)[:, None])
    # Tilting direction i towards a null direction j by c forces a variance of c^2 / d_i on j.
    curvature = np.zeros((size, size))
    curvature[nullity:, :nullity] = 2 * np.maximum(slopes, 0) / values[nullity:, None]
    least = np.where(diagonal, -values, np.where(wanted, -np.inf, 0))
    return _directions(vectors, wanted), np.diag(curvature.ravel()), least.ravel()
