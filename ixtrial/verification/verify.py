"""`verify` and what it returns."""

from __future__ import annotations

import os
import platform
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from ixtrial import __version__
from ixtrial.comparison.compare import CONCLUSION
from ixtrial.comparison.quantities import quantities
from ixtrial.comparison.tolerances import TOLERANCES
from ixtrial.engines import pure_runner
from ixtrial.errors import InputError
from ixtrial.output.document import Document
from ixtrial.output.files import PathLike
from ixtrial.output.records import plain, timestamp
from ixtrial.output.result import Result
from ixtrial.trial.settings import Labels, Settings, check_probability
from ixtrial.verification import evidence, report
from ixtrial.verification.against_file import against_file, read_figures
from ixtrial.verification.against_r import against_r, require_r
from ixtrial.verification.against_statsmodels import against_statsmodels
from ixtrial.verification.job import Job, formula_job, trial_job
from ixtrial.verification.opinion import verdict


def verify(
    data: Any,
    outcome: str | None = None,
    intervention: str | Sequence[str] | None = None,
    therapist: str | None = None,
    batch: str | bool | None = None,
    centre: str | bool | None = None,
    covariates: Sequence[str] = (),
    *,
    against: Any = "r",
    alpha: float = 0.05,
    formula: str | None = None,
    reml: bool = True,
    weights: str | None = None,
    offset: str | None = None,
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
) -> Verification:
    """Produce a trial's analysis twice, independently, and compare every quantity.

    The roles and options are those of `analyse`. `against` is "r", "statsmodels" or a file of someone's figures.
    With `formula`, any `aov` or `lmer` model is verified instead; `contrasts`, `reml`, `weights` and `offset` are
    then the engines' own. Raises `CannotCheck` if the second engine is not available.
    """
    check_probability("alpha", alpha, example=0.05)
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
    return Verification(make_job(data, settings, formula, reml, weights, offset), against, alpha)


def make_job(
    data: Any, settings: Settings, formula: str | None, reml: bool, weights: str | None, offset: str | None
) -> Job:
    given = {"reml": reml, "weights": weights, "offset": offset}
    lmer_options = {name: value for name, value in given.items() if value not in (None, True)}
    if settings.adjust:
        raise InputError("verify compares unadjusted p-values, so it takes no adjust option.")
    if formula is not None:
        return formula_job(data, formula, settings, lmer_options)
    if lmer_options:
        raise InputError("ML, weights and an offset are for use with --formula.")
    return trial_job(data, settings)


def blank_form(job: Job) -> pd.DataFrame:
    """A row for every figure that can be checked. It holds no values, so that whoever fills it in stays blind."""
    rows = quantities(pure_runner(job.data), job.requests).dropna()
    return rows[(rows["table"] != "random_effects") & ~rows["quantity"].str.startswith("error[")].assign(value="")


class Verification(Result):
    """`verdict` is "agree", "disagree" or "inconclusive"; `table` has a row for each quantity."""

    def __init__(self, job: Job, against: Any, alpha: float) -> None:
        source = against.lower() if isinstance(against, str) and against.lower() in ("r", "statsmodels") else "file"
        if source == "file":
            if isinstance(against, str | os.PathLike) and not Path(against).exists():
                raise InputError(f"--against takes r, statsmodels or a file of results; {str(against)!r} is none.")
            figures = read_figures(against)
        pure = pure_runner(job.data)
        ours = quantities(pure, job.requests)
        if source == "r":
            require_r()
            opinion = against_r(job, pure, ours, alpha)
        elif source == "statsmodels":
            opinion = against_statsmodels(job, pure, ours, alpha)
        else:
            opinion = against_file(job, ours, *figures, alpha)
        if (request := job.request("criterion")) and not pure.fit(request).converged:
            opinion.unsettled.extend(dict.fromkeys((r.table,) for r in job.requests if r.function == "lmer"))
            opinion.findings.insert(0, "pure's fit did not converge.")

        self.table: pd.DataFrame = opinion.table
        self.verdict: str = verdict(opinion.table, opinion.unsettled)
        self.findings: list[str] = [*_changed_conclusions(opinion.table, opinion.name, alpha), *opinion.findings]
        self.not_checked: list[str] = opinion.not_checked
        self.notes: list[str] = job.notes
        self._job = job
        versions = {"ixtrial": __version__, "Python": platform.python_version()}
        versions |= {name: version(name) for name in ("numpy", "scipy", "pandas")} | opinion.versions
        self._record = {
            "format": evidence.FORMAT,
            "format_version": evidence.FORMAT_VERSION,
            "verdict": self.verdict,
            "against": opinion.against,
            "reference": opinion.name,
            "alpha": alpha,
            "findings": self.findings,
            "not_checked": self.not_checked,
            "created": timestamp(),
            "input": {"name": job.source.name, "sha256": job.source.sha256},
            "rows_used": len(job.data),
            "left_out": job.left_out,
            "model": job.description,
            "notes": self.notes,
            "criteria": opinion.criteria,
            "unsettled": opinion.unsettled,
            "warnings": {"pure": pure.notes, **opinion.warnings},
            "versions": versions | {"System": f"{platform.system()} {platform.machine()}"},
            "independence": report.INDEPENDENCE[opinion.against],
            "tolerances": {tolerance.quantities: tolerance.statement for tolerance in TOLERANCES},
            "outcome_sd": job.outcome_sd,
            "columns": evidence.column_types(job.data),
            "requests": [asdict(request) for request in job.requests],
            "comparison": self.table,
        }

    def to_dict(self) -> dict[str, Any]:
        return plain(self._record)

    def save(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write the report, its JSON, the comparison, the data and an R script, whole or not at all."""
        return evidence.save(folder, self._job, self._record, overwrite)

    def _main_table(self) -> pd.DataFrame:
        return self.table

    def _document(self) -> Document:
        return report.summary(self._record)


def _changed_conclusions(table: pd.DataFrame, reference: str, alpha: float) -> list[str]:
    return [
        f"The conclusion changes at alpha = {alpha:g} for {row['term']} in {row['table']}: p = {row['pure']:.6g} "
        f"from pure, and {row['reference']:.6g} from {reference}."
        for row in table[table["status"] == CONCLUSION].to_dict("records")
    ]
