"""What is checked alike in the folder of a run and in that of a verification."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from ixtrial.data.reading.source import checksums_of
from ixtrial.errors import InputError
from ixtrial.output.checksums import CHECKSUMS, is_as_recorded, recorded_checksums, sha256
from ixtrial.rechecking.result import Recheck


def recheck_files(folder: Path, names: Iterable[str], held: Collection[str]) -> Recheck:
    """The list of checksums is data, so of `names` only those that are `held` in the folder are opened."""
    recorded, problems = recorded_checksums(folder), []
    for name in dict.fromkeys(names):
        if name not in held:
            problems.append(f"{name} is missing.")
        elif not is_as_recorded(folder / name, recorded.get(name)):
            problems.append(f"{name} does not match its checksum.")
    listing = (folder / CHECKSUMS).read_bytes() if (folder / CHECKSUMS).is_file() else b""
    return Recheck("", problems, ["Each file against its checksum."], [], sha256(listing))


def parse_record(content: bytes, expected_format: str, latest_version: int) -> dict[str, Any]:
    record = json.loads(content)
    if record["format"] != expected_format:
        raise ValueError("the record is of another format")
    if record["format_version"] > latest_version:
        raise InputError(f"The folder has format version {record['format_version']}, so it needs a newer ixtrial.")
    return record


def check_original(result: Recheck, original: Any, recorded: Mapping[str, str], verb: str) -> None:
    """`recorded` has the input's name and checksum."""
    if original is not None:
        result.checked.append("The original input against its recorded checksum.")
        if recorded["sha256"] not in checksums_of(original):
            result.problems.append(f"The input given is not the {recorded['name']} that was {verb}.")
