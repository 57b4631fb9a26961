"""One analysis of a plan, carried out and verified. Whatever stops it is kept, so that the others go on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import bridge
import pure
from ixtrial.errors import CannotCheck, InputError
from ixtrial.output.document import Figure, Lead, Section
from ixtrial.output.drawing import FORMS
from ixtrial.pipeline import analyse
from ixtrial.plans.problems import for_a_plan
from ixtrial.plans.task import Task
from ixtrial.report.analysis import Analysis
from ixtrial.verification.verification import Verification
from ixtrial.verification.verify import verify

NOT_CHECKED = "not checked"


class Pages(NamedTuple):
    """An analysis's part of the report."""

    sections: Sequence[Section]
    fault: str | None = None


@dataclass(frozen=True, eq=False)
class Attempt:
    task: Task
    analysis: Analysis | None = None
    verification: Verification | None = None
    cause: str | None = None  # of there being no analysis, or else no verification

    @property
    def verdict(self) -> str:
        return self.verification.verdict if self.verification else NOT_CHECKED

    @cached_property
    def pages(self) -> Pages:
        """Drawn now, and not as the report is written, so that a fault costs only this analysis's plots."""
        if self.analysis is None:
            return Pages([Section("", [Lead(f"This analysis failed. {self.cause}", "bad")])])
        try:
            sections = self.analysis._full_document().sections
            figures = [block for section in sections for block in section.blocks if isinstance(block, Figure)]
            for figure, form in product(figures, FORMS):
                figure.drawing.render(form)
        except Exception as error:
            fault = f"The methods and plots of {self.task.name} could not be made. {_cause(error)}"
            opening, *rest = self.analysis._document().sections
            return Pages([replace(opening, blocks=[Lead(fault, "bad"), *opening.blocks]), *rest], fault)
        return Pages(sections)


def attempt(task: Task, backend: str, is_verified: bool) -> Attempt:
    # Verification fits everything in R, which "auto" would have done already.
    spares_r = is_verified and backend == "auto"
    try:
        analysis = analyse(task.source, backend="pure" if spares_r else backend, **task.options)
        # Results that cannot be put into words would otherwise stop the whole report.
        analysis._document()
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
