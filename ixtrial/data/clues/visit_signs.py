"""Rows that are visits of one patient, found from the pattern of the columns, whatever they are called."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from ixtrial.data.clues.likely import as_typed, baseline_advice, baseline_columns
from ixtrial.data.columns.labels import present_labels, written_labels
from ixtrial.data.columns.roles import Roles
from ixtrial.data.columns.visit_order import Basis, Listing, baseline_visit
from ixtrial.data.reading.sheet import Sheet
from ixtrial.errors import InputError, listed, quoted
from ixtrial.findings import Finding, caution
from ixtrial.settings import Settings
from pure.entrances.columns import level_order

MOST_VISITS = 60
# Of the repeats of an identifier, the share that keep its allocation: a few patients do change therapist.
CONSISTENT = 0.9
# How rarely an unrelated column may look like an identifier.
CHANCE = 1e-6
VISIT_NAME = re.compile(r"a?visit(?:[ _]?(?:n|no|num|number|name))?|time[ _]?point|redcap_event_name", re.IGNORECASE)


def refuse_visits_without_allocation(sheet: Sheet, table: pd.DataFrame, roles: Roles) -> None:
    """REDCap gives the allocation only on a patient's first row. Leaving out the others would analyse the baseline."""
    allocated = table[list(roles.interventions)].notna().any(axis=1)
    loose = table[roles.outcome].notna() & table[roles.factors].isna().all(axis=1)
    if not loose.any() or not allocated.any():
        return
    for name, codes in _coded_columns(sheet, roles):
        known = codes[allocated]
        matched = codes[loose].isin(known.dropna())
        looks_like_it = matched.sum() >= 3 and matched.mean() >= CONSISTENT and known.is_unique
        if looks_like_it or (name == roles.patient and matched.any()):
            row = matched.idxmax()
            first = (known == codes[row]).idxmax()
            raise InputError(
                f"Row {row} has an outcome but no allocation, and the same {name} as row {first}, which has one. So "
                f"the rows are visits. {how_to_choose_a_visit(sheet, codes, roles, name)}"
            )


def visits_caution(sheet: Sheet, patients: pd.DataFrame, roles: Roles) -> Finding | None:
    """For a column that behaves as a patient's identifier does or, failing that, one named as a visit's is."""
    if roles.names_patients:
        return None
    sheet = sheet.only(patients.index)
    consequence = "Every row was counted as a patient of its own, so the interval and p are not to be trusted."
    if candidates := list(_identifiers(sheet, patients, roles)):
        name, codes = max(candidates, key=lambda candidate: candidate[1].nunique())
        return caution(
            "rows-are-visits",
            f"The rows look like visits, or like patients in groups: column {name} marks {codes.nunique():,} sets of "
            f"rows among {len(codes):,}, each with one allocation. {consequence} "
            + how_to_choose_a_visit(sheet, codes, roles, name),
        )
    for name, codes in _coded_columns(sheet, roles):
        if VISIT_NAME.fullmatch(name) and 1 < codes.nunique() <= MOST_VISITS and roles.patient is None:
            return caution(
                "rows-are-visits",
                f"The rows look like visits, from column {name}. {consequence} Choose one with --where {name}=VALUE, "
                f"or analyse them all with --visit {name} and --patient COLUMN.",
            )
    return None


def how_to_choose_a_visit(sheet: Sheet, patients: pd.Series, roles: Roles, column: str) -> str:
    """`patients` identifies the patient in some or all of the rows, from `column`."""
    naming = "" if column == roles.patient else f"--patient {column} and "
    known = patients.dropna()
    # A column called wave or period is taken for the batch.
    visit = _visit_column(known, dict(_coded_columns(sheet.only(known.index), replace(roles, batch=None))))
    if visit is None:
        return (
            f"Keep one row for each patient, or choose one visit with {naming}--where COLUMN=VALUE, or analyse them "
            f"all with {naming}--visit COLUMN."
        )
    labels = _visits_with_outcome(sheet, visit, roles.outcome)
    advice = (
        f"Analyse every visit with {naming}{as_typed('visit', visit)}, adding --at VALUE if the primary visit is not "
        f"the last. Or choose one visit with {naming}{as_typed('where', f'{visit}=VALUE')}; its values are "
        f"{listed(map(quoted, labels), most=16)}."
    )
    if roles.baseline:
        return advice
    if columns := baseline_columns(sheet, roles.outcome or None, [visit]):
        return f"{advice} {baseline_advice(columns, has_visits=True)}"
    if first := baseline_visit(labels):
        return f"{advice} If {visit} {first} is before treatment, add {as_typed('baseline', first)} to --visit."
    return advice


def _visits_with_outcome(sheet: Sheet, visit: str, outcome: str) -> list[str]:
    """In order, as far as their labels show it. All of them, if the outcome is not yet known."""
    visits = written_labels(sheet, visit)
    if outcome:
        visits = visits[present_labels(sheet, outcome, Settings()).notna()]
    labels = [label for label in visits.unique() if label]
    return Listing(sorted(labels, key=lambda label: level_order(label)[0]), Basis.NONE).order(labels).labels


