"""The second step: the tables, from one engine. R's are first held against `pure`'s, which take milliseconds."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import pandas as pd

import pure
from ixtrial.analysis.prepare import HOW_TO_SIMPLIFY, Prepared
from ixtrial.analysis.requests import analysis_requests
from ixtrial.engines.backends import choose_backend
from ixtrial.engines.comparison.compare import compare, failures, quantities
from ixtrial.engines.comparison.paper_call import SHOWN, default_criterion, default_failure, stopped_short
from ixtrial.engines.comparison.tolerances import CRITERION_TOLERANCE
from ixtrial.engines.request import Request
from ixtrial.engines.runner import CONTEXTS, Runner, by_model, is_iterative, is_linear, pure_runner, r_runner
from ixtrial.errors import InputError, counted
from ixtrial.findings import Finding, alarm, caution, note
from pure.entrances.notes import AliasingNote, BoundaryNote, HugeVarianceNote

PRODUCTS_IN_A_UNIT_OF_WORK = 2_000
NOT_CONVERGED = alarm("not-converged", "The fit did not converge: do not rely on these results.")


@dataclass(frozen=True, eq=False)
class Fitted:
    backend: str
    reason: str  # for that backend
    runner: Runner
    requests: list[Request]
    tables: dict[str, pd.DataFrame]
    findings: list[Finding]


def fit(prepared: Prepared, failure_in_r: Exception | None = None) -> Fitted:
    """After a `failure_in_r`, R is not asked again."""
    requests = [request for request in analysis_requests(prepared) if request.table != "random_effects"]
    wanted, rows = prepared.settings.backend, prepared.trial.rows
    runner, findings = pure_runner(rows), list[Finding]()
    refuse_inestimable_matrix(prepared, runner)
    # R may still be starting, so this is the time for pure's work. A fault here is met again where its tables are used.
    with suppress(pure.ModelError):
        runner.tables(requests)
    if failure_in_r:
        backend, reason = "pure", f"because R gave no answer ({' '.join(str(failure_in_r).split())})"
    else:
        work = _estimated_r_cost(prepared) + _r_cost_of_columns(prepared)
        backend, reason = choose_backend(wanted, len(prepared.balance.cells), work)
    if backend == "r":
        theirs = r_runner(rows, "tight")
        objection, findings = _held_against_pure(prepared, runner, theirs, requests)
        if objection and wanted == "auto":
            backend, reason = "pure", f"because {objection}"
        else:
            runner = theirs
    # Some of an engine's notes come only with the tables.
    tables = runner.tables(requests)
    if wanted == "r" and is_iterative(requests[0]):
        findings += _on_the_default_optimiser(prepared, runner, requests)
    findings += _on_convergence(runner, requests)
    if backend == "r":
        findings += [note("engine", f"R says: {text}") for text in runner.notes]
    else:
        findings += _notes_of_pure(runner)
    return Fitted(backend, reason, runner, requests, tables, list(dict.fromkeys(findings)))


def refuse_inestimable_matrix(prepared: Prepared, runner: Runner) -> None:
    """A search that ends at a singular matrix has no results, and the next structure is the user's to choose."""
    if (structure := prepared.model.residual.structure) is None:
        return
    if runner.fit(prepared.family.call(prepared.model).request("criterion", "criterion")).converged:
        return
    patients, visits = len(prepared.trial.patients), len(prepared.trial.visits.labels)
    raise InputError(
        f"The {structure} matrix of {visits} visits cannot be estimated from these {counted(patients, 'patient')}: its "
        "fit does not converge, as happens when too few have some pair of visits, or when one visit's outcome follows "
        f"from the others.{prepared.matrices.simpler} {HOW_TO_SIMPLIFY}"
    )


def _estimated_r_cost(prepared: Prepared) -> int:
    model = prepared.subgroup or prepared.model
    rows, terms = len(prepared.trial.rows), max(len(model.random), 1)
    if not prepared.family.kind(model).is_linear:
        return rows * terms**2
    if model.residual.structure:
        return rows * terms
    return 0


