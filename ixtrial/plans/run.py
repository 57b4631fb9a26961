"""`run`: every analysis of a plan, and what it returns."""

from __future__ import annotations

import os
from pathlib import Path, PurePosixPath
from typing import Any

import pandas as pd

from ixtrial import __version__
from ixtrial.engines.backends import r_problem
from ixtrial.errors import CannotCheck
from ixtrial.findings import doubts_in, notes_in
from ixtrial.output.checksums import with_checksums
from ixtrial.output.document import Document
from ixtrial.output.files import PathLike, write_tree
from ixtrial.output.records import as_json, plain
from ixtrial.output.result import Result
from ixtrial.output.spreadsheet import as_csv
from ixtrial.output.terminal import working
from ixtrial.plans import folder as layout
from ixtrial.plans import report
from ixtrial.plans.attempt import attempt
from ixtrial.plans.blind.stand_in import NOTE, blinded
from ixtrial.plans.contents import Contents, gather
from ixtrial.plans.flow import COUNTS
from ixtrial.plans.plan_file import read_plan
from ixtrial.plans.results import results_notes
from ixtrial.plans.task import make_tasks
from ixtrial.report.analysis import Analysis, table_files
from ixtrial.settings import Settings
from ixtrial.verification import evidence
from ixtrial.verification.verify import Verification

WHOLE_NUMBERS = [*COUNTS, "patients", "missing", "count", "compared", "outside"]


def run(plan: PathLike, data: Any, *, verify: bool = False, check: bool = False, backend: str | None = None) -> Run:
    """Carry out every analysis of a plan, and describe the trial's patients.

    Args:
        plan: The path of a TOML file, with a `[trial]` table and an `[[analysis]]` for each analysis. Their keys are
            the keywords of `analyse`.
        data: A data frame, or the path of a file.
        verify: Whether to produce every analysis twice, by `pure` and by R.
        check: Whether only to try the plan, on shuffled patients with made-up outcomes.
        backend: "auto", "pure" or "r", in place of any that the plan gives.

    Returns:
        The run. Print it for the results, and `save` it for the report. An analysis that the data cannot bear is among
        its `failures`.

    Raises:
        InputError: If a key, column or label of the plan is wrong. It lists them all, and nothing has been fitted.
        CannotCheck: If R is needed and cannot be used.
    """
    chosen = None if backend is None else Settings.of(backend=backend).backend
    plan_file, problems = read_plan(plan)
    tasks = make_tasks(plan_file, data, problems)
    backends = [chosen or task.settings.backend for task in tasks]
    if (verify or "r" in backends) and (problem := r_problem()):
        raise CannotCheck(f"Nothing was run, because R cannot be used: {problem}")
    data_name = tasks[0].source.name
    if check:
        tasks = blinded(plan_file, tasks)
    attempts = []
    for number, (task, engine) in enumerate(zip(tasks, backends, strict=True), start=1):
        with working(f"Analysis {number} of {len(tasks)}, {task.name}"):
            attempts.append(attempt(task, engine, verify))
    return Run(gather(plan_file, data_name, attempts, is_verified=bool(verify), is_a_check=bool(check)), data)


