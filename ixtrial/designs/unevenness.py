"""What a design loses when it is not orthogonal."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ixtrial.designs.design import Design, is_even
from ixtrial.designs.outline import labels
from ixtrial.designs.roster import Roster, arm_names, has_therapist
from ixtrial.errors import listed
from ixtrial.output import numbers
from ixtrial.output.document import Section, Table
from ixtrial.output.numbers import Numbers, table

COLUMNS = ["unit", "count", "effective_count", "efficiency"]
# A roster that is longer, or wider, is left to the design file.
MOST_THERAPISTS, MOST_BATCHES = 60, 12


def losses(design: Design) -> pd.DataFrame:
    """For each kind of unit, Kish's effective number: how many of one size would weigh as these do in a plain mean."""
    if is_even(design):
        return pd.DataFrame(columns=COLUMNS)
    roster = Roster.of(design)
    caseloads, rows = roster.caseloads, []
    units = {
        "therapists": caseloads.sum(axis=1) if design.therapists is not False else [],
        "batches": caseloads.sum(axis=0),
        "centres": np.bincount(roster.centre, caseloads.sum(axis=1)),
    }
    for unit, patients in units.items():
        if len(patients) > 1:
            effective = np.sum(patients) ** 2 / np.square(patients).sum()
            rows.append((unit, len(patients), effective, effective / len(patients)))
    return pd.DataFrame(rows, columns=COLUMNS)


def losses_in_words(design: Design) -> list[str]:
    roster, causes = Roster.of(design), []
    if design.untreated:
        causes.append("an arm has no therapist")
    if np.ptp(np.bincount(roster.centre)):
        causes.append("the centres have different numbers of therapists")
    if absences := int((roster.replicates == 0).sum()):
        causes.append(f"{absences:,} of the {roster.replicates.size:,} caseloads in a batch are empty")
    if np.ptp(roster.replicates[roster.replicates > 0]):
        causes.append("the caseloads differ")
    causes = causes or ["the interventions have different numbers of therapists"]
    notes = [
        f"The design is not orthogonal: {listed(causes)}. It has no strata, and so no F tests by ANOVA: the analysis "
        "is by REML alone. ixtrial power gives its power."
    ]
    if design.nested and not is_even(design):
        notes.append(
            "With therapists nested in interventions, uneven caseloads also make the arms' shares differ between "
            "blocks, so an arm can be partly confounded with a batch or a centre."
        )
    elif design.therapists is not False and has_therapist(design).sum() > 1:
        notes.append(
            "Each therapist still delivers the interventions equally often in each batch, so therapists' and "
            "batches' own effects cancel from their comparison."
        )
    return notes


def uneven_sections(design: Design, lost: pd.DataFrame) -> list[Section]:
    sections = [Section("Patients", [_patients(design)])]
    if len(lost):
        columns = {
            "Unit": [unit.capitalize() for unit in lost["unit"]],
            "Number": Numbers(f"{count:,}" for count in lost["count"]),
            "Effective number": Numbers(numbers.fixed(count, 1) for count in lost["effective_count"]),
            "Efficiency": Numbers(f"{share:.0%}" for share in lost["efficiency"]),
        }
        caption = (
            "A plain mean is as exposed to these units' effects as it would be to the effective number, all of one "
            "size. REML weights them better, so it loses no more than this."
        )
        sections.append(Section("What is lost", [table(columns, caption)]))
    return sections


def _patients(design: Design) -> Table:
    roster = Roster.of(design)
    names, counts = list(roster.names), list(roster.caseloads)
    if len(names) > MOST_THERAPISTS or is_even(design):
        names = [name for name in arm_names(design) if name not in design.untreated]
        counts = list(roster.delivers[:, has_therapist(design)].T @ roster.replicates)
    names += [f"{arm} (no therapist)" for arm in design.untreated]
    counts += [roster.untreated.sum(axis=0)] * len(design.untreated)
    batches = labels(design.batches) if 1 < roster.replicates.shape[1] <= MOST_BATCHES else []
    columns = {"": names}
    for at, batch in enumerate(batches):
        columns[f"Batch {batch}" if batch.isdecimal() or batch == "All" else batch] = Numbers(
            f"{own[at]:,}" for own in counts
        )
    return table(columns | {"All": Numbers(f"{own.sum():,}" for own in counts)})
