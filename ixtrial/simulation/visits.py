"""A simulated trial with repeated visits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from ixtrial import limits
from ixtrial.arrays import Floats
from ixtrial.errors import InputError
from ixtrial.planning.design import Design, checked_design
from ixtrial.planning.shape import Shape
from ixtrial.planning.variances import RESIDUAL, Variances, by_component, fraction, number, read_variances
from ixtrial.randomisation.permutation import named
from ixtrial.simulation.scenario import Scenario
from ixtrial.simulation.trials import Generator, random_stream


@dataclass(frozen=True, eq=False)
class Course:
    """How a patient's outcome runs over the visits."""

    labels: list[Any]
    differences: Floats
    lasting: dict[str, float]  # the variances of effects that are the same at every visit, and the residual's
    passing: Variances  # of those that are drawn again at each
    root: Floats  # the Cholesky factor of the residuals' correlations
    baseline: float | None
    dropout: float

    @classmethod
    def of(
        cls,
        design: Design,
        visits: Any,
        difference: Any,
        variances: Any,
        sd: float | None,
        shares: Mapping[str, float] | None,
        correlation: Any,
        baseline: float | None,
        dropout: float,
    ) -> Course:
        labels = _labels(visits)
        differences = [number("The difference", value) for value in np.ravel(np.array(difference, object))]
        if len(differences) not in (1, len(labels)):
            raise InputError(f"Give one difference, or one for each of the {len(labels)} visits.")
        if baseline is not None and not abs(number("The baseline's correlation", baseline)) < 1:
            raise InputError(f"The baseline's correlation must lie between -1 and 1; {baseline:g} does not.")
        lasting, passing = _split(checked_design(design), variances, sd, shares)
        root = _root(0.5 if correlation is None else correlation, len(labels))
        return cls(
            labels,
            np.resize(differences, len(labels)),
            lasting,
            passing,
            root,
            baseline,
            fraction("The dropout", dropout),
        )

    def trial(self, scenario: Scenario, seed: str, run: int) -> pd.DataFrame:
        """`scenario` has the lasting variances, and neither a difference nor dropout."""
        generator = Generator(replace(scenario, variances=scenario.variances | {RESIDUAL: 0.0}))
        lasting, rng = generator.trials(seed, run, 1), random_stream(f"{seed}/visits/{run}")
        cells, visits = lasting.cells[0], len(self.labels)
        signs = (generator.arms[cells] == 0) * 1.0 - (generator.arms[cells] == 1)
        outcomes = lasting.outcomes[0][:, None] + np.outer(signs, self.differences / 2)
        passing = by_component(Shape.of(replace(scenario.design, replicates=2)), self.passing).values[:-1]
        for variance, levels in zip(passing, generator.levels, strict=True):
            outcomes += rng.normal(0, np.sqrt(variance), (levels.max() + 1, visits))[levels[cells]]
        residuals, sd = rng.standard_normal(outcomes.shape) @ self.root.T, np.sqrt(scenario.variances[RESIDUAL])
        outcomes += sd * residuals
        # Equal shares leave before each visit but the first, whatever their outcomes.
        outcomes[rng.random((len(cells), 1)) < np.linspace(0, self.dropout, visits)] = np.nan

        patients = named(scenario.design, generator.table(lasting, 0))
        patients.insert(0, "patient", np.arange(1, len(cells) + 1))
        if self.baseline is not None:
            own = np.sqrt(1 - self.baseline**2) * rng.standard_normal(len(cells))
            patients["baseline"] = sd * (self.baseline * residuals[:, 0] + own)
        rows = patients.loc[patients.index.repeat(visits)].reset_index(drop=True)
        visit: Any = self.labels * len(cells)
        if not all(isinstance(label, Real) for label in self.labels):
            visit = pd.Categorical(visit, self.labels, ordered=True)
        return rows.assign(visit=visit, outcome=outcomes.ravel())


def _labels(visits: Any) -> list[Any]:
    if isinstance(visits, Integral) and not isinstance(visits, bool):
        limits.check("visits", int(visits), limits.VISITS)
        visits = range(1, int(visits) + 1)
    labels = np.ravel(np.array(visits, object)).tolist() if isinstance(visits, Sequence | np.ndarray) else []
    if len(labels) < 2 or len(set(labels)) < len(labels):
        raise InputError("Give visits as a number, 2 or more, or as a different label for each.")
    limits.check("visits", len(labels), limits.VISITS)
    return labels


def _split(
    design: Design, variances: Any, sd: float | None, shares: Mapping[str, float] | None
) -> tuple[dict[str, float], Variances]:
    """The variances whose names have no visit in them, and the others."""
    passing: dict[str, Any] = {}
    if isinstance(variances, Mapping):
        variances = dict(variances)
        for name in list(variances):
            parts = str(name).split(":")
            if len(others := [part for part in parts if part.strip().casefold() != "visit"]) < len(parts):
                passing[":".join(others)] = variances.pop(name)
    if any(name.casefold() in ("", "residual", "e") for name in passing):
        raise InputError("The visit has a variance only with a random term, as in T:visit or I:T:visit.")
    lasting = read_variances(design, variances, sd, shares)
    at_visits = read_variances(design, passing | {"Residual": 1}, None, None) | {RESIDUAL: 0.0}
    return {":".join(term) or "Residual": variance for term, variance in lasting.items()}, at_visits


def _root(correlation: Any, visits: int) -> Floats:
    try:
        matrix = np.array(correlation, float)
        if matrix.ndim == 0:
            matrix = matrix ** np.abs(np.subtract.outer(np.arange(visits), np.arange(visits)))
        if matrix.shape == (visits, visits) and np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1):
            return np.linalg.cholesky(matrix)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"Give the correlation as a number between -1 and 1, or as a correlation matrix of {visits} visits."
    )
