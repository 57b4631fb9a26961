"""The systematic design of section 3: every row that a trial will have, before any is randomised."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ixtrial import limits
from ixtrial.arrays import Integers
from ixtrial.data.columns.roles import Roles
from ixtrial.designs.design import Design
from ixtrial.designs.outline import size
from ixtrial.designs.roster import Roster, has_therapist
from ixtrial.errors import InputError, quoted

TREATED = "treated"


def planned_cells(design: Design) -> tuple[pd.DataFrame, Integers]:
    """Each combination that has patients, and how many. Levels are counted from 0.

    The columns are C, B, T and those of `design.factors`. If an arm has no therapist there is also `treated`, which is
    0 in that arm; its T is then a placeholder for each centre, numbered on from the therapists.

    Cells run through centres, batches, therapists and interventions, the last fastest, and a block's untreated arms
    follow its therapists. Randomisation lists are keyed on this order, so it must never change.
    """
    roster = Roster.of(design)
    centres, is_treated = np.arange(len(roster.untreated)), has_therapist(design)
    centre = np.concatenate([roster.centre, centres])
    replicates = np.vstack([roster.replicates, roster.untreated])
    delivers = np.vstack([roster.delivers, np.tile(~is_treated, (len(centres), 1))])
    therapist, batch, arm = np.nonzero((replicates > 0)[:, :, None] & delivers[:, None, :])
    order = np.lexsort((arm, therapist, batch, centre[therapist]))
    therapist, batch, arm = therapist[order], batch[order], arm[order]
    levels = np.unravel_index(arm, [size(levels) for levels in design.factors.values()])
    columns = {"C": centre[therapist], "B": batch, "T": therapist, **dict(zip(design.factors, levels, strict=True))}
    if design.untreated:
        columns[TREATED] = is_treated[arm].astype(int)
    return pd.DataFrame(columns), replicates[therapist, batch]


def systematic_design(design: Design) -> pd.DataFrame:
    """A row for each patient of `planned_cells`."""
    limits.check("patients", design.patients, limits.ROWS)
    cells, patients = planned_cells(design)
    return cells.iloc[np.arange(len(cells)).repeat(patients)].reset_index(drop=True)


def arm_numbers(design: Design, rows: pd.DataFrame) -> Integers:
    """Each row's place among the interventions, or among the combinations of several factors."""
    factors = design.factors
    return np.ravel_multi_index([rows[name].to_numpy(int) for name in factors], list(map(size, factors.values())))


def holders(design: Design, rows: pd.DataFrame) -> Integers:
    """For each row of the systematic design, the therapist who must be available for it to be allocated.

    An untreated row that needed nobody would grow likelier whenever therapists were away, and patients who came at
    such times would gather in that arm. So a block's untreated rows are dealt to its therapists, by their caseloads.
    """
    therapists = rows["T"].to_numpy().copy()
    if not design.untreated:
        return therapists
    is_treated, arms = rows[TREATED].to_numpy() == 1, arm_numbers(design, rows)
    for block in rows.groupby(["C", "B"]).indices.values():
        treated, others = block[is_treated[block]], block[~is_treated[block]]
        for arm in np.unique(arms[others]):
            own = others[arms[others] == arm]
            therapists[own] = therapists[treated[(2 * np.arange(len(own)) + 1) * len(treated) // (2 * len(own))]]
    return therapists


def design_roles(design: Design, fixed: Sequence[str] = ()) -> Roles:
    """`fixed` holds C or B, where the analysis will take them as fixed effects."""
    sizes = design.sizes
    return Roles(
        "y",
        tuple(design.factors),
        None if design.therapists is False else "T",
        "B" if sizes["batches"] > 1 else None,
        "C" if sizes["centres"] > 1 else None,
        fixed=tuple(name for name in fixed if sizes["centres" if name == "C" else "batches"] > 1),
        treated=TREATED if design.untreated else None,
    )


def fixed_blocks(given: str | Sequence[str]) -> tuple[str, ...]:
    """From the words that `analyse` takes."""
    letters = {"centre": "C", "center": "C", "batch": "B"}
    names = [str(name).strip().casefold() for name in ([given] if isinstance(given, str) else given or ())]
    if unknown := [name for name in names if name not in letters]:
        raise InputError(f"--fixed takes centre or batch, not {quoted(unknown[0])}.")
    return tuple(letter for letter in "CB" if letter in map(letters.get, names))


def as_patients(cells: pd.DataFrame, sizes: Integers, roles: Roles) -> pd.DataFrame:
    """As `dictated_model` takes them. A third patient in a cell would change no term, so each has at most two."""
    rows = cells.iloc[np.arange(len(cells)).repeat(np.minimum(sizes, 2))]
    return rows.astype(dict.fromkeys(roles.factors, "category"))
