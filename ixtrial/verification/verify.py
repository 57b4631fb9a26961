"""`verify`: a job, a second opinion on it, and the record of both."""

from __future__ import annotations

import platform
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from ixtrial import __version__
from ixtrial.analysis.cautions import cautions
from ixtrial.analysis.fit import refuse_inestimable_matrix
from ixtrial.engines.comparison.compare import CONCLUSION, quantities
from ixtrial.engines.comparison.tolerances import TOLERANCES
from ixtrial.engines.runner import Runner, is_iterative, pure_runner
from ixtrial.findings import alarm, doubts_in, notes_in
from ixtrial.options import check_probability
from ixtrial.output.document import Document
from ixtrial.output.files import PathLike, write_folder
from ixtrial.output.records import plain, timestamp
from ixtrial.output.result import Result
from ixtrial.report.leads import partial_nesting
from ixtrial.settings import Labels, Settings
from ixtrial.verification import report
from ixtrial.verification.against_file import against_file
from ixtrial.verification.against_r import against_r
from ixtrial.verification.against_statsmodels import against_statsmodels
from ixtrial.verification.evidence import FORMAT, FORMAT_VERSION, NAMES, Evidence, column_types, folder_files
from ixtrial.verification.formula_job import formula_job
from ixtrial.verification.further_tables import with_further
from ixtrial.verification.job import Job, trial_job
from ixtrial.verification.opinion import Opinion, verdict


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


def verify(
    data: Any,
    outcome: str | None = None,
    intervention: str | Sequence[str] | None = None,
    therapist: str | bool | None = None,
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
    residual: str | None = None,
    link: str | None = None,
    nagq: int | None = None,
    also: str | Sequence[str] = (),
    patient: str | bool | None = None,
    categorical: Labels = (),
    shared_therapists: str | None = None,
    where: Mapping[str, Labels | None] | None = None,
    visit: str | None = None,
    visits: Labels = (),
    at: str | float | None = None,
    baseline: str | float | None = None,
    covariance: str | None = None,
    family: str | None = None,
    event: str | float | bool | None = None,
    trials: str | None = None,
    exposure: str | None = None,
    overdispersion: bool | None = None,
    fixed: str | Sequence[str] = (),
    unequal_variances: bool | None = None,
    control: Labels = (),
    contrasts: Mapping[str, Any] | None = None,
    level: float = 0.95,
    adjust: str | None = None,
    ddf: str = "satterthwaite",
    margin: float | None = None,
    subgroup: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    missing: Labels = (),
    not_missing: Labels = (),
    center: str | bool | None = None,
    codebook: Any = None,
) -> Verification:
    """Produce a trial's analysis twice, independently, and compare every quantity.

    The roles and options are those of `analyse`. `against` is "r", "statsmodels" or someone's figures: a file, a
    folder, a data frame or a list of those, in four columns or as PROC MIXED's ODS output data sets.
    With `formula`, any `aov` or `lmer` model is verified instead; `contrasts`, `reml`, `weights`, `offset` and
    `residual` are then the engines' own. With a `family` it is a `glm` or `glmer` model, which may have a `link` and
    `nagq`. `also` names further tables of the regression, such as "confint" or "trends(arm, time)".

    Returns the verdict, with every comparison. Raises `CannotCheck` if the second engine is not available.
    """
    check_probability("alpha", alpha, example=0.05)
    return Verification(evidence_of(data, Settings.among(locals()), against, alpha, also))


verify.__doc__ = f"{verify.__doc__}\n{Settings.described('verify')}"


def evidence_of(
    data: Any, settings: Settings, against: Any = "r", alpha: float = 0.05, also: str | Sequence[str] = ()
) -> Evidence:
    job = make_job(data, settings)
    pure = pure_runner(job.data)
    if job.prepared:
        refuse_inestimable_matrix(job.prepared, pure)
    job = with_further(job, also, pure)
    opinion = _second_opinion(job, pure, against, alpha)
    job = replace(job, requests=[*job.requests, *opinion.requests])
    return Evidence(job, _record(job, pure, opinion, alpha))


