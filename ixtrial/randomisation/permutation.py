"""The randomisation itself. docs/formats.md specifies it; a seed must give the same list for ever."""

from __future__ import annotations

import hmac
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ixtrial.designs.design import Design
from ixtrial.designs.outline import Levels
from ixtrial.designs.roster import therapist_names
from ixtrial.designs.systematic import TREATED, systematic_design

ALGORITHM = "hmac-sha256-1"


def block_order(seed: str, centre: int, batch: int, rows: int) -> list[int]:
    """A block's rows, counted from 1 like its centre and batch, in ascending order of their keyed hashes."""
    key = seed.encode()
    return sorted(range(1, rows + 1), key=lambda row: hmac.digest(key, f"{centre}:{batch}:{row}".encode(), "sha256"))


def randomised_design(design: Design, seed: str) -> pd.DataFrame:
    """The systematic design with each block permuted, and each row's position in its block."""
    rows, order, positions = systematic_design(design), list[int](), list[int]()
    for (centre, batch), length in rows.value_counts(["C", "B"]).sort_index().items():
        first = len(order)
        order += [first + row - 1 for row in block_order(seed, centre + 1, batch + 1, length)]
        positions += range(1, length + 1)
    return rows.iloc[order].reset_index(drop=True).assign(position=positions)


def named(design: Design, codes: pd.DataFrame) -> pd.DataFrame:
    """Levels under the user's names, or numbered from 1. An untreated patient's therapist is None."""
    lone = not isinstance(design.interventions, dict)
    columns: dict[str, tuple[str, Levels]] = {
        "C": ("centre", design.centres),
        "B": ("batch", design.batches),
        **{name: ("intervention" if lone else name, levels) for name, levels in design.factors.items()},
    }
    table = pd.DataFrame(
        {
            heading: codes[name] + 1 if isinstance(levels, int) else np.array(levels, object)[codes[name]]
            for name, (heading, levels) in columns.items()
        }
    )
    if design.therapists is not False:
        table["therapist"] = _therapists(design, codes)
    if "position" in codes:
        table.insert(2, "position", codes["position"])
    return table


def _therapists(design: Design, codes: pd.DataFrame) -> pd.Series:
    teams = design.therapists.values() if isinstance(design.therapists, Mapping) else [design.therapists]
    therapists = codes["T"] + 1
    if not any(isinstance(team, int) for team in teams):
        therapists = codes["T"].map(dict(enumerate(therapist_names(design)))).astype(object)
    return therapists.astype(object).where(codes[TREATED] == 1, None) if design.untreated else therapists
