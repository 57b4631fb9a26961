"""Kenward and Roger's adjustment in the parameters of R's mmrm package. It serves only to explain a difference.

The term in V's second derivatives depends on the parameters. As its vignettes define them, mmrm's are the logarithms of
the standard deviations, and each correlation mapped to the whole line. An unstructured matrix is L L', where L is a
diagonal matrix times a unit triangle: the parameters are the logarithms of that diagonal, and that triangle.
"""

from __future__ import annotations

import numpy as np

from pure.arrays import Floats
from pure.inference.kenward_roger import SasKenwardRoger
from pure.reml.criterion import FixedEffects
from pure.reml.optimiser import Optimum
from pure.reml.visit_covariance import Covariance


class MmrmKenwardRoger(SasKenwardRoger):
    """SAS's, with what the change of parameters adds. It is for one run of a model with visits and no random term."""

    def __init__(self, optimum: Optimum, effects: FixedEffects, structure: Covariance) -> None:
        self._structure = structure
        super().__init__(optimum, effects)

    def _adjustment(self, optimum: Optimum) -> Floats:
        shift = _shift(self._structure, optimum.variances, self.variance_covariance)
        return super()._adjustment(optimum) - np.einsum("i,riab->rab", shift, self.effects.jacobian) / 2


def _shift(structure: Covariance, parameters: Floats, weights: Floats) -> Floats:
    """The move in our parameters that changes V as much as its second derivatives in mmrm's do, less those in SAS's."""
    elements = structure.elements(parameters)
    jacobian = structure.jacobian(parameters, elements)[0]
    if structure.name == "us":
        changes = structure.matrices(jacobian.T)
        bends = [
            _through_the_root(matrix, changes[:, group], weights[0])[structure.triangle]
            for group, matrix in enumerate(structure.matrices(elements)[0])
        ]
        return np.linalg.solve(jacobian, np.concatenate(bends))
    shift = weights[0].diagonal() * _convexities(structure, parameters[0])
    if structure.form.is_linear:
        # V has no second derivatives in SAS's parameters, though it has in ours.
        shift += np.linalg.lstsq(jacobian, structure.curvature(parameters, elements, weights)[0], rcond=None)[0]
    return shift


def _convexities(structure: Covariance, parameters: Floats) -> Floats:
    """f'' / f'^2, where each of our parameters is a function f of one of mmrm's."""
    correlations, variances = np.split(parameters, [structure.correlations])
    if structure.name in ("cs", "csh"):
        # A logistic function, from the least correlation that so many visits can share up to 1.
        least = -1 / (structure.visits - 1)
        of_correlations = 1 / (correlations - least) - 1 / (1 - correlations)
    else:
        # t / sqrt(1 + t^2)
        of_correlations = -3 * correlations / (1 - correlations**2)
    return np.concatenate([of_correlations, 1 / variances])


def _through_the_root(matrix: Floats, changes: Floats, weights: Floats) -> Floats:
    """An unstructured matrix's second derivatives, summed with `weights`. `changes` are its first, (parameters, k, k).

    With s the logarithm of L's diagonal, the second differential of row i of L is 2 ds_i dL_i - ds_i^2 L_i.
    """
    root = np.linalg.cholesky(matrix)
    inverse = np.linalg.inv(root)
    d_root = root @ (inverse @ changes @ inverse.T * (np.tri(len(root)) - np.eye(len(root)) / 2))
    d_log = np.einsum("hii->hi", d_root) / root.diagonal()
    weighted = np.einsum("hj,jab->hab", weights, d_root)
    squares = np.einsum("hi,hi->i", d_log, weights @ d_log)
    second = 2 * np.einsum("hi,hib->ib", d_log, weighted) - squares[:, None] * root
    return second @ root.T + root @ second.T + 2 * np.einsum("hab,hcb->ac", d_root, weighted)
