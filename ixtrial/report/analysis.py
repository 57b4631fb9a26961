"""What `analyse` returns."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from ixtrial.analysis.summarise import Summary
from ixtrial.analysis.tables import COLUMNS
from ixtrial.engines.formulas import regression_formula, residual_text
from ixtrial.engines.runner import RegressionFit
from ixtrial.errors import InputError
from ixtrial.findings import doubts_in, notes_in
from ixtrial.output.document import Document
from ixtrial.output.files import PathLike, write_file, write_folder
from ixtrial.output.records import plain
from ixtrial.output.result import Result
from ixtrial.output.spreadsheet import as_csv
from ixtrial.report.leads import leads, not_adjusted, partial_nesting
from ixtrial.report.sections import document

FORMAT_VERSION = 1
TABLE_FILES = [f"{name}.csv" for name in (*COLUMNS, "notes")]


class Analysis(Result):
    """The tables are DataFrames. Those named `anova_*`, and `tests`, come from the mean squares; the rest from REML.

    With visits, `pairwise`, `means`, `contrasts` and `standardised` are at the primary visit.

    For a binary or count outcome, `pairwise`, `means` and `contrasts` are on the scale of log odds or log rates.
    `ratios` has the odds or rate ratios, and the `marginal_*` tables the risks or rates averaged over patients and
    random effects.

    `non_inferiority` needs a margin, and `subgroups` and `subgroup_tests` a subgroup.

    `cautions` are the signs that the model does not suit the data. `notes` starts with them.
    """

    # For editors. Every table of the summary becomes an attribute, whether or not it is named here.
    tests: pd.DataFrame
    anova_variance_components: pd.DataFrame
    anova_pairwise: pd.DataFrame
    anova_contrasts: pd.DataFrame
    coefficients: pd.DataFrame
    fixed_tests: pd.DataFrame
    means: pd.DataFrame
    pairwise: pd.DataFrame
    contrasts: pd.DataFrame
    variance_components: pd.DataFrame
    ranova: pd.DataFrame
    left_out: pd.DataFrame
    short_cells: pd.DataFrame
    standardised: pd.DataFrame
    intraclass: pd.DataFrame
    caseloads: pd.DataFrame
    interactions: pd.DataFrame
    visit_pairwise: pd.DataFrame
    average_pairwise: pd.DataFrame
    visit_means: pd.DataFrame
    primary_tests: pd.DataFrame
    covariances: pd.DataFrame
    attendance: pd.DataFrame
    patterns: pd.DataFrame
    events: pd.DataFrame
    ratios: pd.DataFrame
    marginal_means: pd.DataFrame
    marginal_differences: pd.DataFrame
    marginal_ratios: pd.DataFrame
    dispersion: pd.DataFrame
    non_inferiority: pd.DataFrame
    subgroups: pd.DataFrame
    subgroup_tests: pd.DataFrame

    def __init__(self, summary: Summary) -> None:
        self._summary = summary
        self.backend: str = summary.backend
        self.cautions: list[str] = doubts_in(summary.findings)
        self.notes: list[str] = [*self.cautions, *partial_nesting(summary.prepared), *notes_in(summary.findings)]
        self.notes += [*not_adjusted(summary), *summary.wording.table_notes()]
        self.design: str = summary.model.name
        self.roles: dict[str, Any] = plain(asdict(summary.trial.roles))
        self.regression: RegressionFit = summary.regression
        self.family: str = summary.prepared.family.name
        self.event: str | None = summary.trial.outcome.event
        vars(self).update(summary.tables)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table, by the name that it has as an attribute."""
        return {name: getattr(self, name) for name in COLUMNS}

    def report(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Write one offline HTML file, with a methods paragraph and plots, and return its path."""
        from ixtrial.output.html import as_page

        if Path(path).suffix.lower() in (".pdf", ".doc", ".docx", ".md"):
            raise InputError("The report is HTML, so its name should end in .html. A browser can print it as PDF.")
        return write_file(path, as_page(document(self._summary, in_full=True)), overwrite)

    def save_tables(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write each table that has rows as a CSV file, at full precision, and the notes; return the folder."""
        return write_folder(folder, table_files(self), overwrite, TABLE_FILES)

    def to_dict(self) -> dict[str, Any]:
        """The answer, the model, every table and the notes as plain values, as `--format json` prints them."""
        summary = self._summary
        prepared, trial = summary.prepared, summary.trial
        return plain(
            {
                "format_version": FORMAT_VERSION,
                "finding": " ".join(lead.text for lead in leads(summary)),
                "backend": self.backend,
                "backend_reason": summary.reason,
                "design": self.design,
                "orthogonal": prepared.balance.structure is not None,
                "roles": self.roles,
                "levels": {name: trial.levels(name) for name in trial.roles.interventions},
                "rows_used": len(trial.rows),
                "patients": int(trial.patients_in_rows.sum()),
                "visits": trial.visits.labels,
                "primary_visit": trial.visits.primary or None,
                "rows_set_aside": trial.selection.rows_set_aside,
                "where": trial.selection.conditions,
                "untreated": list(trial.untreated),
                "family": self.family,
                "event": self.event,
                "formula": regression_formula(prepared.model),
                "residual": residual_text(prepared.model),
                "standardised_by": summary.wording.standardised_by,
                "contrast_weights": prepared.contrasts,
                "level": prepared.settings.level,
                "ddf": prepared.ddf,
                "criterion": self.regression.criterion,
                "converged": summary.converged,
                **self.tables,
                "cautions": self.cautions,
                "notes": self.notes,
            }
        )

    def _main_table(self) -> pd.DataFrame:
        return self.pairwise

    def _document(self) -> Document:
        return document(self._summary)


def summary_of(analysis: Analysis) -> Summary:
    """It is no public attribute, since that would promise it for ever."""
    return analysis._summary  # noqa: SLF001


def table_files(analysis: Analysis) -> dict[str, str]:
    tables = analysis.tables | {"notes": pd.DataFrame({"note": analysis.notes})}
    return {f"{name}.csv": as_csv(table) for name, table in tables.items() if len(table)}
