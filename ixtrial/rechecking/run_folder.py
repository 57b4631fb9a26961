"""Recheck the folder of a run: its files, its plan, and each verification inside it."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from ixtrial.errors import InputError, listed, quoted
from ixtrial.output.checksums import CHECKSUMS, is_as_recorded, recorded_checksums
from ixtrial.output.spreadsheet import as_csv
from ixtrial.output.terminal import working
from ixtrial.plans import folder as layout
from ixtrial.plans.attempt import NOT_CHECKED, overall_verdict
from ixtrial.rechecking.folders import check_original, parse_record, recheck_files
from ixtrial.rechecking.result import Recheck, concluded
from ixtrial.rechecking.verification_folder import recheck_verification
from ixtrial.verification import evidence


def is_run_folder(folder: Path) -> bool:
    return (folder / layout.RECORD).is_file() or layout.RECORD in recorded_checksums(folder)


def recheck_run(folder: Path, original: Any) -> Recheck:
    recorded = recorded_checksums(folder)
    if recorded:
        names = [layout.PAGE, layout.WORD, layout.RECORD, layout.PLAN, *recorded]
        result = recheck_files(folder, names, set(layout.files_in(folder)))
    else:
        result = recheck_files(folder, (), ())
        result.problems.append(f"{CHECKSUMS} is missing or empty.")
    if recorded and (added := layout.added_files(folder, recorded)):
        result.not_checked.append(f"What is no part of the run: {listed(added)}.")
    try:
        record = parse_record((folder / layout.RECORD).read_bytes(), layout.FORMAT, layout.FORMAT_VERSION)
        result.problems.extend(_inconsistencies(folder, record))
        result.checked.append("The plan, the tables and the verdict against the JSON record.")
        for number, analysis in enumerate(record["analyses"], start=1):
            _recheck_analysis(result, folder, number, analysis, record["data"]["sha256"])
        data, verdict, is_a_check = record["data"], record["verdict"], record["shuffled"]
        if original is not None and data.get("is_stand_in"):
            result.not_checked.append("The input given: a check records the checksum of its made-up data instead.")
        else:
            check_original(result, original, data, "analysed")
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}.") from None
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        result.problems.append(f"The rest cannot be checked: {layout.RECORD} is missing or damaged.")
        return result
    account = "the check, whose figures are not the trial's, is unchanged" if is_a_check else "the run is unchanged"
    account += f", and its verdict is '{verdict}'" if verdict else ", but was not verified"
    return concluded(result, account, verdict=verdict)


def _inconsistencies(folder: Path, record: dict[str, Any]) -> Iterator[str]:
    """What would remain if someone changed a file and then made new checksums."""
    if not is_as_recorded(folder / layout.PLAN, record["plan"]["sha256"]):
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
        inner = recheck_verification(own, None)
    result.problems.extend(f"{name}: {problem}" for problem in inner.problems)
    result.checked.extend(f"{name}: {item}" for item in inner.checked)
    result.not_checked.extend(f"{name}: {item}" for item in inner.not_checked)
    if not inner.intact:
        return
    if inner.verdict != analysis["verdict"]:
        result.problems.append(f"{name}: its verification's verdict is {quoted(inner.verdict)}, and not as recorded.")
    if json.loads((own / evidence.RECORD).read_bytes())["input"]["sha256"] != data_sha256:
        result.problems.append(f"{name}: its verification is of other data.")
