"""An even design's structure at any size.

Which factor is finer than which does not depend on the sizes, so it is derived once, by the code that analyses data,
from a trial with two of everything. Only the numbers of levels are then scaled up.

An uneven design, or one with an untreated arm, has the shape of the even one with its therapists and mean caseload.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from ixtrial.designs.design import Design, has_roster
from ixtrial.designs.outline import size
from ixtrial.designs.roster import Roster, treated_arms
from ixtrial.designs.systematic import design_roles, systematic_design
from ixtrial.families import DEFAULT
from ixtrial.model.choice import dictated_model
from ixtrial.model.model import Model, Term
from ixtrial.model.strata import model_structure
from pure.entrances.structure import Structure

Axes = frozenset[str]


@dataclass(frozen=True, eq=False)
class Shape:
    design: Design
    sizes: dict[str, Any]  # as `Design.sizes`, but means where the design is uneven
    nested: bool
    model: Model
    miniature: Structure
    present: Axes  # those that have several levels

    @classmethod
    def of(cls, design: Design, fixed: tuple[str, ...] = (), pooled: bool = True) -> Shape:
        """Unless `pooled`, the finest term stays apart from the residual even with one patient in a cell."""
        sizes, nested = mean_sizes(design), design.nested and treated_arms(design) > 1
        team = sizes["therapists"] / (treated_arms(design) if nested else 1)
        several = {
            # An untreated arm tells a centre's effect from that of its one therapist.
            "T": team > 1 or bool(design.untreated),
            "B": sizes["batches"] > 1,
            "C": sizes["centres"] > 1,
            "": sizes["replicates"] > 1 or not pooled,
        }
        present = frozenset([*design.factors, *(axis for axis in several if several[axis])])
        model, structure = _miniature(tuple(design.factors), design.therapists is not False, nested, present, fixed)
        return cls(design, sizes, nested, model, structure, present)

    def axes(self, term: Term) -> Axes:
        """The sizes whose product is a term's number of levels; a therapist belongs to a centre."""
        axes = set(term)
        if "T" in term:
            axes |= {"C", *(self.design.factors if self.nested else ())}
        return self.present & axes

    def structure(self, **sizes: Any) -> Structure:
        """With any of `Design.sizes` changed; arrays give a leading axis of designs."""
        lengths, miniature = self._lengths(self.sizes | sizes), self.miniature
        terms = {":".join(term): self.axes(term) for term in (*self.model.fixed, *self.model.groups)}
        terms |= {"Mean": frozenset(), "Residual": self.present}
        levels = []
        for below in miniature.finer.T:
            # A supremum has the axes that are common to the terms below it.
            finer = [
                terms[name] for name, is_below in zip(miniature.names, below, strict=True) if is_below and name in terms
            ]
            levels.append(math.prod(lengths[axis] for axis in sorted(frozenset.intersection(*finer))))
        return replace(miniature, levels=np.stack(np.broadcast_arrays(*levels), axis=-1))

    def _lengths(self, sizes: Mapping[str, Any]) -> dict[str, Any]:
        """The replicates' axis has no name, so that no factor's can clash with it."""
        therapists = sizes["therapists"]
        if self.nested:
            arms = treated_arms(self.design)
            therapists = therapists / arms if isinstance(therapists, float) else therapists // arms
        factors = {name: size(levels) for name, levels in self.design.factors.items()}
        return factors | {"T": therapists, "B": sizes["batches"], "C": sizes["centres"], "": sizes["replicates"]}


def mean_sizes(design: Design) -> dict[str, Any]:
    """With no therapists, a centre counts as one."""
    sizes: dict[str, Any] = design.sizes | {"therapists": max(design.sizes["therapists"], 1)}
    if not has_roster(design):
        return sizes
    roster = Roster.of(design)
    if roster.is_even:
        return sizes | {"replicates": int(roster.replicates[0, 0])}
    return sizes | {"therapists": len(roster.names) / sizes["centres"], "replicates": float(roster.replicates.mean())}


@lru_cache(maxsize=64)
def _miniature(
    factors: tuple[str, ...], has_therapists: bool, nested: bool, present: Axes, fixed: tuple[str, ...]
) -> tuple[Model, Structure]:
    therapists, replicates, batches, centres = (2 if axis in present else 1 for axis in ("T", "", "B", "C"))
    if nested:
        therapists *= 2 ** len(factors)
    design = Design(dict.fromkeys(factors, 2), has_therapists and therapists, replicates, batches, centres, nested)
    rows = systematic_design(design).astype("category")
    model = dictated_model(rows, design_roles(design, fixed), DEFAULT)
    return model, model_structure(rows, model)