def make_job(data: Any, settings: Settings) -> Job:
    return trial_job(data, settings) if settings.formula is None else formula_job(data, settings.formula, settings)


def blank_form(job: Job, also: Sequence[str] = ()) -> pd.DataFrame:
    """A row for every figure that can be checked. It holds no values, so that whoever fills it in stays blind."""
    pure = pure_runner(job.data)
    rows = quantities(pure, with_further(job, also, pure).requests).dropna()
    return rows[(rows["table"] != "random_effects") & ~rows["quantity"].str.startswith("error[")].assign(value="")


def _second_opinion(job: Job, pure: Runner, against: Any, alpha: float) -> Opinion:
    if isinstance(against, list | tuple) and len(against) == 1:
        (against,) = against
    source = against.lower() if isinstance(against, str) else None
    if source == "r":
        opinion = against_r(job, pure, alpha)
    elif source == "statsmodels":
        opinion = against_statsmodels(job, pure, alpha)
    else:
        opinion = against_file(job, pure, against, alpha)
    if unconverged := [r for r in job.requests if is_iterative(r) and not pure.fit(r).converged]:
        opinion.converged = False
        opinion.findings.insert(0, alarm("not-converged", "pure's fit did not converge."))
        if source != "r":
            # Only R can say how much of a difference that accounts for.
            opinion.unsettled.extend(dict.fromkeys((request.table,) for request in unconverged))
    return opinion


def _record(job: Job, pure: Runner, opinion: Opinion, alpha: float) -> dict[str, Any]:
    findings, shape = job.findings, []
    if job.prepared:
        findings = [*findings, *cautions(job.prepared, pure, job.requests)]
        shape = partial_nesting(job.prepared)
    versions = {"ixtrial": __version__, "Python": platform.python_version()}
    versions |= {name: version(name) for name in ("numpy", "scipy", "pandas")} | opinion.versions
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "verdict": verdict(opinion.table, opinion.unsettled, opinion.converged),
        "against": opinion.against,
        "reference": opinion.name,
        "alpha": alpha,
        "findings": [
            *_changed_conclusions(opinion.table, opinion.name, alpha),
            *(each.text for each in opinion.findings),
        ],
        "causes": opinion.causes,
        "matches": [{"given": given, "taken_as": ours} for given, ours in opinion.matches],
        "reference_levels": opinion.reference_levels,
        "sas_hypotheses": opinion.sas_hypotheses,
        "cautions": doubts_in(findings),
        "shape": shape,
        "not_checked": [*opinion.not_checked, *job.not_verified],
        "compared_in_part": opinion.against != "r" and bool(opinion.not_checked),
        "created": timestamp(),
        "input": {"name": job.source.name, "sha256": job.source.sha256},
        "rows_used": job.rows_used,
        "rows_set_aside": job.selection.rows_set_aside,
        "where": job.selection.conditions,
        "left_out": job.left_out,
        "model": job.description,
        "notes": notes_in(findings),
        "criteria": opinion.criteria,
        "unsettled": opinion.unsettled,
        "converged": opinion.converged,
        "warnings": {"pure": pure.notes, **opinion.warnings},
        "versions": versions | {"System": f"{platform.system()} {platform.machine()}"},
        "independence": report.INDEPENDENCE[opinion.against],
        "tolerances": {tolerance.quantities: tolerance.statement for tolerance in TOLERANCES},
        "outcome_sd": job.units.outcome_sd,
        "loadings": job.units.loadings,
        "columns": column_types(job.data),
        "requests": [asdict(request) for request in job.requests],
        "comparison": opinion.table,
    }


def _changed_conclusions(table: pd.DataFrame, reference: str, alpha: float) -> list[str]:
    return [
        f"The conclusion changes at alpha = {alpha:g} for {row['term']} in {row['table']}: p = {row['pure']:.6g} "
        f"from pure, and {row['reference']:.6g} from {reference}."
        for row in table[table["status"] == CONCLUSION].to_dict("records")
    ]
