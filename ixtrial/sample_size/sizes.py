"""The sizes of a design that can be solved for, and the values that each can take."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ixtrial.designs.design import Design, has_roster, with_batches
from ixtrial.designs.roster import Roster, treated_arms
from ixtrial.sample_size.assumptions import Assumptions

SIZES = ("therapists", "replicates", "batches", "centres")
LARGEST = 2_000
RATIO_STEP = 0.1


def present_sizes(design: Design) -> list[str]:
    """Those that the design has several of, or must have, and that can change without a new roster."""
    names = [name for name in SIZES if name in ("therapists", "replicates") or design.sizes[name] > 1]
    return [name for name in names if obstacle(design, name) is None]


def obstacle(design: Design, name: str) -> str | None:
    """Why a size cannot be varied, if it cannot."""
    if name == "therapists" and design.therapists is False:
        return "the design has no therapists"
    if has_roster(design) and name in ("therapists", "centres"):
        return "the design lists its own therapists and caseloads, so add to those in the design file"
    if name == "replicates" and design.caseloads and len(design.caseloads) == len(Roster.of(design).names):
        return "every caseload is given, so change those in the design file"
    return None


def current(design: Design, name: str) -> Any:
    return (design.ratio or 1.0) if name == "ratio" else design.sizes[name]


def resized(design: Design, **sizes: Any) -> Design:
    """Names are given up where they no longer fit."""
    changed: dict[str, Any] = {
        name: round(float(count), 6) if name == "ratio" else int(count)
        for name, count in sizes.items()
        if count != current(design, name)
    }
    if "batches" in changed:
        design = with_batches(_with_numbered_batches(design), changed.pop("batches"))
    if "centres" in changed and design.therapists is not False:
        changed.setdefault("therapists", design.sizes["therapists"])
    return replace(design, **changed)


def _with_numbered_batches(design: Design) -> Design:
    if isinstance(design.batches, int) or not (design.first_batch or design.last_batch):
        return design
    roster = Roster.of(design)
    caseloads = dict(zip(roster.names, roster.caseloads.tolist(), strict=True))
    return replace(design, caseloads=caseloads, first_batch=None, last_batch=None)


def with_room(assumptions: Assumptions, *names: str) -> Assumptions:
    """With at least two of each size that is to vary, so that the model has its terms."""
    design = assumptions.design
    least = {name: 2 * _step(design, name) for name in names if name not in ("replicates", "ratio")}
    return assumptions.changed(design=resized(design, **{name: max(design.sizes[name], least[name]) for name in least}))


def choices(design: Design, name: str) -> np.ndarray:
    """One batch or one centre is no choice, as the result would then hold for that one alone."""
    if name == "ratio":
        return np.arange(1, 51) * RATIO_STEP
    if name == "batches" and has_roster(design):
        return np.arange(max(design.sizes["batches"], 2), LARGEST + 1)
    can_be_one = name == "replicates" or (name == "therapists" and design.sizes["centres"] > 1)
    is_alone = design.therapists is False and design.sizes["centres"] == design.sizes["batches"] == 1
    return np.arange(1 if can_be_one and not is_alone else 2, (LARGEST * 50 if is_alone else LARGEST) + 1) * _step(
        design, name
    )


def _step(design: Design, name: str) -> int:
    return treated_arms(design) if design.nested and name == "therapists" else 1