def _visit_column(patients: pd.Series, columns: dict[str, pd.Series]) -> str | None:
    """The column of fewest values that tells each patient's rows apart, if it has not many more than they need."""
    most = min(MOST_VISITS, 2 * patients.value_counts().max())
    for name in sorted(columns, key=lambda name: columns[name].nunique()):
        codes = columns[name]
        if codes.nunique() > most:
            break
        if codes.notna().all() and pd.DataFrame({"patient": patients, "visit": codes}).duplicated().mean() < 0.01:
            return name
    return None


def _identifiers(sheet: Sheet, patients: pd.DataFrame, roles: Roles) -> Iterator[tuple[str, pd.Series]]:
    """Each column that may identify patients who have several rows, with a number for each row's patient."""
    cells = _joined(patients, [name for name in roles.factors if name != roles.batch])
    finest, columns = _joined(patients, roles.factors), dict(_coded_columns(sheet, roles))
    few_valued = {name: codes for name, codes in columns.items() if codes.nunique() <= MOST_VISITS}
    for name, codes in columns.items():
        if _identifies_patients(codes, cells, finest):
            # With only arms to go by, a dose or a duration whose range differs between them would pass too.
            if roles.therapist or _visit_column(codes, few_valued) or are_alike(patients[roles.outcome], codes, cells):
                yield name, codes
            continue
        # Numbering may start again in each centre. So does a list's position, which recurs only across batches.
        centres = patients[roles.centre] if roles.centre and codes.nunique() > 2 else None
        if centres is not None and _identifies_patients(in_centre := _within(codes, centres), finest, finest, centres):
            yield name, in_centre
        # Numbered again in each arm or for each therapist, it shows only in the grid that it makes with the visit.
        elif _is_half_of_a_grid(in_cell := _within(codes, finest), name, few_valued) and are_alike(
            patients[roles.outcome], in_cell, finest
        ):
            yield name, in_cell


def _within(codes: pd.Series, groups: pd.Series) -> pd.Series:
    return codes.groupby([codes, groups], observed=True).ngroup()


def _is_half_of_a_grid(sets: pd.Series, name: str, few_valued: dict[str, pd.Series]) -> bool:
    sizes = sets.value_counts()
    if sets.isna().any() or sizes.mean() < 1.5 or sizes.max() > MOST_VISITS:
        return False
    return _visit_column(sets, {other: codes for other, codes in few_valued.items() if other != name}) is not None


def are_alike(outcome: pd.Series, sets: pd.Series, cells: pd.Series) -> bool:
    """Whether outcomes are plainly closer within the sets than within the cells that hold them."""
    outcome, cells = outcome[sets.notna()], cells[sets.notna()]
    within, in_cells = (((outcome - outcome.groupby(by).transform("mean")) ** 2).sum() for by in (sets, cells))
    df = sets.nunique() - cells.nunique(), len(outcome) - sets.nunique()
    if min(df) < 1 or not in_cells > within:
        return False
    return bool(special.betainc(df[1] / 2, df[0] / 2, within / in_cells) < 1e-3)


def _identifies_patients(
    codes: pd.Series, cells: pd.Series, finest: pd.Series, centres: pd.Series | None = None
) -> bool:
    sizes = codes.value_counts()
    values, rows = len(sizes), int(sizes.sum())
    # An identifier is filled in, has more values than the design has cells, and gives none of them many rows.
    if (
        not cells.nunique() < values < rows
        or rows < CONSISTENT * len(codes)
        or sizes.max() > min(MOST_VISITS, rows / 5)
    ):
        return False
    pairs = pd.DataFrame({"value": codes, "cell": cells, "finest": finest}).dropna()
    if len(pairs.drop_duplicates()) == values == finest.nunique():
        return False
    return stays_with(codes, cells, centres)


def stays_with(identifiers: pd.Series, values: pd.Series, centres: pd.Series | None = None) -> bool:
    """Whether an identifier's repeats keep its value, more often than any two rows of a centre would by chance."""
    pairs = pd.DataFrame({"id": identifiers, "value": values, "centre": 0 if centres is None else centres})
    pairs = pairs.dropna().apply(lambda column: pd.factorize(column)[0])
    if not (is_repeat := pairs["id"].duplicated()).any():
        return False
    repeats = (pairs["value"] == pairs.groupby("id")["value"].shift())[is_repeat]
    alike, every = (pairs.groupby(by)["id"].transform("size") for by in (["centre", "value"], "centre"))
    by_chance = (alike / every).mean()
    return bool(repeats.mean() >= CONSISTENT and special.bdtrc(repeats.sum() - 1, len(repeats), by_chance) < CHANCE)


def _joined(patients: pd.DataFrame, columns: list[str]) -> pd.Series:
    return patients.groupby(columns, observed=True, dropna=False).ngroup()


def _coded_columns(sheet: Sheet, roles: Roles) -> Iterator[tuple[str, pd.Series]]:
    """Each column but the outcome and the design's factors, as numbers that stand for its values."""
    for name, column in sheet.other_columns([roles.outcome, *roles.factors]):
        try:
            codes, _ = pd.factorize(column.mask(column.isin(["", "NA", "NaN"])) if column.dtype == object else column)
        except (TypeError, NotImplementedError):
            continue
        yield name, pd.Series(np.where(codes < 0, np.nan, codes), column.index)