class Run(Result):
    """`analyses` has each `Analysis` by name, and `failures` the cause for each that the data could not bear.

    With `verify`, `verifications` and `verdicts` are by name too, and `verdict` is "agree" only if every one is.

    `tables` has the DataFrames `results`, `subgroup_tests`, `verdicts`, `flow`, `providers` and `baseline`.

    `cautions` are what may change a conclusion, in any analysis or table. `notes` has them too.

    `shuffled` is true for a `check`, whose figures are not the trial's.
    """

    def __init__(self, contents: Contents, data: Any) -> None:
        attempts = contents.attempts
        self._contents = contents
        self._inputs = [Path(data).resolve()] if isinstance(data, str | os.PathLike) else []
        self.analyses: dict[str, Analysis] = {
            each.task.name: Analysis(each.summary) for each in attempts if each.summary
        }
        self.failures: dict[str, str] = {each.task.name: str(each.cause) for each in attempts if not each.summary}
        self.verifications: dict[str, Verification] = {
            each.task.name: Verification(each.evidence) for each in attempts if each.evidence
        }
        self.verdicts: dict[str, str] = {each.task.name: each.verdict for each in attempts if contents.verdict}
        self.verdict: str | None = contents.verdict
        self.tables: dict[str, pd.DataFrame] = contents.tables
        self.shuffled: bool = bool(contents.banner)
        self.cautions: list[str] = doubts_in(contents.doubts)
        self.notes: list[str] = [contents.banner, NOTE] if self.shuffled else []
        self.notes += self.cautions
        self.notes += results_notes(attempts)
        self.notes += notes_in([*contents.flow_findings, *contents.baseline_findings])

    def to_dict(self) -> dict[str, Any]:
        """The checksums, the tables and every analysis as plain values, as `run.json` holds them."""
        contents = self._contents
        analyses = [
            {
                "name": each.task.name,
                "folder": layout.analysis_folder(number, each.task.name) if each.summary else None,
                "failure": self.failures.get(each.task.name),
                "verdict": self.verdicts.get(each.task.name),
                "result": self.analyses[each.task.name].to_dict() if each.summary else None,
            }
            for number, each in enumerate(contents.attempts, start=1)
        ]
        return plain(
            {
                "format": layout.FORMAT,
                "format_version": layout.FORMAT_VERSION,
                "shuffled": self.shuffled,
                "cautions": self.cautions,
                "notes": self.notes,
                "title": contents.title,
                "created": contents.created,
                "ixtrial": __version__,
                "plan": {"name": contents.plan.name, "sha256": contents.plan_sha256},
                "data": {"name": contents.data_name, "sha256": contents.data_sha256, "is_stand_in": self.shuffled},
                "verdict": self.verdict,
                "tables": {name: _for_saving(table) for name, table in self.tables.items()},
                "analyses": analyses,
            }
        )

    def save(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write the report as HTML and Word, with its tables, plan and evidence, all or none; return the folder.

        `overwrite` replaces only a folder that holds an earlier run, unchanged, and nothing else.
        """

        def check() -> None:
            layout.check_replaceable(folder, overwrite, self._inputs)

        check()
        with working("Writing the report"):
            return write_tree(folder, self._files(), check)

    def _files(self) -> dict[str, bytes]:
        from ixtrial.output.html import as_page
        from ixtrial.output.word import as_word

        contents, document = self._contents, report.full_report(self._contents)
        texts = {layout.PAGE: as_page(document), layout.RECORD: as_json(self.to_dict()) + "\n"}
        texts |= {f"tables/{name}.csv": as_csv(_for_saving(table)) for name, table in self.tables.items() if len(table)}
        files = {layout.WORD: as_word(document), layout.PLAN: contents.plan.content}
        for number, each in enumerate(contents.attempts, start=1):
            own = layout.analysis_folder(number, each.task.name)
            if each.summary:
                texts |= {f"{own}/{name}": text for name, text in table_files(self.analyses[each.task.name]).items()}
            if each.evidence:
                saved = evidence.folder_files(each.evidence, contents.banner)
                files |= {f"{own}/verification/{name}": content for name, content in saved.items()}
        if self.shuffled:
            for parent in {PurePosixPath(name).parent for name in (*texts, *files)}:
                texts[str(parent / layout.WARNING)] = f"{contents.banner}\n{NOTE}\n"
        files |= {name: text.encode(errors="backslashreplace") for name, text in texts.items()}
        return with_checksums(dict(sorted(files.items())))

    def _main_table(self) -> pd.DataFrame:
        return _for_saving(self.tables["results"])

    def _document(self) -> Document:
        return report.in_brief(self._contents)


def faults_in_drawing(run: Run) -> list[str]:
    return run._contents.faults_in_drawing  # noqa: SLF001


def _for_saving(table: pd.DataFrame) -> pd.DataFrame:
    """A count with gaps is a float in pandas, and should not be written as one."""
    counts = {
        name: pd.Series([None if pd.isna(value) else int(value) for value in table[name]], table.index, dtype=object)
        for name in WHOLE_NUMBERS
        if name in table
    }
    return table.assign(**counts)
