"""The `residual` argument, read and then checked against the rows that are to estimate it.

It is `by(arm)`, or a structure for each patient's visits, as in `ar1(visit | arm/patient)`.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from pure.arrays import Floats, Integers
from pure.errors import FormulaError, ModelError, VisitMatrixError
from pure.factors import Factor, infimum
from pure.formula.syntax import parse
from pure.formula.terms import Term, interaction, label
from pure.formula.tree import Node
from pure.matrices.columns import relabelled
from pure.matrices.frame import Frame
from pure.matrices.input_table import Table
from pure.models.visit_order import ordered_visits
from pure.reml.visit_covariance import STRUCTURES, Covariance
from pure.reml.visit_stage import Visits

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MAX_RESIDUALS = 100
MAX_VISITS = 20
MAX_ELEMENTS = 500


@dataclass(frozen=True)
class ResidualTerm:
    by: Term = ()  # whose combinations each have variances of their own
    structure: str | None = None
    visit: Term = ()  # one column
    patient: Term = ()

    @property
    def variables(self) -> list[Node]:
        return [*self.by, *self.visit, *self.patient]


def read_residual(text: str | None) -> ResidualTerm:
    if text is None:
        return ResidualTerm()
    call = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text, re.DOTALL) if isinstance(text, str) else None
    try:
        term = _term(call[1], parse(call[2]).unwrapped()) if call else None
    except FormulaError:
        term = None
    if term is None or any(variable.kind != "column" for variable in term.variables):
        raise FormulaError(
            "residual takes by(column) or by(a:b), for a variance in each level; or us(visit | patient) or "
            f"us(visit | group/patient), where us may be any of {', '.join(STRUCTURES)}; not {text!r}."
        )
    return term


def _term(name: str, inside: Node) -> ResidualTerm | None:
    if name == "by":
        return ResidualTerm(interaction(inside))
    if name not in STRUCTURES or inside.kind != "|":
        return None
    visit, patient = (operand.unwrapped() for operand in inside.operands)
    if patient.kind == "/":
        return ResidualTerm(interaction(patient.operands[0]), name, (visit,), interaction(patient.operands[1]))
    return ResidualTerm((), name, (visit,), interaction(patient))


@dataclass(frozen=True, eq=False)
class ResidualPart:
    """A variance for each level of `groups`. Rows are independent, unless they are `visits` of one patient."""

    groups: Factor
    names: list[str]  # of the rows of the table of variances: with visits, one for each visit in each group
    visits: Visits | None = None
    visit_names: list[str] = field(default_factory=list)
    group_names: list[str] = field(default_factory=list)  # of the matrices, if there are several
    notes: list[str] = field(default_factory=list)

    @property
    def correlations(self) -> int:
        return self.visits.covariance.correlations if self.visits else 0

    def matrices(self, variances: Floats) -> Floats:
        """From a criterion's variances: (runs, groups, visits, visits), with one visit if the rows are independent."""
        own = variances[:, -self.correlations - self.groups.levels :]
        if self.visits is None:
            return own[:, :, None, None]
        return self.visits.covariance.matrices(self.visits.covariance.elements(own))

    def root(self, matrices: Floats, power: int) -> csr_array:
        """One run's covariance matrix of all the rows, to the `power` of 1/2 or -1/2 by its sign."""
        from scipy import sparse

        rows = np.arange(len(self.groups.codes))
        if self.visits is None:
            return sparse.csr_array((matrices[self.groups.codes, 0, 0] ** (power / 2), (rows, rows)))
        _, patient, visit, group = self.visits
        places = np.full((patient.levels, matrices.shape[-1]), -1)
        places[patient.codes, visit] = rows
        together = (places >= 0)[:, :, None] & (places >= 0)[:, None]
        own = np.where(together, matrices[group[patient.representatives]], np.eye(places.shape[1]) * matrices.mean())
        values, vectors = np.linalg.eigh(own)
        patients, first, second = together.nonzero()
        roots = (vectors * values[:, None] ** (power / 2) @ vectors.mT)[together]
        return sparse.csr_array((roots, (places[patients, first], places[patients, second])))

    @property
    def advice(self) -> str:
        """For a matrix that cannot be estimated."""
        return _simpler(self.visits.covariance) if self.visits else ""


def residual_part(term: ResidualTerm, frame: Frame, data: object, outcome: Floats) -> ResidualPart:
    groups = frame.factor(term.by) if term.by else Factor.universal(len(frame))
    names = frame.level_names(term.by) if term.by else [""]
    if term.by and groups.levels < 2:
        raise ModelError(f"{label(term.by)} has only one level, so there is only one residual variance.")
    if groups.levels > MAX_RESIDUALS:
        raise ModelError(
            f"{label(term.by)} has {groups.levels:,} levels; the limit is {MAX_RESIDUALS} residual variances."
        )
    if term.structure:
        return _with_visits(term, term.structure, frame, data, outcome, groups, names)
    if term.by:
        _refuse_constant_levels(groups, names, label(term.by), outcome)
    return ResidualPart(groups, names)


