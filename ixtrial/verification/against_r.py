"""R as the second engine: its converged fit is compared, and the paper's exact call is shown beside it."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

import bridge
from ixtrial.engines.backends import r_problem
from ixtrial.engines.comparison.compare import by_key, compare, failures, keys_of, quantities
from ixtrial.engines.comparison.paper_call import default_call, default_criterion, default_failure, stopped_short
from ixtrial.engines.runner import CONTEXTS, Runner, by_model, is_iterative, r_runner
from ixtrial.errors import CannotCheck, counted
from ixtrial.findings import alarm, note
from ixtrial.verification.job import Job
from ixtrial.verification.opinion import Opinion, undefined_correlations
from ixtrial.verification.optima import Optima


def against_r(job: Job, pure: Runner, alpha: float) -> Opinion:
    ours = quantities(pure, job.requests)
    if problem := r_problem():
        raise CannotCheck(
            "Nothing was verified, because R cannot be used (without it, --against statsmodels gives a partial second "
            f"opinion): {problem}"
        )
    tight, default = r_runner(job.data, "tight"), r_runner(job.data, "default")
    try:
        theirs = quantities(tight, job.requests)
    except bridge.ModelError as error:
        raise CannotCheck(f"Nothing was verified, because R refuses what pure fits: {error}") from error
    table = compare(ours, theirs, job.units, alpha)
    regression = [request for request in job.requests if is_iterative(request)]
    # The optimiser plays no part in aov, so there the paper's call is the one that has been compared.
    paper = by_key(quantities(tight, [request for request in job.requests if request not in regression]))
    # These make fits of their own, and a profile cannot start from a default fit that stopped short.
    of_the_fit = [request for request in regression if request.method not in ("confint", "refit")]
    if not (failure := default_failure(default, of_the_fit)):
        paper |= by_key(quantities(default, of_the_fit))
    table.insert(5, "paper_call", pd.Series([paper.get(key) for key in keys_of(table)], dtype=float))

    call = default_call(request.function for request in job.requests)
    warnings = {"R, converged": tight.notes, **({call: default.notes} if regression else {})}
    versions, not_checked = dict(bridge.health().versions), undefined_correlations(ours, table)
    opinion = Opinion("r", "R", table, not_checked=not_checked, warnings=warnings, versions=versions)
    if failure:
        opinion.findings.append(note("default-call-failed", failure))
    elif regression and (shortfall := stopped_short(default, tight, of_the_fit, job.units, alpha)):
        if not default.fit(regression[0]).converged:
            shortfall += " R warned that it had not converged."
        opinion.findings.append(note("default-call-stopped-short", shortfall))
    for requests in by_model(regression):
        optima = Optima(job, requests, pure, tight, alpha)
        failed = failures(table[table["table"].isin([request.table for request in requests])])
        excused, findings = optima.account_for(failed)
        if excused and len(hidden := optima.hidden(failed)):
            _show_instead(table, hidden)
            text = (
                f"But R does not give {counted(len(hidden), 'other value')} there, which only its own answer is near. "
                "R's value at pure's variances is the one shown."
            )
            findings.append(alarm("hidden-differences", text))
        opinion.unsettled.extend(excused)
        opinion.converged &= optima.theirs.converged
        context = CONTEXTS.get(requests[0].table, "")
        opinion.findings.extend(replace(finding, text=context + finding.text) for finding in findings)
        if job.request("criterion") in requests:
            at_default = {} if failure else {call: default_criterion(default, tight, requests[0])}
            opinion.criteria = at_default | optima.criteria
    return opinion


def _show_instead(table: pd.DataFrame, rows: pd.DataFrame) -> None:
    places = dict(zip(keys_of(table), table.index, strict=True))
    for key, row in zip(keys_of(rows), rows.to_dict("records"), strict=True):
        table.loc[places.get(key, len(table)), list(row)] = list(row.values())
