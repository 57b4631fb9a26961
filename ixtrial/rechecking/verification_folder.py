"""Recheck a saved verification: are its files intact, and do its data still give its results?"""

from __future__ import annotations

import csv
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from bridge.fits.inputs.kinds import KINDS
from ixtrial.engines.backends import r_problem
from ixtrial.engines.comparison.allowances import Units
from ixtrial.engines.comparison.compare import AGREE, KEYS, P_VALUES, POSITION, compare, failures
from ixtrial.engines.request import Request
from ixtrial.engines.runner import Runner, is_linear, pure_runner, r_runner
from ixtrial.errors import InputError, counted, listed
from ixtrial.output.checksums import CHECKSUMS, sha256
from ixtrial.output.spreadsheet import as_csv, unguarded
from ixtrial.rechecking.folders import check_original, parse_record, recheck_files
from ixtrial.rechecking.result import Recheck, concluded
from ixtrial.verification import evidence
from ixtrial.verification.given.recomputing import Method, Recomputation, main_request
from ixtrial.verification.opinion import are_among, verdict
from pure import ModelError


def recheck_verification(folder: Path, original: Any) -> Recheck:
    files = {name: (folder / name).read_bytes() for name in evidence.NAMES if (folder / name).is_file()}
    if evidence.RECORD not in files and CHECKSUMS not in files:
        raise InputError(f"{folder} is not a verification folder: it has no {evidence.RECORD}.")
    result = recheck_files(folder, evidence.CONTENTS, files)
    if CHECKSUMS not in files:
        result.problems.insert(0, f"{CHECKSUMS} is missing.")
    try:
        record = parse_record(files[evidence.RECORD], evidence.FORMAT, evidence.FORMAT_VERSION)
        result.problems.extend(_inconsistencies(record, files))
        result.checked.append("The verdict, the comparison and the data against the JSON record.")
        _recompute(result, record, files[evidence.DATA])
        verified = {key: record["input"][key] for key in ("name", "sha256")}
    except InputError:
        raise
    except ModelError as error:
        result.problems.append(f"The results cannot be recomputed, because pure refuses the recorded model: {error}")
        return result
    except (ValueError, LookupError, TypeError, AttributeError):
        result.problems.append(f"The results cannot be recomputed: {evidence.RECORD} or {evidence.DATA} is damaged.")
        return result
    check_original(result, original, verified, "verified")
    account = f"the evidence is unchanged, and its verdict is '{record['verdict']}'"
    return concluded(result, account, verdict=record["verdict"])


def _recompute(result: Recheck, record: dict[str, Any], content: bytes) -> None:
    data, stored = _data(content, record["columns"]), _comparison(record)
    requests = [Request(**fields | {"keys": tuple(fields["keys"])}) for fields in record["requests"]]
    # A record is data, so it may name only the engines' tables.
    if not all(request.method in KINDS[request.function].tables for request in requests):
        raise ValueError("the record asks for a table that no engine has")
    sides: list[tuple[str, str, Runner]] = [("pure", "pure", pure_runner(data))]
    if record["against"] != "r":
        result.not_checked.append(f"The values from {record['reference']} were not produced again.")
    elif problem := r_problem():
        result.not_checked.append(f"R's side was not run again: {problem}")
    else:
        sides.append(("R", "reference", r_runner(data, "tight")))
    of_a_link = not all(map(is_linear, requests))
    units, unsettled = Units(record["outcome_sd"], record.get("loadings", {}), of_a_link), _unsettled(record)
    method = Method(record.get("reference_levels", {}), record.get("sas_hypotheses", False))
    for name, column, runner in sides:
        saved = stored[stored["quantity"] != POSITION]
        if name == "R" and unsettled:
            saved = saved[[not short for short in are_among(saved, unsettled)]]
            result.not_checked.append("R's results from a fit that stopped short, which another search may better.")
        saved = saved[KEYS].assign(value=saved[column]).dropna()
        # Only what was saved is judged: a later release may report more.
        again = Recomputation(runner, main_request(requests), method).quantities(requests)
        table = compare(again, saved, units, record["alpha"], in_part=True)
        result.checked.append(f"{name}'s {len(saved):,} results, computed again from the saved data.")
        if len(changed := failures(table)):
            names = listed((": ".join(key) for key in changed[KEYS].to_numpy()), most=3)
            result.problems.append(f"{counted(len(changed), 'result')} from {name} cannot be reproduced: {names}.")


def _unsettled(record: dict[str, Any]) -> list[tuple[str, ...]]:
    return [tuple(row) for row in record["unsettled"]]


def _comparison(record: dict[str, Any]) -> pd.DataFrame:
    table = pd.DataFrame(record["comparison"])
    return table.astype(dict.fromkeys(table.columns.difference([*KEYS, "status"]), float))


def _inconsistencies(record: dict[str, Any], files: dict[str, bytes]) -> Iterator[str]:
    """What would remain if someone changed a file and then made new checksums."""
    table = _comparison(record)
    if sha256(files[evidence.DATA]) != record["data_sha256"]:
        yield f"{evidence.DATA} is not the data that were analysed."
    if as_csv(table).encode() != files.get(evidence.COMPARISON):
        yield f"{evidence.COMPARISON} and {evidence.RECORD} hold different results."
    passed = table[table["status"] == AGREE].dropna(subset=["pure", "reference"], how="all")
    within = ((passed["pure"] - passed["reference"]).abs() <= passed["tolerance"] * (1 + 1e-9)) | (
        passed["pure"] == passed["reference"]
    )
    if record["against"] == "file":
        # A figure such as "<0.0001" is recorded as its bound.
        within |= (passed["pure"] < passed["reference"]) & passed["quantity"].isin(P_VALUES)
    if not within.all() or verdict(table, _unsettled(record), record.get("converged", True)) != record["verdict"]:
        yield "The recorded verdict does not follow from the recorded values."
    if f">{record['verdict'].upper()}: ".encode() not in files.get(evidence.REPORT, b""):
        yield f"{evidence.REPORT} does not give the recorded verdict."


def _data(content: bytes, types: dict[str, list[str] | None]) -> pd.DataFrame:
    header, *rows = csv.reader(io.StringIO(content.decode(), newline=""))
    columns: dict[str, Any] = {}
    for name, cells in zip(map(unguarded, header), zip(*rows, strict=True), strict=True):
        if (levels := types[name]) is None:
            columns[name] = [float(cell or "nan") for cell in cells]
        else:
            columns[name] = pd.Categorical.from_codes(
                [levels.index(unguarded(cell)) if cell else -1 for cell in cells], levels
            )
    return pd.DataFrame(columns)
