"""Files for REDCap's randomization module, which allocates one field: here, the intervention-therapist combination."""

from __future__ import annotations

import pandas as pd

from ixtrial.designs.design import Design
from ixtrial.designs.systematic import TREATED
from ixtrial.output.spreadsheet import as_csv
from ixtrial.randomisation.permutation import named

FILES = ("allocation.csv", "codebook.csv", "data-dictionary.csv")
STRATA = {"centre": "C", "batch": "B"}
DICTIONARY_COLUMNS = [
    *("Variable / Field Name", "Form Name", "Section Header", "Field Type", "Field Label"),
    *("Choices, Calculations, OR Slider Labels", "Field Note", "Text Validation Type OR Show Slider Number"),
    *("Text Validation Min", "Text Validation Max", "Identifier?", "Branching Logic (Show field only if...)"),
    *("Required Field?", "Custom Alignment", "Question Number (surveys only)", "Matrix Group Name"),
    *("Matrix Ranking?", "Field Annotation"),
]


def redcap_files(design: Design, codes: pd.DataFrame) -> dict[str, str]:
    """Codes follow the systematic design, so the codebook and dictionary give away nothing of the order."""
    labels = named(design, codes).drop(columns="position")
    treatment = list(labels.columns[2:])
    strata = {name: codes[letter] + 1 for name, letter in STRATA.items() if labels[name].nunique() > 1}
    combination = _combinations(design, codes)
    allocation = pd.DataFrame({"redcap_randomization_number": "", "redcap_randomization_group": combination, **strata})

    entries = []
    for field, code in {**strata, "allocation": combination}.items():
        first = code.drop_duplicates().sort_values()
        parts = labels.loc[first.index, treatment if field == "allocation" else [field]].map(_as_text)
        texts = [
            " / ".join(f"{name} {text}" if text.isdigit() else text for name, text in row.items() if text)
            for _, row in parts.iterrows()
        ]
        entry = pd.DataFrame({"field": field, "code": first, "label": texts})
        entries.append(entry.join(parts.rename(columns={name: f"{name}_name" for name in entry})))
    codebook = pd.concat(entries, ignore_index=True)

    dictionary = [["record_id", "randomisation", "", "text", "Record ID"]]
    for field, rows in codebook.groupby("field", sort=False):
        # A bar separates the choices, and REDCap shows labels as HTML.
        safe = rows["label"].str.replace(r"[|\r\n]", "/", regex=True).str.replace("<", "&lt;")
        choices = " | ".join(rows["code"].astype(str) + ", " + safe)
        dictionary.append([field, "randomisation", "", "dropdown", field.capitalize(), choices])
    padded = [row + [""] * (len(DICTIONARY_COLUMNS) - len(row)) for row in dictionary]
    tables = allocation, codebook, pd.DataFrame(padded, columns=DICTIONARY_COLUMNS)
    return {name: as_csv(table) for name, table in zip(FILES, tables, strict=True)}


def _combinations(design: Design, codes: pd.DataFrame) -> pd.Series:
    """Numbered by their first batch, then therapist, then intervention, so that later batches change no code."""
    nobody = codes["T"].max() + 1
    therapist = codes["T"]
    if design.therapists is False:
        therapist = pd.Series(nobody, codes.index)
    elif design.untreated:
        therapist = therapist.where(codes[TREATED] == 1, nobody)
    keys = [therapist, *(codes[name] for name in design.factors)]
    first_batch = codes["B"].groupby(keys).transform("min")
    return codes.groupby([first_batch, *keys]).ngroup() + 1


def _as_text(label: object) -> str:
    return "" if pd.isna(label) else str(label)
