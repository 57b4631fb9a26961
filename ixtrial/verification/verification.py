"""What `verify` returns."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd

from ixtrial.output.document import Document
from ixtrial.output.files import PathLike, write_folder
from ixtrial.output.records import plain
from ixtrial.output.result import Result
from ixtrial.verification import report
from ixtrial.verification.evidence import NAMES, Evidence, folder_files


class Verification(Result):
    """`verdict` is "agree", "disagree" or "inconclusive"; `table` has a row for each quantity.

    `cautions` are signs that the model does not suit the data, on which the verdict is silent.
    `notes` starts with them.
    """

    def __init__(self, evidence: Evidence) -> None:
        self._evidence, record = evidence, evidence.record
        self.verdict: str = record["verdict"]
        self.table: pd.DataFrame = record["comparison"]
        self.findings: list[str] = record["findings"]
        self.not_checked: list[str] = record["not_checked"]
        self.cautions: list[str] = record["cautions"]
        self.notes: list[str] = [*record["cautions"], *record["shape"], *record["notes"]]

    def to_dict(self) -> dict[str, Any]:
        """The whole record as plain values, as `verification.json` holds it."""
        return plain(self._evidence.record)

    def save(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write the report, its JSON, the comparison, the data and an R script, all or none, and return the folder."""
        return write_folder(folder, folder_files(self._evidence), overwrite, NAMES)

    def _main_table(self) -> pd.DataFrame:
        return self.table

    def _document(self) -> Document:
        return report.summary(self._evidence.record)