def _r_cost_of_columns(prepared: Prepared) -> int:
    """R keeps all the zeros of fixed centres' columns."""
    if not prepared.trial.roles.fixed:
        return 0
    return len(prepared.trial.rows) * len(prepared.matrices.names) ** 2 // PRODUCTS_IN_A_UNIT_OF_WORK


def _held_against_pure(
    prepared: Prepared, ours: Runner, theirs: Runner, requests: list[Request]
) -> tuple[str | None, list[Finding]]:
    """Why `pure`'s answer is the better one, if it is; and what to say beside whichever is reported."""
    in_r = quantities(theirs, requests)
    try:
        differences = failures(compare(quantities(ours, requests), in_r, prepared.units))
    except pure.ModelError as error:
        return None, [caution("pure-refused", f"R's answer could not be held against pure's, which has none: {error}")]
    gaps = _gaps(ours, theirs, requests)
    if not ours.fit(requests[0]).converged:
        return None, []
    if max(gaps, default=0) > CRITERION_TOLERANCE:
        cause = f"R stopped short of an optimum that pure found, with a criterion {max(gaps):.2g} higher"
        is_reported = prepared.settings.backend == "r"
        return cause, [alarm("r-stopped-short", f"{cause}. Use --backend pure, or verify.")] if is_reported else []
    if differences.empty or min(gaps, default=0) < -CRITERION_TOLERANCE:
        return None, []
    row = differences.iloc[0]
    difference = (
        f"R and pure differ on {counted(len(differences), 'quantity', 'quantities')}: the {row['quantity']} of "
        f"{row['term']} in {row['table']} is {row['reference']:.5g} from R and {row['pure']:.5g} from pure. Run verify "
        "for the cause."
    )
    # At one optimum, every cause that is known lies in lmerTest's numerical derivatives.
    return "its derivatives are exact, and R's results differ", [caution("engines-differ", difference)]


def _gaps(ours: Runner, theirs: Runner, requests: list[Request]) -> list[float]:
    """R's criterion less `pure`'s, for each model and each of `ranova`'s refits."""
    gaps = []
    for model in by_model(filter(is_iterative, requests)):
        gaps.append(whole := theirs.fit(model[0]).criterion - ours.fit(model[0]).criterion)
        for request in model:
            if request.method == "ranova":
                refits = whole + theirs.table(request)["statistic"] - ours.table(request)["statistic"]
                gaps += refits.dropna().tolist()
    return gaps


def _on_the_default_optimiser(prepared: Prepared, tight: Runner, requests: list[Request]) -> Iterator[Finding]:
    """It costs a further fit, so it is only for those who ask for R."""
    default, main = r_runner(prepared.trial.rows, "default"), requests[0]
    if failure := default_failure(default, [request for request in requests if request.table in SHOWN]):
        yield note("default-call-failed", failure)
        return
    if shortfall := stopped_short(default, tight, requests, prepared.units, 1 - prepared.settings.level):
        yield note("default-call-stopped-short", f"{shortfall} The converged fit is the one reported.")
    if default_criterion(default, tight, main) < tight.fit(main).criterion - CRITERION_TOLERANCE:
        yield NOT_CONVERGED
        yield note(
            "default-call-better", "R's default optimiser found a better fit than the tight one. Use --backend pure."
        )
    call = "the paper's call" if is_linear(main) else "its default call"
    for text in default.notes:
        if text not in tight.notes:
            yield note("engine", f"R says, of {call}: {text}")


def _on_convergence(runner: Runner, requests: list[Request]) -> Iterator[Finding]:
    if not runner.fit(requests[0]).converged:
        yield NOT_CONVERGED
    if not all(runner.fit(request).converged for request in requests if request.table == "subgroups"):
        yield caution(
            "subgroups-not-converged", "The fit of the subgroups' model did not converge: do not rely on its results."
        )


def _notes_of_pure(runner: Runner) -> Iterator[Finding]:
    for remark, table in runner.remarks.items():
        if not _is_said_better(remark, table):
            yield note("engine", CONTEXTS.get(table, "") + remark)


def _is_said_better(remark: str, table: str) -> bool:
    """By the note on a variance at zero, by a caution, or by the note on an arm that is absent from a centre."""
    if isinstance(remark, AliasingNote):
        return table == "interactions"
    return isinstance(remark, BoundaryNote | HugeVarianceNote)
