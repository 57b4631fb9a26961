"""What every kind of fit shares."""

from array import array
from typing import Any

import numpy as np
import pandas as pd

from bridge.fits.inputs.arguments import Checks
from bridge.fits.inputs.specification import Specification
from bridge.runtime.session import Model


def from_r(values: array) -> np.ndarray:
    """Returns R's doubles as an array, with NaN for NA."""
    numbers = np.array(values, dtype=np.float64)
    # R's NA is a signalling NaN, on which numpy's arithmetic warns.
    numbers[np.isnan(numbers)] = np.nan
    return numbers


def as_table(columns: dict[str, Any]) -> pd.DataFrame:
    """Returns the columns of an R table as a DataFrame."""
    return pd.DataFrame(
        {
            name: from_r(values) if isinstance(values, array) else values or pd.Series(dtype=str)
            for name, values in columns.items()
        }
    )


class Fit:
    _checks = Checks()

    def __init__(self, specification: Specification) -> None:
        self.formula = specification.formula
        self._specification = specification
        self._model = Model(specification.plain, specification.notes)
        self._facts = self._model.fit()

    @property
    def notes(self) -> list[str]:
        """Returns R's warnings and messages so far, from the fit and from its methods."""
        return list(self._model.notes)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} in R: {self.formula}>"

    def _table(self, method: str, arguments: dict[str, Any] | None = None) -> pd.DataFrame:
        return as_table(self._model.ask(method, arguments or {}))
