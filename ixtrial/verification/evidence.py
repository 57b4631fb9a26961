"""The verification folder. docs/formats.md describes it; a change to it needs a new version and a migration."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

import bridge
from ixtrial.engines.runner import with_optimiser
from ixtrial.output.checksums import CHECKSUMS, sha256, with_checksums
from ixtrial.output.html import as_page
from ixtrial.output.records import as_json
from ixtrial.output.spreadsheet import as_csv
from ixtrial.verification.job import Job
from ixtrial.verification.report import full_report

FORMAT = "ixtrial verification"
FORMAT_VERSION = 5

REPORT, RECORD, COMPARISON, DATA, SCRIPT = "report.html", "verification.json", "comparison.csv", "data.csv", "verify.R"
CONTENTS = (REPORT, RECORD, COMPARISON, DATA, SCRIPT)
SCRIPT_OUTPUT = "r-results.csv"
NAMES = (*CONTENTS, CHECKSUMS, SCRIPT_OUTPUT)


def column_types(data: pd.DataFrame) -> dict[str, list[str] | None]:
    """Each factor's levels in order, and None for numbers: what a CSV file cannot say for itself."""
    return {name: list(data[name].cat.categories) if data[name].dtype == "category" else None for name in data}


@dataclass(frozen=True, eq=False)
class Evidence:
    job: Job
    record: dict[str, Any]  # what `verification.json` holds


def folder_files(evidence: Evidence, banner: str = "") -> dict[str, bytes]:
    job, record = evidence.job, evidence.record
    requests = [with_optimiser(request, "tight") for request in job.requests]
    data = as_csv(job.data)
    texts = {
        REPORT: as_page(replace(full_report(record), banner=banner)),
        RECORD: as_json({**record, "data_sha256": sha256(data.encode())}) + "\n",
        # JSON has no infinity, and the two files must hold the same.
        COMPARISON: as_csv(record["comparison"].replace([math.inf, -math.inf], math.nan)),
        DATA: data,
        SCRIPT: bridge.script(requests, job.data, DATA, SCRIPT_OUTPUT),
    }
    return with_checksums({name: text.encode(errors="backslashreplace") for name, text in texts.items()})
