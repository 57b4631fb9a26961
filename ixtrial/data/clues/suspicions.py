"""What can be analysed as it stands, but may well be a mistake."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterator

import pandas as pd

from ixtrial.data.clues.likely import as_typed
from ixtrial.data.columns.labels import means_missing, written_labels
from ixtrial.data.columns.numbers import tidy
from ixtrial.data.columns.roles import Roles, headers_like
from ixtrial.data.reading.sheet import Sheet
from ixtrial.errors import counted, listed, quoted
from ixtrial.findings import Finding, caution, note
from ixtrial.settings import Settings

NINES = re.compile(r"-9|-?9{2,}(?:\.9+)?")
# Codebooks use these too, but so do real measurements, and so they must stand further apart.
OTHER_CODES = re.compile(r"-[178]|-?(?:7{2,}|8+|9+[678]?)")
UNKNOWN = re.compile(r"-9+|9{3,}|unknown|not known|not recorded", re.IGNORECASE)


def column_doubts(sheet: Sheet, name: str, values: pd.Series, settings: Settings) -> Iterator[Finding]:
    """The checks that every reported column gets. `values` are its numbers or labels as read, by row of `sheet`."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        for label in filter(UNKNOWN.fullmatch, values.cat.categories if values.cat.categories.size < 500 else ()):
            yield note(
                "missing-label",
                f"{quoted(label)} in column {name} is analysed as a level. If it means missing, give it as --missing.",
            )
    else:
        named = sheet.value_labels.get(name, {})
        for code in codes_among(values):
            shown = f"{code:.15g} = {quoted(named[code])}" if code in named else f"{code:.15g}"
            yield caution(
                "missing-code",
                f"Column {name} has {shown} in row {listed(values.index[values == code].unique())}, far from its "
                f"other values. It was analysed as a number; if it means missing, give {_how_to_declare(name, code)}.",
            )
    if name in sheet.cells and values.isna().any():
        yield from _read_as_missing(sheet, name, values, settings)


def _how_to_declare(name: str, code: float) -> str:
    """A code such as 9 or 99 may be a therapist's number, or somebody's age."""
    everywhere = f"--missing {code:.15g}"
    return (
        everywhere if code < -10 else f"{as_typed('missing', f'{name}={code:.15g}')} ({everywhere} is for every column)"
    )


def codes_among(values: pd.Series) -> list[float]:
    """The numbers at either end of a column that are written as codes are, and stand apart from the rest."""
    values = values.dropna()
    distinct = sorted(values.unique())
    runs = [_codes_at_start(distinct), _codes_at_start(distinct[::-1])]
    codes: list[float] = []
    # A large code at one end hides a small one at the other, until it is taken away.
    for run in (*runs, *runs):
        for last in reversed(range(len(run))):
            outer = [code for code in run[: last + 1] if code not in codes]
            if outer and _stands_apart(run[last], values[values.isin(outer)], values[~values.isin(codes + outer)]):
                codes += outer
                break
    return sorted(codes)


def _codes_at_start(numbers: list[float]) -> list[float]:
    for at, number in enumerate(numbers):
        if not (NINES.fullmatch(f"{number:.15g}") or OTHER_CODES.fullmatch(f"{number:.15g}")):
            return numbers[:at]
    return numbers


def _stands_apart(code: float, coded: pd.Series, rest: pd.Series) -> bool:
    if len(rest) < 2:
        return False
    gap, spread = (rest - code).abs().min(), rest.std()
    if gap <= max(spread, 1):
        return False
    is_impossible = code < 0 <= rest.min()
    if NINES.fullmatch(f"{code:.15g}"):
        is_piled_up = (coded == code).sum() > 2 and len(rest) > len(coded)
        return bool(is_impossible or is_piled_up or abs(code - rest.mean()) > 5 * spread)
    is_enough = rest.nunique() > 1 and len(rest) >= max(10, 2 * len(coded))
    # Counts have a long tail, and so a lone 8 or 9 says little unless the rest are only two values.
    is_beyond = abs(code) > rest.abs().max() and gap >= rest.max() - rest.min()
    is_telling = abs(code) > 9 or len(coded) > 1 or rest.nunique() == 2
    return bool(is_enough and (is_impossible or (is_beyond and is_telling)))