def _refuse_constant_levels(groups: Factor, names: list[str], title: str, outcome: Floats, advice: str = "") -> None:
    varies = groups.totals((outcome != outcome[groups.representatives][groups.codes]).astype(float)) > 0
    if not varies.all():
        level = int(np.argmin(varies))
        cause = "has only one row" if groups.sizes[level] == 1 else "has the same outcome in every row"
        raise (VisitMatrixError if advice else ModelError)(
            f"Level {names[level]!r} of {title} {cause}, so it cannot have a residual variance of its own.{advice}"
        )


def _with_visits(
    term: ResidualTerm, structure: str, frame: Frame, data: object, outcome: Floats, groups: Factor, names: list[str]
) -> ResidualPart:
    visit, labels, doubts = _visits_in_order(term, structure, frame, data)
    covariance = Covariance(structure, len(labels), groups.levels)
    if (elements := groups.levels * len(covariance.triangle[0])) > MAX_ELEMENTS:
        raise VisitMatrixError(
            f"The visits' matrices have {elements:,} variances and covariances; the limit is {MAX_ELEMENTS}."
        )
    visits = Visits(covariance, infimum(groups, frame.factor(term.patient)), visit, groups.codes)
    _refuse_repeats(visits, term, frame, labels)
    cells = [f"{name}:{label}" if term.by else label for name in names for label in labels]
    _refuse_unseen(visits, labels, [f" in {label(term.by)} {name!r}" if term.by else "" for name in names])
    if covariance.form.is_heterogeneous:
        groups = infimum(groups, Factor(visit, len(labels)))
        _refuse_constant_levels(groups, cells, label((*term.by, *term.visit)), outcome, _simpler(covariance))
    elif term.by:
        _refuse_constant_levels(groups, names, label(term.by), outcome)
    return ResidualPart(groups, cells, visits, labels, names if term.by else [], doubts)


def _visits_in_order(
    term: ResidualTerm, structure: str, frame: Frame, data: object
) -> tuple[Integers, list[str], list[str]]:
    """Each row's place among the visits, their labels, and any doubts about which are neighbours."""
    name, column = label(term.visit), frame.labelled(term.visit[0])
    if not 2 <= len(column.labels) <= MAX_VISITS:
        raise ModelError(
            f"A covariance structure needs from 2 to {MAX_VISITS} visits, and {name!r} has {len(column.labels):,}."
        )
    if not STRUCTURES[structure].needs_order:
        return column.codes, list(column.labels), []
    labels, doubts = ordered_visits(name, Table(data).column(name), list(column.labels), structure)
    return relabelled(column, tuple(labels)).codes, labels, doubts


def _refuse_repeats(visits: Visits, term: ResidualTerm, frame: Frame, labels: list[str]) -> None:
    rows = infimum(visits.patient, Factor(visits.visit, len(labels)))
    if rows.levels < len(frame):
        row = rows.representatives[np.argmax(rows.sizes > 1), None]
        (patient,) = frame.level_labels(term.patient, row)
        raise ModelError(
            f"{label(term.patient)} {':'.join(patient)!r} has more than one row for {label(term.visit)} "
            f"{labels[visits.visit[row[0]]]!r}."
        )


def _refuse_unseen(visits: Visits, labels: list[str], places: list[str]) -> None:
    """Each parameter needs some patient who has both visits of an element in which it stands."""
    covariance, patient = visits.covariance, visits.patient
    seen = np.zeros((patient.levels, len(labels)))
    seen[patient.codes, visits.visit] = 1
    group = visits.group[patient.representatives]
    together = np.concatenate([(own := seen[group == at]).T @ own for at in range(covariance.groups)])
    counts = together.reshape(covariance.groups, len(labels), -1)[:, *covariance.triangle].ravel()
    unseen = np.flatnonzero(counts @ covariance.exponents == 0)
    if len(unseen):
        # The last is a variance if any is, and a visit that nobody has is the plainer cause.
        at, element = divmod(int(np.argmax(covariance.exponents[:, unseen[-1]] >= 1)), len(covariance.triangle[0]))
        later, earlier = (labels[visit[element]] for visit in covariance.triangle)
        lack = f"visit {later!r}" if later == earlier else f"both visit {earlier!r} and visit {later!r}"
        raise VisitMatrixError(
            f"No patient{places[at]} has {lack}, so the {covariance.name} matrix cannot be estimated."
            + _simpler(covariance)
        )


def _simpler(covariance: Covariance) -> str:
    choices = []
    if simpler := covariance.form.simpler:
        choices.append(f"a simpler structure, such as {' or '.join(simpler)}")
    if covariance.groups > 1:
        choices.append("one matrix for all the groups")
    return f" Try {', or '.join(choices)}." if choices else ""
