"""The functions of a formula that learn from the data, and then treat any new values in the same way."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from pure.arrays import Floats
from pure.errors import ModelError
from pure.formula.tree import Node


class Learnt(ABC):
    """Its results are (rows,), or (rows, columns) for a basis."""

    @abstractmethod
    def __init__(self, node: Node, seen: Floats) -> None: ...

    @abstractmethod
    def values(self, x: Floats) -> Floats: ...

    @abstractmethod
    def slopes(self, x: Floats) -> Floats: ...


class Statistic(Learnt):
    def __init__(self, node: Node, seen: Floats) -> None:
        if node.kind == "sd":
            self._value = seen.std(ddof=1)
        else:
            self._value = seen.mean() if node.kind == "mean" else np.median(seen)

    def values(self, x: Floats) -> Floats:
        return np.full(len(x), self._value)

    def slopes(self, x: Floats) -> Floats:
        return np.zeros(len(x))


class Scale(Learnt):
    def __init__(self, node: Node, seen: Floats) -> None:
        centre, spread = node.option("center", True), node.option("scale", True)
        self._centre = seen.mean() if centre is True else float(centre)
        if spread is True:
            # As in R, it is the root mean square about the centre, whatever that is.
            is_constant = centre is True and np.ptp(seen) == 0
            spread = 0 if is_constant else np.sqrt(((seen - self._centre) ** 2).sum() / (len(seen) - 1))
        self._spread = 1.0 if spread is False else float(spread)
        if self._spread == 0:
            raise ModelError(f"'{node}' has no spread to divide by.")

    def values(self, x: Floats) -> Floats:
        return (x - self._centre) / self._spread

    def slopes(self, x: Floats) -> Floats:
        return np.full(len(x), 1 / self._spread)


class Polynomials(Learnt):
    """Orthonormal on the values seen, by Arnoldi's recurrence; or plain powers."""

    def __init__(self, node: Node, seen: Floats) -> None:
        degree = node.option("degree", 1)
        # x times each polynomial, in terms of those up to the next.
        self._recurrence, self._centre, self._first = np.eye(degree + 1, degree, -1), 0.0, 1.0
        if node.option("raw", False):
            return
        if degree >= (distinct := len(np.unique(seen))):
            raise ModelError(f"'{node}' needs more distinct values than its degree, and has {distinct}.")
        self._centre, self._first = seen.mean(), len(seen) ** -0.5
        _, self._recurrence = orthonormal_polynomials(seen - self._centre, degree)

    def values(self, x: Floats) -> Floats:
        return self._with_slopes(x)[0]

    def slopes(self, x: Floats) -> Floats:
        return self._with_slopes(x)[1]

    def _with_slopes(self, x: Floats) -> Floats:
        both = np.zeros((2, len(x), len(self._recurrence)))
        both[0, :, 0] = self._first
        for at, weights in enumerate(self._recurrence.T):
            following = (x - self._centre) * both[..., at] - both @ weights
            following[1] += both[0, :, at]
            both[..., at + 1] = following / weights[at + 1]
        return both[..., 1:]


def orthonormal_polynomials(x: Floats, degree: int) -> tuple[Floats, Floats]:
    """Their values at `x`, from the constant up, and their recurrence."""
    basis, recurrence = np.full((len(x), 1), len(x) ** -0.5), np.zeros((degree + 1, degree))
    for at in range(degree):
        column = x * basis[:, -1]
        for _ in range(2):
            overlap = column @ basis
            recurrence[: at + 1, at] += overlap
            column -= basis @ overlap
        recurrence[at + 1, at] = length = np.linalg.norm(column)
        basis = np.column_stack([basis, column / length])
    return basis, recurrence


class NaturalSpline(Learnt):
    """Cubic B-splines less the first, combined to have no curvature at the boundary knots and straight beyond them."""

    def __init__(self, node: Node, seen: Floats) -> None:
        from scipy.interpolate import BSpline

        self._ends = ends = np.array(node.option("Boundary.knots", (seen.min(), seen.max())))
        if len(ends) != 2:
            raise ModelError(f"In {node}, Boundary.knots must be two numbers.")
        inside, knots = seen[(seen >= ends[0]) & (seen <= ends[1])], node.option("knots")
        if knots is None:
            shares = np.linspace(0, 1, node.option("df", 1) + 1)[1:-1]
            knots = np.quantile(inside, shares) if len(inside) else np.full(len(shares), ends[0])
        if (np.diff([ends[0], *knots, ends[1]]) <= 0).any():
            raise ModelError(
                f"The knots of {node} must differ from each other and lie between {ends[0]:g} and {ends[1]:g}. Ask "
                "for fewer df, or give knots."
            )
        every = np.concatenate([np.repeat(ends[0], 4), knots, np.repeat(ends[1], 4)])
        kept = np.eye(len(knots) + 4)[:, 1:]
        curvatures = BSpline(every, kept, 3)(ends, nu=2)
        self._spline = BSpline(every, kept @ np.linalg.qr(curvatures.T, mode="complete").Q[:, 2:], 3)

    def values(self, x: Floats) -> Floats:
        within = np.clip(x, *self._ends)
        return self._spline(within) + (x - within)[:, None] * self.slopes(x)

    def slopes(self, x: Floats) -> Floats:
        return self._spline(np.clip(x, *self._ends), nu=1)


LEARNERS: dict[str, type[Learnt]] = {
    **dict.fromkeys(("mean", "median", "sd"), Statistic),
    "scale": Scale,
    "poly": Polynomials,
    "ns": NaturalSpline,
}
