"""Whether a trial is still the orthogonal design that was randomised and, if not, where it falls short."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from ixtrial import limits
from ixtrial.engines.formulas import regression_formula
from ixtrial.errors import listed
from ixtrial.findings import Finding, note
from ixtrial.model.model import Model
from pure import ModelError, NotOrthogonalError
from pure.entrances.structure import Structure, balanced_structure


@dataclass(frozen=True, eq=False)
class Balance:
    structure: Structure | None  # None where the analysis by strata does not apply
    cells: pd.MultiIndex  # those that the design calls for, empty ones included
    short_cells: pd.DataFrame  # a column for each factor, and the patients in the cell
    notes: list[Finding]


def check_balance(patients: pd.DataFrame, model: Model) -> Balance:
    roles = model.roles
    if not model.strata:
        # Balance matters only to the analysis by strata, which is for the paper's kind of model.
        cells = pd.MultiIndex.from_frame(patients[roles.factors].drop_duplicates())
        return Balance(None, cells, pd.DataFrame(columns=[*roles.factors, "patients"]), [])
    sizes = _cell_sizes(patients, model)
    short = sizes[sizes < sizes.max()].sort_values(kind="stable")
    short_cells = short.index.to_frame(index=False)
    short_cells.insert(short_cells.shape[1], "patients", short.to_numpy(), allow_duplicates=True)
    structure, cause = None, ""
    if len(short):
        examples = [
            f"{', '.join(f'{name} {label}' for name, label in zip(roles.factors, cell, strict=True))} has {size}"
            for cell, size in short.head(5).items()
        ]
        if len(short) > len(examples):
            examples.append(f"and {len(short) - len(examples):,} more")
        count = f"{len(short):,} of {len(sizes):,} cells {'is' if len(short) == 1 else 'are'}"
        cause = f"{count} short of {sizes.max()} patients ({'; '.join(examples)})"
    elif uneven := _uneven_therapists(patients, model):
        cause = uneven
    elif roles.covariates:
        cause = "the analysis adjusts for covariates, which were not balanced by the randomisation"
    else:
        try:
            structure = balanced_structure(regression_formula(model), patients, model.contrasts)
        except NotOrthogonalError as error:
            cause = str(error).rstrip(".")
        except ModelError as error:
            withheld = note("no-strata", f"{error} The F tests by strata are withheld, and the results are REML's.")
            return Balance(None, sizes.index, short_cells, [withheld])
    withheld = note(
        "not-orthogonal",
        f"The design is not orthogonal: {cause}. The F tests by strata are withheld, and the results are REML's.",
    )
    return Balance(structure, sizes.index, short_cells, [withheld] if cause else [])


def _cell_sizes(patients: pd.DataFrame, model: Model) -> pd.Series:
    """Patients in every cell that the design calls for, empty ones included."""
    roles = model.roles
    units = [name for name in (roles.therapist, roles.centre) if name] or roles.factors[:1]
    grid = patients[units].drop_duplicates()
    for name in (name for name in roles.factors if name not in units):
        # A factor that is nested in another is crossed only within it.
        pairs = [patients[[name, other]].drop_duplicates() for other in grid.columns]
        within = [pair for pair in pairs if any(not pair[column].duplicated().any() for column in pair)]
        if within:
            grid = grid.merge(within[0])
        else:
            levels = patients[[name]].drop_duplicates()
            limits.check("cells in the design", len(grid) * len(levels), limits.DESIGN_CELLS, "Are the roles right?")
            grid = grid.merge(levels, how="cross")
    index = pd.MultiIndex.from_frame(grid[roles.factors].sort_values(roles.factors))
    return patients.groupby(roles.factors, observed=True).size().reindex(index, fill_value=0)


def _uneven_therapists(patients: pd.DataFrame, model: Model) -> str:
    roles = model.roles
    if roles.therapist is None:
        return ""
    for name in (roles.centre, *roles.interventions) if roles.centre else roles.interventions:
        counts = patients.groupby(name, observed=True)[roles.therapist].nunique()
        if counts.nunique() > 1:
            fewest = listed(f"{name} {label} has {count}" for label, count in counts[counts < counts.max()].items())
            return f"the numbers of therapists are unequal ({fewest}, against {counts.max()} elsewhere)"
    return ""
