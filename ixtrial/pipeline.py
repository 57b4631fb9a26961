"""`analyse`: a plan, carried out on one engine."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ixtrial.analysis.cautions import cautions
from ixtrial.analysis.fit import chosen_engine
from ixtrial.analysis.prepare import Plan, make_plan
from ixtrial.analysis.tables import engine_tables
from ixtrial.report.analysis import Analysis
from ixtrial.report.event_findings import EventFindings
from ixtrial.report.leads import Findings, boundary_notes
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
    decimal: str | None = None,
    missing: Labels = (),
    not_missing: Labels = (),
    center: str | bool | None = None,
    codebook: Any = None,
) -> Analysis:
    """Analyse a trial as its design dictates, by multistratum ANOVA and by REML, or by a logistic or Poisson model.

    Args:
        data: A data frame, or the path of a file.
        outcome: Its column. A role that is left out is recognised from the column names.
        intervention: Its column, or one for each of several factors.
        therapist: Its column, or False if the trial had no therapists.
        batch: Its column, or False.
        centre: Its column, or False.
        center: Another spelling of `centre`.
        patient: The column that identifies patients, or False.
        covariates: Baseline covariates.
        backend: "auto", "pure" or "r".
        categorical: Covariates whose numbers are codes for categories.
        shared_therapists: Whether a therapist label in two centres is the "same" person or "different" ones.
        where: The rows to keep, as {column: values}: a visit, or an analysis population.
        visit: In long data, the column of visits. All of them are analysed, by a model for repeated measures.
        visits: In wide data, the column of each visit's outcome. With `visit`, the labels to analyse, in order.
        at: The primary visit; the last by default.
        baseline: The column, or the visit, that holds the outcome before treatment. It has a slope for each visit.
        covariance: The structure of a patient's visits: "us" (the default), "cs", "csh", "ar1", "ar1h", "toep" or
            "toeph".
        family: "continuous", "binary" or "count". Binary is implied by an outcome with two text labels, by `event` or
            by `trials`, and a count by `exposure`.
        event: The label of a binary outcome that is the event.
        trials: The column of totals, where the outcome is a number of events out of those.
        exposure: The column of time at risk, for a count.
        overdispersion: Whether counts are negative binomial, and events out of totals get a random effect for each
            row. By default a test decides.
        fixed: "centre", "batch" or both, where they are too few to be taken as a sample.
        unequal_variances: Whether each arm has its own residual variance. By default it does only in a trial that
            has an arm with no therapist.
        control: The intervention to subtract.
        contrasts: Orthogonal contrasts between the interventions, as {name: weights}.
        level: The confidence level.
        adjust: "tukey", "dunnett" (with a `control`), "bonferroni" or "holm". It adds adjusted p-values to the pairwise
            tests and, but for Holm's method, simultaneous intervals.
        ddf: "satterthwaite", "kenward-roger", "kenward-roger-sas" or "kenward-roger-sas-linear". A binary or count
            outcome has the df of its "design", or is "asymptotic" for lme4's z tests.
        margin: For non-inferiority, the worst acceptable difference from the `control`, with its sign: negative if
            higher is better. For a binary or count outcome it is a log odds ratio or a log rate ratio.
        subgroup: A baseline factor. A second model gives its interaction with the intervention, and the effect within
            each level.
        sheet: The sheet, data frame or member to read, by name or counted from 1.
        encoding: The file's, if it is misjudged.
        decimal: The decimal mark, if it is ambiguous.
        missing: Codes that mean a missing value.
        not_missing: Labels, such as "NA", that do not.
        codebook: For a REDCap export, the `codebook.csv` that `randomise` wrote. It decodes the allocation.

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
        where=where,
        visit=visit,
        visits=visits,
        at=at,
        baseline=baseline,
        covariance=covariance,
        family=family,
        event=event,
        trials=trials,
        exposure=exposure,
        overdispersion=overdispersion,
        fixed=fixed,
        unequal_variances=unequal_variances,
        control=control,
        contrasts=contrasts,
        level=level,
        adjust=adjust,
        ddf=ddf,
        margin=margin,
        subgroup=subgroup,
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        missing=missing,
        not_missing=not_missing,
        codebook=codebook,
    )
    return _carry_out(make_plan(data, settings), backend)


def _carry_out(plan: Plan, wanted_backend: str) -> Analysis:
    requests = [request for request in plan.regression_requests() if request.table != "random_effects"]
    requests += [*plan.interaction_requests(), *plan.subgroup_requests()]
    requests += [*plan.dispersion_requests(), *plan.strata_requests()]
    engine = chosen_engine(plan, requests, wanted_backend)
    tables, doubts = engine_tables(engine.runner, requests), [*engine.cautions, *cautions(plan, engine.runner)]
    if plan.subgroup and not engine.runner.fit(plan.subgroup_requests()[0]).converged:
        doubts.append("The fit of the subgroups' model did not converge: do not rely on its results.")
    findings = (EventFindings if plan.has_events else Findings)(plan, tables, engine.converged, doubts)
    notes = [*plan.notes, *boundary_notes(findings), *engine.notes]
    return Analysis(findings, engine.runner.fit(requests[0]), engine.backend, engine.reason, notes)
