"""The first tier's rows of F as a sparse matrix, for factors with many levels that are sparsely crossed."""

from __future__ import annotations

import numpy as np

from pure.arrays import Floats
from pure.reml.cross_products import CrossProducts

# Outside these bounds dense products are as quick.
LEAST_COLUMNS = 300
MOST_FILLED = 0.04


class SparseRows:
    """Takes and gives arrays with the usual leading axes, for one run and one parent block."""

    def __init__(self, rest: Floats) -> None:
        from scipy import sparse

        self.matrix = sparse.csr_array(rest.reshape(-1, rest.shape[-1]))
        self.transposed, self.blocks = self.matrix.T.tocsr(), rest.shape[1]

    @classmethod
    def of(cls, products: CrossProducts) -> SparseRows | None:
        runs, parents, columns, _ = products.remainder.shape
        suited = runs == parents == 1 and columns >= LEAST_COLUMNS
        return cls(products.rest) if suited and np.mean(products.rest != 0) <= MOST_FILLED else None

    def times(self, coefficients: Floats) -> Floats:
        product = self.matrix @ coefficients[0, 0]
        return product.reshape(1, self.blocks, len(product) // self.blocks, product.shape[1])

    def form(self, middles: Floats) -> Floats:
        """The sum over blocks of F' middle F."""
        from scipy import sparse

        diagonal = sparse.bsr_array((middles[0], np.arange(self.blocks), np.arange(self.blocks + 1)))
        return (self.transposed @ (diagonal.tocsr() @ self.matrix)).toarray()[None, None]
