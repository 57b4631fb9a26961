"""A trial with repeated visits: its patients are checked as any trial's are, and then given a row for each visit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ixtrial import limits
from ixtrial.data.columns.labels import label_meant
from ixtrial.data.columns.numbers import looks_numeric, read_numbers
from ixtrial.data.columns.roles import headers_like, unused_name
from ixtrial.data.columns.visit_order import Basis, number_in, precedes
from ixtrial.data.patients.attendance import Visits
from ixtrial.data.patients.checks import check_patients
from ixtrial.data.patients.losses import unequal_losses
from ixtrial.data.patients.trial import OutcomeReader, Trial
from ixtrial.data.reading.source import Source
from ixtrial.data.visits.long import from_long
from ixtrial.data.visits.measurements import Measurements
from ixtrial.data.visits.order_doubts import how_to_order, order_findings, refuse_unclear_order
from ixtrial.data.visits.wide import from_wide
from ixtrial.errors import InputError, counted, listed, quoted
from ixtrial.findings import Finding, caution, note
from ixtrial.settings import Settings
from pure.entrances.columns import level_order


def is_long(headers: Sequence[str], settings: Settings) -> bool:
    """With `visits` too, `visit` may only be the name to give to the visits of wide data."""
    return settings.visit is not None and (not settings.visits or bool(headers_like(headers, settings.visit)))


def check_repeated(source: Source, settings: Settings, read_outcome: OutcomeReader) -> Trial:
    gather = from_long if is_long(list(source.sheet.cells.columns), settings) else from_wide
    measured = gather(source.sheet, settings, read_outcome)
    measured = _without_run_in(_without_empty_visits(_without_the_baseline(measured, settings)))
    labels = measured.order.labels
    limits.check("visits", len(labels), limits.VISITS, "Analyse those that the trial's plan names.")
    refuse_unclear_order(measured, settings)
    primary = _primary(measured, settings, source)

    roles, sheet, outcomes = measured.roles, measured.selection.sheet, measured.outcomes[labels]
    # Any one of a patient's outcomes shows that they can be analysed.
    latest = outcomes.ffill(axis=1).iloc[:, -1].to_frame(roles.outcome)
    selection = replace(measured.selection, sheet=replace(sheet, cells=sheet.cells.assign(**latest)))
    every = _stacked(outcomes).set_axis(_places(measured, outcomes)).dropna()
    trial = check_patients(source, selection, roles, settings, measured.outcome, latest, every)
    findings = [*trial.findings, *measured.notes, *order_findings(measured, settings)]
    trial = replace(trial, left_out=_left_out(trial, measured), findings=findings)
    if len(labels) == 1:
        findings += unequal_losses(trial, settings)
        alone = note(
            "one-visit", f"Only {roles.visit} {primary} has outcomes, so the analysis has one row for each patient."
        )
        return replace(trial, roles=replace(trial.roles, visit=None), findings=[*findings, alone])
    trial = _with_rows(trial, measured, primary)
    return replace(trial, findings=[*findings, *unequal_losses(trial, settings)])


def _without_the_baseline(measured: Measurements, settings: Settings) -> Measurements:
    """Files often have the baseline twice: in a column, and as the outcome of the first visit."""
    roles, sheet = measured.roles, measured.selection.sheet
    for name in (name for name in roles.covariates if looks_numeric(sheet, name, settings)):
        gaps = measured.outcomes.sub(read_numbers(sheet, name, settings), axis=0).abs()
        for label in gaps.columns[(gaps.max() == 0) & (gaps.count() > 2)]:
            same = f"At {roles.visit} {label}, {roles.outcome} is the same as {name} for every patient"
            if name != roles.baseline:
                raise InputError(f"{same}, so that visit is the baseline. Give --baseline {name}, and not --covariate.")
            measured = _without(
                replace(measured, baseline_visit=label),
                [label],
                note("baseline-visit", f"{same}, so that visit is the baseline and leaves the outcome."),
            )
    return measured


def _without_empty_visits(measured: Measurements) -> Measurements:
    roles, outcomes = measured.roles, measured.outcomes
    if empty := [label for label in measured.order.labels if outcomes[label].isna().all()]:
        measured = _without(
            measured, empty, note("empty-visit", f"No patient has a value in {listed(empty, most=14)}.")
        )
    if not measured.order.labels:
        raise InputError(f"There is no value of {roles.outcome} at any visit after the baseline.")
    return measured


def _without_run_in(measured: Measurements) -> Measurements:
    """What was measured before the baseline is no result of treatment."""
    baseline, labels = measured.baseline_visit, measured.order.labels
    if baseline is None or not (earlier := measured.listing.before(baseline, labels)):
        return measured
    text = f"Set aside {measured.roles.visit} {listed(earlier, most=14)} for coming before the baseline, {baseline}."
    if measured.listing.basis is Basis.STATED or all(precedes(label, baseline) for label in earlier):
        return _without(measured, earlier, note("run-in", text))
    doubt = (
        f"{text} That goes by {measured.listing.order([*labels, baseline])}. If it is wrong, {how_to_order(measured)}."
    )
    return _without(measured, earlier, caution("run-in", doubt))


def _without(measured: Measurements, labels: list[str], why: Finding) -> Measurements:
    return replace(measured, outcomes=measured.outcomes.drop(columns=labels), notes=[*measured.notes, why])


def _primary(measured: Measurements, settings: Settings, source: Source) -> str:
    order, visit = measured.order, str(measured.roles.visit)
    known = listed(map(quoted, order.labels), most=20)
    if settings.at is None:
        return order.labels[-1]
    label = label_meant(settings.at, order.labels, source.sheet.value_labels.get(visit, {}))
    numbered = [label for label in order.labels if number_in(label) == level_order(settings.at)[0]]
    if label is None and len(numbered) != 1:
        raise InputError(
            f"The primary visit {quoted(settings.at)} is not among the visits whose outcome is analysed: {known}."
        )
    return label or numbered[0]


def _stacked(by_visit: pd.DataFrame) -> pd.Series:
    """Patient by patient."""
    return pd.Series(by_visit.to_numpy(float).ravel())


def _places(measured: Measurements, outcomes: pd.DataFrame) -> pd.Index:
    """The file's row for each of the stacked outcomes; 0 where there is none."""
    if measured.places is None:
        return outcomes.index.repeat(outcomes.shape[1])
    return pd.Index(_stacked(measured.places.loc[outcomes.index, outcomes.columns]).fillna(0).astype(int))


