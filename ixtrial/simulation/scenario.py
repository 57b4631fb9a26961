"""A trial as it is supposed to be: its design, the truth, how patients are allocated and how it will be analysed."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ixtrial.arrays import Floats, Integers
from ixtrial.data.columns.roles import Roles
from ixtrial.designs.design import Design, is_even
from ixtrial.designs.outline import size
from ixtrial.designs.shape import Shape
from ixtrial.designs.systematic import as_patients, design_roles
from ixtrial.designs.variances import RESIDUAL, Variances
from ixtrial.errors import InputError, quoted
from ixtrial.families import DEFAULT
from ixtrial.families.family import Family
from ixtrial.families.truth import Truth
from ixtrial.model.choice import dictated_model
from ixtrial.model.model import Model, Term
from ixtrial.simulation.service import AT_RANDOM, BY_PROGNOSIS, STEERED, Service
from ixtrial.simulation.visits import Course
from pure.entrances.columns import level_label

METHODS = {
    1: "therapists assigned after interventions are randomised",
    2: "therapists assigned before interventions are randomised",
    3: "interventions randomised within each therapist",
    4: "intervention-therapist combinations randomised",
    5: "interventions randomised, then therapists within each",
    AT_RANDOM: "combinations randomised among the therapists who are available",
    BY_PROGNOSIS: "as 6, but half the therapists take the patients with the better prognosis",
    STEERED: "as 6, but a recruiter who favours the first intervention offers only one therapist",
}
PAPERS_METHODS = (1, 2, 3, 4, 5)
IN_A_SERVICE = (AT_RANDOM, BY_PROGNOSIS, STEERED)
# Where the intervention is known when the therapist is assigned, so that the second covariate can act.
UNCONCEALED = (1, 5)
# Where a therapist's numbers of patients on the interventions are left to chance.
UNBALANCED = (1, 2)
NO_STRATA = (
    "The ANOVA test needs balanced trials with a random term: a continuous outcome, even caseloads and one residual "
    "variance, with no dropout, covariate, visits or fixed centres, and not by methods 1 and 2."
)


@dataclass(frozen=True)
class Scenario:
    design: Design
    difference: float  # with visits, at the primary one
    variances: Variances
    family: Family
    method: int = 4
    delta2: float = 0.0
    delta3: float = 0.0
    dropout: float = 0.0
    truth: Truth = field(kw_only=True)
    baseline: float | None = None  # its correlation with the residual, at the first visit if there are several
    visits: Course | None = None
    service: Service | None = None
    fixed: tuple[str, ...] | None = None  # C, B or both
    unequal_variances: bool | None = None
    margin: float | None = None
    term: Term | None = None  # the effect that has the difference, if it is not the first factor's

    def __post_init__(self) -> None:
        design = self.design
        if self.method not in METHODS or isinstance(self.method, bool):
            raise InputError(f"The method is a number from 1 to 8; {quoted(level_label(self.method))} is not.")
        if self.method != 4 and self.method in PAPERS_METHODS:
            if design.nested:
                raise InputError("With therapists nested in interventions, only method 4 applies, or 6 to 8.")
            if design.untreated or design.therapists is False or not is_even(design):
                raise InputError("Methods 1, 2, 3 and 5 need therapists in every arm, all with the same caseload.")
        if self.delta3 and self.method not in UNCONCEALED:
            raise InputError(f"delta3 acts only in methods 1 and 5; in method {self.method} it must be 0.")
        if (self.delta2 or self.delta3) and self.family.scale.is_ratio:
            effect = self.family.scale.effect
            raise InputError(f"delta2 and delta3 are for a continuous outcome: they would change the true {effect}.")

    @property
    def effect(self) -> Term:
        return self.term or (next(iter(self.design.factors)),)

    @property
    def signs(self) -> Floats:
        """For each intervention: 1 and -1 for the two that are compared, and 0 for those that lie midway."""
        each = [
            np.pad([1.0, -1.0], (0, size(levels) - 2)) if name in self.effect else np.ones(size(levels))
            for name, levels in self.design.factors.items()
        ]
        return reduce(np.kron, each)

    @property
    def contrast(self) -> Floats:
        """The weights on the interventions' means that give the difference."""
        return self.signs * 2 ** len(self.effect) / np.abs(self.signs).sum()

    @property
    def roles(self) -> Roles:
        roles = design_roles(self.design, self.fixed or ())
        if self.baseline is not None:
            roles = replace(roles, covariates=("baseline",), baseline="baseline" if self.visits else None)
        return replace(roles, visit="visit", patient="patient") if self.visits else roles

    @property
    def shape(self) -> Shape:
        """With every term that acts in the truth, even one that the analysis pools with the residual."""
        return Shape.of(self.design, self.fixed or (), pooled=False)

    @property
    def analysed_shape(self) -> Shape:
        return Shape.of(self.design, self.fixed or ())

    @property
    def has_arm_variances(self) -> bool:
        """Whether the analysis gives each arm a residual variance of its own."""
        if self.unequal_variances is None:
            return self.family.has_residual and bool(self.design.untreated or self.variances.by_arm)
        return self.unequal_variances

    @property
    def goes_by_cells(self) -> bool:
        """Whether the analysis needs only each cell's size and mean, and one sum of squares."""
        return not (self.has_arm_variances or self.design.untreated or self.visits or self.baseline is not None)

    @property
    def is_complete(self) -> bool:
        """Whether every trial has the planned patients in every cell."""
        is_filled = self.service is None or self.service.filled == 1
        return self.method not in UNBALANCED and is_filled and not self.dropout

    @property
    def is_orthogonal(self) -> bool:
        return self.family.has_residual and self.goes_by_cells and self.is_complete and is_even(self.design)

    @property
    def has_strata(self) -> bool:
        """Whether `analyse` will give the F tests by strata."""
        return self.is_orthogonal and bool(self.analysed_shape.model.strata)

    @property
    def attendance(self) -> Floats:
        """The share who have an outcome at each visit. Equal shares leave before each visit but the first."""
        return 1 - (np.linspace(0, self.dropout, len(self.visits.labels)) if self.visits else np.array([self.dropout]))

    @property
    def primary(self) -> int:
        return self.visits.primary if self.visits else 0

    @property
    def correlations(self) -> Floats:
        return np.array(self.visits.correlations if self.visits else [[1.0]])

    def unexplained(self) -> Floats:
        """Each arm's covariance matrix of a patient's residuals, given the baseline: (arms, visits, visits)."""
        with_baseline = (self.baseline or 0) * self.correlations[0]
        explained = self.variances.lasting[RESIDUAL] * np.outer(with_baseline, with_baseline)
        return self.variances.residuals(self.design)[:, None, None] * self.correlations - explained

    def model(self, cells: pd.DataFrame, sizes: Integers) -> Model:
        """The one that `analyse` would choose for a trial with so many patients in each cell."""
        # There are no outcomes to go by, so every family has the random terms that the default would.
        model = dictated_model(as_patients(cells, sizes, self.roles), self.roles, DEFAULT, self.has_arm_variances)
        return model if self.family.has_residual else replace(model, strata=())

    def to_dict(self) -> dict[str, Any]:
        """An option that is not used has no key, so that the checkpoints of earlier releases still match."""
        stored: dict[str, Any] = {}
        for name, value in vars(self).items():
            if name == "truth":
                stored |= asdict(value)
            elif name != "family" and value is not None:
                stored[name] = asdict(value) if name in ("visits", "service") else value
        return stored | {"design": self.design.to_dict(), "variances": self.variances.named()}
