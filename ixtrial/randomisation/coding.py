"""What REDCap's codes stand for. A project keeps its data as codes, so a code that has been given never changes."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from ixtrial.designs.design import Design
from ixtrial.designs.systematic import TREATED, systematic_design
from ixtrial.randomisation.permutation import named

ALLOCATION = "allocation"
STRATA = ("centre", "batch")

# What one code stands for: the text in each of the list's columns that its field covers.
Meaning = dict[str, str]
# For each field, the meanings of its codes from 1.
Coding = dict[str, list[Meaning]]


def first_coding(design: Design) -> Coding:
    """Codes follow the systematic design, so the codebook and dictionary give away nothing of the order."""
    return {field: meanings for field, meanings in _meanings(design).items() if len(meanings) > 1}


def continued(coding: Coding, design: Design) -> Coding:
    """The same fields and codes, and further codes for whatever is new in the design."""
    meanings = _meanings(design)
    return {field: known + _not_among(known, meanings[field]) for field, known in coding.items()}


def obstacle(coding: Coding, design: Design) -> str | None:
    """Why a project with these fields cannot take this design's rows. In production, its fields are fixed."""
    meanings = _meanings(design)
    if list(coding[ALLOCATION][0]) != list(meanings[ALLOCATION][0]):
        return "its allocations are made of other columns"
    if "centre" not in coding and len(meanings["centre"]) > 1:
        return "it is not stratified by centre, and so would give one centre's rows to another's patients"
    return None


def codes_of(table: pd.DataFrame, meanings: list[Meaning]) -> list[int]:
    """One field's code for each row of a list."""
    numbers = {tuple(meaning.values()): code for code, meaning in enumerate(meanings, start=1)}
    return [numbers[row] for row in _as_texts(table[list(meanings[0])]).itertuples(index=False, name=None)]


def is_coding(value: object) -> bool:
    """Whether what a record holds has the right shape."""
    if not isinstance(value, Mapping) or ALLOCATION not in value or not set(value) <= {*STRATA, ALLOCATION}:
        return False
    return all(
        meanings and all(isinstance(meaning, dict) and list(meaning) == list(meanings[0]) for meaning in meanings)
        for meanings in value.values()
    )


def _meanings(design: Design) -> Coding:
    codes = systematic_design(design)
    texts = _as_texts(named(design, codes))
    orders = {"centre": codes["C"], "batch": codes["B"], ALLOCATION: _combinations(design, codes)}
    columns = {"centre": ["centre"], "batch": ["batch"], ALLOCATION: list(texts.columns[2:])}
    return {
        field: texts.loc[order.drop_duplicates().sort_values().index, columns[field]].to_dict("records")
        for field, order in orders.items()
    }


def _combinations(design: Design, codes: pd.DataFrame) -> pd.Series:
    """Numbered by their first batch, then therapist, then intervention."""
    nobody = codes["T"].max() + 1
    therapist = codes["T"]
    if design.therapists is False:
        therapist = pd.Series(nobody, codes.index)
    elif design.untreated:
        therapist = therapist.where(codes[TREATED] == 1, nobody)
    keys = [therapist, *(codes[name] for name in design.factors)]
    first_batch = codes["B"].groupby(keys).transform("min")
    return codes.groupby([first_batch, *keys]).ngroup()


def _not_among(known: list[Meaning], meanings: list[Meaning]) -> list[Meaning]:
    seen = {tuple(meaning.values()) for meaning in known}
    return [meaning for meaning in meanings if tuple(meaning.values()) not in seen]


def _as_texts(table: pd.DataFrame) -> pd.DataFrame:
    return table.astype(object).where(table.notna(), "").astype(str)