def _left_out(trial: Trial, measured: Measurements) -> pd.DataFrame:
    """In long data, every row that is not analysed, and not just the first of each patient who is not."""
    if measured.places is None:
        return trial.left_out
    reasons = trial.left_out.set_index("row")["reason"]
    places = measured.places.loc[reasons.index, measured.order.labels].stack().dropna()
    patients = places.index.get_level_values(0)
    lost = pd.DataFrame({"patient": patients, "reason": reasons[patients].to_numpy()}, places.to_numpy(int))
    rows = pd.concat([part for part in (lost, measured.unmeasured) if len(part)] or [lost]).sort_index()
    arms = trial.allocated.astype(object).reindex(rows["patient"]).fillna("unknown")
    return pd.DataFrame({"row": rows.index, "reason": rows["reason"].to_numpy(), "intervention": arms.to_numpy()})


def _with_rows(trial: Trial, measured: Measurements, primary: str) -> Trial:
    patients, labels, visit = trial.patients, measured.order.labels, str(measured.roles.visit)
    outcomes = measured.outcomes.loc[patients.index, labels]
    patient = trial.roles.patient or unused_name("patient", [*patients.columns, visit])
    identifiers = measured.identifiers[patients.index].astype(object)
    rows = patients.loc[patients.index.repeat(len(labels))].assign(
        **{
            trial.roles.outcome: _stacked(outcomes).to_numpy(),
            visit: _factor(np.tile(np.arange(len(labels)), len(patients)), labels),
            patient: _factor(np.arange(len(patients)).repeat(len(labels)), list(identifiers)),
        }
    )
    rows = rows.set_axis(_places(measured, outcomes)).dropna(subset=trial.roles.outcome)
    if measured.places is None:
        rows = rows.set_axis(pd.RangeIndex(1, len(rows) + 1))
    _refuse_unseen_arms(trial, outcomes, measured)

    arms = trial.allocated.dropna()
    arms = arms.cat.set_categories(list(dict.fromkeys([*trial.arms.cat.categories, *arms.cat.categories])))
    seen = measured.outcomes.loc[arms.index, labels].notna()
    is_ordered = measured.order.is_likely
    visits = Visits(labels, primary, is_ordered, seen, arms, arms.index.to_series().isin(patients.index))
    return replace(trial, rows=rows, roles=replace(trial.roles, patient=patient), visits=visits)


def _factor(codes: np.ndarray, labels: list[str]) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object))


def _refuse_unseen_arms(trial: Trial, outcomes: pd.DataFrame, measured: Measurements) -> None:
    visit, outcome = measured.roles.visit, trial.roles.outcome
    leaving = f"--where {visit}=VALUE for each of the others" if measured.places is not None else "--visits"
    counts = outcomes.groupby(trial.arms, observed=True).count()
    for label in outcomes:
        if (counts[label] == 0).any():
            raise InputError(
                f"Intervention {quoted(counts[label].idxmin())} has no patient to analyse at {visit} {quoted(label)}, "
                f"so the arms cannot be compared there. Leave that visit out, with {leaving}."
            )
        if outcomes[label].nunique() == 1:
            count = counted(int(outcomes[label].count()), "patient")
            raise InputError(
                f"At {visit} {quoted(label)}, {outcome} is {outcomes[label].max():g} for all {count}, as a change from "
                f"baseline is at the baseline. Leave that visit out, with {leaving}."
            )
