"""A REDCap export's allocation, decoded with the codebook that `randomise` wrote."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import pandas as pd

from ixtrial.data.columns.labels import present_labels, written_labels
from ixtrial.data.columns.roles import headers_like
from ixtrial.data.reading.sheet import Sheet
from ixtrial.data.reading.source import Source, read
from ixtrial.errors import InputError, listed, quoted
from ixtrial.findings import note
from ixtrial.settings import Settings

KEYS = ("field", "code", "label")
ALLOCATION = "allocation"


def read_source(data: Any, settings: Settings) -> Source:
    source = read(data, settings.sheet, settings.encoding, settings.delimiter)
    if settings.codebook is None:
        return source
    codebook = read(settings.codebook)
    sheet, made = source.sheet, []
    for field, entries in _entries(codebook).groupby("field", sort=False):
        header = _header(sheet, str(field), settings)
        if header is not None:
            decoded = _decoded(sheet, header, entries, settings, codebook.name)
            sheet = _with_columns(sheet, decoded, header, settings)
            made += list(decoded)
    account = note("decoded", f"Decoded with {codebook.name} (SHA-256 {codebook.sha256}): {listed(made, most=7)}.")
    return replace(source, sheet=replace(sheet, notes=[*sheet.notes, account]), file_sha256=source.sha256)


def _entries(codebook: Source) -> pd.DataFrame:
    entries = pd.DataFrame({name: written_labels(codebook.sheet, name) for name in codebook.sheet.cells if name})
    if not set(KEYS) < set(entries) or ALLOCATION not in set(entries["field"]):
        raise InputError(f"{codebook.name} is not the codebook.csv that randomise --redcap writes.")
    if (repeated := entries.duplicated(["field", "code"])).any():
        raise InputError(f"Row {repeated.idxmax()} of {codebook.name} gives a code for the second time.")
    return entries


def _header(sheet: Sheet, field: str, settings: Settings) -> str | None:
    """The export's column for a field. A centre or batch may be done without, if the user says what it is."""
    if matches := headers_like(list(sheet.cells.columns), field):
        return matches[0]
    if field != ALLOCATION and getattr(settings, field, None) is not None:
        return None
    remedy = "" if field == ALLOCATION else f" If it has another name, give that as --{field}."
    raise InputError(f"The codebook has the field {quoted(field)}, but the data have no such column.{remedy}")


def _decoded(sheet: Sheet, header: str, entries: pd.DataFrame, settings: Settings, book: str) -> pd.DataFrame:
    """What each row's code stands for. An export may hold the labels in place of the codes."""
    cells = present_labels(sheet, header, settings)
    by_label = entries.index.to_series().set_axis(entries["label"].map(_as_redcap_shows))
    by_code = dict(zip(entries["code"], entries.index, strict=True))
    by_label = by_label[~by_label.index.duplicated(keep=False)]
    rows = cells.map(lambda cell: by_code.get(cell.removesuffix(".0"), by_label.get(_as_redcap_shows(cell))), "ignore")
    if (unknown := cells.notna() & rows.isna()).any():
        raise InputError(
            f"Row {unknown.idxmax()}, column {quoted(header)}: {quoted(cells[unknown].iloc[0])} is not in {book}. Is "
            "that the codebook of this trial's latest list?"
        )
    meanings = entries.drop(columns=list(KEYS))
    # The other fields' columns are wholly blank. A single blank is the therapist of an arm that has none.
    meanings = meanings.mask(meanings == "").dropna(axis=1, how="all")
    decoded = meanings.reindex(rows.astype(float).to_numpy()).set_axis(cells.index).astype(object)
    return decoded if entries["field"].iloc[0] == ALLOCATION else decoded.set_axis([header], axis=1)


def _as_redcap_shows(label: str) -> str:
    return re.sub(r"[|\r\n]", "/", label).replace("&lt;", "<")


def _with_columns(sheet: Sheet, decoded: pd.DataFrame, header: str, settings: Settings) -> Sheet:
    cells, value_labels = sheet.cells.copy(), dict(sheet.value_labels)
    for name in decoded:
        for own in headers_like(list(cells.columns), name) if name != header else ():
            given = present_labels(sheet, own, settings)
            # In an arm with no therapist, a word such as "none" agrees with the allocation, and a therapist does not.
            comparable = decoded[name].notna() | (decoded.notna().any(axis=1) & given.isin(decoded[name]))
            if (differs := given.notna() & comparable & (given != decoded[name])).any():
                allocated = decoded[name][differs].iloc[0]
                raise InputError(
                    f"Row {differs.idxmax()}: column {quoted(own)} has {quoted(given[differs].iloc[0])}, but the "
                    f"allocation was {'to nobody' if pd.isna(allocated) else quoted(allocated)}. "
                    "Rename that column to keep both."
                )
            cells = cells.drop(columns=own)
        cells[name] = decoded[name]
        value_labels.pop(name, None)
    return replace(sheet, cells=cells, value_labels=value_labels)
