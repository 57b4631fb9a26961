"""The TOML file that holds a design. docs/planning.md describes its keys."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ixtrial.data.reading.toml import read_toml
from ixtrial.errors import InputError, listed, quoted
from ixtrial.output.files import PathLike

FORMAT_VERSION = 2


def read_design_file(path: PathLike, known: Sequence[str]) -> dict[str, Any]:
    given, _ = read_toml(path, "design file", FORMAT_VERSION)
    if "centers" in given and "centres" not in given:
        given["centres"] = given.pop("centers")
    if unknown := [key for key in given if key not in known]:
        raise InputError(
            f"The design file has the unknown key {quoted(unknown[0])}; the keys are {listed(known, most=20)}."
        )
    for name, table in given.items():
        # A list there could be a factor's levels or a centre's therapists, whatever its name.
        entries = table.items() if isinstance(table, dict) and name != "interventions" else ()
        if strays := [key for key, value in entries if key in known and not isinstance(value, list)]:
            raise InputError(
                f"In the design file, {strays[0]} stands below [{name}], so TOML takes it as part of that table. "
                "Move it above the first table."
            )
    return given