def _read_as_missing(sheet: Sheet, name: str, values: pd.Series, settings: Settings) -> Iterator[Finding]:
    """Words that usually mean a missing value, but which the column's other values suggest are values too."""
    written = written_labels(sheet, name)
    lost = written[written.index.isin(values.index[values.isna()])]
    levels = list(values.cat.categories) if isinstance(values.dtype, pd.CategoricalDtype) else None
    for label, rows in lost.value_counts().items():
        if label in settings.missing_in(name):
            continue
        said = f"{quoted(label)} in column {name} is read as missing in {counted(rows, 'row')}."
        if levels is None and label.casefold() == "none":
            yield caution(
                "read-as-missing", f"{said} If it means 0, write 0; if it is missing, give --missing {label}."
            )
        elif levels and means_missing(label) and _is_like(tidy(label), levels):
            yield caution("read-as-missing", f"{said} If it is a label, give --not-missing={label}.")


def _is_like(label: str, levels: list[str]) -> bool:
    """As - is like +, NA is like EU, and null is the other half of a column that has only "present"."""
    if set(label) == {"-"} and any(level.startswith("+") for level in levels):
        return True
    if label == "NA":
        initials = [level for level in levels if re.fullmatch("[A-Z]{2}", level) and level != "NO"]
        return len(initials) == len(levels) > 1
    return len(levels) == 1 and label.casefold() in ("-", "null")


def suspicions(
    sheet: Sheet, table: pd.DataFrame, patients: pd.DataFrame, outcomes: pd.Series, roles: Roles, settings: Settings
) -> Iterator[Finding]:
    """`table` has every patient, and `patients` those who are analysed. With visits, `outcomes` has several each."""
    lacking = table.loc[table[roles.outcome].isna(), roles.outcome]
    yield from column_doubts(sheet, roles.outcome, pd.concat([outcomes, lacking]), settings)
    for name in table.columns.drop(roles.outcome):
        if name in roles.factors:
            # A centre of 999 is usually the small ones pooled, but no arm or therapist is called that.
            weigh = note if name in (roles.centre, roles.batch) else caution
            for doubt in column_doubts(sheet, name, table[name].dropna(), settings):
                yield weigh(doubt.code, doubt.text)
        else:
            # A baseline that was taken from a visit has no column of its own.
            yield from column_doubts(sheet, name if name in sheet.cells else roles.outcome, table[name], settings)
    yield from _slips(patients, roles)
    for name in roles.covariates:
        labels = list(patients[name].cat.categories) if patients[name].dtype == "category" else []
        is_declared = any(headers_like([name], given) for given in settings.categorical)
        if len(labels) > 6 and not is_declared and all(label[0].isdigit() for label in labels):
            yield caution(
                "covariate-with-units",
                f"The covariate {name} holds text such as {quoted(labels[0])}, so it is categorical, with "
                f"{len(labels)} levels. If it is a measurement, remove the units; if not, give "
                f"{as_typed('categorical', name)}.",
            )


def _slips(patients: pd.DataFrame, roles: Roles) -> Iterator[Finding]:
    """A mistyped label makes a level of its own, with a patient or two. So does a small centre, among uneven ones."""
    for name in roles.factors:
        sizes = patients[name].value_counts()
        is_rare = (sizes <= 2) & (6 * sizes <= sizes.median())
        common = list(sizes.index[~is_rare])
        rare = list(sizes.index[is_rare])
        mistyped = [label for label in rare if name in roles.interventions or _is_nearly(label, common)]
        if mistyped or (rare and sizes[common].min() >= 0.75 * sizes.median()):
            labels = mistyped or rare
            first = patients.index[patients[name] == labels[0]][0]
            yield (caution if mistyped else note)(
                "rare-label",
                f"Column {name} has {listed(map(quoted, labels))} for only one or two patients (see row {first}), "
                f"where {sizes.median():g} is usual. Each is analysed as a level of its own: check that it is not "
                "mistyped.",
            )


def _is_nearly(label: str, others: list[str]) -> bool:
    """As Smiht is Smith. Numbered labels are all nearly alike, and so those with another number do not count."""
    numbered_alike = [other for other in others if re.findall(r"\d+", other) == re.findall(r"\d+", label)]
    # "Clinic A" and "Clinic B" are numbered too.
    spelt_out = not re.search(r"(?:^|[\W_])[A-Za-z]$", label)
    return spelt_out and bool(difflib.get_close_matches(label, numbered_alike, cutoff=0.8))
