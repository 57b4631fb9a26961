"""What `analyse` returns."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from ixtrial.data.patients.attendance import ATTENDANCE, PATTERNS
from ixtrial.data.patients.caseloads import caseload_table
from ixtrial.data.patients.events import event_table
from ixtrial.engines.formulas import regression_formula, residual_text
from ixtrial.engines.runner import RegressionFit
from ixtrial.errors import InputError
from ixtrial.output.document import Document
from ixtrial.output.files import PathLike, write_file, write_folder
from ixtrial.output.records import plain
from ixtrial.output.result import Result
from ixtrial.output.spreadsheet import as_csv
from ixtrial.report.leads import Findings
from ixtrial.report.non_inferiority import non_inferiority
from ixtrial.report.sections import document, leads
from ixtrial.report.subgroups import subgroup_effects, subgroup_tests

FORMAT_VERSION = 1

TABLES = (
    *("pairwise", "means", "tests", "coefficients", "fixed_tests", "contrasts", "variance_components", "ranova"),
    *("anova_pairwise", "anova_contrasts", "anova_variance_components", "left_out", "short_cells"),
    *("standardised", "intraclass", "caseloads", "interactions"),
    *("visit_pairwise", "average_pairwise", "visit_means", "primary_tests", "covariances", "attendance", "patterns"),
    *("events", "ratios", "marginal_means", "marginal_differences", "marginal_ratios", "dispersion"),
    *("non_inferiority", "subgroups", "subgroup_tests"),
)
TABLE_FILES = [f"{name}.csv" for name in (*TABLES, "notes")]


class Analysis(Result):
    """The tables are DataFrames. Those named `anova_*`, and `tests`, come from the mean squares; the rest from REML.

    With visits, `pairwise`, `means`, `contrasts` and `standardised` are at the primary visit.

    For a binary or count outcome, `pairwise`, `means` and `contrasts` are on the scale of log odds or log rates.
    `ratios` has the odds or rate ratios, and the `marginal_*` tables the risks or rates averaged over patients and
    random effects.

    `non_inferiority` needs a margin, and `subgroups` and `subgroup_tests` a subgroup.

    `cautions` are the signs that the model does not suit the data. `notes` starts with them.
    """

    def __init__(self, findings: Findings, fit: RegressionFit, backend: str, reason: str, notes: list[str]) -> None:
        plan, tables = findings.plan, findings.tables
        self._plan, self._findings, self._backend_reason = plan, findings, reason
        self._other_notes = notes
        self.backend: str = backend
        self.cautions: list[str] = findings.cautions
        self.notes: list[str] = [*findings.cautions, *findings.shape, *notes, *findings.scale]
        self.design: str = plan.model.name
        self.roles: dict[str, Any] = plain(asdict(plan.trial.roles))
        self.regression: RegressionFit = fit
        self.tests: pd.DataFrame = tables["tests"]
        self.anova_variance_components: pd.DataFrame = tables["anova_variance_components"]
        self.anova_pairwise: pd.DataFrame = tables["anova_pairwise"]
        self.anova_contrasts: pd.DataFrame = tables["anova_contrasts"]
        self.coefficients: pd.DataFrame = tables["coefficients"]
        self.fixed_tests: pd.DataFrame = tables["anova"]
        self.means: pd.DataFrame = tables["means"]
        self.pairwise: pd.DataFrame = tables["pairwise"]
        self.contrasts: pd.DataFrame = tables["contrasts"]
        self.variance_components: pd.DataFrame = tables["variance_components"]
        self.ranova: pd.DataFrame = tables["ranova"]
        self.left_out: pd.DataFrame = plan.trial.left_out
        self.short_cells: pd.DataFrame = plan.balance.short_cells
        self.standardised: pd.DataFrame = tables["standardised"]
        self.intraclass: pd.DataFrame = tables["intraclass"]
        self.caseloads: pd.DataFrame = caseload_table(plan.trial)
        self.interactions: pd.DataFrame = findings.interactions
        visits = plan.trial.visits
        self.visit_pairwise: pd.DataFrame = tables["visit_pairwise"].rename(columns={"by": "visit"})
        self.average_pairwise: pd.DataFrame = tables["average_pairwise"]
        self.visit_means: pd.DataFrame = tables["visit_means"].rename(columns={"by": "visit"})
        self.primary_tests: pd.DataFrame = findings.effect_tests.iloc[: None if visits else 0]
        self.covariances: pd.DataFrame = tables["covariances"]
        self.attendance: pd.DataFrame = visits.attendance() if visits else pd.DataFrame(columns=ATTENDANCE)
        self.patterns: pd.DataFrame = visits.patterns() if visits else pd.DataFrame(columns=PATTERNS)
        self.family: str = plan.model.family
        self.event: str | None = plan.trial.outcome.event
        self.events: pd.DataFrame = event_table(plan.trial)
        self.ratios: pd.DataFrame = tables["ratios"]
        self.marginal_means: pd.DataFrame = tables["marginal_means"]
        self.marginal_differences: pd.DataFrame = tables["marginal_differences"]
        self.marginal_ratios: pd.DataFrame = tables["marginal_ratios"]
        self.dispersion: pd.DataFrame = findings.dispersion
        self.non_inferiority: pd.DataFrame = non_inferiority(findings)
        self.subgroups: pd.DataFrame = subgroup_effects(findings)
        self.subgroup_tests: pd.DataFrame = subgroup_tests(findings)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table, by the name that it has as an attribute."""
        return {name: getattr(self, name) for name in TABLES}

    def report(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Write one offline HTML file, with a methods paragraph and plots, and return its path."""
        from ixtrial.output.html import as_page

        if Path(path).suffix.lower() in (".pdf", ".doc", ".docx", ".md"):
            raise InputError("The report is HTML, so its name should end in .html. A browser can print it as PDF.")
        return write_file(path, as_page(self._full_document()), overwrite)

    def save_tables(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write each table that has rows as a CSV file, at full precision, and the notes; return the folder."""
        tables = self.tables | {"notes": pd.DataFrame({"note": self.notes})}
        files = {f"{name}.csv": as_csv(table) for name, table in tables.items() if len(table)}
        return write_folder(folder, files, overwrite, TABLE_FILES)

    def to_dict(self) -> dict[str, Any]:
        """The answer, the model, every table and the notes as plain values, as `--format json` prints them."""
        plan = self._plan
        return plain(
            {
                "format_version": FORMAT_VERSION,
                "finding": " ".join(lead.text for lead in leads(self._findings)),
                "backend": self.backend,
                "backend_reason": self._backend_reason,
                "design": self.design,
                "orthogonal": plan.balance.structure is not None,
                "roles": self.roles,
                "levels": {name: plan.trial.levels(name) for name in plan.trial.roles.interventions},
                "rows_used": len(plan.trial.rows),
                "patients": int(plan.trial.patients_in_rows.sum()),
                "visits": plan.trial.visits.labels if plan.trial.visits else [],
                "primary_visit": plan.trial.visits.primary if plan.trial.visits else None,
                "rows_set_aside": plan.trial.selection.rows_set_aside,
                "where": plan.trial.selection.conditions,
                "untreated": list(plan.trial.untreated),
                "family": self.family,
                "event": self.event,
                "formula": regression_formula(plan.model),
                "residual": residual_text(plan.model),
                "standardised_by": self._findings.denominator,
                "contrast_weights": plan.contrasts,
                "level": plan.settings.level,
                "ddf": plan.ddf,
                "criterion": self.regression.criterion,
                "converged": self._findings.converged,
                **self.tables,
                "cautions": self.cautions,
                "notes": self.notes,
            }
        )

    def _main_table(self) -> pd.DataFrame:
        return self.pairwise

    def _document(self) -> Document:
        return document(self._findings, self._engine, self._other_notes)

    def _full_document(self) -> Document:
        from ixtrial.report.full import full_report

        return full_report(self._document(), self._findings, self.regression, self.backend)

    @property
    def _engine(self) -> str:
        return f"{'R' if self.backend == 'r' else 'pure (numpy)'}, {self._backend_reason}"
