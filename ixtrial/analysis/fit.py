"""The engine whose answer `analyse` reports. R's is first held against `pure`'s, which takes milliseconds."""

from __future__ import annotations

from dataclasses import dataclass, field

import pandas as pd

import pure
from ixtrial.analysis.cautions import refuse_inestimable_matrix
from ixtrial.analysis.prepare import Plan
from ixtrial.engines.backends import choose_backend
from ixtrial.engines.comparison.allowances import Units
from ixtrial.engines.comparison.compare import compare, failures
from ixtrial.engines.comparison.paper_call import default_criterion, default_failure, stopped_short
from ixtrial.engines.comparison.quantities import quantities
from ixtrial.engines.comparison.tolerances import CRITERION_TOLERANCE
from ixtrial.engines.request import Request
from ixtrial.engines.runner import CONTEXTS, Runner, by_model, is_iterative, pure_runner, r_runner
from ixtrial.errors import counted


@dataclass(frozen=True)
class Engine:
    backend: str
    reason: str
    runner: Runner
    converged: bool
    notes: list[str]
    cautions: list[str] = field(default_factory=list)


def chosen_engine(plan: Plan, requests: list[Request], wanted: str) -> Engine:
    rows, terms = len(plan.trial.rows), max(len((plan.subgroup or plan.model).random), 1)
    work = rows * terms if plan.trial.visits else rows * terms**2 if plan.has_events else 0
    backend, reason = choose_backend(wanted, len(plan.balance.cells), work)
    ours = pure_runner(plan.trial.rows)
    refuse_inestimable_matrix(plan, ours)
    if backend == "pure":
        return _pure(ours, requests, reason)
    theirs = r_runner(plan.trial.rows, "tight")
    tables = quantities(theirs, requests)
    try:
        differences = failures(compare(quantities(ours, requests), tables, _units(plan)))
    except pure.ModelError:
        return _r(plan, theirs, requests, reason, [])
    gaps = _gaps(ours, theirs, requests)
    if not ours.fit(requests[0]).converged:
        return _r(plan, theirs, requests, reason, [])
    if max(gaps, default=0) > CRITERION_TOLERANCE:
        cause = f"R stopped short of an optimum that pure found, with a criterion {max(gaps):.2g} higher"
        if str(wanted).lower() == "auto":
            return _pure(ours, requests, f"because {cause}")
        return _r(plan, theirs, requests, reason, [f"{cause}. Use --backend pure, or verify."])
    if differences.empty or min(gaps, default=0) < -CRITERION_TOLERANCE:
        return _r(plan, theirs, requests, reason, [])
    caution = _difference_in_words(differences)
    # At one optimum, every cause that is known lies in lmerTest's numerical derivatives.
    if str(wanted).lower() == "auto":
        return _pure(ours, requests, "because its derivatives are exact, and R's results differ", [caution])
    return _r(plan, theirs, requests, reason, [caution])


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


def _difference_in_words(differences: pd.DataFrame) -> str:
    row = differences.iloc[0]
    return (
        f"R and pure differ on {counted(len(differences), 'quantity', 'quantities')}: the {row['quantity']} of "
        f"{row['term']} in {row['table']} is {row['reference']:.5g} from R and {row['pure']:.5g} from pure. Run verify "
        "for the cause."
    )


def _pure(runner: Runner, requests: list[Request], reason: str, cautions: list[str] | None = None) -> Engine:
    # Some notes come only with the tables.
    for request in requests:
        runner.table(request)
    notes = [note for note in runner.notes if not _is_said_better(note)]
    return Engine("pure", reason, runner, runner.fit(requests[0]).converged, notes, cautions or [])


def _is_said_better(note: str) -> bool:
    """By `boundary_notes`, by a caution, or by the plan's note on an arm that is absent from a centre."""
    if "Boundary (singular)" in note or "all but separate" in note:
        return True
    return note.startswith(f"{CONTEXTS['interactions']}Aliased")


def _r(plan: Plan, tight: Runner, requests: list[Request], reason: str, cautions: list[str]) -> Engine:
    """With notes on its fit, and on the fit by R's default optimiser."""
    default, fit, notes = r_runner(plan.trial.rows, "default"), tight.fit(requests[0]), []
    own = [f"R says: {note}" for note in tight.notes]
    if not is_iterative(requests[0]):
        return Engine("r", reason, tight, fit.converged, own, cautions)
    if failure := default_failure(default, requests[:1]):
        return Engine("r", reason, tight, fit.converged, [failure, *own], cautions)
    if finding := stopped_short(default, tight, requests, _units(plan), 1 - plan.settings.level):
        notes.append(f"{finding} The converged fit is the one reported.")
    beaten = default_criterion(default, tight, requests[0]) < fit.criterion - CRITERION_TOLERANCE
    if beaten:
        notes.append("R's default optimiser found a better fit than the tight one. Use --backend pure.")
    notes += own
    call = "its default call" if plan.has_events else "the paper's call"
    notes += [f"R says, of {call}: {note}" for note in default.notes if note not in tight.notes]
    return Engine("r", reason, tight, fit.converged and not beaten, notes, cautions)


def _units(plan: Plan) -> Units:
    return Units(plan.trial.outcome_sd, of_a_link=plan.has_events)
