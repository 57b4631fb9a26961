"""A covariance matrix for each patient's visits, as a stage below the first tier. docs/method.md has the notation.

The stage's variances are the matrices' elements, in units of the last of them. A pattern is a set of visits in one
group, and its patients share one factorisation.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pure.arrays import Booleans, Floats, Integers
from pure.errors import ModelError
from pure.factors import Factor
from pure.reml.cholesky import inverse_cholesky
from pure.reml.cross_products import sparse_entries
from pure.reml.layout import Layout, position_within
from pure.reml.tier import Bundles
from pure.reml.visit_covariance import Covariance

MAX_SANDWICH_ENTRIES = 150_000_000


class Visits(NamedTuple):
    """Whose each row is, and when."""

    covariance: Covariance
    patient: Factor
    visit: Integers  # (rows,)
    group: Integers  # (rows,)


@dataclass(frozen=True, eq=False)
class PatientRows:
    """F for each patient, times the roots of the weights, with zeros for a missed visit.

    Patients lie in slots, in bundles that share a block of the first tier and a group. A spare slot has no visits.
    """

    covariance: Covariance
    rows: Floats  # (runs, slots, visits, columns)
    bundles: Bundles
    pattern: Integers  # (slots,)
    members: list[Integers]  # each pattern's slots
    seen: Booleans  # (patterns, visits)
    group: Integers  # (patterns,)

    def of_runs(self, runs: Integers | slice) -> PatientRows:
        return replace(self, rows=self.rows[runs])

    @property
    def outcomes(self) -> Floats:
        return self.rows[..., -1]


def patient_rows(layout: Layout, visits: Visits, fixed: Floats, outcomes: Floats, weights: Floats) -> PatientRows:
    """`fixed` is (rows, p), `outcomes` is (runs, rows) and `weights` is (rows,)."""
    covariance, patient, visit, group = visits
    first, random = layout.tiers[0], sum(tier.width for tier in layout.tiers[:-1])
    parent = covariance.groups * first.block + group
    bundles = Bundles.of(np.bincount(parent[patient.representatives], minlength=first.blocks * covariance.groups))
    slot = bundles.size * bundles.first[parent] + position_within(patient, parent)[patient.codes]

    roots, (index, values) = np.sqrt(weights), sparse_entries(layout, layout.tiers[:-1])
    rows = np.zeros((len(outcomes), bundles.blocks, covariance.visits, random + fixed.shape[1] + 1))
    rows[:, slot[:, None], visit[:, None], index] = values * roots[:, None]
    rows[:, slot, visit, random:-1] = fixed * roots[:, None]
    rows[:, slot, visit, -1] = outcomes * roots

    # A pattern's code has a bit for each visit, and the group above those.
    codes = np.bincount(slot, 2.0**visit, bundles.blocks).astype(np.intp)
    codes[slot] += group << covariance.visits
    distinct, pattern, counts = np.unique(codes, return_inverse=True, return_counts=True)
    members = np.split(np.argsort(pattern, kind="stable"), counts.cumsum()[:-1])
    seen = (distinct[:, None] >> np.arange(covariance.visits)) % 2 == 1
    return PatientRows(covariance, rows, bundles, pattern, members, seen, distinct >> covariance.visits)


class VisitStage:
    """W is the inverse of each patient's matrix, with zeros for a missed visit."""

    def __init__(self, patients: PatientRows, ratios: Floats) -> None:
        self._patients, self._covariance = patients, patients.covariance
        self._members = patients.members
        both = patients.seen[:, :, None] & patients.seen[:, None]
        matrices = self._covariance.matrices(ratios)[:, patients.group]
        whiteners, log_determinants = inverse_cholesky(np.where(both, matrices, np.eye(self._covariance.visits)))
        self._inverses = whiteners.mT @ whiteners * both  # (runs, patterns, visits, visits)
        self._sizes = np.array([len(slots) for slots in patients.members])
        self._in_group = np.eye(self._covariance.groups)[patients.group].T
        self._weighed = self._inverses[:, patients.pattern] @ patients.rows  # WF
        self.log_determinant = log_determinants * self._sizes
        self.schur = self._by_block(patients.bundles.gram(patients.rows, self._weighed)).sum(axis=2)

    def tangents(self) -> Floats:
        runs, slots, visits, columns = self._weighed.shape
        blocks, groups, elements = self.schur.shape[1], self._covariance.groups, len(self._covariance.triangle[0])
        tangents, start = np.empty((runs, blocks * groups, elements, columns, columns)), 0
        for visit in range(visits):
            up_to = self._weighed[:, :, : visit + 1].reshape(runs, slots, 1, -1)
            products = self._patients.bundles.gram(up_to, self._weighed[:, :, visit, None])
            products = products.reshape(runs, blocks * groups, visit + 1, columns, columns)
            np.add(products[:, :, :-1], products[:, :, :-1].mT, out=tangents[:, :, start : start + visit])
            tangents[:, :, start + visit] = products[:, :, -1]
            start += visit + 1
        return tangents.reshape(runs, blocks, groups * elements, columns, columns)[:, :, :-1]

    def traces(self, root: Floats) -> tuple[Floats, Floats]:
        reach = self._times(root).swapaxes(2, 3)
        runs, _, _, visits = reach.shape
        explained = np.stack([_squares(reach[:, slots].reshape(runs, -1, visits)) for slots in self._members], axis=1)
        every = self._inverses * self._sizes[:, None, None]
        by_group = self._in_group @ every.reshape(runs, -1, visits * visits)
        traces = self._folded(by_group.reshape(runs, -1, visits, visits)).reshape(runs, -1)
        return traces[:, :-1], self._through_inverses(every - 2 * explained, 1)

    def sandwiches(self, coefficients: Floats) -> Floats:
        visits, n = self._covariance.visits, coefficients.shape[-1]
        if (visits * n) ** 2 * max(self._covariance.groups**2 * visits**2, len(self._members)) > MAX_SANDWICH_ENTRIES:
            raise ModelError(
                f"With {visits} visits and {n} coefficients, Kenward-Roger tests need more than the limit of "
                f"{MAX_SANDWICH_ENTRIES:,} numbers. Use Satterthwaite's df."
            )
        rows = self._times(coefficients).reshape(len(coefficients), -1, visits * n)
        return self._through_inverses(np.stack([_squares(rows[:, slots]) for slots in self._members], axis=1), n)

    def _by_block(self, of_parents: Floats) -> Floats:
        return of_parents.reshape(len(of_parents), -1, self._covariance.groups, *of_parents.shape[2:])

    def _times(self, coefficients: Floats) -> Floats:
        """WF times each block's coefficients: (runs, slots, visits, n)."""
        return self._patients.bundles.times(self._weighed, np.repeat(coefficients, self._covariance.groups, axis=1))

    def _folded(self, matrices: Floats) -> Floats:
        """tr(M E_i) for each element i of one group: (..., visits, visits) -> (..., elements)."""
        later, earlier = self._covariance.triangle
        return matrices[..., later, earlier] + matrices[..., earlier, later] * (later != earlier)

    def _through_inverses(self, squares: Floats, n: int) -> Floats:
        """The sum over patients of U'E_i W E_j U, from each pattern's sum of squares of U (visits, n), flattened."""
        (runs, patterns, visits, _), groups = self._inverses.shape, self._covariance.groups
        inverses = self._in_group[:, None] * self._inverses.reshape(runs, 1, patterns, -1).mT
        products = inverses @ squares.reshape(runs, 1, patterns, -1)
        # W has the visits b and c, and the two U have a and d.
        products = products.reshape(runs, groups, visits, visits, visits, n, visits, n)
        folded = self._folded(np.einsum("rgxycdi->rgixycd", self._folded(np.einsum("rgbcaxdy->rgxycdab", products))))
        # No patient is in two groups.
        whole = np.einsum("rgixyj,gh->rgixhjy", folded, np.eye(groups))
        size = groups * len(self._covariance.triangle[0]) * n
        return whole.reshape(runs, size, size)[:, :-n, :-n]


def _squares(rows: Floats) -> Floats:
    return rows.mT @ rows
