"""A fit's coefficients and F tests as SAS has them under NOINT, whether or not the fit has an intercept itself."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pure.arrays import Floats
from pure.entrances.fitted import references_first
from pure.errors import ModelError
from pure.fits.base import f_tests, results_of
from pure.fits.linear import LinearFit
from pure.inference.hypotheses import hypotheses
from pure.matrices.encoding import ALIASING_TOLERANCE, encode, independent_columns
from pure.models.linear import MixedModel


class WithoutIntercept:
    """SAS has a column for every level of every term, and estimates those that earlier ones do not determine.

    Their order is that of its MODEL statement, which is not known. So the columns that it is known to have `estimated`
    come first here, and then those that it would have beside an intercept. Those that it set to zero are left out.
    """

    def __init__(
        self, fit: LinearFit, references: Mapping[str, str], estimated: Collection[str], zeros: Collection[str]
    ) -> None:
        self._fit, model = fit, results_of(fit).model
        frame, terms = references_first(model, references), model.formula.fixed
        self._with_intercept: MixedModel = replace(
            model, frame=frame, formula=replace(model.formula, fixed=replace(terms, intercept=True))
        )
        every = encode(replace(terms, intercept=False), frame, {}, overparameterised=True)
        usual = set(encode(replace(terms, intercept=True), frame, dict.fromkeys(frame.factor_names, "treatment")).names)
        names, matrix, ours = every.names, every.matrix(frame), model.fixed.columns
        candidates = [at for at, name in enumerate(names) if name not in zeros]
        order = np.array(sorted(candidates, key=lambda at: (names[at] not in estimated, names[at] not in usual)), int)
        kept = np.sort(order[independent_columns(matrix[:, order])])
        self._names, self._assign = [names[at] for at in kept], every.assign[kept]
        # Each of their coefficients, as a row over ours.
        self._rows: Floats = np.linalg.lstsq(matrix[:, kept], ours, rcond=None)[0].astype(float)
        misfit = np.linalg.norm(matrix[:, kept] @ self._rows - ours, axis=0) / np.linalg.norm(ours, axis=0)
        if len(kept) != ours.shape[1] or misfit.max() > ALIASING_TOLERANCE:
            raise ModelError("Without an intercept it is another model, and not the same one in another coding.")

    def coefficients(self, level: float, ddf: str) -> pd.DataFrame:
        return results_of(self._fit).t_tests(self._names, self._rows, level, ddf)

    def tests(self, ddf: str) -> pd.DataFrame:
        """Type III. A term's test may involve no term that does not contain it, so with two factors it is as usual.

        A term that alone stands in for the intercept is tested for all its means being zero.
        """
        model = self._with_intercept
        terms = model.formula.fixed
        of_factors = [at for at in np.unique(self._assign) if model.frame.are_factors(terms.terms[at])]
        tests = hypotheses(model, 3)
        if len(of_factors) == 1:
            tests[of_factors[0]] = self._rows[self._assign == of_factors[0]]
        return f_tests(self._fit, terms.labels, tests, ddf)
