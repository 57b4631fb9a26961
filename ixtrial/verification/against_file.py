"""Somebody else's figures as the second source: SAS's own tables, or a file of four columns."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from ixtrial.engines.comparison.compare import by_key, failures, keys_of, quantities
from ixtrial.engines.request import Request
from ixtrial.engines.runner import Runner
from ixtrial.errors import InputError, counted, listed, quoted
from ixtrial.findings import Finding, caution, note
from ixtrial.verification.given.causes import STOPPED_EARLY, CauseSearch
from ixtrial.verification.given.covariance_parameters import CovParmNames
from ixtrial.verification.given.files import GivenFiles, read_files
from ixtrial.verification.given.four_columns import FourColumns, has_four_columns
from ixtrial.verification.given.matched import Matched, judged
from ixtrial.verification.given.names import TermNames
from ixtrial.verification.given.ods import read_ods
from ixtrial.verification.given.ods_table import OdsTable
from ixtrial.verification.given.recomputing import LINEAR, Method, Recomputation, main_request, outline_of
from ixtrial.verification.job import Job
from ixtrial.verification.opinion import Opinion, left_unchecked

KNOWN = (
    "a file with the columns table, term, quantity and value, or PROC MIXED's SolutionF, LSMeans, Diffs, CovParms, "
    "Tests3 or FitStatistics"
)


def against_file(job: Job, pure: Runner, against: Any, alpha: float) -> Opinion:
    files, main = read_files(against), main_request(job.requests)
    matched = _matched(job, pure, main, files)
    requests, method = [*job.requests, *matched.requests], _stated_coding(job, pure, main, matched)
    ours = Recomputation(pure, main, method).quantities(requests)
    table = judged(matched, by_key(ours), job.units, alpha)
    if table.empty:
        reasons = " ".join(matched.not_checked) or "The figures given are not defined."
        raise InputError(f"There is nothing to check. {reasons}")
    _leave_undefined_correlations(matched, table)

    opinion = Opinion("file", "the given figures", table, versions={"Figures": files.origin})
    opinion.not_checked = [*(f"Given in {entry}" for entry in matched.not_checked), *left_unchecked(ours, table)]
    opinion.matches, opinion.requests = list(matched.matches), matched.requests
    opinion.reference_levels, opinion.sas_hypotheses = dict(method.references), method.sas_hypotheses
    if len(failed := failures(table)) and main and main.function in LINEAR and pure.fit(main).converged:
        explanation = CauseSearch(job, pure, main, matched, method).explanation(alpha)
        opinion.causes, opinion.criteria = explanation.causes, explanation.criteria
        opinion.findings.extend(explanation.findings)
        if explanation.causes == [STOPPED_EARLY]:
            opinion.unsettled.extend(keys_of(failed))
    opinion.findings.extend(_on_precision(matched, table))
    return opinion


def _matched(job: Job, pure: Runner, main: Request | None, files: GivenFiles) -> Matched:
    matched, tables, plain_files = Matched(), [], []
    for source, is_named in files.tables:
        for finding in source.sheet.notes:
            matched.matches[source.name, finding.text] = None
        if has_four_columns(source):
            plain_files.append(source)
        elif (table := OdsTable(source)).kind:
            tables.append(table)
        elif is_named:
            columns = listed(map(quoted, table.headers), most=12)
            raise InputError(f"{source.name} is not {KNOWN}. Its columns are {columns}.")
        else:
            matched.leave(f"{source.name}: everything. It is not {KNOWN}.")
    if files.passed_over:
        matched.leave(f"{listed(files.passed_over, most=30)}: not read, since the names are not those of tables.")
    model = outline_of(pure, main) if main else None
    if tables:
        if main is None or model is None or main.function not in LINEAR:
            raise InputError(
                f"{tables[0].name} is one of PROC MIXED's tables, and this model is not a linear regression with a "
                "continuous outcome. Give its figures in four columns: --template writes the form."
            )
        requests = [request for request in job.requests if request.model == main.model]
        read_ods(tables, model, pure, requests, job.selection.conditions, matched)
    if plain_files:
        parameters = CovParmNames(model, job.data, matched) if model else None
        ours = by_key(quantities(pure, job.requests))
        reader = FourColumns(ours, TermNames(model.fixed if model else {}), parameters, matched)
        for source in plain_files:
            reader.read(source)
    return matched


def _stated_coding(job: Job, pure: Runner, main: Request | None, matched: Matched) -> Method:
    """Roles say nothing of a coding, so the one that the given labels state is taken. No figure has a part in that.

    A formula has a coding of its own, and another one is then a difference.
    """
    if not (job.prepared and main and (matched.has_ods or matched.coefficients)):
        return Method()
    references = matched.sas_references(TermNames(outline_of(pure, main).fixed).factors)
    levels = listed((f"{name} = {level}" for name, level in references.items()), most=30)
    matched.matches[f"Reference levels: {levels}", "coefficients, F tests and the criterion under that coding"] = None
    return Method(references, sas_hypotheses=matched.has_ods)


def _leave_undefined_correlations(matched: Matched, table: pd.DataFrame) -> None:
    compared = set(keys_of(table))
    for key in matched.figures:
        if key[2] == "correlation" and key not in compared:
            matched.leave(f"{key[0]}: the correlation of {key[1]}, which is not defined beside a variance near zero.")


def _on_precision(matched: Matched, table: pd.DataFrame) -> Iterator[Finding]:
    coarse, bounds = [], []
    for key, ours in zip(keys_of(table), table["pure"], strict=True):
        figure = matched.figures[key]
        if math.isfinite(figure.value) and _is_too_coarse(figure.high - figure.value, ours):
            coarse.append(" / ".join(key))
        if figure.is_bound:
            bounds.append(" / ".join(key))
    if coarse:
        text = f"{counted(len(coarse), 'figure')} had too few digits to be checked within 5%: {listed(coarse, most=4)}."
        yield caution("too-few-digits", text)
    if bounds:
        yield note("upper-bound", f"Given only as an upper bound, and shown as that bound: {listed(bounds, most=4)}.")


def _is_too_coarse(half: float, ours: float) -> bool:
    """Whether rounding by up to `half` could hide an error of 5%.

    Two decimal places are always enough, and a whole number needs none.
    """
    return half > 0.05 * abs(ours) and half >= 0.05 and ours != round(ours, 0)
