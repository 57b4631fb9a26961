"""`analyse` and what it returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ixtrial.analysis.findings import Findings, boundary_notes
from ixtrial.comparison.paper_call import stopped_short
from ixtrial.comparison.tolerances import CRITERION_TOLERANCE
from ixtrial.engines import LmerFit, choose_backend, pure_runner, r_runner
from ixtrial.errors import InputError
from ixtrial.output.document import Document
from ixtrial.output.files import PathLike, write_file, write_folder
from ixtrial.output.records import plain
from ixtrial.output.result import Result
from ixtrial.output.spreadsheet import as_csv
from ixtrial.preparation.plan import Plan, make_plan
from ixtrial.trial.settings import Labels, Settings

FORMAT_VERSION = 1

TABLES = (
    *("pairwise", "means", "tests", "coefficients", "fixed_tests", "contrasts", "variance_components", "ranova"),
    *("anova_pairwise", "anova_contrasts", "anova_variance_components", "left_out", "short_cells"),
)
TABLE_FILES = [f"{name}.csv" for name in (*TABLES, "notes")]

_T_TEST = ["term", "estimate", "std_error", "df", "statistic", "p_value", "conf_low", "conf_high"]
# A table that does not apply is empty, but keeps its columns.
_OPTIONAL = {
    "tests": ["term", "df", "sum_sq", "mean_sq", "error", "error_mean_sq", "den_df", "statistic", "p_value"],
    "anova_variance_components": ["group", "variance"],
    "anova_pairwise": _T_TEST,
    "anova_contrasts": [*_T_TEST[:4], "sum_sq", "den_df", *_T_TEST[4:]],
    "contrasts": _T_TEST,
}


def analyse(
    data: Any,
    outcome: str | None = None,
    intervention: str | Sequence[str] | None = None,
    therapist: str | None = None,
    batch: str | bool | None = None,
    centre: str | bool | None = None,
    covariates: Sequence[str] = (),
    backend: str = "auto",
    *,
    patient: str | bool | None = None,
    categorical: Labels = (),
    shared_therapists: str | None = None,
    control: Labels = (),
    contrasts: Mapping[str, Any] | None = None,
    level: float = 0.95,
    adjust: str | None = None,
    ddf: str = "satterthwaite",
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    missing: Labels = (),
    not_missing: Labels = (),
    center: str | bool | None = None,
) -> Analysis:
    """Analyse a trial as its design dictates, by multistratum ANOVA and by REML.

    Args:
        data: A data frame, or the path of a file.
        outcome, intervention, therapist, batch, centre, patient: The column with that role. One that is left out is
            recognised from the column names, and False says that there is none. `center` is `centre`.
        covariates: Baseline covariates.
        backend: "auto", "pure" or "r".
        categorical: Covariates whose numbers are codes for categories.
        shared_therapists: Whether a therapist label in two centres is the "same" person or "different" ones.
        control: The intervention to subtract.
        contrasts: Orthogonal contrasts between the interventions, as {name: weights}.
        level: The confidence level.
        adjust: "holm" adds adjusted p-values to the pairwise tests.
        ddf: "satterthwaite" or "kenward-roger".
        sheet, encoding, decimal: How to read a file, where that cannot be seen from it.
        missing, not_missing: Codes that mean a missing value, and labels such as "NA" that do not.

    Returns:
        The analysis. Print it for the answer; each of its tables is a DataFrame.
    """
    settings = Settings.of(
        outcome=outcome,
        intervention=intervention,
        therapist=therapist,
        batch=batch,
        centre=centre if center is None else center,
        patient=patient,
        covariates=covariates,
        categorical=categorical,
        shared_therapists=shared_therapists,
        control=control,
        contrasts=contrasts,
        level=level,
        adjust=adjust,
        ddf=ddf,
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        missing=missing,
        not_missing=not_missing,
    )
    return Analysis(make_plan(data, settings), backend)


class Analysis(Result):
    """The tables are DataFrames. Those named `anova_*`, and `tests`, come from the mean squares; the rest from REML."""

    def __init__(self, plan: Plan, backend: str) -> None:
        self._plan = plan
        patients, settings = plan.trial.patients, plan.settings
        self.backend, self._backend_reason = choose_backend(backend, len(plan.balance.cells))
        runner = pure_runner(patients) if self.backend == "pure" else r_runner(patients, "tight")
        regression = [request for request in plan.regression_requests() if request.table != "random_effects"]
        tables = {name: pd.DataFrame(columns=columns) for name, columns in _OPTIONAL.items()}
        parts: dict[str, list[pd.DataFrame]] = {}
        for request in [*regression, *plan.strata_requests()]:
            table = runner.table(request).drop(columns="estimable", errors="ignore")
            if settings.adjust and request.table.endswith("pairwise"):
                table["p_holm"] = holm(table["p_value"].to_numpy())
            parts.setdefault(request.table, []).append(table)
        tables |= {name: pd.concat(pieces, ignore_index=True) for name, pieces in parts.items()}

        self.design: str = plan.model.name
        self.roles: dict[str, Any] = plain(asdict(plan.trial.roles))
        self.regression: LmerFit = runner.fit(regression[0])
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

        self._findings = Findings(plan, tables, self.regression.converged)
        self.notes: list[str] = [*plan.notes, *boundary_notes(self._findings)]
        if self.backend == "pure":
            self.notes += [note for note in runner.notes if not note.startswith("Boundary")]
            return
        default = r_runner(patients, "default")
        outcome_sd = patients[plan.trial.roles.outcome].std()
        if finding := stopped_short(default, runner, regression, outcome_sd, 1 - settings.level):
            self.notes.append(f"{finding} The converged fit is the one reported.")
        if default.fit(regression[0]).criterion < self.regression.criterion - CRITERION_TOLERANCE:
            self._findings = replace(self._findings, converged=False)
            self.notes.append("R's default optimiser found a better fit than the tight one. Use --backend pure.")
        self.notes += [f"R says: {note}" for note in runner.notes]
        self.notes += [f"R says, of the paper's call: {note}" for note in default.notes if note not in runner.notes]

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        return {name: getattr(self, name) for name in TABLES}

    def report(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Write one offline HTML file, with a methods paragraph and plots."""
        from ixtrial.analysis.report import full_report
        from ixtrial.output.html import as_page

        if Path(path).suffix.lower() in (".pdf", ".doc", ".docx", ".md"):
            raise InputError("The report is HTML, so its name should end in .html. A browser can print it as PDF.")
        document = full_report(self._document(), self._findings, self.regression, self.backend)
        return write_file(path, as_page(document), overwrite)

    def save_tables(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write each table that has rows as a CSV file, at full precision, and the notes."""
        tables = self.tables | {"notes": pd.DataFrame({"note": self.notes})}
        files = {f"{name}.csv": as_csv(table) for name, table in tables.items() if len(table)}
        return write_folder(folder, files, overwrite, TABLE_FILES)

    def to_dict(self) -> dict[str, Any]:
        plan = self._plan
        return plain(
            {
                "format_version": FORMAT_VERSION,
                "finding": " ".join(lead.text for lead in self._findings.leads()),
                "backend": self.backend,
                "backend_reason": self._backend_reason,
                "design": self.design,
                "orthogonal": plan.balance.structure is not None,
                "roles": self.roles,
                "levels": {name: plan.trial.levels(name) for name in plan.trial.roles.interventions},
                "rows_used": len(plan.trial.patients),
                "formula": plan.model.lmer_formula,
                "contrast_weights": plan.contrasts,
                "level": plan.settings.level,
                "ddf": plan.settings.ddf,
                "criterion": self.regression.criterion,
                "converged": self._findings.converged,
                **self.tables,
                "notes": self.notes,
            }
        )

    def _main_table(self) -> pd.DataFrame:
        return self.pairwise

    def _document(self) -> Document:
        from ixtrial.analysis.sections import document

        return document(self._findings, self._engine, self.notes)

    @property
    def _engine(self) -> str:
        return f"{'R' if self.backend == 'r' else 'pure (numpy)'}, {self._backend_reason}"


def holm(p_values: np.ndarray) -> np.ndarray:
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)
