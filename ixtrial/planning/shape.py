"""A design's structure at any size.

Which factor is finer than which does not depend on the sizes, so it is derived once, by the code that analyses data,
from a trial with two of everything. Only the numbers of levels are then scaled up.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ixtrial.model.choice import dictated_model
from ixtrial.model.model import Model, Term
from ixtrial.model.strata import model_structure
from ixtrial.planning.design import Design, size
from ixtrial.planning.systematic import design_roles, systematic_design
from pure.entrances.structure import Structure

Axes = frozenset[str]


@dataclass(frozen=True, eq=False)
class Shape:
    design: Design
    model: Model
    miniature: Structure

    @classmethod
    def of(cls, design: Design) -> Shape:
        factors = dict.fromkeys(design.factors, 2)
        small = {name: min(count, 2) for name, count in design.sizes.items()}
        if design.nested:
            small["therapists"] = min(design.sizes["therapists"] // design.treatments, 2) * 2 ** len(factors)
        rows = systematic_design(Design(factors, nested=design.nested, **small)).astype("category")
        model = dictated_model(rows, design_roles(design))
        return cls(design, model, model_structure(rows, model))

    def axes(self, term: Term) -> Axes:
        """The sizes whose product is a term's number of levels; a therapist belongs to a centre."""
        axes = set(term)
        if "T" in term:
            axes |= {"C", *(self.design.factors if self.design.nested else ())}
        return frozenset(axis for axis in axes if self._lengths(self.design.sizes)[axis] > 1)

    @property
    def every_axis(self) -> Axes:
        return self.axes((*self.design.factors, "T", "B", ""))

    def structure(self, **sizes: Any) -> Structure:
        """With any of `Design.sizes` changed; arrays give a leading axis of designs."""
        lengths = self._lengths(self.design.sizes | sizes)
        terms = {":".join(term): self.axes(term) for term in (*self.model.effects, *self.model.groups)}
        terms |= {"Mean": frozenset(), "Residual": self.every_axis}
        levels = [math.prod(lengths[axis] for axis in terms[name]) for name in self.miniature.names]
        return replace(self.miniature, levels=np.stack(np.broadcast_arrays(*levels), axis=-1))

    def _lengths(self, sizes: Mapping[str, Any]) -> dict[str, Any]:
        """The replicates' axis has no name, so that no factor's can clash with it."""
        design = self.design
        therapists = sizes["therapists"] // (design.treatments if design.nested else 1)
        factors = {name: size(levels) for name, levels in design.factors.items()}
        return factors | {"T": therapists, "B": sizes["batches"], "C": sizes["centres"], "": sizes["replicates"]}
