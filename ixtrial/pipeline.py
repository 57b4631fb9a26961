"""`analyse`: a trial prepared, fitted by one engine and summarised."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ixtrial.analysis.fit import fit
from ixtrial.analysis.prepare import prepare
from ixtrial.analysis.summarise import Summary, summarise
from ixtrial.engines.backends import r_failures
from ixtrial.report.analysis import Analysis
from ixtrial.settings import Labels, Settings


def analyse(
    data: Any,
    outcome: str | None = None,
    intervention: str | Sequence[str] | None = None,
    therapist: str | bool | None = None,
    batch: str | bool | None = None,
    centre: str | bool | None = None,
    covariates: Sequence[str] = (),
    backend: str = "auto",
    *,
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
) -> Analysis:
    """Analyse a trial as its design dictates, by multistratum ANOVA and by REML, or by a logistic or Poisson model.

    Args:
        data: A data frame, or the path of a file. Every other argument is one of the [options](options.md).

    Returns:
        The analysis. Print it for the answer; each of its tables is a DataFrame.
    """
    return Analysis(carry_out(data, Settings.among(locals())))


def carry_out(data: Any, settings: Settings) -> Summary:
    prepared = prepare(data, settings)
    try:
        return summarise(prepared, fit(prepared))
    except r_failures() as failure:
        if settings.backend != "auto":
            raise
        # Having R installed must never turn an answer into an error.
        return summarise(prepared, fit(prepared, failure_in_r=failure))


analyse.__doc__ = f"{analyse.__doc__}\n{Settings.described('analyse')}"
