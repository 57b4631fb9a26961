"""Recheck the folder of a run: its files, its plan, and each verification inside it."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from ixtrial.data.reading.source import checksums_of
from ixtrial.errors import InputError, listed, quoted
from ixtrial.output.progress import working
from ixtrial.output.spreadsheet import as_csv
from ixtrial.plans import folder as layout
from ixtrial.plans.attempt import NOT_CHECKED, overall_verdict
from ixtrial.rechecking.outcome import Recheck, concluded
from ixtrial.rechecking.verification_folder import recheck_folder
from ixtrial.verification import evidence


def is_run_folder(folder: Path) -> bool:
    return (folder / layout.RECORD).is_file() or layout.RECORD in layout.recorded_checksums(folder)


def recheck_run(folder: Path, original: Any) -> Recheck:
    sums = folder / layout.CHECKSUMS
    checksum = evidence.sha256(sums.read_bytes() if sums.is_file() else b"")
    recorded = layout.recorded_checksums(folder)
    result = Recheck("", list(_changed_files(folder, recorded)), ["Each file against its checksum."], [], checksum)
    if recorded and (added := layout.added_files(folder, recorded)):
        result.not_checked.append(f"What is no part of the run: {listed(added)}.")
    try:
        record = _record(folder)
        result.problems.extend(_inconsistencies(folder, record))
        result.checked.append("The plan, the tables and the verdict against the JSON record.")
        for number, analysis in enumerate(record["analyses"], start=1):
            _recheck_analysis(result, folder, number, analysis, record["data"]["sha256"])
        data, verdict, is_a_check = record["data"], record["verdict"], record["shuffled"]
        if original is not None:
            result.checked.append("The original input against its recorded checksum.")
            if data["sha256"] not in checksums_of(original):
                result.problems.append(f"The input given is not the {data['name']} that was analysed.")
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        result.problems.append(f"The rest cannot be checked: {layout.RECORD} is missing or damaged.")
        return result
    account = "the check, on shuffled outcomes, is unchanged" if is_a_check else "the run is unchanged"
    account += f", and its verdict is '{verdict}'" if verdict else ", but was not verified"
    return concluded(result, account, verdict=verdict)


def _changed_files(folder: Path, recorded: dict[str, str]) -> Iterator[str]:
    if not recorded:
        yield f"{layout.CHECKSUMS} is missing or empty."
        return
    # The list is data, so only what is found in the folder is opened.
    held = set(layout.files_in(folder))
    for name in dict.fromkeys([layout.PAGE, layout.WORD, layout.RECORD, layout.PLAN, *recorded]):
        if name not in held:
            yield f"{name} is missing."
        elif not layout.is_as_recorded(folder / name, recorded.get(name, "")):
            yield f"{name} does not match its checksum."


def _record(folder: Path) -> dict[str, Any]:
    record = json.loads((folder / layout.RECORD).read_bytes())
    if record["format"] != layout.FORMAT:
        raise ValueError("the record is of another format")
    if record["format_version"] > layout.FORMAT_VERSION:
        raise InputError(f"The folder has format version {record['format_version']}, so it needs a newer ixtrial.")
    return record


def _inconsistencies(folder: Path, record: dict[str, Any]) -> Iterator[str]:
    """What would remain if someone changed a file and then made new checksums."""
    if not layout.is_as_recorded(folder / layout.PLAN, record["plan"]["sha256"]):
        yield f"{layout.PLAN} is not the plan that was run."
    held = set(layout.files_in(folder))
    for name, rows in record["tables"].items():
        path, expected = f"tables/{name}.csv", as_csv(pd.DataFrame(rows, dtype=object))
        if rows and (path not in held or (folder / path).read_bytes() != expected.encode(errors="backslashreplace")):
            yield f"{path} and {layout.RECORD} hold different figures."
    verdicts = [analysis["verdict"] for analysis in record["analyses"]]
    if record["verdict"] != (overall_verdict(verdicts) if any(verdicts) else None):
        yield "The recorded verdict does not follow from those of the analyses."


def _recheck_analysis(result: Recheck, folder: Path, number: int, analysis: dict[str, Any], data_sha256: str) -> None:
    name = analysis["name"]
    if analysis["verdict"] in (None, NOT_CHECKED):
        result.not_checked.append(f"{name}: it was not verified, so its results were not computed again.")
        return
    own = folder / layout.analysis_folder(number, name) / "verification"
    if not (own / evidence.RECORD).is_file():
        result.problems.append(f"{name}: its verification is missing.")
        return
    with working(f"Rechecking {name}"):
        inner = recheck_folder(own, None)
    result.problems.extend(f"{name}: {problem}" for problem in inner.problems)
    result.checked.extend(f"{name}: {item}" for item in inner.checked)
    result.not_checked.extend(f"{name}: {item}" for item in inner.not_checked)
    if not inner.intact:
        return
    if inner.verdict != analysis["verdict"]:
        result.problems.append(f"{name}: its verification's verdict is {quoted(inner.verdict)}, and not as recorded.")
    if json.loads((own / evidence.RECORD).read_bytes())["input"]["sha256"] != data_sha256:
        result.problems.append(f"{name}: its verification is of other data.")
