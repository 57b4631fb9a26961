"""Files for REDCap's randomization module, which allocates one field: here, the intervention-therapist combination."""

from __future__ import annotations

from typing import NamedTuple

import pandas as pd

from ixtrial.errors import InputError, counted
from ixtrial.output.spreadsheet import as_csv
from ixtrial.randomisation.blocks import Place, blocks_of, differing
from ixtrial.randomisation.coding import ALLOCATION, STRATA, Coding, Meaning, codes_of, obstacle
from ixtrial.randomisation.extension import Extension
from ixtrial.randomisation.permutation import named, randomised_design

CODEBOOK_KEYS = ("field", "code", "label")
WHOLE_TABLE = "whole-table-for-a-new-project.csv"
DICTIONARY_COLUMNS = [
    *("Variable / Field Name", "Form Name", "Section Header", "Field Type", "Field Label"),
    *("Choices, Calculations, OR Slider Labels", "Field Note", "Text Validation Type OR Show Slider Number"),
    *("Text Validation Min", "Text Validation Max", "Identifier?", "Branching Logic (Show field only if...)"),
    *("Required Field?", "Custom Alignment", "Question Number (surveys only)", "Matrix Group Name"),
    *("Matrix Ranking?", "Field Annotation"),
]


class Upload(NamedTuple):
    files: dict[str, str]
    steps: list[str]  # what to do with them, if the list carries on from another


def upload(table: pd.DataFrame, coding: Coding, extension: Extension | None) -> Upload:
    """REDCap in production appends an upload to its table, so that of an extension must hold only the new rows."""
    whole = _allocation_table(table, coding)
    files = {"codebook.csv": as_csv(_codebook(coding)), "data-dictionary.csv": as_csv(_dictionary(coding))}
    if extension is None:
        return Upload(files | {"allocation.csv": as_csv(whole)}, [])
    earlier = extension.earlier
    if reason := obstacle(earlier.coding, extension.design):
        raise InputError(
            f"A REDCap project that has the table of {earlier.path} cannot take this list: {reason}. For a new "
            "project, extend without --redcap, and then give the new record alone to --extend, with --redcap."
        )
    before, after = (randomised_design(design, earlier.seed) for design in (earlier.design, extension.design))
    if not (places := _places_to_upload(extension, coding)):
        step = (
            f"Nothing differs from {earlier.path.name}, so allocation.csv is the whole table. Give it only to a "
            "project that has no table yet. For the new rows alone, extend the record whose table the project has."
        )
        return Upload(files | {"allocation.csv": as_csv(whole)}, [step])

    new, gone = whole[_are_in(after, places)], named(earlier.design, before)[_are_in(before, places)]
    where = gone[[*STRATA, "position"]].rename(columns={name: f"{name}_name" for name in STRATA})
    steps = _steps(extension, coding, len(new), len(gone))
    files |= {
        "allocation.csv": as_csv(new),
        "withdraw.csv": as_csv(_allocation_table(gone, coding).join(where)),
        WHOLE_TABLE: as_csv(whole),
        "README.txt": "\n\n".join(steps) + "\n",
    }
    return Upload(files, steps)


def _places_to_upload(extension: Extension, coding: Coding) -> set[Place]:
    """The blocks whose earlier rows must go, and whose new rows must be appended."""
    before, after = blocks_of(extension.earlier.design), blocks_of(extension.design)
    changed = set(differing(before, after))
    if "batch" in coding:
        return changed
    # A centre's batches then share one queue, and keep their order only if the later ones are appended again.
    return {
        (centre, batch)
        for centre, batch in {*before, *after}
        if any((centre, earlier) in changed for earlier in range(1, batch + 1))
    }


def _are_in(codes: pd.DataFrame, places: set[Place]) -> list[bool]:
    return [place in places for place in zip(codes["C"] + 1, codes["B"] + 1, strict=True)]


def _steps(extension: Extension, coding: Coding, new: int, gone: int) -> list[str]:
    steps = [f"These steps are for the administrator of a project that has the table of {extension.earlier.path.name}."]
    if gone:
        steps.append(
            f"Make the {counted(gone, 'row')} in withdraw.csv unavailable, before uploading anything. If a patient has "
            "had one of them, stop, and extend the list from a later batch."
        )
    if coding != extension.earlier.coding:
        steps.append("Add the new choices in data-dictionary.csv to the project's fields. No earlier code has changed.")
    if new:
        steps.append(f"Append allocation.csv, once. It has only the {counted(new, 'new row')}.")
    if "batch" not in coding and extension.design.sizes["batches"] > 1:
        steps.append(
            "The project is not stratified by batch, so a batch begins when the rows before it are used up. Record "
            "each patient's batch in a field of your own, called batch, for the analysis."
        )
    return [*steps, f"A project that has no table yet takes {WHOLE_TABLE}, and none of these steps."]


def _allocation_table(table: pd.DataFrame, coding: Coding) -> pd.DataFrame:
    codes = {field: codes_of(table, meanings) for field, meanings in coding.items()}
    columns = {"redcap_randomization_number": "", "redcap_randomization_group": codes.pop(ALLOCATION), **codes}
    return pd.DataFrame(columns, table.index)


def _codebook(coding: Coding) -> pd.DataFrame:
    return pd.DataFrame(
        {"field": field, "code": code, "label": _label(meaning)}
        | {f"{name}_name" if name in CODEBOOK_KEYS else name: text for name, text in meaning.items()}
        for field, meanings in coding.items()
        for code, meaning in enumerate(meanings, start=1)
    )


def _label(meaning: Meaning) -> str:
    return " / ".join(f"{name} {text}" if text.isdigit() else text for name, text in meaning.items() if text)


def _dictionary(coding: Coding) -> pd.DataFrame:
    dictionary = [["record_id", "randomisation", "", "text", "Record ID"]]
    for field, rows in _codebook(coding).groupby("field", sort=False):
        # A bar separates the choices, and REDCap shows labels as HTML.
        safe = rows["label"].str.replace(r"[|\r\n]", "/", regex=True).str.replace("<", "&lt;")
        choices = " | ".join(rows["code"].astype(str) + ", " + safe)
        dictionary.append([field, "randomisation", "", "dropdown", field.capitalize(), choices])
    padded = [row + [""] * (len(DICTIONARY_COLUMNS) - len(row)) for row in dictionary]
    return pd.DataFrame(padded, columns=DICTIONARY_COLUMNS)
