"""One analysis of a plan, carried out and verified. Whatever stops it is kept, so that the others go on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import bridge
import pure
from ixtrial.analysis.summarise import Summary
from ixtrial.errors import OUT_OF_MEMORY, CannotCheck, InputError
from ixtrial.output.document import Figure, Lead, Section
from ixtrial.output.drawing import FORMS
from ixtrial.pipeline import carry_out
from ixtrial.plans.task import Task
from ixtrial.report.sections import document
from ixtrial.verification.evidence import Evidence
from ixtrial.verification.verify import evidence_of

NOT_CHECKED = "not checked"


class Pages(NamedTuple):
    """An analysis's part of the report."""

    sections: Sequence[Section]
    fault: str | None = None


@dataclass(frozen=True, eq=False)
class Attempt:
    task: Task
    summary: Summary | None = None
    evidence: Evidence | None = None
    cause: str | None = None  # of there being no analysis, or else no verification

    @property
    def verdict(self) -> str:
        return self.evidence.record["verdict"] if self.evidence else NOT_CHECKED

    @cached_property
    def pages(self) -> Pages:
        """Drawn now, and not as the report is written, so that a fault costs only this analysis's plots."""
        if self.summary is None:
            return Pages([Section("", [Lead(f"This analysis failed. {self.cause}", "bad")])])
        try:
            sections = document(self.summary, in_full=True).sections
            figures = [block for section in sections for block in section.blocks if isinstance(block, Figure)]
            for figure, form in product(figures, FORMS):
                figure.drawing.render(form)
        except Exception as error:
            fault = f"The methods and plots of {self.task.name} could not be made. {_cause(error)}"
            opening, *rest = document(self.summary).sections
            return Pages([replace(opening, blocks=[Lead(fault, "bad"), *opening.blocks]), *rest], fault)
        return Pages(sections)


def attempt(task: Task, backend: str, is_verified: bool) -> Attempt:
    # Verification fits everything in R, which "auto" would have done already.
    spares_r = is_verified and backend == "auto"
    # The task's source is decoded already.
    settings = replace(task.settings, codebook=None, backend="pure" if spares_r else backend)
    try:
        summary = carry_out(task.source, settings)
        # Results that cannot be put into words would otherwise stop the whole report.
        document(summary)
    except Exception as error:
        return Attempt(task, cause=_cause(error))
    if spares_r:
        summary = replace(summary, reason="whose results the verification holds against R's")
    if not is_verified:
        return Attempt(task, summary)
    try:
        return Attempt(task, summary, evidence_of(task.source, settings))
    except Exception as error:
        return Attempt(task, summary, cause=_cause(error))


def overall_verdict(verdicts: list[str]) -> str:
    if "disagree" in verdicts:
        return "disagree"
    return "agree" if set(verdicts) == {"agree"} else "inconclusive"


def _cause(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return OUT_OF_MEMORY
    message = " ".join(str(error).splitlines())
    if isinstance(error, InputError | CannotCheck | pure.ModelError | bridge.ModelError | bridge.RUnavailable):
        return message
    return f"A fault in ixtrial: {type(error).__name__}: {message}. ixtrial analyse shows its traceback."
