"""One analysis of a plan, carried out and verified. Whatever stops it is kept, so that the others go on."""

from __future__ import annotations

from dataclasses import dataclass

import bridge
import pure
from ixtrial.analysis.analyse import analyse
from ixtrial.analysis.analysis import Analysis
from ixtrial.errors import CannotCheck, InputError
from ixtrial.reporting.problems import for_a_plan
from ixtrial.reporting.task import Task
from ixtrial.verification.verification import Verification
from ixtrial.verification.verify import verify

NOT_CHECKED = "not checked"


@dataclass(frozen=True, eq=False)
class Attempt:
    task: Task
    analysis: Analysis | None = None
    verification: Verification | None = None
    cause: str | None = None  # of there being no analysis, or else no verification

    @property
    def verdict(self) -> str:
        return self.verification.verdict if self.verification else NOT_CHECKED


def attempt(task: Task, backend: str, is_verified: bool) -> Attempt:
    # Verification fits everything in R, which "auto" would have done already.
    spares_r = is_verified and backend == "auto"
    try:
        analysis = analyse(task.source, backend="pure" if spares_r else backend, **task.options)
    except Exception as error:
        return Attempt(task, cause=_cause(error))
    if spares_r:
        analysis._backend_reason = "whose results the verification holds against R's"
    if not is_verified:
        return Attempt(task, analysis)
    try:
        return Attempt(task, analysis, verify(task.source, **task.options))
    except Exception as error:
        return Attempt(task, analysis, cause=_cause(error))


def overall_verdict(verdicts: list[str]) -> str:
    if "disagree" in verdicts:
        return "disagree"
    return "agree" if set(verdicts) == {"agree"} else "inconclusive"


def _cause(error: Exception) -> str:
    message = " ".join(str(error).splitlines())
    if isinstance(error, InputError | CannotCheck | pure.ModelError | bridge.ModelError | bridge.RUnavailable):
        return for_a_plan(message)
    return f"A fault in ixtrial: {type(error).__name__}: {message}. ixtrial analyse shows its traceback."
