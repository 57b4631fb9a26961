"""`--sheet`: one of the tables in a file that may hold several."""

from __future__ import annotations

from collections.abc import Sequence

from ixtrial.errors import InputError, listed, quoted


def chosen_table(names: Sequence[str], choice: str | int | None, holder: str, noun: str) -> str:
    """One of a file's tables, by its name or its number from 1. With no choice there must be only one."""
    every = listed(map(quoted, names), most=12)
    if choice is None and len(names) > 1:
        raise InputError(f"The {holder} has tables in {noun}s {every}: choose one with --sheet.")
    if choice is None or str(choice) in names:
        return names[0] if choice is None else str(choice)
    if str(choice) not in map(str, range(1, len(names) + 1)):
        raise InputError(f"The {holder} has no {noun} {quoted(choice)}; it has {every}.")
    return names[int(choice) - 1]


def refuse_choice(choice: str | int | None) -> None:
    if choice is not None:
        raise InputError("A sheet was chosen, but the file is not a workbook, an R file or a SAS transport file.")
